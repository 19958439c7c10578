"""The CUDA backend: sizes each kernel's grid and shared memory, and allocates its results.

The operations of symmetric NMF are here, and the others in the `*_ops` modules.
"""

import numpy as np

from gpunmf._backends.cuda import sources
from gpunmf._backends.cuda.arrays import grid_for
from gpunmf._backends.cuda.divergence_ops import DivergenceOps
from gpunmf._backends.cuda.exact_ops import ExactOps
from gpunmf._backends.cuda.graph_ops import GraphOps
from gpunmf._backends.cuda.shapes import LONGEST_ROW_BYTES, Tile, row_width
from gpunmf._backends.cuda.sweep_ops import SweepOps
from gpunmf._backends.records import BlockStep, Csr, Proposal, RowRule, Visits
from gpunmf._backends.types import Array, Factor, Gram, Sums


class Cuda(SweepOps, DivergenceOps, ExactOps, GraphOps):
    """See `protocol.Backend`."""

    def cubic_root(self, p: Array, q: Array) -> Array:
        out, grid = self._new(p), grid_for(p.size, sources.THREADS)
        self.launch("cubic_root", grid, self.contiguous(p), self.contiguous(q), p.size, out)
        return out

    def serial_rows(
        self, E: Factor, gram: Gram, M: Csr, outside: Factor | None, order: Visits, rule: RowRule
    ) -> Sums:
        raise ValueError("A GPU cannot update one row at a time. Use order='colour'.")

    def propose_rows(
        self, E: Factor, start: int, gram: Gram, source: Csr | Array, diagonal: Array, rule: RowRule
    ) -> Proposal:
        restarts, size, k = E.shape
        old, change = (self.cupy.empty((restarts, diagonal.size, k), E.dtype) for _ in range(2))
        if isinstance(source, Csr):
            matrix = (True, source.data, source.indices, source.indptr, old)
        else:
            unread = self.cupy.empty(1, np.int32)
            matrix = (False, old, unread, unread, self.contiguous(source))
        matrix_and_diagonal = (*matrix, self.contiguous(diagonal))
        args: tuple[object, ...]
        if (rule.vector_steps, rule.passes) == (0, 1) and k * E.itemsize <= LONGEST_ROW_BYTES:
            tile = Tile(row_width(k), sources.threads("bsum_unrolled.cu"))
            args = (E, size, start, self.contiguous(gram), *matrix_and_diagonal, rule.l1)
            sums = self._unrolled("bsum_unrolled", old, (*args, old, change), tile, 2)
        else:
            args = (
                E,
                size,
                start,
                self.contiguous(gram, E.dtype),
                *matrix_and_diagonal,
                rule.vector_steps,
                rule.passes,
            )
            sums = self._general("propose_rows", old, (*args, rule.l1, old, change), 4, 2)
        return Proposal(old, change, slope=sums[:restarts], coupling=sums[restarts:])

    def block_step(self, gram: Gram, proposal: Proposal) -> BlockStep:
        restarts, k, _ = gram.shape
        out = BlockStep(self.cupy.empty(restarts), self._new(gram), self.cupy.empty(restarts))
        products = self._grams(proposal.old, proposal.change, pair=True)
        inputs = map(self.contiguous, (gram, products, proposal.slope, proposal.coupling))
        self.launch("block_step", (1, restarts), *inputs, k, *out)
        return out

    def move_rows(self, E: Factor, start: int, old: Factor, change: Factor, length: Sums) -> None:
        _, size, k = E.shape
        parts = map(self.contiguous, (old, change, length))
        self._by_entries("move_rows", old, E, size * k, start * k, *parts, old.shape[1] * k)
