"""The steps of `NMF.fit`: from its options to a solver and a job, and from those to factors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from sklearn.exceptions import ConvergenceWarning

from gpunmf._backends.memory import to_host
from gpunmf._backends.types import HostArray, Matrix
from gpunmf._engine import compressed, diagnosis, graphs
from gpunmf._engine.checkpoint import Checkpoint
from gpunmf._engine.factorization import Result, fastest, finish, run_restarts, solve_W
from gpunmf._engine.loop import Controls, Starts
from gpunmf._engine.restarts import restart_starts
from gpunmf._engine.starts import restart_seeds
from gpunmf._engine.volume import with_volume
from gpunmf._estimators.base import exhaustion
from gpunmf._estimators.entries import known_entries
from gpunmf._estimators.factor_model import transform_controls
from gpunmf._estimators.job import Job, loss_of, make_job
from gpunmf._estimators.known import checked_known, holding, working_scales
from gpunmf._estimators.session import Session
from gpunmf._estimators.solver_choice import choose_solver
from gpunmf._operands.containers import Data, Names
from gpunmf._operands.inputs import aligned, check_entries, float_type
from gpunmf._operands.resident import Dense, Sparse
from gpunmf._warnings import warn
from gpunmf.solvers._base import Ability, Solver
from gpunmf.solvers._state import Pair

EXACT_TIGHTENING, EXACT_ITERATIONS = 1e-6, 25
"""Times `tol` and `max_iter`: what multiplicative steps need to solve for W exactly."""


class Extras(NamedTuple):
    """`fit`'s arguments beside X."""

    W: Data | None = None
    H: Data | None = None
    mask: Data | None = None
    graph: Data | None = None
    weights: Data | None = None
    known: Data | None = None


class Fit(NamedTuple):
    job: Job
    solver: Solver
    known: HostArray | None

    @property
    def known_count(self) -> int:
        return 0 if self.known is None else len(self.known)


class Outcome(NamedTuple):
    """`doubts` are warnings to give, with their categories."""

    job: Job
    result: Result
    doubts: list[tuple[str, type[Warning]]]


def _check_pairings(session: Session, masked: bool, graph: Data | None) -> None:
    given = session.parameters
    if graph is not None and given["alpha_graph"] == 0:
        raise ValueError(
            "A graph was given but alpha_graph is 0, so it would have no effect. Set alpha_graph."
        )
    if given["alpha_graph"] > 0 and session.comm.size > 1:
        raise ValueError("alpha_graph needs X on one process. Pass X itself instead of Sharded.")
    if given["n_init"] > 1 and given["init"] in ("nndsvd", "nndsvda", "custom"):
        raise ValueError(
            f"init={given['init']!r} gives all {given['n_init']} restarts one start. "
            "Use init='random' or None."
        )
    for name in ("allow_negative", "alpha_volume"):
        if given[name] and not loss_of(session).is_least_squares:
            raise ValueError(f"{name} needs the Frobenius loss. Use beta_loss='frobenius'.")
    if given["alpha_volume"] and masked:
        raise ValueError(
            "alpha_volume takes weights of rows alone, of shape (n_samples, 1), and no missing "
            "values. Fill those in, or set alpha_volume=0."
        )
    if given["alpha_volume"] and (given["alpha_W"] or given["alpha_H"] not in ("same", 0)):
        raise ValueError("alpha_volume takes no other penalty. Set alpha_W and alpha_H to 0.")


def chosen_solver(
    session: Session, masked: bool, needs: Sequence[Ability] = (), graph: Data | None = None
) -> Solver:
    given = session.parameters
    asked = {
        Ability.GRAPH: given["alpha_graph"],
        Ability.SHUFFLE: given["shuffle"],
        Ability.NEGATIVE: given["allow_negative"],
        Ability.VOLUME: given["alpha_volume"],
    }
    with session.comm.agreeing():
        _check_pairings(session, masked, graph)
        options = [*(feature for feature, value in asked.items() if value), *needs]
        solver = choose_solver(given["solver"], loss_of(session), masked, options)
    if given["init"] == "nndsvd" and solver._traits.multiplicative and Ability.FIXED_H not in needs:
        warn(
            f"The multiplicative solver {solver._name!r} cannot move the zeros of "
            "init='nndsvd'. Use 'nndsvda'."
        )
    return solver


def _with_graph(job: Job, graph: Data | None) -> Job:
    X, ops, rows = job.problem.X, job.session.ops, job.session.names.rows
    assert isinstance(X, Dense | Sparse)
    if graph is None:
        graph = graphs.penalty_graph(X)
    else:
        graph = to_host(aligned(graph, "graph", Names(rows, rows)))
        if graph.shape != (X.shape[0], X.shape[0]):
            raise ValueError(
                f"graph has shape {graph.shape}; "
                f"it needs a row and a column for each of X's {X.shape[0]} rows."
            )
        check_entries(graph, None, "graph")
        graph = graph.astype(float_type(graph), copy=False)
        graph = graphs.symmetrised(graph, float(graph.max()), "graph", X.comm)
    alpha = job.session.parameters["alpha_graph"] / job.unit_H**2 / job.weight
    laplacian = graphs.laplacian(ops, graph, alpha, X.dtype)
    return replace(job, problem=replace(job.problem, laplacian=laplacian))


def prepare(session: Session, extras: Extras) -> Fit:
    given, entries = session.parameters, known_entries(session, extras.mask, extras.weights)
    session.comm.require_same({"known": "None" if extras.known is None else "given"})
    known = None if extras.known is None else checked_known(session, extras.known)
    known = known if known is not None and len(known) else None
    needs = [] if known is None else [Ability.KNOWN]
    solver = chosen_solver(session, entries.observed is not None, needs, extras.graph)
    all_known = known is not None and given["n_components"] in ("auto", len(known))
    job = make_job(
        session,
        entries,
        may_stream=solver._traits.streams and not given["alpha_graph"],
        wide=all_known and not loss_of(session).is_least_squares,
    )
    return Fit(_with_graph(job, extras.graph) if given["alpha_graph"] else job, solver, known)


def _checkpoint(job: Job, start: Pair | None) -> tuple[Checkpoint | None, int]:
    session, laplacian = job.session, job.problem.laplacian
    data = [job.given, job.unit_W, laplacian and Sparse(session.ops, laplacian.matrix)]
    data += [start.W, start.H] if start else []
    data += [] if job.known is None else [job.known]
    data += [] if job.weight == 1 else [f"weights of {job.weight:.12g}"]
    data += ["a volume penalty"] if session.parameters["alpha_volume"] else []
    return session.checkpoint(session.seed(), *data)


def _refit(job: Job, solver: Solver, checkpoint: Checkpoint | None) -> Outcome:
    """With every component known. The problem is convex, so one start serves."""
    tol, limit = job.session.parameters["tol"], job.session.parameters["max_iter"]
    problem, H = replace(job.problem, update_H=False), job.problem.known
    assert H is not None
    if tol > 0:
        solver, problem = fastest(problem.loss), replace(problem, shuffle=False)
        limit = transform_controls(limit, tol).max_iter
        if solver._traits.multiplicative:
            tol, limit = tol * EXACT_TIGHTENING, limit * EXACT_ITERATIONS
    with job.session.controls(1, job.objective_unit, checkpoint, limit) as controls:
        run = solve_W(problem, H, replace(controls, tol=tol), solver)
    doubts = [(message, ConvergenceWarning)] if (message := exhaustion([run], limit, tol)) else []
    return Outcome(replace(job, problem=problem), finish(problem, solver, run), doubts)


def solve(fit: Fit, k: int, custom: tuple[Matrix, Matrix] | None) -> Outcome:
    job, solver, known = fit
    session, given = job.session, job.session.parameters
    tol, limit, restarts = given["tol"], given["max_iter"], given["n_init"]
    if known is not None or given["alpha_volume"]:
        job = job.dividing_components(working_scales(job, known, k))
    job = job if known is None else holding(job, known, k)
    start = custom and Pair(job.import_W(custom[0]), job.problem.holding(job.import_H(custom[1])))
    checkpoint, seed = _checkpoint(job, start)
    problem = replace(job.problem, seed=seed, shuffle=bool(given["shuffle"]))
    if problem.fixed == k:
        return _refit(replace(job, problem=problem), solver, checkpoint)

    by_default = given["init"] is None and solver == fastest(problem.loss)
    compress = by_default and compressed.pays(problem, k, Controls(limit, tol))
    starts: Starts[Pair] = (
        (lambda _: start)
        if start
        else restart_starts(problem, k, given["init"], restart_seeds(seed, restarts), compress)
    )
    if given["alpha_volume"] and problem.baseline > 0:
        plain = Controls(limit, tol)
        problem, starts = with_volume(problem, solver, k, starts, given["alpha_volume"], plain)
    with session.controls(restarts, job.objective_unit, checkpoint) as controls:
        (run,) = run_restarts(problem, solver, k, starts, restarts, controls)
    if stall := diagnosis.plateau(problem, solver, given["init"], run, tol):
        run.outcome = "stalled"
    # Polishing leaves a paper's own iterate, so it waits until that has converged.
    is_default = solver == fastest(problem.loss) or problem.volume is not None
    ended = run.outcome == "converged" or (is_default and run.outcome == "exhausted")
    polish = tol > 0 and ended and not given["alpha_graph"]
    result = finish(problem, solver, run, transform_controls(limit, tol) if polish else None)
    doubts = [
        (stall, ConvergenceWarning),
        (diagnosis.escaped(problem, result, start), UserWarning),
        (exhaustion([run], limit, tol), ConvergenceWarning),
    ]
    return Outcome(job, result, [(message, kind) for message, kind in doubts if message])
