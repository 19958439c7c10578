"""The CUDA backend's products and sums."""

import numpy as np

from gpunmf._backends.cuda import chunks
from gpunmf._backends.cuda.arrays import grid_for, tiny
from gpunmf._backends.cuda.sources import THREADS, TILE
from gpunmf._backends.cuda.structure import WARPS, SparseArrays
from gpunmf._backends.records import Csr, Guard, Ratios
from gpunmf._backends.types import Array, Factor, Gram, Matrix, Sums

WIDEST_PANEL = 128
"""Columns of a factor that one sparse product takes; more would not fit a warp's registers."""


def round_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit


def gather_width(k: int) -> int:
    """Whole packs, and fewer distinct sizes to compile where padding costs little."""
    return round_up(k, 4 if k <= 64 else 32)


class ProductOps(SparseArrays):
    def survey(self, X: Matrix) -> Array:
        X = self.contiguous(X.T if X.flags.f_contiguous else X)
        totals = self._totals(grid := grid_for(X.size, 8 * THREADS), 6)
        self.launch("survey", grid, X, X.size, np.inf, *totals)
        return totals.sums

    def _added(self, partial: Array) -> Array:
        """Sum an array of shape (restarts, terms, ...) over its terms."""
        restarts, terms, *shape = partial.shape
        if terms == 1:
            return partial[:, 0]
        out = self.cupy.empty((restarts, *shape), partial.dtype)
        columns = out.size // restarts
        self.launch("add_partials", (-(-columns // 32), restarts), partial, terms, columns, out)
        return out

    def _grams(self, A: Factor, B: Factor, pair: bool) -> Array:
        """AᵀB, and for a `pair` BᵀB too: shape (restarts, 1 or 2, k, k)."""
        restarts, n, k = A.shape
        tiles = (-(-k // TILE)) ** 2 * (1 + pair)
        slices, _ = grid_for(n, 512, restarts * tiles)
        partial = self.cupy.empty((restarts, slices, 1 + pair, k, k))
        A, B = self.contiguous(A), self.contiguous(B)
        self.launch("gram", (slices * tiles, restarts), A, B, n, k, slices, pair, partial)
        return self._added(partial)

    def gram(self, A: Factor, B: Factor | None = None) -> Gram:
        A = self.contiguous(A)
        return self._grams(A, A if B is None else B, pair=False)[:, 0]

    def dot(self, A: Factor, B: Factor) -> Sums:
        restarts, n, k = A.shape
        totals = self._totals(grid := grid_for(n * k, 8 * THREADS, restarts))
        in_B = max(1, B.size // restarts)
        self.launch("dot", grid, self.contiguous(A), self.contiguous(B), n * k, in_B, *totals)
        return totals.sums

    def column_sums(self, F: Factor) -> Factor:
        restarts, n, k = F.shape
        partial, tickets, _ = self._totals(grid := grid_for(n * k, 32 * THREADS, restarts), k)
        out = self.cupy.empty((restarts, 1, k), F.dtype)
        self.launch("column_sums", grid, self.contiguous(F), n, k, partial, tickets, out)
        return out

    def dense_product(self, X: Matrix, F: Factor) -> Factor:
        """By cuBLAS, with all restarts side by side so that X is read once."""
        restarts, m, k = F.shape
        if X.size == 0:
            return self.cupy.zeros((restarts, X.shape[0], k), F.dtype)
        product = X @ F.transpose(1, 0, 2).reshape(m, restarts * k)
        return self.contiguous(product.reshape(X.shape[0], restarts, k).transpose(1, 0, 2))

    def _padded(self, F: Factor, width: int) -> Factor:
        """With rows of `width` that start on whole packs."""
        restarts, n, k = F.shape
        F = self.contiguous(F)
        if k == width and F.data.ptr % 16 == 0:  # type: ignore[attr-defined]
            return F
        out = self.cupy.empty((restarts, n, width), F.dtype)
        self.launch("pad_rows", grid_for(out.size, 4 * THREADS), F, restarts * n, k, width, out)
        return out

    def _chunks(self, X: Csr) -> chunks.Chunks:
        if "chunks" not in X.cache:
            extra, merges, last = chunks.cut(
                self.to_host(X.indptr), lambda at: self.to_host(X.indices[self.asarray(at)])
            )
            X.cache["chunks"] = chunks.Chunks(
                self.asarray(extra), list(map(self.asarray, merges)), self.asarray(last)
            )
        return X.cache["chunks"]

    def _add_pieces(self, pieces: Factor, tasks: Array, target: Factor) -> None:
        restarts, count, k = pieces.shape
        if len(tasks):
            grid = (-(-len(tasks) // WARPS), restarts)
            self.launch(
                "add_pieces", grid, pieces, count, tasks, len(tasks), k, target, target.shape[1]
            )

    def _gather(
        self, X: Csr, other: Factor, F: Factor | None, guard: Guard, measure: bool
    ) -> Ratios:
        """With F, of the ratios of X to F otherᵀ; without, of X itself."""
        restarts, m, k = other.shape
        n, plan, width = X.shape[0], self._chunks(X), gather_width(k)
        extras, other = len(plan.extra), self._padded(other, width)
        out, pieces = (self.cupy.empty((restarts, rows, k), other.dtype) for rows in (n, extras))
        losses = self.cupy.empty((restarts, (n + extras) * measure, 1))
        if n:
            matrix = (X.data, X.indices, X.indptr, n, plan.extra, extras)
            ratios = (other if F is None else self.contiguous(F), *guard, tiny(other))
            grid = (-(-(n + extras) // WARPS), restarts)
            self.launch(
                "gather",
                grid,
                *matrix,
                other,
                m,
                k,
                *ratios,
                out,
                pieces,
                losses,
                K=width,
                RATIOS=F is not None,
                MEASURE=measure,
            )
        for tasks in plan.merges:
            self._add_pieces(pieces, tasks, pieces)
        self._add_pieces(pieces, plan.last, out)
        return Ratios(
            out, self.column_sums(losses)[:, 0, 0] if measure else self.cupy.zeros(restarts)
        )

    def sparse_product(self, X: Csr, F: Factor) -> Factor:
        panels = [
            self._gather(
                X, F[..., left : left + WIDEST_PANEL], None, Guard(0.0, 0.0), False
            ).numerator
            for left in range(0, F.shape[2], WIDEST_PANEL)
        ]
        return panels[0] if len(panels) == 1 else self.cupy.concatenate(panels, axis=2)
