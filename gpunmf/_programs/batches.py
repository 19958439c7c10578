"""The batch of each cell, and sums over batches. Nothing here is dense in cells by batches."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gpunmf._backends.types import HostArray
from gpunmf._fit.many_restarts import RowBatches
from gpunmf._operands.comm import Comm
from gpunmf._operands.on_disk import by_blocks
from gpunmf._programs.counts import Counts, column_of

LEAST_CELLS = 2
"""In the average batch. An offset would explain all of a lone cell."""
_USUAL_KEYS = ("batch", "sample", "sample_id", "orig.ident", "library", "library_id", "donor")


@dataclass(frozen=True)
class Batches:
    """`codes` number the `names` for each cell."""

    key: str
    names: list[str]
    codes: HostArray

    @staticmethod
    def of(key: str, labels: Any) -> "Batches":
        """A cell with no label has the code -1."""
        found = pd.Categorical(labels).remove_unused_categories()
        return Batches(key, list(map(str, found.categories)), found.codes.astype(np.intp))

    def __getitem__(self, cells: slice) -> "Batches":
        return replace(self, codes=self.codes[cells])

    def members(self, weights: HostArray) -> Any:
        """Cells by batches in CSR, with each cell's weight in its batch's column."""
        ends = np.arange(len(self.codes) + 1)
        shape = len(self.codes), len(self.names)
        return sp.csr_array((weights.astype(float), self.codes, ends), shape=shape)

    def sizes(self, counted: HostArray) -> HostArray:
        return np.bincount(self.codes, counted, len(self.names))

    def means(self, values: HostArray, counted: HostArray) -> HostArray:
        """Of the rows of the `counted` cells."""
        return np.asarray(
            self.members(counted).T @ values / np.maximum(self.sizes(counted), 1)[:, None]
        )


def given_batches(counts: Counts, key: str) -> Batches:
    batches = Batches.of(key, column_of(counts.obs, key, "batch_key", "obs"))
    if unlabelled := int((batches.codes < 0).sum()):
        raise ValueError(
            f"{unlabelled} cell(s) have no value in {key!r}, the batch_key. Give them a batch, or "
            "leave them out."
        )
    if LEAST_CELLS * len(batches.names) > len(batches.codes):
        raise ValueError(
            f"{key!r} has {len(batches.names)} values for {len(batches.codes)} cells, so it does "
            "not name batches. Give the column of the samples as batch_key."
        )
    return batches


def likely_batches(counts: Counts) -> Batches | None:
    """From a column with a usual name, to see whether programmes follow it."""
    keys = {str(key).lower(): key for key in counts.obs}
    for key in (keys[usual] for usual in _USUAL_KEYS if usual in keys):
        batches = Batches.of(key, counts.obs[key])
        if len(batches.names) > 1 and batches.codes.min() >= 0:
            return batches
    return None


@dataclass(frozen=True)
class BatchEffects:
    """For the last refits. `batches` are of this rank's cells, and `sizes` count all ranks'.

    `sums` are each batch's of T, for the selected genes.
    """

    batches: Batches
    sizes: HostArray
    sums: HostArray

    def departures(self, sums: HostArray) -> HostArray:
        """From each batch's sums, how far its mean is from that of all cells."""
        means = sums / np.maximum(self.sizes, 1)[:, None]
        return np.asarray((means - sums.sum(axis=0) / self.sizes.sum()) * (self.sizes > 0)[:, None])

    def departures_of(self, values: HostArray, counted: HostArray, comm: Comm) -> HostArray:
        return self.departures(comm.total(self.batches.members(counted).T @ values))


def summed(
    batches: Batches, selected: Any, per_million: HostArray, deviations: HostArray
) -> tuple[RowBatches, BatchEffects]:
    """One pass over all cells' `selected` counts, which were divided by their `deviations`.

    An offset is in proportion to a cell's depth, as its counts are.
    """
    counted = per_million > 0
    depths = 1 / np.where(counted, per_million, np.inf)
    lengths = np.sqrt(batches.sizes(depths**2))[batches.codes]
    design = batches.members(depths / np.where(lengths > 0, lengths, 1))
    by_depth, of_T = np.zeros((2, len(batches.names), selected.shape[1]))
    for rows, block in by_blocks(selected):
        stored = np.diff(block.indptr)
        places = np.repeat(batches.codes[rows] * block.shape[1], stored) + block.indices
        for sums, weights in ((by_depth, design.data), (of_T, per_million)):
            np.add.at(sums.ravel(), places, np.repeat(weights[rows], stored) * block.data)
    effects = BatchEffects(batches, batches.sizes(counted), of_T * deviations)
    return RowBatches(design, by_depth), effects
