"""The CUDA backend's operations for the multiplicative solvers."""

from gpunmf._backends.cuda import arrays, sources
from gpunmf._backends.cuda.arrays import grid_for, tiny
from gpunmf._backends.cuda.product_ops import ProductOps
from gpunmf._backends.cuda.shapes import LARGEST_UNROLLED, tile_for
from gpunmf._backends.records import Csr, Gradient, Guard, Ratios, StepRule
from gpunmf._backends.types import Factor, HostArray, Matrix

LEAST_SPAN = 128
"""Columns of X that repay a block's loading of its rows and writing of its results."""
_FORMS = {
    1: sources.KULLBACK_LEIBLER,
    0: sources.ITAKURA_SAITO,
    0.5: sources.ONE_HALF,
    1.5: sources.THREE_HALVES,
}


class DivergenceOps(ProductOps):
    def multiplicative(
        self, F: Factor, numerator: Factor, denominator: Factor, rule: StepRule
    ) -> Factor:
        _, n, k = F.shape
        parts, out = map(self.contiguous, (F, numerator, denominator)), self._new(F)
        self._by_entries(
            "multiplicative", F, *parts, denominator.shape[1] != n, n * k, k, *rule, out
        )
        return out

    def extrapolate_geometrically(
        self, F: Factor, previous: Factor, momentum: HostArray, floor: float
    ) -> Factor:
        _, n, k = F.shape
        parts, out = map(self.contiguous, (F, previous)), self._new(F)
        self._by_entries(
            "extrapolate_geometrically", F, *parts, self.asarray(momentum, float), n * k, floor, out
        )
        return out

    def kl_product(
        self, X: Matrix | Csr, F: Factor, other: Factor, guard: Guard, measure: bool
    ) -> Ratios:
        if isinstance(X, Csr):
            return self._gather(X, other, F, guard, measure)
        found = self.beta_products(X, F, other, 1.0, guard, measure)
        return Ratios(found.numerator, found.loss)

    def beta_products(
        self, X: Matrix, F: Factor, other: Factor, beta: float, guard: Guard, measure: bool
    ) -> Gradient:
        """For β = 1 the denominator is not computed."""
        (n, m), (restarts, _, k) = X.shape, F.shape
        if X.size == 0:
            zeros = self.cupy.zeros(F.shape, F.dtype)
            return Gradient(zeros, zeros, self.cupy.zeros(restarts))
        if k > LARGEST_UNROLLED:
            blocks = [
                self._by_library(X[a:b], F[:, a:b], other, beta, guard, measure)
                for a, b in self.row_ranges(n, m * restarts)
            ]
            return Gradient.stacked(self.xp, blocks)
        tile, transposed = tile_for(F), X.flags.f_contiguous
        tiles = -(-n // tile.rows)
        # Few rows are not enough work for a GPU, so their columns are cut into spans.
        span = -(-m // max(1, min(arrays.MOST_BLOCKS // (tiles * restarts), m // LEAST_SPAN)))
        spans = -(-m // span)
        numerator = self.cupy.empty((restarts, spans, n, k), F.dtype)
        denominator = numerator if beta == 1 else self._new(numerator)
        totals = self._totals(grid := grid_for(tiles * spans, 1, restarts))
        matrix = (self.contiguous(X.T if transposed else X), transposed, m, span)
        args = (*matrix, self.contiguous(F), self.contiguous(other), beta, *guard, tiny(F), measure)
        form = _FORMS.get(beta, sources.ANY_BETA)
        self.launch(
            "dense_gradient",
            grid,
            *args,
            numerator,
            denominator,
            n,
            k,
            *totals,
            K=tile.width,
            FORM=form,
        )
        over = self._added(numerator)
        return Gradient(over, over if beta == 1 else self._added(denominator), totals.sums)

    def _by_library(
        self, X: Matrix, F: Factor, other: Factor, beta: float, guard: Guard, measure: bool
    ) -> Gradient:
        over = self.contiguous(F @ other.mT)
        under = over if beta == 1 else self._new(over)
        totals = self._totals(grid := grid_for(X.size, 4 * sources.THREADS, len(F)))
        args = (self.contiguous(X), X.size, beta, *guard, tiny(F), measure, over, under)
        self.launch("dense_terms", grid, *args, *totals, FORM=_FORMS.get(beta, sources.ANY_BETA))
        numerator = over @ other
        return Gradient(numerator, numerator if beta == 1 else under @ other, totals.sums)
