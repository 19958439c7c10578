"""One pass over the counts: whether they are counts, and which genes vary more than expected.

T is the counts scaled to a million in each cell. Cells with no count are left out of everything.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.types import HostArray
from gpunmf._operands.comm import Comm
from gpunmf._operands.inputs import tidy
from gpunmf._operands.on_disk import Block, OnDisk, by_blocks

MILLION = 1e6
LOUDEST_GENES = 20
CONSTANT = 1e-12
"""Of the mean square: a variance below this is rounding."""


class Moments(NamedTuple):
    """Of each gene. The variance has n in its denominator."""

    mean: HostArray
    variance: HostArray

    @staticmethod
    def of(total: HostArray, square: HostArray, cells: int) -> "Moments":
        mean, mean_square = total / max(1, cells), square / max(1, cells)
        variance = mean_square - mean**2
        return Moments(mean, np.where(variance > CONSTANT * mean_square, variance, 0.0))


@dataclass(frozen=True)
class Survey:
    """`per_million` scales each of this rank's cells, and is 0 for an empty one."""

    cells: int
    per_million: HostArray
    counts: Moments
    scaled: Moments
    least: float
    most: float
    whole: bool

    @property
    def varying(self) -> HostArray:
        return (self.counts.variance > 0) & (self.scaled.variance > 0)


def as_counts(block: Block) -> Any:
    """CSR in float32."""
    return tidy(sp.csr_array(block.astype(np.float32, copy=False)))


def count_blocks(X: Any) -> Iterator[tuple[slice, Any]]:
    """A sparse matrix on disk is tidied as it is read."""
    is_tidy = isinstance(X, OnDisk) and X.sparse and X.dtype == np.float32
    return ((rows, block if is_tidy else as_counts(block)) for rows, block in by_blocks(X))


def _with_entries(block: Any, entries: HostArray) -> Any:
    return sp.csr_array((entries, block.indices, block.indptr), shape=block.shape)


def survey(X: Any, comm: Comm) -> Survey:
    """Of all ranks' rows, of which X has this rank's."""
    per_million, sums = np.zeros(X.shape[0]), np.zeros((4, X.shape[1]))
    least, most, whole = 0.0, 0.0, True
    with comm.agreeing():
        for rows, block in count_blocks(X):
            if not np.isfinite(block.data).all():
                raise ValueError("The counts hold NaN or infinity. Replace those with 0.")
            least = min(least, float(block.data.min(initial=0)))
            most = max(most, float(block.data.max(initial=0)))
            whole = whole and bool((block.data == np.rint(block.data)).all())
            wide = _with_entries(block, block.data.astype(float))
            depth = wide @ np.ones(X.shape[1])
            per_million[rows] = scale = MILLION / np.where(depth > 0, depth, np.inf)
            sums[0::2] += (wide.T @ np.column_stack([np.ones(len(scale)), scale])).T
            wide.data **= 2
            sums[1::2] += (wide.T @ np.column_stack([np.ones(len(scale)), scale**2])).T
    cells = sum(comm.gather(int(np.count_nonzero(per_million))))
    total, square, scaled_total, scaled_square = comm.total(sums)
    return Survey(
        cells,
        per_million,
        Moments.of(total, square, cells),
        Moments.of(scaled_total, scaled_square, cells),
        min(comm.gather(least)),
        max(comm.gather(most)),
        all(comm.gather(whole)),
    )


def overdispersed(found: Survey, wanted: int) -> HostArray:
    """The genes whose Fano factor in T is furthest above a² mean + b², in their own order.

    a is the least coefficient of variation among the loudest genes, and b² the median Fano factor
    of ordinary ones.
    """
    mean, variance = found.scaled
    seen = np.flatnonzero(mean > 0)
    fano = variance[seen] / mean[seen]
    loudest = np.argsort(-mean[seen], kind="stable")[:LOUDEST_GENES]
    a_squared = (fano / mean[seen])[loudest].min()

    def ordinary(values: HostArray, among: HostArray) -> HostArray:
        low, high = np.quantile(among, [0.1, 0.9])
        return (low < values) & (values < high)

    usual = ordinary(mean[seen], mean) & ordinary(fano, fano)
    expected = a_squared * mean[seen] + np.median(fano[usual] if usual.any() else fano)
    ranked = seen[np.argsort(-fano / np.where(expected > 0, expected, 1), kind="stable")]
    return np.sort(ranked[found.varying[ranked]][:wanted])
