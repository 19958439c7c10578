"""The CPU backend: allocates results, splits rows between threads and calls the kernels.

The operations of symmetric NMF are here, and the others in the `*_ops` modules.
"""

import numpy as np

from gpunmf._backends.cpu import symmetric
from gpunmf._backends.cpu.divergence_ops import DivergenceOps
from gpunmf._backends.cpu.exact_ops import ExactOps
from gpunmf._backends.cpu.layout import combined, contiguous, csr_arrays, tally
from gpunmf._backends.cpu.sweep_ops import SweepOps
from gpunmf._backends.records import BlockStep, Csr, Proposal, RowRule, Visits
from gpunmf._backends.types import Array, Factor, Gram, Sums


class Cpu(SweepOps, DivergenceOps, ExactOps):
    """See `protocol.Backend`."""

    def cubic_root(self, p: Array, q: Array) -> Array:
        out = np.empty(p.shape, p.dtype)
        symmetric.cubic_root(contiguous(p.ravel()), contiguous(q.ravel()), out.ravel())
        return out

    def _row_scratch(self, part: int, E: Factor) -> symmetric.Scratch:
        k = E.shape[2]  # a negative part keeps the two apart when E is float64 too
        work = self.workers.scratch(-1 - part, symmetric.ROW_VECTORS * k, np.float64)
        return symmetric.Scratch(
            self.workers.scratch(part, k, E.dtype), work, np.arange(k, dtype=np.int32)
        )

    def serial_rows(
        self, E: Factor, gram: Gram, M: Csr, outside: Factor | None, order: Visits, rule: RowRule
    ) -> Sums:
        if "diagonal" not in M.cache:
            M.cache["diagonal"] = self.native(M).diagonal()
        outside = np.empty((0, 0, 0), E.dtype) if outside is None else contiguous(outside)
        rows, change = np.ascontiguousarray(E), np.zeros(len(E))
        matrix = symmetric.Rows(csr_arrays(M), M.cache["diagonal"], outside)
        settings = RowRule(int(rule.vector_steps), float(rule.l1), int(rule.passes))
        symmetric.serial(order, rows, gram, matrix, settings, change, self._row_scratch(0, E))
        if rows is not E:
            E[...] = rows
        return change

    def propose_rows(
        self, E: Factor, start: int, gram: Gram, source: Csr | Array, diagonal: Array, rule: RowRule
    ) -> Proposal:
        (restarts, _, k), rows = E.shape, len(diagonal)
        work = restarts * (k + 16) * 100 * max(rule.passes, rule.vector_steps)
        if isinstance(source, Csr):
            M, given = source, np.empty((0, 0, 0), E.dtype)
            bounds = self.workers.by_entries(M, work / 8)
        else:
            M = Csr(np.empty(0, E.dtype), np.empty(0, np.int32), np.zeros(1), (0, 0))
            given = contiguous(source)
            bounds = self.workers.even(rows, rows * work)
        old, change = (np.empty((restarts, rows, k), E.dtype) for _ in range(2))
        matrix = symmetric.Rows(csr_arrays(M), contiguous(diagonal), given)
        settings = RowRule(int(rule.vector_steps), float(rule.l1), int(rule.passes))
        slope, coupling = tally(bounds, restarts), tally(bounds, restarts)

        def task(part: int, low: int, high: int) -> None:
            out, scratch = (
                Proposal(old, change, slope[part], coupling[part]),
                self._row_scratch(part, E),
            )
            symmetric.propose(low, high, start, E, contiguous(gram), matrix, settings, out, scratch)

        self.workers.run(bounds, task)
        return Proposal(old, change, combined(slope), combined(coupling))

    def block_step(self, gram: Gram, proposal: Proposal) -> BlockStep:
        out = BlockStep(np.empty(len(gram)), np.empty(gram.shape), np.empty(len(gram)))
        half, square = self.gram(proposal.old, proposal.change), self.gram(proposal.change)
        slope, coupling = contiguous(proposal.slope), contiguous(proposal.coupling)
        symmetric.block_step(contiguous(gram), half, square, slope, coupling, out)
        return out

    def move_rows(self, E: Factor, start: int, old: Factor, change: Factor, length: Sums) -> None:
        rows = E[:, start : start + old.shape[1]]
        np.multiply(change, length.astype(E.dtype)[:, None, None], out=rows)
        rows += old
