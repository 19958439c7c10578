"""A whole NMF job: restarts through the loop, a last solve for W, and the reported error."""

import math
from dataclasses import dataclass, replace

from gpunmf._backends.types import Factor
from gpunmf._engine.linear_algebra import subspace_width
from gpunmf._engine.loop import Controls, Loop, Run, Starts, batch_size
from gpunmf._losses import Loss
from gpunmf._losses.reporting import reported_loss
from gpunmf.solvers import HALS, MU
from gpunmf.solvers._base import Solver
from gpunmf.solvers._mu import plain_step
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair

CONVEX_TIGHTENING = 1e-3
"""With H fixed, least-squares iterations need no pass over X, so `tol` can be this much finer."""


@dataclass
class Result:
    """Factors of one restart. `loss` leaves out the penalties."""

    W: Factor
    H: Factor
    loss: float
    run: Run[Pair]


_FOR_LEAST_SQUARES, _FOR_OTHER_LOSSES = HALS(), MU(extrapolate=True)


def fastest(loss: Loss) -> Solver:
    return _FOR_LEAST_SQUARES if loss.is_least_squares else _FOR_OTHER_LOSSES


def run_restarts(
    problem: Problem,
    solver: Solver,
    k: int,
    starts: Starts[Pair],
    restarts: int,
    controls: Controls,
    keep_all: bool = False,
) -> list[Run[Pair]]:
    X = problem.X
    factor_bytes = (X.local_rows + X.shape[1]) * k * X.dtype.itemsize
    start_bytes = 3 * factor_bytes // k * subspace_width(k) * problem.update_H
    batch = batch_size(problem, solver, factor_bytes, restarts, keep_all, start_bytes)
    problem = replace(problem, last_iteration=controls.max_iter, tol=controls.tol)
    return Loop[Pair](solver, problem, controls, keep_all).run(starts, restarts, batch)


def _settled(p: Problem, factors: Pair) -> Pair:
    """One step of W without momentum. Under KL, it gives each row of W Hᵀ the total of X's."""
    return plain_step(replace(p, update_H=False), factors)


def solve_W(
    problem: Problem, H: Factor, controls: Controls, solver: Solver, near: Factor | None = None
) -> Run[Pair]:
    """The best W for a fixed H. Multiplicative updates hardly move entries near 0, so they
    always start afresh; other solvers start from `near`, or from 0."""
    problem = replace(problem, update_H=False)
    rows, k = problem.X.local_rows, H.shape[2]
    if not solver._traits.multiplicative:
        controls = replace(controls, tol=controls.tol * CONVEX_TIGHTENING)

    def start(_: object) -> Pair:
        if solver._traits.multiplicative:
            return Pair(problem.flat_start(rows, H), H)
        return Pair(problem.ops.xp.zeros((1, rows, k), dtype=H.dtype) if near is None else near, H)

    (run,) = run_restarts(problem, solver, k, start, 1, controls)
    if solver._traits.multiplicative and controls.tol > 0:
        run.factors = _settled(problem, run.result)
    return run


def _without_sunk_entries(p: Problem, factors: Pair) -> Pair:
    floor, H = 2 * p.floors.negligible, factors.H
    return Pair(
        p.ops.combine(factors.W, 1.0, least=floor),
        p.ops.combine(H, 1.0, least=floor) if p.update_H else H,
    )


def _without_empty_lines(p: Problem, factors: Pair) -> Pair:
    """Exact zeros for X's empty rows and columns, which some solvers only approach."""
    X, xp = p.X, p.ops.xp
    W, H = factors.W, factors.H
    if X.summary.nonzeros == X.shape[0] * X.shape[1] or X.summary.least < 0:
        return factors
    if p.laplacian is None:
        W = xp.where(X.times(xp.ones_like(H[..., :1])) > 0, W, 0.0)
    if p.update_H:
        H = xp.where(X.transposed_times(xp.ones_like(W[..., :1])) > 0, H, 0.0)
    return Pair(W, H)


def _without_dead_components(p: Problem, factors: Pair) -> Pair:
    """A component that is zero in one factor keeps leftovers of its start in the other."""
    X, ops = p.X, p.ops
    sum_W, sum_H = X.read_all(X.reduce(ops.column_sums(factors.W)), ops.column_sums(factors.H))
    alive = (sum_W > 0) & (sum_H > 0)
    if alive.all():
        return factors
    return Pair(
        ops.combine(factors.W, alive), ops.combine(factors.H, alive) if p.update_H else factors.H
    )


def tidied(problem: Problem, solver: Solver, factors: Pair, keep_sunk: bool = False) -> Pair:
    """With exact zeros where the data or a component is zero, or an entry has sunk to its floor."""
    if solver._traits.multiplicative and not keep_sunk:
        factors = _without_sunk_entries(problem, factors)
    if not solver._traits.reaches_zero:
        factors = _without_empty_lines(problem, factors)
    factors = _without_dead_components(problem, factors)
    return Pair(factors.W, problem.holding(factors.H))


def _polished(p: Problem, run: Run[Pair], factors: Pair, controls: Controls) -> Run[Pair]:
    """W solved for once more, so that it is what `transform` gives, unless that is worse."""
    solver, before = fastest(p.loss), run.objectives[-1]
    last = solve_W(p, factors.H, controls, solver, near=factors.W)
    slack = 10 * controls.tol * (before + controls.tol * p.baseline)
    if solver._traits.multiplicative and last.objectives[-1] > before + slack:
        last.factors = _settled(p, factors)
    return last


def finish(
    problem: Problem, solver: Solver, run: Run[Pair], polish: Controls | None = None
) -> Result:
    p, X, last = problem, problem.X, run
    with X.ops.phase("finish"):
        factors = tidied(p, solver, run.result)
        if polish is not None:
            last, solver = _polished(p, run, factors, polish), fastest(p.loss)
            factors = tidied(replace(p, update_H=False), solver, last.result)
        known = solver._traits.measures_exactly and not p.penalised
        loss = reported_loss(
            p.loss, X, factors.W, factors.H, last.objectives[-1] if known else None
        )
        if math.isinf(loss):  # some tiny entry of X may need those that had sunk
            factors = tidied(p, solver, run.result, keep_sunk=True)
            loss = reported_loss(p.loss, X, factors.W, factors.H)
        penalty = X.read(p.penalties(factors.W, factors.H)).item() if p.penalised else 0.0
    final = loss + max(penalty, 0.0)  # the graph's term can round below zero
    if p.volume and final <= run.objectives[-1] + p.noise:  # rounding must not look like a rise
        run.objectives[:] = [max(value, final) for value in run.objectives]
    run.objectives[-1] = final
    run.factors = None
    return Result(factors.W, factors.H, loss, run)
