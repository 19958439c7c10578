"""A matrix too large to sit on a GPU in one piece, as blocks of rows of which as many as fit stay.

A block has at most 65,536 rows, so its transposed form has 16-bit indices, and so has the block
itself unless X is wider than that. Blocks come first for the room, and then their transposed
forms, which the device can make again. The others cross once a pass, each while the one before
is being used, from views that were cut and checked in the first pass.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from gpunmf._backends.memory import is_sparse, on_gpu, ranges_by_entries, to_host
from gpunmf._backends.protocol import Backend
from gpunmf._backends.records import TIDYING_BYTES, Csr
from gpunmf._backends.reference import Reference
from gpunmf._backends.types import FloatType, HostArray
from gpunmf._operands.base import Resident, Summary
from gpunmf._operands.inputs import tidy
from gpunmf._operands.resident import Dense, Sparse, resident
from gpunmf._operands.streamed import Streamed

BLOCK_SHARE = 64
"""A block takes at most one part in this many of the free memory."""
ALLOCATION_UNIT = 512
MOST_ROWS, MOST_ENTRIES = 2**16, 2**26


@dataclass(eq=False)
class _Block:
    """`source` is on the host; it is None for rows that were on the device all along."""

    low: int
    high: int
    source: HostArray | Csr | None
    size: int
    transposed_size: int
    held: Dense | Sparse | None
    keeps_transposed: bool = False


def _allocated(*sizes: int) -> int:
    """What arrays of so many bytes take, since the pool rounds each up."""
    return sum(-(-size // ALLOCATION_UNIT) * ALLOCATION_UNIT for size in sizes)


class GpuBlocks(Streamed):
    def __init__(self, ops: Backend, matrix: Any, dtype: FloatType, unit: float = 1.0) -> None:
        super().__init__(ops, matrix, dtype, unit)
        (n, m), free = self.shape, ops.free_memory()
        entries = min(MOST_ENTRIES, free // BLOCK_SHARE // (dtype.itemsize + 4))
        if is_sparse(matrix):
            self._ends = to_host(self.matrix.indptr)
            ranges = ranges_by_entries(self._ends, entries, MOST_ROWS)
            entries = max(int(self._ends[high] - self._ends[low]) for low, high in ranges)
            # Two blocks on their way, and one being widened, transposed and narrowed.
            self.working = 4 * (entries * (dtype.itemsize + 4) + 4 * m) + ops.transpose_workspace(
                entries
            )
        else:
            step = max(1, entries // m)
            ranges = [(low, min(n, low + step)) for low in range(0, max(1, n), step)]
            self.working = 4 * step * m * dtype.itemsize
        self.room = free - self.working
        self._blocks: list[_Block] = []
        summaries, left = [], self.room - TIDYING_BYTES * entries * is_sparse(matrix)
        for low, high in ranges:
            block, held = self._first_pass(low, high)
            summaries.append(held.summary)
            left -= block.size
            block.held = held if left >= 0 or block.source is None else None
            self._blocks.append(block)
        self.summary = Summary.merge(summaries)

    def _first_pass(self, low: int, high: int) -> tuple[_Block, Dense | Sparse]:
        ops, itemsize, (_, m) = self.ops, self.dtype.itemsize, self.shape
        if not is_sparse(self.matrix):
            rows = self.matrix[low:high]
            return _Block(low, high, rows, _allocated(rows.size * itemsize), 0, None), resident(
                ops, rows, self.dtype, self.unit
            )
        given = Csr(self.matrix.data, self.matrix.indices, self.matrix.indptr, self.shape)
        source = given.rows(low, high, self._ends)
        checked = ops.as_csr(source)
        entries = checked.data.size
        transposed_size = _allocated(entries * itemsize, 2 * entries, 4 * (m + 1))
        if on_gpu(self.matrix):
            held = self._as_resident(checked)
            is_view = (
                self.unit == 1 and source.data.dtype == self.dtype and "tidied" not in checked.cache
            )
            size = 0 if is_view else _allocated(entries * itemsize, 4 * entries)
            return _Block(low, high, None, size, transposed_size, None), held
        if "tidied" in checked.cache:
            data, indices, indptr = map(
                ops.to_host, (checked.data, checked.indices, checked.indptr)
            )
            source = Csr(data, indices, indptr, checked.shape)
        narrow = ops.narrowed(checked)
        size = _allocated(entries * itemsize, narrow.indices.nbytes, narrow.indptr.nbytes)
        source = replace(source, cache=narrow.cache)
        return _Block(low, high, source, size, transposed_size, None), self._as_resident(narrow)

    def _as_resident(self, stored: HostArray | Csr) -> Dense | Sparse:
        if isinstance(stored, Csr):
            return Sparse(
                self.ops, replace(stored, data=self.ops.divided(stored.data, self.unit, self.dtype))
            )
        return Dense(self.ops, self.ops.divided(stored, self.unit, self.dtype))

    def _reserve(self, block: _Block) -> Callable[[], Dense | Sparse]:
        held, source = block.held, block.source
        if isinstance(held, Sparse) and not block.keeps_transposed:
            return lambda: Sparse(self.ops, held.csr)  # whose transposed form goes with it
        if held is not None:
            return lambda: held
        assert source is not None
        values = source.data if isinstance(source, Csr) else source
        arrive = self.ops.reserve(
            source, self.dtype if self.unit == 1 else values.dtype.newbyteorder("=")
        )
        return lambda: self._as_resident(arrive())

    def make_room(self, needed: int, transposes: bool) -> int:
        left, coming = self.room - needed, []
        for block in self._blocks:
            if block.source is not None and block.size > left:
                block.held = None
                continue
            coming += [block] * (block.held is None)
            left -= block.size
        for block in self._blocks:
            if isinstance(block.held, Sparse):
                block.keeps_transposed &= block.transposed_size <= left
                if not block.keeps_transposed:
                    block.held = Sparse(self.ops, block.held.csr)
                left -= block.transposed_size * block.keeps_transposed
        for block in coming:
            block.held = self._reserve(block)()
        for block in self._blocks if transposes else []:
            if (
                isinstance(block.held, Sparse)
                and not block.keeps_transposed
                and block.transposed_size <= left
            ):
                block.held.T = Sparse(
                    self.ops, self.ops.narrowed(self.ops.transpose(block.held.csr))
                )
                block.keeps_transposed = True
                left -= block.transposed_size
        return self.working

    def _visits(self) -> Iterator[tuple[int, int, Resident]]:
        coming = self._reserve(self._blocks[0])
        for block, following in zip(self._blocks, [*self._blocks[1:], None], strict=True):
            rows = coming()
            if following is not None:
                coming = self._reserve(following)
            yield block.low, block.high, rows
            del rows

    def digest(self) -> str:
        """That of the matrix in one piece, so that a checkpoint can move between devices."""
        return resident(Reference(), tidy(to_host(self.matrix)), self.dtype, self.unit).digest()

    def former_digest(self) -> str:
        return super().digest()
