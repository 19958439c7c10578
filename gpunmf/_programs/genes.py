"""One pass over the counts: whether they are counts, and which genes vary more than expected.

T is the counts scaled to a million in each cell. Cells with no count are left out of everything.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.memory import is_sparse, ranges_by_entries, to_host
from gpunmf._backends.protocol import Backend
from gpunmf._backends.records import Csr
from gpunmf._backends.types import Factor, HostArray
from gpunmf._operands.comm import Comm
from gpunmf._operands.inputs import tidy
from gpunmf._operands.on_disk import Block, OnDisk, by_blocks
from gpunmf._operands.resident import Sparse

MILLION = 1e6
MOST_ENTRIES = 1 << 24
ENTRY_BYTES = 256
"""Of a GPU's free memory, for each entry of a block."""
LOUDEST_GENES = 20
EVEN = 1.001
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
    seen_in: HostArray
    """For each gene, the number of cells that have it."""
    even_depths: bool
    """Whether all cells have one total, as after normalising."""

    @property
    def varying(self) -> HostArray:
        return (self.counts.variance > 0) & (self.scaled.variance > 0)


def as_counts(block: Block) -> Any:
    """CSR in float32."""
    return tidy(sp.csr_array(block.astype(np.float32, copy=False)))


def count_blocks(ops: Backend, X: Any) -> Iterator[tuple[slice, Sparse]]:
    """In float32. A GPU tidies and converts the blocks of a CSR matrix in memory itself."""
    if not ops.on_host and is_sparse(X):
        ends = to_host(X.indptr)
        whole = Csr(X.data, X.indices, X.indptr, X.shape)
        for low, high in ranges_by_entries(
            ends, min(MOST_ENTRIES, ops.free_memory() // ENTRY_BYTES)
        ):
            block = ops.as_csr(whole.rows(low, high, ends))
            yield (
                slice(low, high),
                Sparse(ops, replace(block, data=ops.asarray(block.data, np.float32))),
            )
        return
    is_tidy = isinstance(X, OnDisk) and X.sparse and X.dtype == np.float32  # as it is read
    for rows, found in by_blocks(X):
        yield rows, Sparse(ops, ops.as_csr(found if is_tidy else as_counts(found)))


def on_host(product: Callable[[Factor], Factor], ops: Backend, F: HostArray) -> HostArray:
    """One of a block's products, from and to the host."""
    return np.asarray(ops.to_host(product(ops.asarray(F[None])))[0])


def survey(ops: Backend, X: Any, comm: Comm) -> Survey:
    """Of all ranks' rows, of which X has this rank's."""
    per_million = np.zeros(X.shape[0])
    sums = np.zeros((5, X.shape[1]))
    least = most = 0.0
    whole = True
    with comm.agreeing():
        for rows, block in count_blocks(ops, X):
            if not np.isfinite(block.summary.total):
                raise ValueError("The counts hold NaN or infinity. Replace those with 0.")
            least = min(least, block.summary.least)
            most = max(most, block.summary.most)
            whole = whole and bool(ops.xp.all(block.csr.data == ops.xp.round(block.csr.data)))

            wide = block.widened()
            squared = Sparse(ops, replace(wide.csr, data=wide.csr.data**2, cache={}))
            depth = on_host(wide.times, ops, np.ones((X.shape[1], 1)))[:, 0]
            per_million[rows] = scale = MILLION / np.where(depth > 0, depth, np.inf)
            weights = np.column_stack([np.ones(len(scale)), scale])
            sums[0:4:2] += on_host(wide.transposed_times, ops, weights).T
            sums[1:4:2] += on_host(squared.transposed_times, ops, weights**2).T
            pattern = Sparse(ops, replace(wide.csr, data=ops.xp.sign(wide.csr.data), cache={}))
            sums[4] += on_host(pattern.transposed_times, ops, np.ones((len(scale), 1)))[:, 0]
    cells = sum(comm.gather(int(np.count_nonzero(per_million))))
    total, square, scaled_total, scaled_square, seen_in = comm.total(sums)
    scales = per_million[per_million > 0]
    extremes = np.array(comm.gather([scales.min(initial=np.inf), scales.max(initial=0)]))
    return Survey(
        cells,
        per_million,
        Moments.of(total, square, cells),
        Moments.of(scaled_total, scaled_square, cells),
        min(comm.gather(least)),
        max(comm.gather(most)),
        all(comm.gather(whole)),
        seen_in,
        cells > 1 and extremes[:, 1].max() <= EVEN * extremes[:, 0].min(),
    )


def overdispersed(found: Survey, wanted: int, among: HostArray | None = None) -> HostArray:
    """The genes whose Fano factor in T is furthest above a² mean + b², in their own order.

    a is the least coefficient of variation among the loudest genes, and b² the median Fano factor
    of ordinary ones. Only the genes that are marked in `among` have a say.
    """
    mean, variance = found.scaled
    among = np.ones(len(mean), bool) if among is None else among
    seen = np.flatnonzero(among & (mean > 0))
    if not len(seen):
        return seen
    fano = variance[seen] / mean[seen]
    loudest = np.argsort(-mean[seen], kind="stable")[:LOUDEST_GENES]
    a_squared = (fano / mean[seen])[loudest].min()

    def ordinary(values: HostArray, of: HostArray) -> HostArray:
        low, high = np.quantile(of, [0.1, 0.9])
        return (low < values) & (values < high)

    usual = ordinary(mean[seen], mean[among]) & ordinary(fano, fano)
    expected = a_squared * mean[seen] + np.median(fano[usual] if usual.any() else fano)
    ranked = seen[np.argsort(-fano / np.where(expected > 0, expected, 1), kind="stable")]
    return np.sort(ranked[found.varying[ranked]][:wanted])
