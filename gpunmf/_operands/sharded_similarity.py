"""A symmetric matrix divided by rows between MPI ranks (Shi et al., section IV).

In each round every rank proposes new values for some of its own rows. Only those rows are sent,
and all ranks then take the same exact step along their union.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpunmf._backends.memory import to_host
from gpunmf._backends.protocol import Array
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

    def complete(self, E: Array, old: Array, change: Array, sums: Array) -> tuple[Array, ...]:
        ops, ranks = self.M.ops, self.M.ranks
        whole = ranks.concatenate(ops, change, [b - a for a, b in self.ranges])
        Block.write(self, E, old)
        mine = ops.xp.stack([sums[:, 0], ops.dot(self.square.times(whole), change)])
        totals = ranks.sum(ops, mine)
        return (
            ops.xp.concat([E[:, a:b, :] for a, b in self.ranges], axis=1),
            whole,
            totals[0, :],
            totals[1, :],
        )

    def write(self, E: Array, rows: Array) -> None:
        done = 0
        for a, b in self.ranges:
            E[:, a:b, :] = rows[:, done : done + b - a, :]
            done += b - a


class ShardedSimilarity(Similarity):
    X: RowSharded

    def __init__(self, X: RowSharded) -> None:
        super().__init__(X)
        self.ranks = X.ranks

    def times(self, E: Array) -> Array:
        return self.ranks.concatenate(self.ops, self.X.times(E), np.diff(self.X.bounds).tolist())

    @functools.cached_property
    def _rounds(self) -> list[tuple[list[tuple[int, int]], Array, Resident, Resident]]:
        ops, first = self.ops, self.X.row_offset
        rounds: list[Any] = []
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
                a, b = ranges[self.ranks.rank]
                rows = host[a - first : b - first]
                columns = np.concatenate([np.arange(*r) for r in ranges])
                diagonal = ops.asarray(np.array(rows[:, a:b].diagonal()))
                rounds.append(
                    (
                        ranges,
                        diagonal,
                        local.row_block(a - first, b - first),
                        resident(ops, rows[:, columns]),
                    )
                )
        return rounds

    def parallel_blocks(self, E: Array) -> Iterator[Block]:
        for ranges, diagonal, rows, square in self._rounds:
            yield _Round(
                ranges[self.ranks.rank][0],
                diagonal,
                rows.times(E),
                M=self,
                ranges=ranges,
                square=square,
            )
