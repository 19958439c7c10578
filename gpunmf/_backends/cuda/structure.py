"""The CUDA backend's sparse matrices: checked, narrowed and transposed on the device."""

import importlib
from collections.abc import Callable
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from gpunmf._backends import memory
from gpunmf._backends.cuda.arrays import CupyArrays, grid_for
from gpunmf._backends.cuda.sources import THREADS
from gpunmf._backends.records import TIDYING_BYTES, Csr
from gpunmf._backends.types import Array, FloatType, HostArray, Matrix

WARPS = THREADS // 32
TRANSPOSE_ENTRIES = 1 << 26
"""The most that cuSPARSE transposes at one time. It counts in 32 bits, and needs a workspace."""
WORKSPACE_BYTES = 16
"""Allowed for each entry in that workspace."""
MOST_IN_32_BITS = 2**31 - 1


def _index_type(entries: int, shape: tuple[int, int]) -> type[np.integer]:
    return np.int32 if max(entries, *shape) <= MOST_IN_32_BITS else np.int64


def _narrowest(columns: int) -> type[np.integer]:
    return np.uint16 if columns <= 2**16 else np.int32 if columns <= MOST_IN_32_BITS else np.int64


class SparseArrays(CupyArrays):
    @property
    def sparse(self) -> ModuleType:
        return importlib.import_module("cupyx.scipy.sparse")

    def _held(self, matrix: Any) -> Csr:
        """As it is, in the narrowest index type that cuSPARSE takes."""
        kind = _index_type(matrix.data.size, matrix.shape)
        indices, indptr = self.asarray(matrix.indices, kind), self.asarray(matrix.indptr, kind)
        return Csr(self.asarray(matrix.data), indices, indptr, matrix.shape)

    def as_csr(self, matrix: Any) -> Csr:
        n, m = matrix.shape
        entries = int(matrix.indptr[-1])
        data, indices = self.asarray(matrix.data[:entries]), self.asarray(matrix.indices[:entries])
        X = Csr(data, indices, self.asarray(matrix.indptr), (n, m))
        totals = self._totals(grid := grid_for(n, WARPS), 1)
        self.launch("inspect", grid, X.data, X.indices, X.indptr, n, *totals)
        (untidy,) = self.to_host(totals.sums)
        if not untidy:
            return self._held(X)
        room = self.free_memory() - X.data.nbytes - X.indices.nbytes
        return self.tidied_by_blocks(X, min(TRANSPOSE_ENTRIES, room // (2 * TIDYING_BYTES)))

    def tidied_by_blocks(self, X: Csr, entries: int) -> Csr:
        if X.data.size <= entries:
            return self._tidied(X)
        ends = self.to_host(X.indptr).astype(np.int64)
        tidy = Csr(self._new(X.data), self._new(X.indices), X.indptr, X.shape)
        new_ends = np.zeros_like(ends)
        for low, high in memory.ranges_by_entries(ends, max(entries, 1)):
            new_ends[low + 1 : high + 1] = first = new_ends[low]
            if ends[low] < ends[high]:
                block = self._tidied(X.rows(low, high, ends))
                new_ends[low + 1 : high + 1] += self.to_host(block.indptr)[1:]
                tidy.data[first : new_ends[high]] = block.data
                tidy.indices[first : new_ends[high]] = block.indices
        kept = slice(new_ends[-1])
        found = self._held(Csr(tidy.data[kept], tidy.indices[kept], new_ends, X.shape))
        found.cache["tidied"] = True
        return found

    def _tidied(self, X: Csr) -> Csr:
        """By way of COO, because CuPy's CSR drops negative entries along with the zeros, and in
        float64, where no float32 number is subnormal."""
        wide = replace(X, data=self.divided(X.data, 1.0, np.dtype(float)), cache={})
        entries = self.native(wide).tocoo(copy=True)
        entries.has_canonical_format = False
        entries.sum_duplicates()
        entries.eliminate_zeros()
        tidy = self._held(entries.tocsr())
        tidy.cache["tidied"] = True
        if X.data.dtype == np.float32 and self._has_subnormals(tidy.data):
            return replace(tidy, data=self.asarray(self.to_host(tidy.data), np.float32))
        return replace(tidy, data=self.asarray(tidy.data, X.data.dtype))

    def _has_subnormals(self, data: Array) -> bool:
        return data.size > 0 and float(abs(data).min()) < float(
            np.finfo(np.float32).smallest_normal
        )

    def native(self, X: Csr) -> Any:
        """Filled in by hand, because the constructor checks again, and waits for the device."""
        X, matrix = self._held(X), self.sparse.csr_matrix(X.shape, dtype=X.data.dtype)
        matrix.data, matrix.indices, matrix.indptr = X.data, X.indices, X.indptr
        matrix.has_canonical_format = True
        return matrix

    def narrowed(self, X: Csr) -> Csr:
        return replace(X, indices=self.asarray(X.indices, _narrowest(X.shape[1])))

    def reserve(self, block: HostArray | Csr, dtype: FloatType) -> Callable[[], Matrix | Csr]:
        if not isinstance(block, Csr):
            dense = self.transfers.reserve([block], [dtype])
            return lambda: dense().pop()
        types = (dtype, _narrowest(block.shape[1]), _index_type(block.data.size, block.shape))
        parts = self.transfers.reserve([block.data, block.indices, block.indptr], types)

        def arrive() -> Csr:
            data, indices, indptr = parts()
            return Csr(data, indices, indptr, block.shape, block.cache)

        return arrive

    def transpose_workspace(self, entries: int) -> int:
        return WORKSPACE_BYTES * min(entries, TRANSPOSE_ENTRIES)

    def _empty(self, X: Csr, shape: tuple[int, int]) -> Csr:
        """cuSPARSE is never given a matrix without entries."""
        return Csr(
            X.data[:0], self.cupy.empty(0, np.int32), self.cupy.zeros(shape[0] + 1, np.int32), shape
        )

    def transpose(self, X: Csr) -> Csr:
        """The result's cache lasts as long as X's, so a streamed block is planned only once."""
        n, m = X.shape
        if X.data.size == 0:
            return self._empty(X, (m, n))
        if X.data.size > TRANSPOSE_ENTRIES and n > 1:
            return self.transpose_by_blocks(X, TRANSPOSE_ENTRIES // 4)
        columns = self.native(self._aligned(X)).tocsc()
        return Csr(
            columns.data,
            columns.indices,
            columns.indptr,
            (m, n),
            X.cache.setdefault("transposed", {}),
        )

    def _aligned(self, X: Csr) -> Csr:
        """A range of rows may start anywhere, and cuSPARSE's routines have faulted on that."""
        parts: list[Any] = [X.data, X.indices, X.indptr]
        data, indices, indptr = (part.copy() if part.data.ptr % 16 else part for part in parts)
        return Csr(data, indices, indptr, X.shape)

    def transpose_by_blocks(self, X: Csr, entries: int) -> Csr:
        cupy, (n, m), ends = self.cupy, X.shape, self.to_host(X.indptr)
        ranges = memory.ranges_by_entries(ends, entries)
        counts = cupy.zeros(m + 1, np.int64)
        for low, high in ranges:
            counts[1:] += cupy.diff(self.transpose(X.rows(low, high, ends)).indptr)
        indptr = cupy.cumsum(counts)
        data, rows = self._new(X.data), cupy.empty(X.data.size, _index_type(0, X.shape))
        cursors = indptr[:-1].copy()
        for low, high in ranges:
            block = self.transpose(X.rows(low, high, ends))
            places = cupy.arange(block.data.size)
            columns = cupy.searchsorted(block.indptr, places, side="right") - 1
            places += (cursors - block.indptr[:-1])[columns]
            data[places], rows[places] = block.data, block.indices.astype(rows.dtype) + low
            cursors += cupy.diff(block.indptr)
        return Csr(data, rows, indptr, (m, n))

    def take_rows(self, X: Csr, rows: HostArray) -> Csr:
        if X.data.size == 0:
            return self._empty(X, (len(rows), X.shape[1]))
        return self._held(self.native(X)[self.asarray(rows, X.indptr.dtype)])

    def take_columns(self, X: Csr, columns: HostArray) -> Csr:
        return self.transpose(self.take_rows(self.transpose(X), columns))

    def densify(self, X: Csr, start: int, stop: int) -> Matrix:
        if X.data.size == 0 or start == stop:
            return self.cupy.zeros((stop - start, X.shape[1]), X.data.dtype)
        return super().densify(X, start, stop)

    def add(self, A: Csr, B: Csr) -> Csr:
        """Entries that cancel stay, as zeros."""
        if A.data.size == 0 or B.data.size == 0:
            return A if A.data.size else B
        return self._held(self.native(A) + self.native(B))

    def scale_entries(self, X: Csr, rows: HostArray, columns: HostArray) -> Csr:
        out, n = self._new(X.data), X.shape[0]
        scales = (self.asarray(side, X.data.dtype) for side in (rows, columns))
        self.launch(
            "scale_entries", grid_for(n, WARPS), X.data, X.indices, X.indptr, n, *scales, out
        )
        return replace(X, data=out)
