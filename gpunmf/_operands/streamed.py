"""A matrix that stays on disk or on the host, and reaches the backend a block of rows at a time."""

from collections.abc import Callable, Iterator
from typing import Any

from gpunmf._backends.memory import is_sparse, on_gpu
from gpunmf._backends.protocol import Backend
from gpunmf._backends.types import Array, Factor, FloatType, HostArray
from gpunmf._operands.base import Found, Operand, Resident, Summary, digest_of, joined_fields, like
from gpunmf._operands.rescaled import Rescaled
from gpunmf._operands.resident import resident

BLOCK_BYTES = 1 << 25


def stored_bytes(matrix: Any, dtype: FloatType) -> int:
    """What the matrix takes on a backend, a sparse one with its transposed copy."""
    if is_sparse(matrix):
        return int(2 * matrix.nnz * (dtype.itemsize + matrix.indices.dtype.itemsize))
    return int(matrix.size * dtype.itemsize)


class Streamed(Operand):
    """Each block is converted to `dtype` and divided by `unit` on its way."""

    def __init__(self, ops: Backend, matrix: Any, dtype: FloatType, unit: float = 1.0) -> None:
        self.ops = ops
        self.shape = matrix.shape
        self.dtype = dtype
        self.unit = unit
        self.matrix = matrix.tocsr() if is_sparse(matrix) else matrix
        budget = min(BLOCK_BYTES, ops.free_memory() // 8)
        self.step = max(1, self.shape[0] * budget // max(1, stored_bytes(matrix, dtype)))

    def row_block(self, start: int, stop: int) -> Resident:
        return resident(self.ops, self.matrix[start:stop], self.dtype, self.unit)

    def take_rows(self, rows: HostArray) -> Resident:
        chosen = self.ops.asarray(rows) if on_gpu(self.matrix) else rows
        return resident(self.ops, self.matrix[chosen], self.dtype, self.unit)

    def scaled(self, rows: HostArray, columns: HostArray) -> Operand:
        return Rescaled(self, rows, columns)

    def _visits(self) -> Iterator[tuple[int, int, Resident]]:
        n = self.shape[0]
        for low in range(0, max(1, n), self.step):
            high = min(n, low + self.step)
            yield low, high, self.row_block(low, high)

    def _summarise(self) -> Summary:
        return Summary.merge(block.summary for _, _, block in self._visits())

    def scan(self, visit: Callable[..., Found], *by_row: Factor) -> Found:
        whole: dict[int, Array] = {}
        for low, high, block in self._visits():
            found = visit(block, *(F[:, low:high, :] for F in by_row))
            del block  # before the next one is made
            for place, joined in enumerate(joined_fields(type(found))):
                if (part := found[place]) is None:
                    continue
                if not joined:
                    whole[place] = whole[place] + part if low else part
                    continue
                if low == 0:
                    shape = (part.shape[0], self.shape[0], part.shape[2])
                    whole[place] = self.ops.xp.empty(shape, dtype=part.dtype)
                whole[place][:, low:high, :] = part
        return like(found, map(whole.get, range(len(found))))

    def digest(self) -> str:
        """Independent of the block size, which depends on the memory that is free."""
        n, step = self.shape[0], max(1, (1 << 20) // self.shape[1])
        return digest_of(self.row_block(a, min(n, a + step)).digest() for a in range(0, n, step))
