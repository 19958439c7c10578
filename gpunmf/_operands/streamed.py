"""A matrix that stays on disk or on the host, and reaches the backend a block of rows at a time."""

from collections.abc import Iterator
from typing import Any

from gpunmf._backends.memory import is_sparse
from gpunmf._backends.protocol import Array, Backend
from gpunmf._operands.base import Operand, Resident, Scanned, Summary, Visit, digest_of
from gpunmf._operands.resident import resident

BLOCK_BYTES = 1 << 25


def stored_bytes(matrix: Any, dtype: Any) -> int:
    """What the matrix takes on a backend, a sparse one with its transposed copy."""
    if is_sparse(matrix):
        return int(2 * matrix.nnz * (dtype.itemsize + matrix.indices.dtype.itemsize))
    return int(matrix.size * dtype.itemsize)


class Streamed(Operand):
    """Each block is converted to `dtype` and divided by `unit` on its way."""

    def __init__(self, ops: Backend, matrix: Any, dtype: Any, unit: float = 1.0) -> None:
        self.ops, self.shape, self.dtype, self.unit = ops, matrix.shape, dtype, unit
        self.matrix = matrix.tocsr() if is_sparse(matrix) else matrix
        budget = min(BLOCK_BYTES, ops.free_memory() // 8)
        self.step = max(1, self.shape[0] * budget // max(1, stored_bytes(matrix, dtype)))

    def row_block(self, start: int, stop: int) -> Resident:
        return resident(self.ops, self.matrix[start:stop], self.dtype, self.unit)

    def _ranges(self) -> Iterator[tuple[int, int]]:
        n = self.shape[0]
        return ((low, min(n, low + self.step)) for low in range(0, max(1, n), self.step))

    def _summarise(self) -> Summary:
        return Summary.merge(self.row_block(*rows).summary for rows in self._ranges())

    def scan(self, visit: Visit, *by_row: Array) -> Scanned:
        joined: list[Array] = []
        totals: list[Array] = []
        for low, high in self._ranges():
            rows, sums = visit(self.row_block(low, high), *(a[:, low:high, :] for a in by_row))
            if low == 0:
                shapes = [(a.shape[0], self.shape[0], a.shape[2]) for a in rows]
                joined = [
                    self.ops.xp.empty(s, dtype=a.dtype) for s, a in zip(shapes, rows, strict=True)
                ]
            totals = [a + b for a, b in zip(totals, sums, strict=True)] if low else list(sums)
            for whole, part in zip(joined, rows, strict=True):
                whole[:, low:high, :] = part
        return joined, totals

    def digest(self) -> str:
        """Independent of the block size, which depends on the memory that is free."""
        n, step = self.shape[0], max(1, (1 << 20) // self.shape[1])
        return digest_of(self.row_block(a, min(n, a + step)).digest() for a in range(0, n, step))
