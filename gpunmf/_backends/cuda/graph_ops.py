"""The CUDA backend's work on graphs: finding neighbours, and colouring."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpunmf._backends.constants import MOST_COLOURS
from gpunmf._backends.cuda.arrays import grid_for
from gpunmf._backends.cuda.product_ops import ProductOps
from gpunmf._backends.cuda.sources import THREADS
from gpunmf._backends.cuda.structure import WARPS
from gpunmf._backends.records import Csr, Neighbours
from gpunmf._backends.types import Array, HostArray, Matrix

TILE_ROWS = 512 * WARPS
"""Points whose neighbours one launch looks for. A warp takes each."""
ROUNDS_AT_ONCE = 8

Products = Callable[[int, int], Matrix]
"""Of some points with the points in a range."""


class GraphOps(ProductOps):
    def _dense_tiles(self, points: Matrix) -> tuple[Array, Callable[[int, int], Products]]:
        n, m = points.shape
        # Distances far from the origin would cancel.
        points = points - self.combine(self.column_sums(points[None]), 1 / n)[0]
        norms = self.dense_product(points * points, self.asarray(np.ones((1, m, 1)), points.dtype))
        return norms, lambda a, b: lambda low, high: points[a:b] @ points[low:high].T

    def _sparse_tiles(self, points: Csr) -> tuple[Array, Callable[[int, int], Products]]:
        ones = self.asarray(np.ones((1, points.shape[1], 1)), points.data.dtype)
        norms = self.sparse_product(replace(points, data=points.data * points.data), ones)
        ends = self.to_host(points.indptr)
        blocks: dict[int, Csr] = {}

        def of_rows(a: int, b: int) -> Products:
            rows = self.densify(points, a, b).T[None]

            def products(low: int, high: int) -> Matrix:
                if low not in blocks:
                    blocks[low] = points.rows(low, high, ends)
                return self.sparse_product(blocks[low], rows)[0].T

            return products

        return norms, of_rows

    def neighbours(
        self, points: Matrix | Csr, count: int, tile_rows: int = TILE_ROWS
    ) -> Neighbours:
        """A tile's own columns come first: in sorted data they hold most of its neighbours."""
        n, m = points.shape
        if isinstance(points, Csr):
            norms, of_rows = self._sparse_tiles(points)
            tile_rows = max(1, min(tile_rows, 4 * self.block_entries // m))
        else:
            norms, of_rows = self._dense_tiles(points)
        tile_columns = 4 * tile_rows
        squares = self.cupy.empty((n, count), norms.dtype)
        indices = self.cupy.empty((n, count), int)
        for a in range(0, n, tile_rows):
            b = min(n, a + tile_rows)
            products = of_rows(a, b)
            lows = range(0, n, tile_columns)
            own = a // tile_columns
            for low in (*lows[own:], *lows[:own]):
                high = min(n, low + tile_columns)
                tile = (self.contiguous(products(low, high)), norms, a, b - a, low, high - low)
                grid = (-(-(b - a) // WARPS), 1)
                self.launch("nearest", grid, *tile, count, np.inf, squares[a:b], indices[a:b])
        return Neighbours(np.sqrt(self.to_host(squares)), self.to_host(indices))

    def colours(self, X: Csr, order: HostArray) -> HostArray:
        """A node is coloured in the round after its earlier neighbours (Jones and Plassmann)."""
        n = X.shape[0]
        turns = np.full(n, n)
        turns[order] = np.arange(len(order))
        before = self.asarray(np.where(turns < n, -1, MOST_COLOURS), np.int32)
        after = self._new(before)
        graph = (X.indices, X.indptr, n, self.asarray(turns, np.int32))
        totals = self._totals(grid := grid_for(n, THREADS))
        waiting = len(order)
        while waiting:
            for _ in range(ROUNDS_AT_ONCE):
                self.launch("colour_round", grid, *graph, before, after, *totals)
                before, after = after, before
            (waiting,) = self.to_host(totals.sums)
        return self.to_host(before)
