"""The whole job, on a matrix of counts: genes, restarts, consensus, and the refit."""

import collections
import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from gpunmf._backends.machine import free_memory
from gpunmf._backends.memory import is_sparse, on_gpu
from gpunmf._backends.types import HostArray
from gpunmf._engine import consensus
from gpunmf._engine.factorization import Result, fastest, finish, solve_W
from gpunmf._estimators.consensus import ConsensusNMF, my_share, shared_job
from gpunmf._estimators.factor_model import DEFAULT_TOL, transform_controls
from gpunmf._estimators.job import Job
from gpunmf._estimators.parameters import COUNT, NONE, PATH, check
from gpunmf._estimators.session import Call, open_session
from gpunmf._operands.comm import Comm, MpiComm, everywhere
from gpunmf._operands.on_disk import Block, OnDisk, stacked
from gpunmf._programs import genes as counting
from gpunmf._programs.genes import Survey, as_counts, count_blocks
from gpunmf._programs.refit import refit
from gpunmf._programs.restarts import Finished, run_all
from gpunmf._warnings import warn

NAME = "gene_programs"
RULES = ConsensusNMF._rules | {"n_genes": COUNT, "checkpoint": PATH | NONE}
TOP_GENES = 50
STABILITY_SLACK = 0.05
"""A shared activity is found a little less steadily than cell types alone."""
LARGEST_LOG = 25
MOST_HELD_BYTES = 1 << 30
"""Of selected counts from a file, with their transposed form. More go to a temporary file."""
KEEP_ALL = 2.0
"""As a density threshold."""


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
    merged: consensus.Consensus
    by_rank: dict[str, HostArray]


def checked_ranks(n_components: int | Iterable[int]) -> list[int]:
    ks = list(n_components) if isinstance(n_components, Iterable) else [n_components]
    if not ks or not all(map(COUNT.accepts, ks)):
        raise ValueError(
            f"n_components={n_components!r} must be a positive integer, or several of them."
        )
    return sorted({int(k) for k in ks})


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


def _selected(X: Any, mine: Any, found: Survey, genes: HostArray, comm: Comm) -> Any:
    """All cells' counts of those genes, over their standard deviations.

    Each rank reads its own rows and shares them, unless that would crowd the memory.
    """
    unbiased = found.counts.variance[genes] * found.cells / (found.cells - 1)
    scale = (1 / np.sqrt(unbiased)).astype(np.float32)

    def select(block: Block) -> Block:
        kept = as_counts(block)[:, genes]
        kept.data *= scale[kept.indices]
        return kept

    if isinstance(X, OnDisk):
        sample = select(mine[:: max(1, mine.shape[0] // 64)].load())
        size = 16 * sample.nnz / max(1, sample.shape[0]) * X.shape[0] * comm.share.processes
        most = min(free_memory() / 2, MOST_HELD_BYTES if comm.size == 1 else np.inf)
        if any(comm.gather(size > most)):
            return replace(X.mapped(select, np.float32, len(genes)), sparse=True, spills=True)
    return stacked(comm.gather(stacked([select(block) for _, block in count_blocks(mine)])))


def _usages(job: Job, components: HostArray) -> Result:
    H = job.session.ops.asarray(np.ascontiguousarray(components.T)[None], job.problem.X.dtype)
    problem, given = replace(job.problem, update_H=False), job.session.parameters
    solver, controls = fastest(problem.loss), transform_controls(given["max_iter"], given["tol"])
    return finish(problem, solver, solve_W(problem, H, controls, solver))


def _competitive(job: Job, restarts: list[Finished]) -> list[Finished]:
    tol, problem = job.session.parameters["tol"] or DEFAULT_TOL, job.problem
    objectives = np.array([each.objective for each in restarts])
    kept = consensus.competitive(objectives, tol * problem.resolution / 100 + problem.noise)
    return [each for each, keep in zip(restarts, kept, strict=True) if keep]


def _stability_and_error(job: Job, pool: HostArray, seed: int) -> tuple[float, float]:
    """With no component left out, which would flatter an unstable rank."""
    try:
        merged = consensus.merge(pool, KEEP_ALL, seed)
    except consensus.TooFewComponentsError:
        return 0.0, np.nan
    stability = float(merged.stability[merged.labels].mean())
    return stability, job.error(_usages(job, merged.components).loss)


def _merged(pool: HostArray, threshold: float, seed: int) -> consensus.Consensus:
    try:
        return consensus.merge(pool, threshold, seed)
    except consensus.TooFewComponentsError:
        if threshold >= KEEP_ALL:
            raise
    warn(
        f"The restarts agree too little for density_threshold={threshold}, so all their "
        "components are merged. Try fewer programmes."
    )
    return consensus.merge(pool, KEEP_ALL, seed)


def _warn_of_restarts(good: list[Finished], given: dict[str, Any]) -> None:
    if worse := given["n_init"] - len(good):
        warn(
            f"{worse} of {given['n_init']} restarts ended plainly worse than the best, and "
            "were left out."
        )
    if given["tol"] and (late := sum(not each.converged for each in good)):
        warn(
            f"Maximum number of iterations {given['max_iter']} reached in {late} of {len(good)} "
            "restarts. Raise max_iter, or tol, to converge.",
            ConvergenceWarning,
        )


def _find(counts: Counts, ks: list[int], given: dict[str, Any], comm: Comm) -> Programs:
    X, rows = counts.X, my_share(comm, counts.X.shape[0])
    X = X.tocsr() if hasattr(X, "tocsr") else X
    mine = X if comm.size == 1 else X[rows.start : rows.stop]
    found = counting.survey(mine, comm)
    _report(counts, found)
    if min(found.cells - 1, found.varying.sum(), given["n_genes"]) < ks[-1]:
        raise everywhere(
            ValueError(
                f"{ks[-1]} programmes are too many for {found.cells} cells with counts, "
                f"{found.varying.sum()} genes that vary and n_genes={given['n_genes']}. "
                "Ask for fewer."
            )
        )
    genes = counting.overdispersed(found, given["n_genes"])
    if given["device"] is None and on_gpu(X):
        given = given | {"device": f"cuda:{(X.data if is_sparse(X) else X).device.id}"}
    call = Call(NAME, given | {"missing_values": None}, RULES)
    selected = _selected(X, mine, found, genes, comm)
    with open_session(call, selected, mpi_comm=comm.mpi_comm) as session:
        (job, solver), seed = shared_job(session), session.seed()
        with session.controls(given["n_init"] * len(ks), job.objective_unit) as controls:
            restarts = run_all(job, solver, ks, seed, controls, session.comm)
        good = {k: _competitive(job, restarts[k]) for k in ks}
        pools = {k: np.array([each.components for each in good[k]]) for k in ks}
        stability, error = comm.first(
            np.array([_stability_and_error(job, pools[k], seed) for k in ks]).T
        )
        telling = np.where(np.array(ks) > 1, stability, -2)  # one component is always stable
        best = ks[np.flatnonzero(telling >= telling.max() - STABILITY_SLACK)[-1]]
        with comm.agreeing():
            merged = _merged(pools[best], given["density_threshold"], seed)
        first = session.ops.to_host(_usages(job, merged.components).W)[0][rows.start : rows.stop]
        usages = first * merged.components.sum(axis=1)
        final = refit(session.ops, mine, found, genes, usages, comm)
    usages = np.concatenate(comm.gather(final.usages.astype(np.float32)))
    if idle := int((~usages.any(axis=1)).sum()):
        warn(
            f"{idle} cell(s) are empty, or have no count among the selected genes; their "
            "usages are 0."
        )
    _warn_of_restarts(good[best], given)
    top = np.argsort(-final.scores, axis=1, kind="stable")[:, :TOP_GENES]
    return Programs(
        usages,
        final.spectra.astype(np.float32),
        final.scores.astype(np.float32),
        np.isin(np.arange(X.shape[1]), genes),
        np.array(counts.gene_names, object)[top],
        merged.reordered(final.order),
        {"rank": np.array(ks), "stability": stability, "error": error},
    )


def find_programs(
    counts: Counts, n_components: int | Iterable[int], given: dict[str, Any], mpi_comm: Any
) -> Programs:
    """`given` has the run controls of `gene_programs`. Every MPI rank gets the whole result."""
    comm = Comm() if mpi_comm is None else MpiComm(mpi_comm)
    with contextlib.closing(comm), comm.guard():
        with comm.agreeing():
            check(RULES, given, NAME)
            ks = checked_ranks(n_components)
        comm.require_same({"n_components": str(ks), "The shape": str(counts.X.shape)})
        return _find(counts, ks, given, comm)
