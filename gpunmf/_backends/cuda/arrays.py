"""The part of the CUDA backend that CuPy's libraries serve: transfers, cuBLAS and cuSPARSE."""

import contextlib
import functools
import importlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpunmf._backends import memory
from gpunmf._backends.protocol import Array, Csr, HostArray
from gpunmf._backends.reference import Reference


@functools.cache
def _nvtx() -> Any:
    try:
        return importlib.import_module("nvtx")
    except ImportError:
        return None


class CupyArrays(Reference):
    block_entries = 1 << 24

    def __init__(self, cupy: Any, index: int) -> None:
        super().__init__(importlib.import_module("array_api_compat.cupy"))
        self.cupy, self.index, self.device = cupy, index, f"cuda:{index}"
        self.sparse = importlib.import_module("cupyx.scipy.sparse")

    @contextlib.contextmanager
    def session(self) -> Iterator[None]:
        with self.cupy.cuda.Device(self.index), np.errstate(all="ignore"):
            try:
                yield
            except self.cupy.cuda.memory.OutOfMemoryError as error:
                raise MemoryError(
                    f"{self.device} ran out of memory. {error} Try float32 data, a smaller "
                    "n_components or n_init, more GPUs with gpunmf.Sharded, or device='cpu'."
                ) from error

    def phase(self, name: str) -> contextlib.AbstractContextManager[Any]:
        return _nvtx().annotate(name, domain="gpunmf") if _nvtx() else contextlib.nullcontext()

    def free_memory(self) -> int:
        pool = self.cupy.get_default_memory_pool()
        free = self.cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)

    def asarray(self, array: Any, dtype: Any = None) -> Array:
        if not memory.on_gpu(array):
            array = np.asarray(array)
            array = array.astype(dtype or array.dtype.newbyteorder("="), copy=False)
        array = self.cupy.asarray(array, dtype)
        return array if array.flags.f_contiguous else self.plain(array)

    def plain(self, array: Array, dtype: Any = None) -> Array:
        return self.cupy.ascontiguousarray(array, dtype)

    def as_csr(self, matrix: Any) -> Csr:
        kind = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
        indices, indptr = self.asarray(matrix.indices, kind), self.asarray(matrix.indptr, kind)
        return Csr(self.asarray(matrix.data), indices, indptr, matrix.shape)

    def native(self, X: Csr) -> Any:
        if "native" not in X.cache:
            X.cache["native"] = self.sparse.csr_matrix((X.data, X.indices, X.indptr), shape=X.shape)
            X.cache[
                "native"
            ].has_canonical_format = True  # or each product checks, and synchronises
        return X.cache["native"]

    def _empty(self, X: Csr, shape: tuple[int, int]) -> Csr:
        """cuSPARSE is never given a matrix without entries."""
        return Csr(X.data[:0], X.indices[:0], self.cupy.zeros(shape[0] + 1, X.indptr.dtype), shape)

    def transpose(self, X: Csr) -> Csr:
        return super().transpose(X) if X.data.size else self._empty(X, X.shape[::-1])

    def take_rows(self, X: Csr, rows: HostArray) -> Csr:
        if X.data.size == 0:
            return self._empty(X, (len(rows), X.shape[1]))
        return self.as_csr(self.native(X)[self.asarray(rows, X.indptr.dtype)])

    def densify(self, X: Csr, start: int, stop: int) -> Array:
        if X.data.size == 0 or start == stop:
            return self.cupy.zeros((stop - start, X.shape[1]), X.data.dtype)
        return super().densify(X, start, stop)

    def add(self, A: Csr, B: Csr) -> Csr:
        return super().add(A, B) if A.data.size and B.data.size else A if A.data.size else B

    def _product(self, X: Any, F: Array, is_empty: bool) -> Array:
        """All restarts side by side, so that X is read once."""
        restarts, m, k = F.shape
        if is_empty:
            return self.cupy.zeros((restarts, X.shape[0], k), F.dtype)
        X = self.native(X) if isinstance(X, Csr) else X
        product = X @ F.transpose(1, 0, 2).reshape(m, restarts * k)
        return self.plain(product.reshape(X.shape[0], restarts, k).transpose(1, 0, 2))

    def dense_product(self, X: Array, F: Array) -> Array:
        return self._product(X, F, X.size == 0)

    def sparse_product(self, X: Csr, F: Array) -> Array:
        return self._product(X, F, X.data.size == 0)

    def neighbours(self, points: Array | Csr, count: int) -> tuple[HostArray, HostArray]:
        cupy, (n, m) = self.cupy, points.shape
        if isinstance(points, Csr):
            squared = Csr(points.data**2, points.indices, points.indptr, points.shape)
            norms = self.sparse_product(squared, cupy.ones((1, m, 1), points.data.dtype))[0, :, 0]
        else:  # distances far from the origin would cancel
            points = points - points.mean(axis=0)
            norms = (points * points).sum(axis=1)
        squares, indices, index = [], [], cupy.arange(n)
        for a, b in self.row_ranges(n, max(n, m)):
            if isinstance(points, Csr):
                inner = self.sparse_product(points, self.densify(points, a, b).T[None])[0].T
            else:
                inner = points[a:b] @ points.T
            block = cupy.where(
                index[a:b, None] == index, np.inf, norms[a:b, None] + norms - 2 * inner
            )
            nearest = cupy.argpartition(block, count - 1, axis=1)[:, :count]
            squares.append(self.to_host(cupy.take_along_axis(block, nearest, axis=1)))
            indices.append(self.to_host(nearest))
        found = np.concatenate(squares)
        order = np.argsort(found, axis=1, kind="stable")
        distances = np.sqrt(np.maximum(np.take_along_axis(found, order, axis=1), 0))
        return distances, np.take_along_axis(np.concatenate(indices), order, axis=1)
