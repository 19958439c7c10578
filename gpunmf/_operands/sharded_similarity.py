"""A symmetric matrix divided by rows between MPI ranks (Shi et al., section IV).

In each round every rank proposes new values for some of its own rows. Only those rows are sent,
and all ranks then take the same exact step along their union.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpunmf._backends.memory import to_host
from gpunmf._backends.protocol import Backend
from gpunmf._backends.records import Proposal
from gpunmf._backends.types import Array, Factor, Sums
from gpunmf._operands.base import Resident
from gpunmf._operands.resident import Sparse, resident
from gpunmf._operands.sharded import RowSharded
from gpunmf._operands.similarity import PARALLEL_BLOCKS, Block, Similarity


@dataclass(kw_only=True)
class _Round(Block):
    M: "ShardedSimilarity"
    ranges: list[tuple[int, int]]
    square: Resident
    """This rank's rows of the round, against the columns of all its rows."""

    def complete(self, E: Factor, proposal: Proposal) -> Proposal:
        ops, comm = self.M.ops, self.M.comm
        change = comm.concatenate(ops, proposal.change, [b - a for a, b in self.ranges])
        E[:, self.start : self.start + proposal.old.shape[1], :] = proposal.old
        coupling = ops.dot(self.square.times(change), proposal.change)
        totals = comm.sum(ops, ops.xp.stack([proposal.slope, coupling]))
        old = ops.xp.concat([E[:, a:b, :] for a, b in self.ranges], axis=1)
        return Proposal(old, change, slope=totals[0, :], coupling=totals[1, :])

    def move(self, ops: Backend, E: Factor, proposal: Proposal, length: Sums) -> None:
        done = 0
        for a, b in self.ranges:
            rows = slice(done, done := done + b - a)
            ops.move_rows(E, a, proposal.old[:, rows, :], proposal.change[:, rows, :], length)


class _Share(NamedTuple):
    """Every rank's rows in a round; and this rank's diagonal entries, rows and square."""

    ranges: list[tuple[int, int]]
    diagonal: Array
    rows: Resident
    square: Resident


class ShardedSimilarity(Similarity):
    X: RowSharded

    def __init__(self, X: RowSharded) -> None:
        super().__init__(X)
        self.comm = X.comm

    def times(self, E: Factor) -> Factor:
        return self.comm.concatenate(self.ops, self.X.times(E), np.diff(self.X.bounds).tolist())

    @functools.cached_property
    def _rounds(self) -> list[_Share]:
        ops, first = self.ops, self.X.row_offset
        rounds = []
        local: Any = self.X.local
        host = (
            to_host(ops.native(local.csr))
            if isinstance(local, Sparse)
            else ops.to_host(local.array)
        )
        bounds, count = np.array(self.X.bounds), PARALLEL_BLOCKS
        for index in range(count):
            lows, highs = (
                (bounds[:-1] + np.diff(bounds) * i // count).tolist() for i in (index, index + 1)
            )
            ranges = list(zip(lows, highs, strict=True))
            if lows != highs:
                a, b = ranges[self.comm.rank]
                rows = host[a - first : b - first]
                columns = np.concatenate([np.arange(*r) for r in ranges])
                diagonal = ops.asarray(np.array(rows[:, a:b].diagonal()))
                rounds.append(
                    _Share(
                        ranges,
                        diagonal,
                        local.row_block(a - first, b - first),
                        resident(ops, rows[:, columns]),
                    )
                )
        return rounds

    def parallel_blocks(self, E: Factor) -> Iterator[Block]:
        for ranges, diagonal, rows, square in self._rounds:
            start, _ = ranges[self.comm.rank]
            yield _Round(
                start,
                diagonal,
                rows.times(E),
                M=self,
                ranges=ranges,
                square=square,
            )
