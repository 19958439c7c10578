"""The CUDA backend's least-squares updates: unrolled for a small k, and general beyond."""

import numpy as np

from gpunmf._backends.constants import DEAD_PIVOT
from gpunmf._backends.cuda.arrays import grid_for, tiny
from gpunmf._backends.cuda.launcher import DYNAMIC_SHARED_BYTES
from gpunmf._backends.cuda.product_ops import ProductOps, round_up
from gpunmf._backends.cuda.shapes import (
    LARGEST_MASKED,
    LARGEST_SWEPT,
    LARGEST_UNROLLED,
    Tile,
    power_of_two_from,
    tile_for,
)
from gpunmf._backends.cuda.sources import (
    GRAM_IS_SHARED,
    LARGEST_SHARED_GRAM,
    THREADS,
    WIDTH,
    WORK_IS_SHARED,
)
from gpunmf._backends.records import Accelerated, Mask, Sweeps, Swept
from gpunmf._backends.types import Array, Factor, Gram, HostArray, Sums

MOST_SPILL_BYTES = 1 << 28


class SweepOps(ProductOps):
    def _unrolled(
        self, name: str, like: Factor, args: tuple[object, ...], tile: Tile, columns: int
    ) -> Array:
        """Launch a kernel that takes `like`'s rows a tile at a time; returns its sums."""
        restarts, n, k = like.shape
        totals = self._totals(grid := grid_for(n, tile.rows, restarts), columns)
        self.launch(name, grid, *args, n, k, *totals, K=tile.width)
        return totals.sums

    def _general(
        self,
        name: str,
        like: Factor,
        args: tuple[object, ...],
        vectors: int,
        columns: int,
        gram: bool = True,
    ) -> Array:
        """Launch a kernel that gives each of `like`'s rows a workspace; returns its sums."""
        restarts, n, k = like.shape
        size, work = like.itemsize, vectors * -(-k // WIDTH) * THREADS
        blocks, _ = grid_for(n, THREADS // WIDTH, restarts)
        placement, shared, spilled = WORK_IS_SHARED, work * size, 1
        if gram and (work + k * k) * size <= DYNAMIC_SHARED_BYTES:
            placement, shared = WORK_IS_SHARED | GRAM_IS_SHARED, (work + k * k) * size
        elif shared > DYNAMIC_SHARED_BYTES:
            blocks = max(1, min(blocks, MOST_SPILL_BYTES // (shared * restarts)))
            placement, shared, spilled = 0, 0, work * blocks * restarts
        spill, totals = (
            self.cupy.empty(spilled, like.dtype),
            self._totals((blocks, restarts), columns),
        )
        self.launch(name, (blocks, restarts), *args, n, k, placement, spill, *totals, shared=shared)
        return totals.sums

    def _sweep_arguments(
        self, F: Factor, cross: Factor, l1: float, how: Sweeps
    ) -> tuple[object, ...]:
        """The first of every sweep kernel."""
        F, extrapolate = self.contiguous(F), how.previous is not None
        previous = F if how.previous is None else self.contiguous(how.previous)
        momentum = np.zeros(len(how.count)) if how.momentum is None else how.momentum
        controls = self.contiguous(self.asarray(np.column_stack([how.count, momentum])))
        return (
            F,
            self.contiguous(cross),
            previous,
            controls,
            extrapolate,
            1 + how.most,
            how.fixed,
            l1,
            how.upper,
            tiny(F),
        )

    def _outputs(self, F: Factor, how: Sweeps) -> tuple[Factor, Factor]:
        updated = self._new(F)
        return updated, updated if how.previous is None else self._new(F)

    def _swept(self, outputs: tuple[Factor, Factor], sums: Array, how: Sweeps) -> Swept:
        (updated, extrapolated), restarts = outputs, len(how.count)
        changes = sums[restarts:].reshape(restarts, how.most)
        return Swept(updated, extrapolated, self.gram(extrapolated), sums[:restarts], changes)

    def _padded_gram(self, gram: Gram, width: int, like: Factor) -> Array:
        """Empty if the kernel keeps its own in shared memory."""
        restarts, k, _ = gram.shape
        if width <= LARGEST_SHARED_GRAM:
            return self.cupy.empty(0, like.dtype)
        padded = self.cupy.empty((restarts, width + 1, width), like.dtype)
        self.launch("pad_gram", grid_for(width * width, THREADS, restarts), gram, k, width, padded)
        return padded

    def sweep(self, F: Factor, gram: Gram, cross: Factor, l1: float, how: Sweeps) -> Swept:
        first, outputs = self._sweep_arguments(F, cross, l1, how), self._outputs(F, how)
        anchor = (
            self.contiguous(gram if how.anchor is None else how.anchor),
            how.anchor is not None,
        )
        if F.shape[2] <= LARGEST_SWEPT:
            tile = tile_for(F)
            gram = self.contiguous(gram)
            args = (*first, gram, self._padded_gram(gram, tile.width, F), *anchor, *outputs)
            sums = self._unrolled("sweep_unrolled", F, args, tile, 1 + how.most)
        else:
            args = (*first, self.contiguous(gram, F.dtype), *anchor, *outputs)
            sums = self._general("sweep", F, args, 2, 1 + how.most)
        return self._swept(outputs, sums, how)

    def masked_sweep(
        self, F: Factor, other: Factor, cross: Factor, mask: Mask, l1: float, l2: float, how: Sweeps
    ) -> Swept:
        _, m, k = other.shape
        first = (
            *self._sweep_arguments(F, cross, l1, how),
            self.gram(other),
            l2,
            DEAD_PIVOT * float(np.finfo(F.dtype).eps),
        )
        outputs, pattern = self._outputs(F, how), mask.pattern
        last = (m, pattern.data, pattern.indices, pattern.indptr, mask.complement, *outputs)
        if k <= LARGEST_MASKED:
            tile = Tile(round_up(k, 4), THREADS // power_of_two_from(round_up(k, 4)))
            args = (*first, self._padded(other, tile.width), *last)
            sums = self._unrolled("masked_unrolled", F, args, tile, 1 + how.most)
        else:
            args = (*first, self.contiguous(other), *last)
            sums = self._general("masked_sweep", F, args, 2 + k, 1 + how.most, gram=False)
        return self._swept(outputs, sums, how)

    def simplex_sweep(self, F: Factor, gram: Gram, cross: Factor, how: Sweeps) -> Factor:
        (restarts, n, k), out = F.shape, F.copy(order="C")
        given = (self.contiguous(gram), self.contiguous(cross), self.asarray(how.count, float))
        targets = self.cupy.empty((restarts, n))
        self.launch("simplex_sweep", (1, restarts), out, *given, how.fixed, n, k, targets)
        return out

    def lipschitz(self, gram: Gram) -> Sums:
        restarts, k, _ = gram.shape
        vectors, bounds = self.cupy.empty((restarts, 2, k)), self.cupy.empty(restarts)
        self.launch("lipschitz", (1, restarts), self.contiguous(gram), k, vectors, bounds)
        return bounds

    def nesterov(
        self,
        F: Factor,
        gram: Gram,
        cross: Factor,
        l1: float,
        bound: Sums,
        tol: HostArray,
        steps: int,
    ) -> Accelerated:
        F, out = self.contiguous(F), self._new(F)
        last = (self.contiguous(cross), l1, self.contiguous(bound), self.asarray(tol), steps, out)
        if F.shape[2] <= LARGEST_UNROLLED:
            args = (F, self.contiguous(gram), *last)
            return Accelerated(out, self._unrolled("nesterov_unrolled", F, args, tile_for(F), 1))
        args = (F, self.contiguous(gram, F.dtype), *last)
        return Accelerated(out, self._general("nesterov", F, args, 4, 1))
