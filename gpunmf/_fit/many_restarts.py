"""Random restarts at one rank or several, divided between MPI ranks that each hold all of X."""

import functools
import math
from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._engine.finishing import tidied
from gpunmf._engine.loop import Controls, Run, Starts
from gpunmf._engine.restarts import default_solver, run_some
from gpunmf._engine.starts.choice import tool_starts
from gpunmf._engine.starts.compressed import Compression, for_restarts, shared_width
from gpunmf._engine.starts.offset import OffsetCompression
from gpunmf._engine.starts.random import restart_seeds
from gpunmf._engine.starts.sampled import row_sample, sampled_starts
from gpunmf._fit.context import Context
from gpunmf._fit.given_factors import checked_known, with_components
from gpunmf._fit.options import ConsensusOptions, as_text
from gpunmf._fit.pairings import Feature, choose_solver, present
from gpunmf._fit.restart_store import Restart, RestartStore
from gpunmf._fit.scaling import Scaled, scale
from gpunmf._fit.weights import KeptWeights, observe
from gpunmf._operands.base import digest_of
from gpunmf._operands.comm import Comm
from gpunmf._operands.containers import Data
from gpunmf._operands.resident import Sparse
from gpunmf.solvers._base import Solver
from gpunmf.solvers._offsets import Offsets
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair

WARM_SLACK = 25.0
"""Restarts that are to be merged need less polish than a fit that stands alone. On single-cell data
the later iterations gain about a third of what the second does, which then is under 0.1%."""
LARGEST_GROUP = 32
"""Restarts that run together. Their W is held, and they are not saved, until all have ended."""
GROUP_COPIES = 32
"""Of a restart's factors: room for it on X and on a compression, and as much again to spare."""


class Task(NamedTuple):
    k: int
    restart: int


class RowBatches(NamedTuple):
    """`design` is rows by batches, in CSR, with columns of unit length. `sums` is designᵀ X."""

    design: Any
    sums: HostArray


@dataclass(frozen=True)
class Study:
    """One problem, to be fitted many times. `scaled` is this MPI rank's own, whole copy of it."""

    context: Context[ConsensusOptions]
    scaled: Scaled
    solver: Solver
    weights: KeptWeights
    seed: int
    store: RestartStore | None
    compression: Compression | OffsetCompression | None

    @property
    def problem(self) -> Problem:
        return self.scaled.problem


def _store(scaled: Scaled, compressed: bool, batches: RowBatches | None) -> RestartStore | None:
    """Saved files are named by this list, so it may only grow, and only with new options."""
    options = scaled.context.options
    problem = scaled.problem
    if options.checkpoint is None:
        return None
    deciding: list[object] = [options.solver, options.beta_loss, options.tol, options.max_iter]
    if problem.penalised:
        deciding.append([*problem.penalty_W, *problem.penalty_H])
    if problem.known is not None:
        deciding.append(problem.ops.to_host(problem.known))
    if batches is not None:
        deciding.append(digest_of([batches.design.indices, batches.design.data]))
    settings = list(map(as_text, deciding))
    X = scaled.given
    return RestartStore(options.checkpoint, X.digest(), X.shape[1], settings, compressed)


def _offsets(scaled: Scaled, batches: RowBatches) -> Offsets:
    p = scaled.problem
    D = Sparse(p.ops, p.ops.as_csr(batches.design.astype(p.dtype)))
    means = np.ascontiguousarray(batches.sums.T / scaled.unit, p.dtype)
    return Offsets(D, p.ops.asarray(means[None]), float((means.astype(float) ** 2).sum()))


def _compresses(
    context: Context[ConsensusOptions],
    problem: Problem,
    solver: Solver,
    ks: Sequence[int],
    features: Set[Feature],
) -> bool:
    options = context.options
    allowed = options.compress and Feature.CROSS_VALIDATION not in features
    if not allowed or solver != default_solver(options.loss):
        return False
    limits = Controls(options.max_iter, options.tol)
    return for_restarts(problem, ks[-1], options.n_init * len(ks), limits) is not None


def open_study(
    context: Context[ConsensusOptions],
    ks: Sequence[int],
    weights: Data | None = None,
    known: Data | None = None,
    asked: Set[Feature] = frozenset(),
    batches: RowBatches | None = None,
) -> Study:
    """For the ranks `ks`, which are in order."""
    options = context.options
    comm = context.comm
    alone = replace(context, comm=Comm())
    with comm.agreeing():
        observations = observe(alone, weights=weights)
        known = checked_known(alone, known, least_rank=ks[0])
        given = present({Feature.KNOWN: known is not None, Feature.BATCHES: batches})
        features = asked | observations.features | given
        solver = choose_solver(options, features)
        all_known = known is not None and len(known) == ks[-1]
        scaled = scale(
            alone,
            observations,
            may_stream=solver._traits.streams and Feature.CROSS_VALIDATION not in features,
            wide=all_known and not options.loss.has_exact_rows,
        )
        scaled = with_components(scaled, known, ks[-1])
        compresses = _compresses(context, scaled.problem, solver, ks, features)
        store = _store(scaled, compresses, batches)
    if comm.size > 1:
        comm.require_same(
            {"The hash of X": scaled.problem.X.digest()[:12], "known": as_text(known)}
        )

    seed = context.draw_seed()
    if store is not None and options.random_state is None:
        with comm.agreeing():
            seed = store.first_seed(seed) if comm.rank == 0 else seed
        seed = comm.first(seed)
    offsets = None if batches is None else _offsets(scaled, batches)
    scaled = replace(scaled, problem=replace(scaled.problem, seed=seed, offsets=offsets))
    limits = Controls(options.max_iter, options.tol)
    kind = Compression if batches is None else OffsetCompression
    compression = kind(scaled.problem, shared_width(ks[-1]), limits) if compresses else None
    return Study(context, scaled, solver, observations.kept, seed, store, compression)


def _finished(study: Study, task: Task, run: Run[Pair], labelled: bool) -> Restart:
    ops = study.context.ops
    factors = tidied(study.problem, study.solver, run.result)
    labels = None
    if labelled:  # the largest component depends on their arbitrary scales, so fix those first
        W = factors.W * ops.xp.sum(factors.H, axis=1, keepdims=True)
        labels = ops.to_host(ops.xp.argmax(W, axis=2))[0]
    return Restart(
        *task,
        components=ops.to_host(factors.H)[0].T,
        objective=run.objectives[-1],
        converged=run.outcome == "converged",
        iterations=run.iterations,
        objectives=run.objectives,
        seconds=run.seconds,
        labels=labels,
    )


def _groups(problem: Problem, k: int, restarts: list[int]) -> Iterator[list[int]]:
    """Of even sizes, and as large as are worth running at once."""
    ops = problem.ops
    factor_bytes = sum(problem.X.shape) * k * problem.dtype.itemsize
    most = min(LARGEST_GROUP, ops.largest_batch(factor_bytes))
    if not ops.on_host:
        most = max(1, min(most, ops.free_memory() // (GROUP_COPIES * factor_bytes)))
    size = math.ceil(len(restarts) / math.ceil(len(restarts) / most))
    return (restarts[first : first + size] for first in range(0, len(restarts), size))


def _run_tasks(
    study: Study, tasks: list[Task], controls: Controls, on_sample: bool, labelled: bool
) -> Iterator[list[Restart]]:
    problem = study.compression.prepared(study.problem) if study.compression else study.problem
    seeds = restart_seeds(study.seed, study.context.options.n_init)
    samples = on_sample and tasks and not study.compression and problem.offsets is None
    sample = row_sample(problem) if samples else None
    for k in sorted({task.k for task in tasks}):
        drawn_for = functools.partial(tool_starts, k=k, seeds=seeds)
        if study.compression is not None:
            starts: Starts[Pair] = functools.partial(study.compression.warmed, k, drawn_for)
        elif sample is not None:
            starts = sampled_starts(problem, sample, k, drawn_for(sample), controls)
        else:
            starts = drawn_for(problem)
        for group in _groups(problem, k, [task.restart for task in tasks if task.k == k]):
            runs = run_some(problem, study.solver, k, starts, group, controls)
            yield [_finished(study, Task(k, restart), runs.pop(0), labelled) for restart in group]


def run_restarts_at(
    study: Study, ks: Sequence[int], on_sample: bool = False, labelled: bool = False
) -> dict[int, list[Restart]]:
    """For each k, all its restarts in order; none if all k components are known.

    With `on_sample`, those on very many rows begin on a sample of them even with no compression.
    """
    comm = study.context.comm
    store = study.store
    with comm.agreeing():
        saved = store.read(study.seed) if store and comm.rank == 0 else []
    done = {Task(each.k, each.restart): each for each in comm.first(saved)}
    learning = [k for k in ks if k > study.problem.fixed]
    wanted = [Task(k, i) for k in learning for i in range(study.context.options.n_init)]
    tasks = [task for task in wanted if task not in done][comm.rank :: comm.size]

    mine: list[Restart] = []
    options = study.context.options
    limits = Controls(options.max_iter, options.tol, warm_slack=WARM_SLACK)
    with study.context.controls(len(tasks), study.scaled.objective_unit, None, limits) as controls:
        for group in _run_tasks(study, tasks, controls, on_sample, labelled):
            if store is not None:
                store.write(study.seed, group)
            mine += group
    done |= {Task(each.k, each.restart): each for part in comm.gather(mine) for each in part}
    return {k: [done[task] for task in wanted if task.k == k] for k in ks}
