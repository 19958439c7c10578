"""The CPU backend's operations for the multiplicative solvers."""

import numpy as np

from gpunmf._backends.cpu import divergences, multiplicative, sparse_kl
from gpunmf._backends.cpu.compiling import Direct
from gpunmf._backends.cpu.divergences import Divergence, Parts
from gpunmf._backends.cpu.layout import (
    ENTRY_COST,
    STREAMED,
    TINY,
    aligned,
    combined,
    contiguous,
    padded,
    register,
    strided,
    tally,
)
from gpunmf._backends.cpu.product_ops import ProductOps
from gpunmf._backends.cpu.records import Box
from gpunmf._backends.cpu.tiled.kl_iteration import KlIteration, KlPass, row_bounds
from gpunmf._backends.fused import MuRule, MuStep
from gpunmf._backends.records import Csr, Gradient, Guard, Ratios, Stepped, StepRule
from gpunmf._backends.types import Factor, HostArray, Matrix

_EXTRAPOLATE = Direct(multiplicative.extrapolate)
_STEP = Direct(multiplicative.step)


def _divergence(F: Factor, beta: float, guard: Guard, measure: bool) -> Divergence:
    return Divergence(
        float(beta), float(guard.floor), float(guard.unreached), measure, TINY[F.itemsize]
    )


class DivergenceOps(ProductOps):
    def multiplicative(
        self, F: Factor, numerator: Factor, denominator: Factor, rule: StepRule
    ) -> Factor:
        F, out = contiguous(F), aligned(F.shape, F.dtype)
        numerator, denominator = contiguous(numerator), contiguous(denominator)
        rule = StepRule(*map(float, rule))
        self.workers.run(
            self.workers.even(F.shape[1], 3 * STREAMED * F.size),
            lambda _, low, high: _STEP(low, high, F, numerator, denominator, rule, out),
        )
        return out

    def extrapolate_geometrically(
        self, F: Factor, previous: Factor, momentum: HostArray, floor: float
    ) -> Factor:
        F, previous, out = contiguous(F), contiguous(previous), aligned(F.shape, F.dtype)
        self.workers.run(
            self.workers.even(F.shape[1], 2 * STREAMED * F.size),
            lambda _, low, high: _EXTRAPOLATE(
                low, high, F, previous, np.array(momentum, float), float(floor), out
            ),
        )
        return out

    def _sparse_gradient(self, X: Csr, F: Factor, other: Factor, how: Divergence) -> Ratios:
        restarts, m, k = other.shape
        F, width = contiguous(F), padded(k, F)
        other = self._packed(other.reshape(1, restarts * m, k)).reshape(restarts, m, width)
        strips = self._strips(X, width * F.itemsize)
        bounds = self.workers.by_entries(X, 2 * ENTRY_COST * width * restarts)
        numerator, sums = aligned(F.shape, F.dtype), tally(bounds, restarts)
        size = sparse_kl.scratch_size(strips.rows, width, register(F))

        def task(part: int, low: int, high: int) -> None:
            out = Parts(numerator, numerator, sums[part])
            scratch = self.workers.scratch(part, size, F.dtype)
            sparse_kl.gradient(low, high, strips, F, other, how, out, scratch)

        self.workers.run(bounds, task)
        return Ratios(numerator, combined(sums))

    def _dense_gradient(self, X: Matrix, F: Factor, other: Factor, how: Divergence) -> Gradient:
        (n, m), (restarts, _, k) = X.shape, F.shape
        if X.size == 0:
            return Gradient(np.zeros_like(F), np.zeros_like(F), np.zeros(restarts))
        if X.itemsize not in X.strides:
            blocks = [
                self._dense_gradient(X[a:b].copy(), F[:, a:b], other, how)
                for a, b in self.row_ranges(n, m)
            ]
            return Gradient.stacked(np, blocks)
        F, other, matrix = contiguous(F), contiguous(other), strided(X)
        # A wide X is split along its long side, and the small results are added.
        by_columns = m > 2 * n
        bounds = self.workers.even(m if by_columns else n, X.size * restarts * 2 * (k + STREAMED))
        shape = (len(bounds) - 1 if by_columns else 1, *F.shape)
        numerator = aligned(shape, F.dtype)
        denominator = numerator if how.beta == 1 else aligned(shape, F.dtype)
        sums, size = tally(bounds, restarts), divergences.scratch_size(k, register(F))

        def task(part: int, low: int, high: int) -> None:
            box, place = (Box(0, n, low, high), part) if by_columns else (Box(low, high, 0, m), 0)
            out = Parts(numerator[place], denominator[place], sums[part])
            scratch = self.workers.scratch(part, size, F.dtype)
            divergences.gradient(box, matrix, F, other, how, out, scratch)

        self.workers.run(bounds, task)
        over = combined(numerator)
        return Gradient(over, over if how.beta == 1 else combined(denominator), combined(sums))

    def kl_product(
        self, X: Matrix | Csr, F: Factor, other: Factor, guard: Guard, measure: bool
    ) -> Ratios:
        how = _divergence(F, 1, guard, measure)
        if isinstance(X, Csr):
            return self._sparse_gradient(X, F, other, how)
        found = self._dense_gradient(X, F, other, how)
        return Ratios(found.numerator, found.loss)

    def kl_through(self, X: Matrix, W: Factor, H: Factor, guard: Guard, rule: StepRule) -> Stepped:
        if (bounds := row_bounds(self.workers, X, W)) is None:
            return super().kl_through(X, W, H, guard, rule)
        kl_pass = KlPass(self.workers, X, bounds, H, guard, rule)
        stepped = kl_pass.run(contiguous(W), contiguous(H))
        numerator, sums, loss = map(combined, kl_pass.shares)
        return Stepped(stepped, Gradient(numerator, sums.astype(W.dtype)[:, None], loss))

    def fused_kl(self, X: Matrix, W: Factor, H: Factor, rule: MuRule) -> MuStep | None:
        """Not for factors so large that threads should share their steps too."""
        bounds = row_bounds(self.workers, X, W)
        if bounds is None or self.workers.parts(2 * STREAMED * max(W.size, H.size)) > 1:
            return None
        return KlIteration(KlPass(self.workers, X, bounds, H, rule.guard, rule.step), rule, H)

    def beta_products(
        self, X: Matrix, F: Factor, other: Factor, beta: float, guard: Guard, measure: bool
    ) -> Gradient:
        return self._dense_gradient(X, F, other, _divergence(F, beta, guard, measure))
