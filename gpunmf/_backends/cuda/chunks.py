"""Cutting a sparse matrix's long rows into chunks, and the fixed order in which they are added."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpunmf._backends.cuda.sources import CHUNK
from gpunmf._backends.types import HostArray

FAN_IN = 256
"""The most pieces that one warp adds. A row with more takes several rounds."""


class Chunks(NamedTuple):
    """The tables of `gather` and `add_pieces`, as gather.cu and elementwise.cu describe them.

    Each of the `merges` adds pieces to other pieces, and `last` adds what is left to the rows.
    """

    extra: HostArray
    merges: list[HostArray]
    last: HostArray


def _counted(counts: HostArray) -> tuple[HostArray, HostArray]:
    """For items with these counts: each part's item, and its number within the item."""
    items = np.repeat(np.arange(len(counts)), counts)
    return items, np.arange(len(items)) - (np.cumsum(counts) - counts)[items]


def _tasks(*columns: HostArray | int) -> HostArray:
    return np.column_stack(np.broadcast_arrays(*columns)).astype(np.int64)


def cut(indptr: HostArray, columns_at: Callable[[HostArray], HostArray]) -> Chunks:
    """Chunks go by their first column, so that the warps in flight read one part of the factor,
    which stays in the cache. `columns_at` gives the columns of some entries."""
    indptr = indptr.astype(np.int64)
    lengths = np.diff(indptr)
    rows = np.flatnonzero(lengths > CHUNK)
    counts = (lengths[rows] - 1) // CHUNK
    owners, numbers = _counted(counts)
    starts = indptr[rows[owners]] + CHUNK * (numbers + 1)
    extra = _tasks(rows[owners], starts, np.arange(len(starts)))
    if len(rows) > 1:
        extra = extra[np.argsort(columns_at(starts), kind="stable")]
    firsts, stride, merges = np.cumsum(counts) - counts, 1, []
    while counts.max(initial=0) > FAN_IN:
        groups = -(-counts // FAN_IN)
        owners, numbers = _counted(groups)
        leaders = firsts[owners] + numbers * FAN_IN * stride
        followers = np.minimum(FAN_IN, counts[owners] - numbers * FAN_IN) - 1
        merges.append(_tasks(leaders, leaders + stride, stride, followers))
        counts, stride = groups, stride * FAN_IN
    return Chunks(extra, merges, _tasks(rows, firsts, stride, counts))
