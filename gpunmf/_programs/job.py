"""The whole job, on a matrix of counts: genes, restarts, consensus, and the refit."""

from collections.abc import Iterable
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
from gpunmf._fit.fitted import Doubt, voice
from gpunmf._fit.many_restarts import open_study
from gpunmf._fit.options import ConsensusOptions, option
from gpunmf._fit.pairings import Feature, choose_solver, present
from gpunmf._fit.rank_survey import sorted_ranks
from gpunmf._fit.rules import COUNT, NONE, TEXT, integer
from gpunmf._operands.base import digest_of
from gpunmf._operands.comm import Comm, everywhere
from gpunmf._operands.on_disk import Block, OnDisk, stacked
from gpunmf._programs import reach, selection
from gpunmf._programs.batches import Batches, given_batches, likely_batches, summed
from gpunmf._programs.counts import Counts, check_counts, check_names
from gpunmf._programs.genes import Survey, as_counts, count_blocks, survey
from gpunmf._programs.reference import Reference, program_names
from gpunmf._programs.refit import Refit, refit
from gpunmf._warnings import warn

NAME = "gene_programs"
TOP_GENES = 50
STABILITY_SLACK = 0.05
"""A shared activity is found a little less steadily than cell types alone."""
MOST_HELD_BYTES = 1 << 30
"""Of selected counts from a file, with their transposed form. More go to a temporary file."""
MOST_JOINED = 4
"""Blocks of the source that are read at once for one block of that file."""


@dataclass(frozen=True, kw_only=True)
class ProgramOptions(ConsensusOptions):
    caller: str = NAME
    n_genes: int = option(COUNT, 2000)
    min_cells: int = option(integer(0), 3)
    batch_key: str | None = option(TEXT | NONE, None)
    gene_symbols: str | None = option(TEXT | NONE, None)
    genes: Any = None
    exclude: Any = None


@dataclass(frozen=True)
class Programs:
    """Of the rank that was kept. `by_rank` has a "rank", "stability" and "error" for each tried."""

    usages: HostArray
    spectra: HostArray
    scores: HostArray
    symbols: list[str]
    merged: merging.Consensus
    by_rank: dict[str, HostArray]
    reference: Reference
    batch_usage: HostArray | None
    """The mean, as batches by programmes."""

    @property
    def names(self) -> list[str]:
        return program_names(len(self.spectra))


def _deviations(found: Survey, genes: HostArray) -> HostArray:
    """Of the counts."""
    return np.asarray(np.sqrt(found.counts.variance[genes] * found.cells / (found.cells - 1)))


def _spilling(selected: OnDisk, per_row: float) -> OnDisk:
    """Its rows are shorter than the source's, so a block can have more of them."""
    spilling = replace(selected, sparse=True, spills=True, per_row=per_row, block_rows=0)
    return replace(spilling, block_rows=min(spilling.block_rows, MOST_JOINED * selected.block_rows))


def _selected(ops: Backend, X: Any, mine: Any, found: Survey, genes: HostArray, comm: Comm) -> Any:
    """All cells' counts of those genes, over their standard deviations.

    Each rank reads its own rows and shares them, unless that would crowd the memory.
    """
    scale = (1 / _deviations(found, genes)).astype(np.float32)

    def select(block: Block) -> Block:
        kept = block[:, genes]
        kept.data *= scale[kept.indices]
        return kept

    if isinstance(X, OnDisk):
        sample = select(as_counts(mine[:: max(1, mine.shape[0] // 64)].load()))
        per_row = sample.nnz / max(1, sample.shape[0])
        size = 16 * per_row * X.shape[0] * comm.share.processes
        most = min(free_memory() / 2, MOST_HELD_BYTES if comm.size == 1 else np.inf)
        if any(comm.gather(size > most)):
            return _spilling(
                X.mapped(as_counts, np.float32).mapped(select, np.float32, len(genes)), per_row
            )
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


def _require_enough(found: Survey, k: int, genes: HostArray) -> None:
    if min(found.cells - 1, len(genes)) < k:
        message = (
            f"{k} programmes are too many for {found.cells} cells with counts and {len(genes)} "
            "selected genes. Ask for fewer, or allow more genes."
        )
        raise everywhere(ValueError(message))


def _at_the_end(ks: list[int], kept: int, most: int) -> Doubt:
    if len(ks) < 2 or not ks[-1] == kept < most:
        return Doubt(None)
    return Doubt(
        f"The rank that is kept, {kept}, is the largest that was tried, so there may be more "
        "programmes. Try larger ranks too."
    )


def _reference(
    counts: Counts,
    options: ProgramOptions,
    final: Refit,
    listed: HostArray,
    batches: Batches | None,
) -> Reference:
    genes = final.basis.genes
    symbols = np.array(counts.symbols(options.gene_symbols), object)
    places = np.flatnonzero(listed)
    top = places[np.argsort(-final.scores[:, places], axis=1, kind="stable")[:, :TOP_GENES]]
    return Reference(
        genes=np.array(counts.gene_names, object)[genes],
        symbols=symbols[genes],
        places=genes,
        spectra=np.ascontiguousarray(final.basis.spectra.T),
        deviations=final.basis.deviations,
        beta_loss=options.beta_loss,
        totalled_genes=len(symbols),
        top_genes=symbols[top],
        top_scores=np.take_along_axis(final.scores, top, axis=1).astype(np.float32),
        batch_key=None if batches is None else batches.key,
        batches=None if batches is None else np.array(batches.names, object),
        offsets=final.offsets,
    )


def _find(counts: Counts, ks: list[int], options: ProgramOptions, comm: Comm) -> Programs:
    rows, mine = counts.own_cells(comm)
    with comm.agreeing():
        symbols = counts.symbols(options.gene_symbols)
        wished = selection.wishes(counts, symbols, options.genes, options.exclude)
        batches = None if options.batch_key is None else given_batches(counts, options.batch_key)
        choose_solver(options, present({Feature.BATCHES: batches is not None}))
        ops = _backends.select(options.device, counts.X, comm.share)
    marks = [each for each in wished if each is not None]
    comm.require_same({"The hash of the genes asked for": digest_of(marks)[:12]})
    if batches is not None:
        comm.require_same({"The hash of the batches": digest_of([batches.codes])[:12]})
    with ops.session():
        found = survey(ops, mine, comm)
        check_counts(counts, found)
        check_names(counts)
        genes, listed = selection.select(found, wished, options.n_genes, options.min_cells)
        _require_enough(found, ks[-1], genes)
        selected = _selected(ops, counts.X, mine, found, genes, comm)
    of_rows = effects = None
    if batches is not None and len(batches.names) > 1:
        per_million = np.concatenate(comm.gather(found.per_million))
        of_rows, effects = summed(batches, selected, per_million, _deviations(found, genes))
        effects = replace(effects, batches=batches[rows])

    options = replace(options, device=ops.device, genes=None, exclude=None)
    with open_context(options, selected, comm=comm) as context:
        study = open_study(context, ks, batches=of_rows)
        pools = pools_at(study, ks, on_sample=True)
        ranking = compare(study, pools, STABILITY_SLACK)
        pool = pools[ranking.best]
        with comm.agreeing():
            merged = _merged(pool, options.density_threshold)
        merged, result, doubt = pool.settled(merged)
        W = context.ops.to_host(result.W)[0][rows] * merged.components.sum(axis=1)
        del result
        final = refit(context.ops, mine, found, genes, W, comm, options.loss, effects)
    if batches is not None and effects is None:  # one batch departs from nothing
        final = final._replace(offsets=np.zeros((1, len(genes))))

    usages = np.concatenate(comm.gather(final.usages.astype(np.float32)))
    reach.warn_of_idle_cells(usages)
    voice([doubt, *pool.doubts(), _at_the_end(ks, ranking.best, min(found.cells - 1, len(genes)))])
    reach.warn_of_narrow_programs(
        usages, program_names(ranking.best), batches or likely_batches(counts), batches is not None
    )
    return Programs(
        usages=usages,
        spectra=final.spectra.astype(np.float32),
        scores=final.scores.astype(np.float32),
        symbols=symbols,
        merged=merged.reordered(final.order),
        by_rank={"rank": np.array(ks), "stability": ranking.stability, "error": ranking.error},
        reference=_reference(counts, options, final, listed, batches),
        batch_usage=None if batches is None else batches.means(usages, usages.max(axis=1) > 0),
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
