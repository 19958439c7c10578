"""One fit of X ≈ W H, from top to bottom."""

from dataclasses import replace
from typing import NamedTuple

from sklearn.exceptions import ConvergenceWarning

from gpunmf._backends.types import HostArray
from gpunmf._engine import diagnosis
from gpunmf._engine.checkpoint import Checkpoint
from gpunmf._engine.finishing import finish, refitted
from gpunmf._engine.fixed_H import exacting
from gpunmf._engine.loop import Controls, Run, Starts
from gpunmf._engine.restarts import default_solver, run_restarts
from gpunmf._engine.starts.choice import default_starts, fit_starts
from gpunmf._engine.starts.fractions import fraction_starts
from gpunmf._engine.starts.random import restart_seeds
from gpunmf._engine.volume import NO_STRENGTH, with_volume
from gpunmf._fit.context import Context
from gpunmf._fit.fitted import Doubt, Fitted, exhaustion, in_users_units
from gpunmf._fit.given_factors import checked_known, rank_and_start, with_components
from gpunmf._fit.graph_penalty import with_graph
from gpunmf._fit.options import NmfOptions
from gpunmf._fit.pairings import Feature, choose_solver, present
from gpunmf._fit.scaling import Scaled, scale
from gpunmf._fit.weights import KeptWeights, Observations, observe
from gpunmf._operands.containers import Data
from gpunmf._operands.resident import Sparse
from gpunmf._warnings import warn
from gpunmf.solvers._base import Solver
from gpunmf.solvers._problems import NO_PENALTY, Problem
from gpunmf.solvers._state import Pair


class Given(NamedTuple):
    """`fit`'s arguments beside X."""

    W: Data | None = None
    H: Data | None = None
    mask: Data | None = None
    graph: Data | None = None
    weights: Data | None = None
    known: Data | None = None


def fit_nmf(context: Context[NmfOptions], given: Given) -> Fitted:
    options = context.options

    # What is asked for, and the solver that can do it.
    observations = observe(context, given.mask, given.weights)
    known = checked_known(context, given.known)
    solver = _solver(context, observations, known)
    by_default = solver == default_solver(options.loss)

    # The problem, on the device and in working units.
    scaled = _scaled(context, observations, solver, known)
    scaled = with_graph(scaled, given.graph)
    k, custom = rank_and_start(scaled, given.W, given.H, 0 if known is None else len(known))
    scaled = with_components(scaled, known, k)
    start = custom and custom.imported(scaled)
    checkpoint, seed = _checkpoint(scaled, start)
    problem = replace(scaled.problem, seed=seed, shuffle=bool(options.shuffle))
    if problem.fixed == k:
        return _fit_W_alone(scaled, problem, solver, checkpoint, observations.kept)

    # The iterations.
    if checkpoint is not None:
        checkpoint.drop_outdated(options.max_iter, bool(options.alpha_volume or problem.total))
    limits = Controls(options.max_iter, options.tol, checkpoint=checkpoint)
    problem, starts = _starts(problem, k, options, start, by_default, limits)
    strength = NO_STRENGTH
    if options.alpha_volume and problem.baseline > 0:
        problem, starts, strength = with_volume(
            problem, solver, k, starts, options.alpha_volume, limits
        )
    with context.controls(options.n_init, scaled.objective_unit, checkpoint) as controls:
        (run,) = run_restarts(problem, solver, k, starts, options.n_init, controls)

    # The result, and any reason to doubt it.
    if plateau := diagnosis.plateau(problem, by_default, options.init, run, options.tol):
        run.outcome = "stalled"
    unpolished = run.objectives[-1]
    result = finish(problem, solver, run, _polish(scaled, run, by_default), scaled.pruning)
    crawl = diagnosis.crawled(problem, unpolished, result, options.tol)
    crawl = crawl or diagnosis.overpowered(problem, result.H)
    if crawl and run.outcome == "converged":
        run.outcome = "stalled"
    doubts = [
        Doubt(plateau or crawl, ConvergenceWarning),
        Doubt(diagnosis.dominated(problem, result)),
        Doubt(diagnosis.escaped(problem, result, start)),
        Doubt(strength.excess(result.loss)),
        exhaustion([run.outcome == "exhausted"], options.max_iter, options.tol),
    ]
    fitted = in_users_units(scaled, result, observations.kept, doubts)
    return replace(fitted, alpha_volume=strength.alpha)


def _solver(
    context: Context[NmfOptions], observations: Observations, known: HostArray | None
) -> Solver:
    asked = present({Feature.KNOWN: known is not None, Feature.SHARDED: context.comm.size > 1})
    with context.comm.agreeing():
        solver = choose_solver(context.options, asked | observations.features)
    if context.options.init == "nndsvd" and solver._traits.multiplicative:
        warn(
            f"The multiplicative solver {solver._name!r} cannot move the zeros of "
            "init='nndsvd'. Use 'nndsvda'."
        )
    return solver


def _scaled(
    context: Context[NmfOptions],
    observations: Observations,
    solver: Solver,
    known: HostArray | None,
) -> Scaled:
    """Multiplicative steps alone need float64 to solve for W alone exactly."""
    options = context.options
    all_known = known is not None and options.n_components in ("auto", len(known))
    return scale(
        context,
        observations,
        may_stream=solver._traits.streams and not options.alpha_graph,
        wide=all_known and not options.loss.has_exact_rows,
    )


def _checkpoint(scaled: Scaled, start: Pair | None) -> tuple[Checkpoint | None, int]:
    """Saved files hold a hash of this list, so it may only grow, and only with new options."""
    context = scaled.context
    laplacian = scaled.problem.laplacian
    data = [scaled.given, scaled.unit_W, laplacian and Sparse(context.ops, laplacian.matrix)]
    if start is not None:
        data += [start.W, start.H]
    if scaled.known is not None:
        data.append(scaled.known)
    if scaled.unit_of_weights != 1:
        data.append(f"weights of {scaled.unit_of_weights:.12g}")
    if context.options.alpha_volume:
        data.append("a volume penalty")
    return context.open_checkpoint(*data)


def _fit_W_alone(
    scaled: Scaled,
    problem: Problem,
    solver: Solver,
    checkpoint: Checkpoint | None,
    weights: KeptWeights,
) -> Fitted:
    """With every component known. The problem is convex, so one start serves.

    Only `tol=0` asks for the chosen solver's own iterates.
    """
    assert scaled.known is not None
    options = scaled.context.options
    limits = Controls(options.max_iter, options.tol)
    if options.tol > 0:
        solver = default_solver(problem.loss)
        limits = scaled.tightened(exacting(problem.loss, options.max_iter, options.tol))
    shuffle = problem.shuffle and options.tol == 0
    fixed = replace(problem, update_H=False, shuffle=shuffle)
    with scaled.context.controls(1, scaled.objective_unit, checkpoint, limits) as controls:
        result = refitted(fixed, scaled.exact_H(scaled.known), controls, solver, scaled.pruning)
    doubt = exhaustion([result.run.outcome == "exhausted"], limits.max_iter, limits.tol)
    return in_users_units(replace(scaled, problem=fixed), result, weights, [doubt])


def _starts(
    problem: Problem,
    k: int,
    options: NmfOptions,
    custom: Pair | None,
    by_default: bool,
    limits: Controls,
) -> tuple[Problem, Starts[Pair]]:
    if custom is not None:
        return problem, lambda _: custom
    if problem.total:
        plain = replace(problem, total=0.0, penalty_W=NO_PENALTY, penalty_H=NO_PENALTY)
        plain, starts = _starts(plain, k, options, None, by_default, limits)
        starts = fraction_starts(plain, k, starts, problem.total, limits)
        return replace(problem, reserved=plain.reserved), starts
    seeds = restart_seeds(problem.seed, options.n_init)
    if by_default and options.init is None:
        return default_starts(problem, k, seeds, limits)
    return problem, fit_starts(problem, k, options.init, seeds)


def _polish(scaled: Scaled, run: Run[Pair], by_default: bool) -> Controls | None:
    """A last solve for W leaves a paper's own iterate, so it waits until that has converged."""
    options = scaled.context.options
    own_method = by_default or options.alpha_volume or options.sum_to_one
    ended = run.outcome == "converged" or (own_method and run.outcome == "exhausted")
    wanted = ended and options.tol > 0 and not options.alpha_graph
    return scaled.tightened(options.transform_controls) if wanted else None
