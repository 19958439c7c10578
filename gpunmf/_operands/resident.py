"""Dense and sparse matrices in the backend's memory."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gpunmf._backends.fused import HalsBatch, HalsIterates, HalsRule
from gpunmf._backends.memory import is_sparse
from gpunmf._backends.protocol import Backend
from gpunmf._backends.records import Csr, Sweeps, Swept
from gpunmf._backends.types import Array, Factor, FloatType, Gram, HostArray, Matrix
from gpunmf._operands.base import Resident, Summary, digest_of, float_type_of


def _survey(ops: Backend, X: Array) -> Summary:
    return Summary() if 0 in X.shape else Summary(*ops.to_host(ops.survey(X)).tolist())


class Dense(Resident):
    def __init__(self, ops: Backend, array: Array) -> None:
        self.ops = ops
        self.array = array
        self.shape = array.shape
        self.dtype = float_type_of(ops, array)

    def _summarise(self) -> Summary:
        return _survey(self.ops, self.array)

    def _transpose(self) -> "Dense":
        return Dense(self.ops, self.array.T)

    def times(self, H: Factor) -> Factor:
        return self.ops.dense_product(self.array, H)

    def times_sample(self, columns: HostArray, B: Factor) -> Factor:
        return self.ops.sampled_product(self.array, columns, B)

    def sweep_through(
        self, H: Factor, W: Factor, gram: Gram, l1: float, how: Sweeps
    ) -> tuple[Swept, Factor]:
        return self.ops.sweep_through(self.array, H, W, gram, l1, how)

    def fused_hals(self, start: HalsIterates, rule: HalsRule) -> HalsBatch | None:
        return self.ops.fused_hals(self.array, lambda: self.T.stored, start, rule)

    def row_block(self, start: int, stop: int) -> "Dense":
        return Dense(self.ops, self.array[start:stop, :])

    def take_rows(self, rows: HostArray) -> "Dense":
        return Dense(self.ops, self.ops.xp.take(self.array, self.ops.asarray(rows), axis=0))

    def scaled(self, rows: HostArray, columns: HostArray) -> "Dense":
        array = self.array * self.ops.asarray(rows[:, None], self.dtype)
        array *= self.ops.asarray(columns, self.dtype)
        return Dense(self.ops, array)

    def dense_rows(self, start: int, stop: int) -> Matrix:
        return self.array[start:stop, :]

    def row_squares(self) -> Array:
        xp = self.ops.xp
        ranges = list(self.ops.row_ranges(*self.shape)) or [(0, 0)]
        return xp.concat([xp.sum(self.array[a:b, :] ** 2, axis=1) for a, b in ranges])

    def widened(self) -> "Dense":
        return Dense(self.ops, self.ops.divided(self.array, 1.0, np.dtype(float)))

    @property
    def stored(self) -> Matrix:
        return self.array

    def dense_blocks(self, copies: int = 0) -> Iterator[tuple[slice, Matrix]]:
        return (
            super().dense_blocks(copies)
            if copies
            else iter([(slice(0, self.shape[0]), self.array)])
        )

    def wide_blocks(self) -> Iterator[tuple[slice, Resident]]:
        for rows, block in self.dense_blocks(1):
            yield rows, Dense(self.ops, block).widened()

    def digest(self) -> str:
        ranges = self.ops.row_ranges(*self.shape)
        return digest_of(self.ops.to_host(self.array[a:b, :]) for a, b in ranges)


class Sparse(Resident):
    """CSR. The transpose is a CSR copy, made once, so that products with it are repeatable."""

    def __init__(self, ops: Backend, csr: Csr) -> None:
        self.ops = ops
        self.csr = csr
        self.shape = csr.shape
        self.dtype = float_type_of(ops, csr.data)
        self._blocks: dict[tuple[int, int] | bytes, Sparse] = {}

    def _summarise(self) -> Summary:
        return _survey(self.ops, self.csr.data[None, :])

    def _transpose(self) -> "Sparse":
        flipped = Sparse(self.ops, self.ops.transpose(self.csr))
        flipped.T = Sparse(self.ops, self.csr)  # not self: a cycle would keep the copy alive
        return flipped

    def times(self, H: Factor) -> Factor:
        return self.ops.sparse_product(self.csr, H)

    def _transposed_csr(self) -> Csr:
        assert isinstance(self.T, Sparse)
        return self.T.csr

    def transposed_times(self, W: Factor) -> Factor:
        if "T" in vars(self):
            return self.T.times(W)
        return self.ops.transposed_product(self.csr, W, self._transposed_csr)

    def times_sample(self, columns: HostArray, B: Factor) -> Factor:
        assert isinstance(self.T, Sparse)
        return Sparse(self.ops, self.ops.take_rows(self.T.csr, columns)).T.times(B)

    def fused_hals(self, start: HalsIterates, rule: HalsRule) -> HalsBatch | None:
        return self.ops.fused_hals(self.csr, self._transposed_csr, start, rule)

    @functools.cached_property
    def _ends(self) -> HostArray:
        return self.ops.to_host(self.csr.indptr)

    def row_block(self, start: int, stop: int) -> "Sparse":
        """A view, kept so that its transpose is made only once."""
        if (start, stop) not in self._blocks:
            self._blocks[start, stop] = Sparse(self.ops, self.csr.rows(start, stop, self._ends))
        return self._blocks[start, stop]

    def take_rows(self, rows: HostArray) -> "Sparse":
        """Kept, like a block."""
        if (key := rows.tobytes()) not in self._blocks:
            self._blocks[key] = Sparse(self.ops, self.ops.take_rows(self.csr, rows))
        return self._blocks[key]

    def scaled(self, rows: HostArray, columns: HostArray) -> "Sparse":
        return Sparse(self.ops, self.ops.scale_entries(self.csr, rows, columns))

    def dense_rows(self, start: int, stop: int) -> Matrix:
        return self.ops.densify(self.csr, start, stop)

    def row_squares(self) -> Array:
        squared = Csr(self.csr.data**2, self.csr.indices, self.csr.indptr, self.shape)
        ones = self.ops.xp.ones((1, self.shape[1], 1), dtype=squared.data.dtype)
        return self.ops.sparse_product(squared, ones)[0, :, 0]

    def widened(self) -> "Sparse":
        data = self.ops.divided(self.csr.data, 1.0, np.dtype(float))
        return Sparse(self.ops, Csr(data, self.csr.indices, self.csr.indptr, self.shape))

    @property
    def stored(self) -> Csr:
        return self.csr

    def digest(self) -> str:
        data, indices, indptr = map(
            self.ops.to_host, (self.csr.data, self.csr.indices, self.csr.indptr)
        )
        return digest_of([data, indices.astype(np.int64), indptr.astype(np.int64)])


def resident(
    ops: Backend, matrix: Any, dtype: FloatType | None = None, unit: float = 1.0
) -> Dense | Sparse:
    """A clean matrix (see `inputs.clean`) on the backend, divided by `unit`."""
    dtype = matrix.dtype if dtype is None else dtype
    if not is_sparse(matrix):
        return Dense(ops, ops.divided(matrix, unit, dtype))
    flipped = matrix.format == "csc"
    n, m = matrix.shape[::-1] if flipped else matrix.shape
    csr = ops.as_csr(
        matrix if not flipped else Csr(matrix.data, matrix.indices, matrix.indptr, (n, m))
    )
    if unit != 1 or matrix.dtype != dtype:
        csr = replace(csr, data=ops.divided(csr.data, unit, dtype), cache={})
    return Sparse(ops, csr).T if flipped else Sparse(ops, csr)  # type: ignore[return-value]
