"""Dense and sparse matrices in the backend's memory."""

from typing import Any

import numpy as np

from gpunmf._backends.memory import is_sparse
from gpunmf._backends.protocol import Array, Backend, Csr, HostArray, Sweeps, Swept
from gpunmf._operands.base import Resident, Summary, digest_of


def _numpy_dtype(ops: Backend, array: Array) -> np.dtype[Any]:
    return np.dtype(np.float32 if array.dtype == ops.xp.float32 else np.float64)


def _survey(ops: Backend, X: Array) -> Summary:
    return Summary() if 0 in X.shape else Summary(*ops.to_host(ops.survey(X)).tolist())


class Dense(Resident):
    def __init__(self, ops: Backend, array: Array) -> None:
        self.ops, self.array, self.shape = ops, array, array.shape
        self.dtype = _numpy_dtype(ops, array)

    def _summarise(self) -> Summary:
        return _survey(self.ops, self.array)

    def _transpose(self) -> "Dense":
        return Dense(self.ops, self.array.T)

    def times(self, H: Array) -> Array:
        return self.ops.dense_product(self.array, H)

    def times_sample(self, columns: HostArray, B: Array) -> Array:
        return self.ops.sampled_product(self.array, columns, B)

    def sweep_through(
        self, H: Array, W: Array, gram: Array, l1: float, how: Sweeps
    ) -> tuple[Swept, Array]:
        return self.ops.sweep_through(self.array, H, W, gram, l1, how)

    def row_block(self, start: int, stop: int) -> "Dense":
        return Dense(self.ops, self.array[start:stop, :])

    def dense_rows(self, start: int, stop: int) -> Array:
        return self.array[start:stop, :]

    def row_squares(self) -> Array:
        xp, ranges = self.ops.xp, self.ops.row_ranges(*self.shape)
        return xp.concat([xp.sum(self.array[a:b, :] ** 2, axis=1) for a, b in ranges])

    def widened(self) -> "Dense":
        return Dense(self.ops, self.ops.xp.astype(self.array, self.ops.xp.float64, copy=False))

    def _beta_products(self, F: Array, other: Array, beta: float, floor: float) -> Any:
        return self.ops.beta_products(self.array, F, other, beta, floor)

    def digest(self) -> str:
        ranges = self.ops.row_ranges(*self.shape)
        return digest_of(self.ops.to_host(self.array[a:b, :]) for a, b in ranges)


class Sparse(Resident):
    """CSR. Products with the transpose use a CSR copy, made once, so that they are repeatable."""

    def __init__(self, ops: Backend, csr: Csr) -> None:
        self.ops, self.csr, self.shape = ops, csr, csr.shape
        self.dtype = _numpy_dtype(ops, csr.data)
        self._blocks: dict[tuple[int, int], Sparse] = {}

    def _summarise(self) -> Summary:
        return _survey(self.ops, self.csr.data[None, :])

    def _transpose(self) -> "Sparse":
        flipped = Sparse(self.ops, self.ops.transpose(self.csr))
        flipped.T = Sparse(self.ops, self.csr)  # not self: a cycle would keep the copy alive
        return flipped

    def times(self, H: Array) -> Array:
        return self.ops.sparse_product(self.csr, H)

    def times_sample(self, columns: HostArray, B: Array) -> Array:
        assert isinstance(self.T, Sparse)
        return Sparse(self.ops, self.ops.take_rows(self.T.csr, columns)).T.times(B)

    def row_block(self, start: int, stop: int) -> "Sparse":
        """A view, kept so that its transpose is made only once."""
        if (start, stop) not in self._blocks:
            indptr = self.csr.indptr[start : stop + 1]
            first, last = int(indptr[0]), int(indptr[-1])
            entries = self.csr.data[first:last], self.csr.indices[first:last]
            view = Csr(*entries, indptr - first, (stop - start, self.shape[1]))
            self._blocks[start, stop] = Sparse(self.ops, view)
        return self._blocks[start, stop]

    def dense_rows(self, start: int, stop: int) -> Array:
        return self.ops.densify(self.csr, start, stop)

    def row_squares(self) -> Array:
        squared = Csr(self.csr.data**2, self.csr.indices, self.csr.indptr, self.shape)
        ones = self.ops.xp.ones((1, self.shape[1], 1), dtype=squared.data.dtype)
        return self.ops.sparse_product(squared, ones)[0, :, 0]

    def widened(self) -> "Sparse":
        data = self.ops.xp.astype(self.csr.data, self.ops.xp.float64, copy=False)
        return Sparse(self.ops, Csr(data, self.csr.indices, self.csr.indptr, self.shape))

    def _beta_products(self, F: Array, other: Array, beta: float, floor: float) -> Any:
        ops = self.ops
        if beta == 1:
            up, loss = ops.kl_product(self.csr, F, other, floor)
            return up, None, loss
        # Any other β needs W H at the zeros too, so take a few rows at a time.
        parts = [
            ops.beta_products(self.dense_rows(a, b), F[:, a:b, :], other, beta, floor)
            for a, b in list(ops.row_ranges(self.shape[0], self.shape[1] // 8)) or [(0, 0)]
        ]
        ups, downs, losses = zip(*parts, strict=True)
        return ops.xp.concat(ups, axis=1), ops.xp.concat(downs, axis=1), sum(losses)

    def digest(self) -> str:
        data, indices, indptr = map(
            self.ops.to_host, (self.csr.data, self.csr.indices, self.csr.indptr)
        )
        return digest_of([data, indices.astype(np.int64), indptr.astype(np.int64)])


def resident(ops: Backend, matrix: Any, dtype: Any = None, unit: float = 1.0) -> Dense | Sparse:
    """A clean matrix (see `inputs.clean`) on the backend, divided by `unit`."""
    if not is_sparse(matrix):
        return Dense(ops, _divided(ops.asarray(matrix, dtype), unit))
    flipped = matrix.format == "csc"
    csr = ops.as_csr(matrix.T if flipped else matrix)
    if unit != 1 or (dtype is not None and matrix.dtype != dtype):
        csr = Csr(_divided(ops.asarray(csr.data, dtype), unit), csr.indices, csr.indptr, csr.shape)
    return Sparse(ops, csr).T if flipped else Sparse(ops, csr)  # type: ignore[return-value]


def _divided(array: Array, unit: float) -> Array:
    root = unit**0.5  # in two steps, because the unit itself may lie outside the array's type
    return array if unit == 1 else array / root / root
