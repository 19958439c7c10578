"""A matrix that stays on disk or on the host, and reaches the backend a block of rows at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpunmf._backends.machine import free_memory
from gpunmf._backends.memory import is_sparse, on_gpu
from gpunmf._backends.protocol import Backend
from gpunmf._backends.types import Array, Factor, FloatType, HostArray
from gpunmf._operands.base import Found, Operand, Resident, Summary, digest_of, joined_fields, like
from gpunmf._operands.on_disk import LEAST_BLOCKS, OnDisk
from gpunmf._operands.rescaled import Rescaled
from gpunmf._operands.resident import Sparse, resident
from gpunmf._operands.spill import Spill

BLOCK_BYTES = 1 << 25
MOST_SWEEPS = 16
"""Over a file, to gather one pass's random batches, if memory allows."""


def stored_bytes(matrix: Any, dtype: FloatType) -> int:
    """What the matrix takes on a backend, a sparse one with its transposed copy."""
    if is_sparse(matrix):
        return int(2 * matrix.nnz * (dtype.itemsize + matrix.indices.dtype.itemsize))
    if isinstance(matrix, OnDisk) and matrix.sparse:
        return 2 * matrix.size * (dtype.itemsize + 4)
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
            block.passing = True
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


class FromDisk(Streamed):
    """The host holds a block at a time. A GPU keeps the blocks, if they take under half of it."""

    def __init__(self, ops: Backend, matrix: OnDisk, dtype: FloatType, unit: float = 1.0) -> None:
        super().__init__(ops, matrix, dtype, unit)
        self.step = min(self.step, matrix.block_rows)
        self._bytes = stored_bytes(matrix, dtype)
        self._keeps = not ops.on_host and self._bytes < ops.free_memory() / 2
        self._kept: dict[int, Resident] = {}
        self._spill = Spill(ops) if matrix.spills and ops.on_host else None

    def row_block(self, start: int, stop: int) -> Resident:
        return resident(self.ops, self.matrix[start:stop].load(), self.dtype, self.unit)

    def take_rows(self, rows: HostArray) -> Resident:
        return resident(self.ops, self.matrix[rows].load(), self.dtype, self.unit)

    def batches(self, order: HostArray, size: int) -> Iterator[Resident]:
        """Scattered rows are slow to read, so many batches are gathered at once."""
        budget = min(max(BLOCK_BYTES, self._bytes // MOST_SWEEPS), free_memory() // 8)
        share = min(budget / max(1, self._bytes), 1 / LEAST_BLOCKS)
        together = size * max(1, int(share * len(order) / size))
        for low in range(0, len(order), together):
            rows, places = np.unique(order[low : low + together], return_inverse=True)
            gathered = self.matrix[rows].load()
            for first in range(0, len(rows), size):
                yield resident(
                    self.ops, gathered[places[first : first + size]], self.dtype, self.unit
                )

    def make_room(self, needed: int, transposes: bool) -> int:
        if self._keeps and needed + self._bytes // 2 > self.ops.free_memory():
            self._keeps, self._kept = False, {}
        return 0

    def _block(self, low: int, high: int) -> Resident:
        if self._spill is not None and low in self._spill:
            return self._spill[low]
        block = self._kept.get(low) or self.row_block(low, high)
        if self._keeps:
            self._kept[low] = block
        return block

    def _visits(self) -> Iterator[tuple[int, int, Resident]]:
        n = self.shape[0]
        for low in range(0, max(1, n), self.step):
            high = min(n, low + self.step)
            block = self._block(low, high)
            yield low, high, block
            if self._spill is not None and isinstance(block, Sparse):
                self._spill.keep(low, block)  # now, with any transpose that the visit has made
            del block  # before the next one is made
