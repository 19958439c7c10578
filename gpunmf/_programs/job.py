"""The whole job, on a matrix of counts: genes, restarts, consensus, and the refit."""

import collections
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpunmf import _backends
from gpunmf._backends.machine import free_memory
from gpunmf._backends.memory import to_host
from gpunmf._backends.protocol import Backend
from gpunmf._backends.types import HostArray
from gpunmf._engine import merging
from gpunmf._fit.consensus import KEEP_ALL, Pool, compare, pools_at
from gpunmf._fit.context import open_context
from gpunmf._fit.fitted import voice
from gpunmf._fit.many_restarts import open_study
from gpunmf._fit.options import ConsensusOptions, option
from gpunmf._fit.rank_survey import sorted_ranks
from gpunmf._fit.rules import COUNT
from gpunmf._operands.comm import Comm, everywhere
from gpunmf._operands.on_disk import Block, OnDisk, stacked
from gpunmf._programs import genes as counting
from gpunmf._programs.genes import Survey, as_counts, count_blocks
from gpunmf._programs.refit import refit
from gpunmf._warnings import warn

NAME = "gene_programs"
TOP_GENES = 50
STABILITY_SLACK = 0.05
"""A shared activity is found a little less steadily than cell types alone."""
LARGEST_LOG = 25
MOST_HELD_BYTES = 1 << 30
"""Of selected counts from a file, with their transposed form. More go to a temporary file."""


@dataclass(frozen=True, kw_only=True)
class ProgramOptions(ConsensusOptions):
    caller: str = NAME
    n_genes: int = option(COUNT, 2000)


@dataclass(frozen=True)
class Counts:
    """Cells by genes. `cure` says where the counts are, should these not be they."""

    X: Any
    gene_names: Sequence[str]
    name: str
    cure: str


@dataclass(frozen=True)
class Programs:
    """Of the rank that was kept. `by_rank` has a "rank", "stability" and "error" for each tried."""

    usages: HostArray
    spectra: HostArray
    scores: HostArray
    selected: HostArray
    top_genes: HostArray
    merged: merging.Consensus
    by_rank: dict[str, HostArray]


def _report(counts: Counts, found: Survey) -> None:
    if found.least < 0:
        raise everywhere(
            ValueError(
                f"{counts.name} has negative values, so it has been scaled, and programmes need "
                f"raw counts. {counts.cure}"
            )
        )
    if not found.whole:
        done = "logged" if found.most < LARGEST_LOG else "normalised"
        warn(f"{counts.name} is not whole counts, and may have been {done}. {counts.cure}")
    repeated = [name for name, count in collections.Counter(counts.gene_names).items() if count > 1]
    if repeated:
        warn(
            f"{len(repeated)} gene name(s) are repeated, such as {repeated[0]!r}. Each column is "
            "kept as a gene of its own."
        )
    if constant := int((~found.varying).sum()):
        warn(f"{constant} gene(s) are constant or never seen, and cannot be selected.")


def _selected(ops: Backend, X: Any, mine: Any, found: Survey, genes: HostArray, comm: Comm) -> Any:
    """All cells' counts of those genes, over their standard deviations.

    Each rank reads its own rows and shares them, unless that would crowd the memory.
    """
    unbiased = found.counts.variance[genes] * found.cells / (found.cells - 1)
    scale = (1 / np.sqrt(unbiased)).astype(np.float32)

    def select(block: Block) -> Block:
        kept = block[:, genes]
        kept.data *= scale[kept.indices]
        return kept

    if isinstance(X, OnDisk):
        sample = select(as_counts(mine[:: max(1, mine.shape[0] // 64)].load()))
        size = 16 * sample.nnz / max(1, sample.shape[0]) * X.shape[0] * comm.share.processes
        most = min(free_memory() / 2, MOST_HELD_BYTES if comm.size == 1 else np.inf)
        if any(comm.gather(size > most)):
            counts = X.mapped(as_counts, np.float32)
            return replace(counts.mapped(select, np.float32, len(genes)), sparse=True, spills=True)
    blocks = []
    for _, block in count_blocks(ops, mine):
        kept = ops.take_columns(block.csr, genes)
        data = kept.data * ops.xp.take(ops.asarray(scale), kept.indices)
        blocks.append(sp.csr_array(to_host(ops.native(replace(kept, data=data, cache={})))))
    return stacked(comm.gather(stacked(blocks)))


def _merged(pool: Pool, threshold: float) -> merging.Consensus:
    try:
        return pool.merged(threshold)
    except merging.TooFewComponentsError:
        if threshold >= KEEP_ALL:
            raise
    warn(
        f"The restarts agree too little for density_threshold={threshold}, so all their "
        "components are merged. Try fewer programmes."
    )
    return pool.merged(KEEP_ALL)


def _require_enough(found: Survey, k: int, n_genes: int) -> None:
    if min(found.cells - 1, found.varying.sum(), n_genes) < k:
        message = (
            f"{k} programmes are too many for {found.cells} cells with counts, "
            f"{found.varying.sum()} genes that vary and n_genes={n_genes}. Ask for fewer."
        )
        raise everywhere(ValueError(message))


def _find(counts: Counts, ks: list[int], options: ProgramOptions, comm: Comm) -> Programs:
    X = counts.X.tocsr() if hasattr(counts.X, "tocsr") else counts.X
    rows = comm.my_share(X.shape[0])
    mine = X if comm.size == 1 else X[rows]
    with comm.agreeing():
        ops = _backends.select(options.device, X, comm.share)
    with ops.session():
        found = counting.survey(ops, mine, comm)
        _report(counts, found)
        _require_enough(found, ks[-1], options.n_genes)
        genes = counting.overdispersed(found, options.n_genes)
        selected = _selected(ops, X, mine, found, genes, comm)

    options = replace(options, device=ops.device)
    with open_context(options, selected, comm=comm) as context:
        study = open_study(context, ks)
        pools = pools_at(study, ks, on_sample=True)
        ranking = compare(study, pools, STABILITY_SLACK)
        pool = pools[ranking.best]
        with comm.agreeing():
            merged = _merged(pool, options.density_threshold)
        merged, result, doubt = pool.settled(merged)
        W = context.ops.to_host(result.W)[0][rows]
        del result
        final = refit(context.ops, mine, found, genes, W * merged.components.sum(axis=1), comm)

    usages = np.concatenate(comm.gather(final.usages.astype(np.float32)))
    if idle := int((~usages.any(axis=1)).sum()):
        warn(
            f"{idle} cell(s) are empty, or have no count among the selected genes; their "
            "usages are 0."
        )
    voice([doubt, *pool.doubts()])
    top = np.argsort(-final.scores, axis=1, kind="stable")[:, :TOP_GENES]
    return Programs(
        usages,
        final.spectra.astype(np.float32),
        final.scores.astype(np.float32),
        np.isin(np.arange(X.shape[1]), genes),
        np.array(counts.gene_names, object)[top],
        merged.reordered(final.order),
        {"rank": np.array(ks), "stability": ranking.stability, "error": ranking.error},
    )


def find_programs(
    counts: Counts, n_components: int | Iterable[int], options: ProgramOptions, comm: Comm
) -> Programs:
    """Every MPI rank gets the whole result."""
    with comm.agreeing():
        options.check()
        several = isinstance(n_components, Iterable)
        if (ks := sorted_ranks(n_components if several else [n_components])) is None:
            raise ValueError(
                f"n_components={n_components!r} must be a positive integer, or several of them."
            )
    comm.require_same({"n_components": str(ks), "The shape": str(counts.X.shape)})
    return _find(counts, ks, options, comm)
