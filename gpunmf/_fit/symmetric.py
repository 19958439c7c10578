"""Fits of M ≈ E Eᵀ: of one matrix, or of one more sample from a stream."""

import math
import time
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpunmf._backends.memory import to_host
from gpunmf._backends.reference import Reference
from gpunmf._backends.types import Array, Factor, Matrix
from gpunmf._engine import streams
from gpunmf._engine.checkpoint import Checkpoint
from gpunmf._engine.symmetric import Embedding, assess, run_symmetric, start
from gpunmf._fit.affinity import Affinity, from_matrix, from_points, symmetric_on_host
from gpunmf._fit.context import Context
from gpunmf._fit.fitted import Doubt, History, exhaustion
from gpunmf._fit.given_factors import checked_factor
from gpunmf._fit.options import SYMMETRIC_SOLVERS, EmbeddingOptions, OnlineOptions, SymmetricOptions
from gpunmf._fit.pairings import Feature, present, refuse_conflicts
from gpunmf._fit.scaling import power
from gpunmf._operands.containers import Names
from gpunmf._operands.copies import Copies
from gpunmf._operands.on_disk import in_memory
from gpunmf._operands.placement import place
from gpunmf._operands.resident import Dense, Sparse
from gpunmf._operands.similarity import Similarity, stored_similarity
from gpunmf.solvers import SBSUM, Splitting
from gpunmf.solvers._base import Solver
from gpunmf.solvers._problems import SymmetricProblem
from gpunmf.solvers._state import Single

OF_A_MATRIX = ("adjacency", "precomputed")
SAMPLES_IN_A_BATCH = 10
NO_LINKS = "All similarities are 0, so there is nothing to cluster, and every label is -1."


class Clusters(NamedTuple):
    """In the user's units, for this rank's rows."""

    embedding: Matrix
    labels: Array
    error: float
    gap: float


class FittedClusters(NamedTuple):
    clusters: Clusters
    affinity: Any
    history: History
    converged: bool
    doubts: list[Doubt]


class PastSamples(NamedTuple):
    """`stream` is the flat form of `streams.Stream`."""

    stream: dict[str, Any]
    embedding: Matrix


class Sampled(NamedTuple):
    clusters: Clusters
    stream: dict[str, Any]
    objective: float
    seconds: float


def _problem(options: EmbeddingOptions, M: Similarity, unit: float, seed: int) -> SymmetricProblem:
    l1 = options.alpha and float(options.alpha) * power(unit, -1.5)
    return SymmetricProblem(M, l1, seed, unit)


def _init(
    context: Context[EmbeddingOptions], M: Similarity, unit: float, copies: Copies | None = None
) -> str | Factor | None:
    """A name, None, or an array on the backend."""
    init = context.options.init
    k = context.options.n_components
    with context.comm.agreeing():
        if init is None or isinstance(init, str):
            if init == "revd" and k > M.size:
                raise ValueError(
                    f"init='revd' needs n_components <= n_samples = {M.size}. Use init='random'."
                )
            return init
        rows = M.size if copies is None else len(copies.points)
        E = checked_factor(init, "init", (rows, k), Names(rows=context.names.rows))
        if not E.any():
            raise ValueError(
                "init is full of zeros, from which no solver moves. Give it positive entries."
            )
    E = E if copies is None else copies.spreading(float).T @ E
    return context.ops.asarray(E / math.sqrt(unit), M.dtype)[None, ...]


def _clusters(
    context: Context[EmbeddingOptions],
    problem: SymmetricProblem,
    found: Embedding,
    copies: Copies | None = None,
) -> Clusters:
    X = problem.M.X
    xp = context.ops.xp
    E = found.E[0, X.row_offset : X.row_offset + X.local_rows, :]
    if copies is not None:
        E = xp.take(E, context.ops.asarray(copies.points), axis=0)
        E = E * context.ops.asarray(copies.shares[:, None], X.dtype)
    return Clusters(
        embedding=context.export(E, math.sqrt(problem.unit)),
        labels=context.export(xp.where(xp.any(E > 0, axis=1), xp.argmax(E, axis=1), -1)),
        error=math.sqrt(found.squared_error) * problem.unit,
        gap=found.gap,
    )


def _solver(context: Context[SymmetricOptions], affinity: str) -> Solver:
    options = context.options
    solver = options.solver
    if isinstance(solver, str):
        solver = SYMMETRIC_SOLVERS["sbsum" if solver == "auto" else solver]()
    drawn = options.init is None or (isinstance(options.init, str) and options.init == "random")
    asked: dict[Feature, object] = {
        Feature.SERIAL_ORDER: isinstance(solver, SBSUM) and solver.order in ("cyclic", "permuted"),
        Feature.SHARDED: context.comm.size > 1,
        Feature.GPU: not context.ops.on_host,
        Feature.POINTS: affinity not in OF_A_MATRIX,
        Feature.NEIGHBOUR_COUNT: options.n_neighbors is not None,
        Feature.NO_NEIGHBOURS: affinity != "nearest_neighbors",
        Feature.RESTARTS: options.n_init > 1,
        Feature.ONE_START: not drawn,
    }
    with context.comm.agreeing():
        refuse_conflicts(present(asked))
    return solver


def _checkpoint(
    context: Context[SymmetricOptions], affinity: Affinity, kind: str
) -> tuple[Checkpoint | None, int]:
    """A graph is hashed as the CPU normalises it, because a GPU's rounding differs."""
    if context.options.checkpoint is not None and kind == "adjacency" and not context.ops.on_host:
        with warnings.catch_warnings(action="ignore"):  # they have been given once
            affinity = from_matrix(replace(context, ops=Reference(), home=None), is_adjacency=True)
    return context.open_checkpoint(affinity.M.X, affinity.unit)


def fit_symmetric(context: Context[SymmetricOptions]) -> FittedClusters:
    options = context.options
    context = replace(context, matrix=in_memory(context.matrix, "SymNMF"))
    kind = options.affinity
    if context.is_graph and kind == "nearest_neighbors":
        kind = "adjacency"
    solver = _solver(context, kind)
    if kind in OF_A_MATRIX:
        affinity = from_matrix(context, is_adjacency=kind == "adjacency")
    else:
        affinity = from_points(context)

    init = _init(context, affinity.M, affinity.unit, affinity.copies)
    checkpoint, seed = _checkpoint(context, affinity, kind)
    problem = _problem(options, affinity.M, affinity.unit, seed)
    objective_unit = affinity.unit * affinity.unit
    with context.controls(options.n_init, objective_unit, checkpoint) as controls:
        run = run_symmetric(problem, solver, options.n_components, init, options.n_init, controls)

    found, run.objectives[-1] = assess(problem, run.result.E)
    return FittedClusters(
        _clusters(context, problem, found, affinity.copies),
        affinity.matrix,
        History.of(run, objective_unit),
        converged=run.outcome == "converged",
        doubts=[
            Doubt(NO_LINKS if problem.baseline == 0 else None),
            exhaustion([run.outcome == "exhausted"], options.max_iter, options.tol),
        ],
    )


def _started(
    context: Context[OnlineOptions],
    problem: SymmetricProblem,
    solver: Splitting,
    collapsed: streams.Stream | None,
) -> streams.Stream:
    """A new stream, or a new start for one whose embedding has become zero."""
    E = _init(context, problem.M, problem.unit)
    if E is None or isinstance(E, str):
        E = start(problem.M, context.options.n_components, E, context.draw_seed())
    state = solver._start(problem, Single(E))
    if collapsed is None:
        return streams.Stream(problem.unit, 0, {}, state)
    if 0 < collapsed.state.apart.item() < np.inf:  # ρ was too small
        state.rho = np.maximum(state.rho, 2 * collapsed.state.rho)
    return replace(collapsed, state=state)


def take_sample(context: Context[OnlineOptions], past: PastSamples | None) -> Sampled:
    options = context.options
    context = replace(context, matrix=in_memory(context.matrix, None))
    if options.batch_size is not None and options.aggregate != "minibatch":
        raise ValueError("batch_size applies only to aggregate='minibatch'. Leave it unset.")
    if past and past.embedding.shape[1] != options.n_components:
        raise ValueError(
            "n_components has changed since the last sample. Call fit, or use a new model."
        )
    matrix = symmetric_on_host(context, "X", signed=True)
    embedding = to_host(past.embedding) if past else None
    if embedding is not None:
        matrix = matrix.astype(embedding.dtype, copy=False)
    sample, unit = place(
        context.ops, matrix, signed=True, unit=past.stream["unit"] if past else None
    )
    assert isinstance(sample, Dense | Sparse)
    problem = _problem(options, stored_similarity(sample), unit, seed=0)

    solver = options.solver or Splitting()
    stream = streams.Stream.from_dict(context.ops, sample.dtype, past.stream) if past else None
    if stream is None or embedding is None or not embedding.any():
        stream = _started(context, problem, solver, stream)
    size = (options.batch_size or SAMPLES_IN_A_BATCH) if options.aggregate == "minibatch" else 1
    stream, problem = streams.take_sample(stream, problem, solver, options.aggregate, size)

    found, objective = assess(problem, stream.state.factors.E)
    clusters = _clusters(context, problem, found)
    seconds = time.perf_counter() - context.began
    return Sampled(clusters, stream.as_dict(), objective * unit * unit, seconds)
