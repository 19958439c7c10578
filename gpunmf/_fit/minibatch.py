"""Fits by batches of rows: whole passes over X, or one batch of a stream."""

import math
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from gpunmf._backends.types import Factor, HostArray
from gpunmf._engine.diagnosis import stopped_early
from gpunmf._engine.finishing import finish
from gpunmf._engine.loop import Controls, Run, Starts
from gpunmf._engine.restarts import run_from, run_restarts
from gpunmf._engine.revival import revived
from gpunmf._engine.starts.named import named_starts
from gpunmf._fit.context import Context
from gpunmf._fit.fitted import Components, Doubt, Fitted, exhaustion, in_users_units, normalised
from gpunmf._fit.given_factors import rank_and_start
from gpunmf._fit.options import MiniBatchOptions
from gpunmf._fit.scaling import Scaled, scale
from gpunmf._fit.transform import Learnt
from gpunmf._fit.weights import KeptWeights, observe
from gpunmf._operands.containers import Data
from gpunmf._warnings import warn
from gpunmf.solvers._minibatch import MiniBatch, MiniBatchCD, MiniBatchMU, RunningSums, Summed
from gpunmf.solvers._state import Pair

ONE_STEP = Controls(1, 0.0)


@dataclass(frozen=True, kw_only=True)
class PastBatches:
    """All that is kept of them, on the host. Model files hold these fields by name."""

    A: HostArray
    B: HostArray
    weight: HostArray
    usage: HostArray | None = None
    """The faded sum of WᵀW, and of W's column sums as one more row. Format version 1 lacks it."""
    rho: float
    rows: int | None = None
    """How many there were. Format version 2 lacks it, and each batch fades the past by `rho`."""
    unit: float
    beta: float
    wide: bool = False


class Passes(NamedTuple):
    fitted: Fitted
    past: PastBatches
    steps: int


class Step(NamedTuple):
    components: Components
    past: PastBatches
    error: float
    objective: float
    seconds: float


def _usage(scaled: Scaled, run: Run[Pair]) -> HostArray:
    ops = scaled.context.ops
    W = run.result.W
    return np.vstack([ops.to_host(part)[0] for part in (ops.gram(W), ops.column_sums(W))])


def _method(options: MiniBatchOptions) -> type[MiniBatch]:
    return MiniBatchCD if options.loss.is_least_squares else MiniBatchMU


def _fading(options: MiniBatchOptions, rows: int) -> float:
    """The weight that past batches keep after one more."""
    return float(options.forget_factor ** (min(options.batch_size, rows) / rows))


def _first_factors(
    scaled: Scaled, seed: int, W: Data | None, H: Data | None
) -> tuple[int, Starts[Pair]]:
    options = scaled.context.options
    k, custom = rank_and_start(scaled, W, H)
    if options.init == "nndsvd" and not options.loss.is_least_squares:
        warn("Multiplicative updates barely move the zeros of init='nndsvd'. Use 'nndsvda'.")
    if custom is None:
        return k, named_starts(scaled.problem.X, k, options.init, [seed])
    start = custom.imported(scaled)
    return k, lambda _: start


def _past(
    scaled: Scaled, factors: Pair, rho: float, usage: HostArray, rows: int | None
) -> PastBatches:
    assert isinstance(factors, Summed)
    A, B = scaled.context.ops.all_to_host(factors.sums.A, factors.sums.B)
    return PastBatches(
        A=A,
        B=B,
        weight=factors.sums.weight,
        usage=usage,
        rho=rho,
        rows=rows,
        unit=scaled.unit,
        beta=scaled.problem.loss.degree,
        wide=scaled.problem.X is not scaled.given,
    )


def fit_by_batches(context: Context[MiniBatchOptions], W: Data | None, H: Data | None) -> Passes:
    options = context.options
    scaled = scale(context, observe(context))
    problem = replace(scaled.problem, seed=context.draw_seed())
    rows = problem.X.shape[0]
    solver = _method(options)(
        batch_size=options.batch_size,
        rho=_fading(options, rows),
        fresh_steps=options.fresh_restarts_max_iter if options.fresh_restarts else None,
        tol=options.tol,
        patience=options.max_no_improvement,
        shuffle=bool(options.shuffle),
    )
    k, starts = _first_factors(scaled, problem.seed, W, H)
    own_rule = Controls(options.max_iter, 0.0)
    with context.controls(1, scaled.objective_unit, limits=own_rule) as controls:
        (run,) = run_restarts(problem, solver, k, starts, 1, controls)

    past = _past(scaled, run.result, solver.rho, _usage(scaled, run), rows)
    run.result.W = solver.in_own_order(problem, run.result.W)
    result = finish(problem, solver, run, options.transform_controls)
    if early := stopped_early(problem, result, run.iterations[-1], options.tol):
        run.outcome = "stalled"
    doubts = [
        Doubt(early, ConvergenceWarning),
        exhaustion([run.outcome == "exhausted"], options.max_iter, options.tol),
    ]
    steps = run.iterations[-1] * math.ceil(rows / options.batch_size)
    return Passes(in_users_units(scaled, result, KeptWeights(), doubts), past, steps)


def _next_batch(
    scaled: Scaled, solver: MiniBatch, model: Learnt, past: PastBatches
) -> tuple[Run[Pair], HostArray]:
    """The step, taken again if components are revived; and the earlier batches' usage."""
    p = scaled.problem
    ops = p.ops

    def step(H: Factor, sums: RunningSums) -> Run[Pair]:
        start = Summed(p.flat_start(p.X.shape[0], H), H, solver._placed(p, sums))
        return run_from(p, solver, start, ONE_STEP)

    H = scaled.import_H(model.as_penalised)
    sums = RunningSums(past.A, past.B, past.weight)
    run = step(H, sums)
    if past.usage is None:
        return run, _usage(scaled, run)
    usage = solver.rho * past.usage
    found = revived(p.X, ops.to_host(run.result.W)[0], ops.to_host(H)[0], usage[:-1])
    if not found.replaced:
        return run, usage
    usage[found.replaced, :] = usage[:, found.replaced] = 0
    H = ops.asarray(np.maximum(found.H, p.floors.momentum)[None], p.X.dtype)
    return step(H, solver._forgetting(sums, found.replaced)), usage


def _one_batch_solver(options: MiniBatchOptions, rows: int, rho: float) -> MiniBatch:
    return _method(options)(rows, rho, options.fresh_restarts_max_iter, tol=0.0, patience=None)


def _taken(
    scaled: Scaled, solver: MiniBatch, run: Run[Pair], earlier: HostArray | float, rows: int | None
) -> Step:
    """`earlier` is the usage of the batches before this one."""
    usage = earlier + _usage(scaled, run)
    past = _past(scaled, run.result, solver.rho, usage, rows)
    in_asked_units, sizes = normalised(scaled, run.result.H)
    mass_W = usage[-1] if sizes is None else usage[-1] * sizes
    components = Components.of(in_asked_units, run.result.H, sizes, mass_W)
    error = scaled.error(finish(scaled.problem, solver, run).loss)
    objective = run.objectives[-1] * scaled.objective_unit
    return Step(components, past, error, objective, time.perf_counter() - scaled.context.began)


def take_first_batch(context: Context[MiniBatchOptions], W: Data | None, H: Data | None) -> Step:
    scaled = scale(context, observe(context))
    rows = scaled.problem.X.shape[0]
    solver = _one_batch_solver(context.options, rows, _fading(context.options, rows))
    k, starts = _first_factors(scaled, context.draw_seed(), W, H)
    (run,) = run_restarts(scaled.problem, solver, k, starts, 1, ONE_STEP)
    return _taken(scaled, solver, run, 0.0, rows)


def take_next_batch(context: Context[MiniBatchOptions], model: Learnt, past: PastBatches) -> Step:
    if past.beta != context.options.loss.degree:
        raise ValueError(
            "beta_loss has changed since the last batch. Call fit, or use a new model."
        )
    if past.B.shape[1:] != model.components.shape[::-1]:
        raise ValueError("components_ has changed its shape since the last batch. Call fit.")
    scaled = scale(context, observe(context), unit=past.unit, wide=past.wide)
    new = scaled.problem.X.shape[0]
    rows = past.rows and past.rows + new
    rho = past.rho
    if (
        rows is not None and context.options.loss.is_least_squares
    ):  # multiplicative steps must forget to move
        rho = float(context.options.forget_factor ** (new / rows))
    solver = _one_batch_solver(context.options, new, rho)
    run, earlier = _next_batch(scaled, solver, model, past)
    return _taken(scaled, solver, run, earlier, rows)
