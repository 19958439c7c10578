"""Rows of a matrix that are exact copies of each other."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gpunmf._backends.types import HostArray
from gpunmf._operands.inputs import tidy
from gpunmf._operands.on_disk import Block, by_blocks


@dataclass(frozen=True)
class Copies:
    """`firsts` has a row for each distinct point, and `points` the point of each row."""

    firsts: HostArray
    points: HostArray

    @property
    def counts(self) -> HostArray:
        return np.bincount(self.points)

    @property
    def shares(self) -> HostArray:
        """Of its point, for each row. Their squares add up to 1, so no norm changes."""
        return np.asarray(self.counts[self.points] ** -0.5)

    def spreading(self, dtype: Any) -> sp.csr_array:
        """The rows by the points."""
        ends = np.arange(len(self.points) + 1, dtype=np.int32)
        return sp.csr_array((self.shares.astype(dtype), self.points.astype(np.int32), ends))

    def in_turn(self, lists: HostArray) -> HostArray:
        """From each point's list of points, each row's list of rows. Copies pair off in turn."""
        counts = self.counts
        by_point = np.argsort(self.points, kind="stable")
        starts = np.cumsum(counts) - counts
        turns = np.argsort(by_point) - starts[self.points]
        listed = lists[self.points]
        return np.asarray(by_point[starts[listed] + turns[:, None] % counts[listed]])


def _hashes(block: Block, multipliers: HostArray) -> HostArray:
    """In integers, which no order of adding can round."""

    def mixed(values: HostArray) -> HostArray:
        bits = (values.astype(float) + 0.0).view(np.uint64)  # -0.0 becomes 0.0
        return np.asarray(pd.util.hash_array(bits.ravel()).reshape(bits.shape))

    if not sp.issparse(block):
        return np.asarray(mixed(block) @ multipliers)
    block = tidy(block)
    entries = sp.csr_array((mixed(block.data), block.indices, block.indptr), shape=block.shape)
    return np.asarray(entries @ multipliers)


def find_copies(matrix: Any) -> Copies | None:
    """By hashes of 64 bits. None if all rows differ."""
    odd = np.random.default_rng(0).bit_generator.random_raw(matrix.shape[1]) | np.uint64(1)
    hashes = np.concatenate([_hashes(block, odd) for _, block in by_blocks(matrix)])
    points, distinct = pd.factorize(hashes)
    if len(distinct) == len(hashes):
        return None
    return Copies(np.unique(points, return_index=True)[1], points)
