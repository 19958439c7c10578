"""The CPU backend's threads, and its passes over data and factors: products and sums."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpunmf._backends import memory
from gpunmf._backends.base import BaseBackend
from gpunmf._backends.constants import DRAW_UNIT, MOST_COLOURS
from gpunmf._backends.cpu import dense, products, structure
from gpunmf._backends.cpu.compiling import Direct
from gpunmf._backends.cpu.gathering import WIDEST
from gpunmf._backends.cpu.layout import (
    ENTRY_COST,
    STREAMED,
    STRIP_BYTES,
    STRIP_ENTRIES,
    STRIP_ROWS,
    Workers,
    aligned,
    combined,
    contiguous,
    csr_arrays,
    frozen,
    padded,
    register,
    strided,
    tally,
)
from gpunmf._backends.cpu.records import Blocking, Box, Strided, Strips
from gpunmf._backends.cpu.tiled.sparse import LEAST_ENTRIES_FOR_SUMS, scatter
from gpunmf._backends.machine import ALONE, Share
from gpunmf._backends.records import Csr, Neighbours
from gpunmf._backends.types import Array, Factor, FloatType, Gram, HostArray, Matrix, Sums

RESIDUAL_ENTRIES = 1 << 17
_ALL = np.empty(0, np.int64)
_SURVEY = Direct(structure.survey)
_COLUMN_SUMS = Direct(products.column_sums)


class ProductOps(BaseBackend):
    """`share` says how MPI ranks divide this machine's cores."""

    def __init__(self, share: Share = ALONE) -> None:
        super().__init__(np)
        self.workers = Workers(share)

    def session(self) -> contextlib.AbstractContextManager[None]:
        return self.workers.team.working()

    def asarray(self, array: Any, dtype: DTypeLike | None = None) -> Array:
        return np.asarray(memory.to_host(array), dtype)

    def all_to_host(self, *arrays: Array) -> list[HostArray]:
        return list(arrays)

    def divided(self, array: Any, unit: float, dtype: FloatType) -> Array:
        array, root = self.asarray(array, dtype), unit**0.5
        return array if unit == 1 else array / root / root  # the unit may lie outside the type

    def combine(
        self,
        A: Factor,
        a: HostArray | float,
        B: Factor | None = None,
        b: float = 0.0,
        least: float = -np.inf,
        fill: float = 0.0,
    ) -> Factor:
        out = A * np.asarray(a, A.dtype)
        if B is not None:
            out += A.dtype.type(b) * B
        if fill == least:
            return np.maximum(out, fill, out=out)
        return out if least == -np.inf else np.where(out < least, A.dtype.type(fill), out)

    def overwrite(self, target: Factor, source: Factor, chosen: HostArray) -> Factor:
        for restart in chosen.nonzero()[0].tolist():
            target[restart, ...] = source[restart, ...]
        return target

    def neighbours(self, points: Matrix | Csr, count: int) -> Neighbours:
        import sklearn.neighbors

        rows = self.native(points) if isinstance(points, Csr) else self.to_host(points)
        if not isinstance(points, Csr):  # distances far from the origin would cancel
            rows = rows - rows.mean(axis=0)
        with sklearn.config_context(working_memory=64):
            search = sklearn.neighbors.NearestNeighbors(n_neighbors=count)
            return Neighbours(*search.fit(rows).kneighbors())

    def draw(
        self, key: int, first: int, rows: int, k: int, scale: float, dtype: FloatType
    ) -> Factor:
        out = np.empty(rows * k, dtype)
        structure.draw(0, len(out), key, int(first * k), scale * DRAW_UNIT, out)
        return out.reshape(1, rows, k)

    def colours(self, X: Csr, order: HostArray) -> HostArray:
        found = np.full(X.shape[0], MOST_COLOURS, np.int32)
        seen = np.full(MOST_COLOURS + 1, -1)
        structure.colour(frozen(X.indices), X.indptr.astype(np.int64), order, found, seen)
        return found

    def scale_entries(self, X: Csr, rows: HostArray, columns: HostArray) -> Csr:
        rows, columns = rows.astype(X.data.dtype), columns.astype(X.data.dtype)
        both = np.repeat(rows, np.diff(X.indptr)) * columns[X.indices]
        return Csr(X.data * both, X.indices, X.indptr, X.shape)

    def transpose(self, X: Csr) -> Csr:
        (n, m), csr = X.shape, csr_arrays(X)
        # Each thread needs a counter for every column, so few entries get few threads.
        bounds = self.workers.by_entries(X, 100 * min(1, len(X.data) / (16 * m + 1)))
        counts = np.zeros((len(bounds) - 1, m), np.int64)
        self.workers.run(bounds, lambda p, a, b: structure.count_columns(a, b, csr, counts[p]))
        indptr = np.concatenate([[0], np.cumsum(counts.sum(axis=0))])
        cursors = indptr[:-1] + np.cumsum(counts, axis=0) - counts
        kind = np.int32 if max(n, len(X.data)) < 2**31 else np.int64
        data, rows = np.empty(len(X.data), X.data.dtype), np.empty(len(X.data), kind)
        self.workers.run(
            bounds, lambda p, a, b: structure.scatter_columns(a, b, csr, cursors[p], data, rows)
        )
        return Csr(data, rows, indptr.astype(kind), (m, n))

    def survey(self, X: Matrix) -> Array:
        X = X.T if abs(X.strides[0]) < abs(X.strides[1]) else X
        matrix, flat = strided(X), X.flags.c_contiguous
        bounds = self.workers.even(X.size if flat else len(X), STREAMED * X.size)
        found = tally(bounds, 6)

        def task(part: int, low: int, high: int) -> None:
            scratch = self.workers.scratch(part, 3 * register(X), X.dtype)
            if flat:  # one long row, as if the second of a matrix whose first is `low` long
                _SURVEY(1, 2, Strided(matrix.first, low, 1), high - low, found[part], scratch)
            else:
                _SURVEY(low, high, matrix, X.shape[1], found[part], scratch)

        self.workers.run(bounds, task)
        least, most, least_positive, *sums = found.T
        return np.array([least.min(), most.max(), least_positive.min(), *np.sum(sums, axis=1)])

    def _packed(self, F: Factor) -> HostArray:
        (restarts, n, k), F = F.shape, contiguous(F)
        width = padded(restarts * k, F)
        if restarts == 1 and width == k and F.ctypes.data % 64 == 0:
            return F[0]
        packed, bounds = aligned((n, width), F.dtype), self.workers.even(n, STREAMED * n * width)
        self.workers.run(bounds, lambda _, low, high: products.pack(low, high, F, packed))
        return packed

    def dense_product(self, X: Matrix, F: Factor) -> Factor:
        if self.workers.is_tiny(X.shape[0] * F.size):
            return X @ F
        if len(F) == 1 and X.shape[1] <= F.shape[2] + 24 and X.flags.c_contiguous:
            # Turning a factor: BLAS does as well, and a sparse fit need not compile the kernel.
            out = aligned((1, len(X), F.shape[2]), F.dtype)
            bounds = self.workers.even(len(X), len(X) * F.size + STREAMED * X.size)
            self.workers.run(bounds, lambda _, a, b: np.matmul(X[a:b], F[0], out=out[0, a:b]))
            return out
        return self.sampled_product(
            X, _ALL if X.itemsize in X.strides else np.arange(X.shape[1]), F
        )

    def wide_product(self, X: Matrix | Csr, F: Factor) -> Factor:
        """BLAS does as well on a block that has just been widened into the cache."""
        if isinstance(X, Csr):
            return super().wide_product(X, F)
        n, m = X.shape
        step = max(1, RESIDUAL_ENTRIES // (2 * m))
        out = np.empty((len(F), n, F.shape[2]))

        def task(_: int, low: int, high: int) -> None:
            for top in range(low, high, step):
                rows = slice(top, min(high, top + step))
                np.matmul(X[rows].astype(float, copy=False), F, out=out[:, rows])

        self.workers.run(self.workers.even(n, X.size * (2 * F.size // m + STREAMED)), task)
        return out

    def sampled_product(self, X: Matrix, columns: HostArray, F: Factor) -> Factor:
        (restarts, m, k), n = F.shape, len(X)
        if X.size == 0 or m == 0:
            return np.zeros((restarts, n, k), F.dtype)
        matrix, F = strided(X), contiguous(F)
        _, row_stride, column_stride = matrix
        width = padded(2 * restarts * k, F)
        flipped = column_stride != 1 and (row_stride == 1 or abs(row_stride) < abs(column_stride))
        reach = 2 * max(128, 65536 // width)
        block = (
            Blocking(min(n, reach), min(m, 48)) if flipped else Blocking(min(n, 96), min(m, reach))
        )
        size = dense.product_scratch(block, width, len(columns) > 0)
        # A tall X, transposed, is split along its long side and the small results are added.
        by_depth = flipped and m > n * max(1, self.workers.team.size // 4)
        bounds = self.workers.even(m if by_depth else n, n * m * max(width // 2, STREAMED))
        out = aligned((len(bounds) - 1 if by_depth else 1, restarts, n, k), F.dtype)

        def task(part: int, low: int, high: int) -> None:
            box, target = (Box(0, n, low, high), part) if by_depth else (Box(low, high, 0, m), 0)
            scratch = self.workers.scratch(part, size, F.dtype)
            dense.product(box, matrix, flipped, columns, block, F, out[target], scratch)

        self.workers.run(bounds, task)
        return combined(out)

    def _strips(self, X: Csr, row_bytes: int) -> Strips:
        """For a factor with rows of that size. Nothing is copied."""
        (n, m), csr = X.shape, csr_arrays(X)
        count = max(
            1, min(-(-m * row_bytes // STRIP_BYTES), len(X.data) // (STRIP_ENTRIES * n + 1))
        )
        if X.cache.get("strip count") != count:
            cuts = np.empty((count + 1, n), np.int64)
            cuts[0], cuts[-1] = csr.indptr[:-1], csr.indptr[1:]
            if count > 1:
                bounds, columns = self.workers.even(n, 16 * STREAMED * n * count), m // count + 1
                self.workers.run(
                    bounds, lambda _, a, b: structure.cut_rows(a, b, csr, columns, cuts)
                )
            rows = 64 if count == 1 else min(n, STRIP_ROWS)
            X.cache.update(
                {"strip count": count, "strips": Strips(csr.data, csr.indices, cuts, rows)}
            )
        return X.cache["strips"]

    def sparse_product(self, X: Csr, F: Factor) -> Factor:
        packed = self._packed(F)
        width, out = packed.shape[1], aligned((F.shape[0], X.shape[0], F.shape[2]), F.dtype)
        strips = self._strips(X, min(width, WIDEST * register(F)) * F.itemsize)

        def task(part: int, low: int, high: int) -> None:
            sums = self.workers.scratch(part, strips.rows * width, F.dtype)
            products.sparse(low, high, strips, packed, out, sums)

        self.workers.run(self.workers.by_entries(X, ENTRY_COST * width), task)
        return out

    def transposed_product(self, X: Csr, F: Factor, transposed: Callable[[], Csr]) -> Factor:
        restarts, _, k = F.shape
        m = X.shape[1]
        width = padded(restarts * k, F)
        bounds = self.workers.by_entries(X, ENTRY_COST * width)
        if LEAST_ENTRIES_FOR_SUMS * (len(bounds) - 1) * m > len(X.data):
            return super().transposed_product(X, F, transposed)
        packed = self._packed(F)
        sums = aligned((len(bounds) - 1, m, width), F.dtype)

        def task(part: int, low: int, high: int) -> None:
            sums[part] = 0
            scatter(low, high, csr_arrays(X), packed, sums[part])

        self.workers.run(bounds, task)
        side_by_side = combined(sums[..., : restarts * k]).reshape(m, restarts, k)
        return np.ascontiguousarray(side_by_side.transpose(1, 0, 2))

    def gram(self, A: Factor, B: Factor | None = None) -> Gram:
        (restarts, n, k), A = A.shape, contiguous(A)
        if self.workers.is_tiny(A.size * k):
            return np.matmul(A.mT, A if B is None else B, dtype=float)
        right, width = A if B is None else contiguous(B), padded(k, A)
        bounds = self.workers.even(n, A.size * (width + STREAMED))
        out = tally(bounds, restarts, k, k)

        def task(part: int, low: int, high: int) -> None:
            scratch = self.workers.scratch(part, products.gram_scratch(k, width), A.dtype)
            products.gram(low, high, A, right, B is None, out[part], scratch)

        self.workers.run(bounds, task)
        return combined(out)

    def dot(self, A: Factor, B: Factor) -> Sums:
        if B.shape[1] != A.shape[1]:
            return np.vecdot(self._column_sums(A), B[:, 0])
        if self.workers.is_tiny(A.size):
            return np.einsum("rnk,rnk->r", A, B, dtype=float)
        A, B = contiguous(A), contiguous(B)
        bounds = self.workers.even(A.shape[1], STREAMED * A.size)
        out = tally(bounds, len(A))
        self.workers.run(bounds, lambda part, low, high: products.dot(low, high, A, B, out[part]))
        return combined(out)

    def squared_residual(self, X: Matrix, W: Factor, H: Factor) -> Sums:
        """BLAS does as well here as a kernel would, on blocks that stay in the cache."""
        n, m = X.shape
        step = max(1, RESIDUAL_ENTRIES // (m * len(W)))
        bounds = self.workers.even(n, X.size * len(W) * (W.shape[2] + STREAMED))
        out = tally(bounds, len(W))
        columns = np.ascontiguousarray(H.mT)

        def task(part: int, low: int, high: int) -> None:
            block = np.empty((len(W), min(step, n), m), W.dtype)
            for top in range(low, high, step):
                rows = slice(top, min(high, top + step))
                residual = np.matmul(W[:, rows], columns, out=block[:, : rows.stop - top])
                residual -= X[rows]
                out[part] += np.vecdot(residual, residual).sum(axis=1, dtype=float)

        self.workers.run(bounds, task)
        return combined(out)

    def _column_sums(self, F: Factor) -> HostArray:
        restarts, n, k = F.shape
        if self.workers.is_tiny(F.size):
            return np.ones(n) @ F
        F, bounds = contiguous(F), self.workers.even(n, STREAMED * F.size // 2)
        out = tally(bounds, restarts, k)

        def task(part: int, low: int, high: int) -> None:
            scratch = self.workers.scratch(part, padded(k, F), F.dtype)
            _COLUMN_SUMS(low, high, F, out[part], scratch)

        self.workers.run(bounds, task)
        return combined(out)

    def column_sums(self, F: Factor) -> Factor:
        return self._column_sums(F).astype(F.dtype)[:, None]
