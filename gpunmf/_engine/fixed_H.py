"""The best W for a fixed H, and how exactly it is solved for."""

from dataclasses import replace

from gpunmf._backends.types import Factor
from gpunmf._engine.exact import Rows, rows_of
from gpunmf._engine.loop import DEFAULT_TOL, Controls, Run, Starts
from gpunmf._engine.restarts import default_solver, run_restarts
from gpunmf._losses import Loss
from gpunmf.solvers._base import Solver
from gpunmf.solvers._mu import plain_step
from gpunmf.solvers._problems import NO_PENALTY, Problem
from gpunmf.solvers._state import Pair

LEAST_ITERATIONS = 200
CONVEX_TIGHTENING = 1e-3
"""With H fixed, least-squares iterations need no pass over X, so `tol` can be this much finer."""
EXACT_TIGHTENING = 1e-6
EXACT_ITERATIONS = 25
"""Times `tol` and `max_iter`: what a loss with no exact solve needs to come as near."""


def converging(max_iter: int, tol: float) -> Controls:
    """A fit may be cut short on purpose, but solving for W alone should still converge."""
    return Controls(max(max_iter, LEAST_ITERATIONS), tol or DEFAULT_TOL)


def exacting(loss: Loss, max_iter: int, tol: float) -> Controls:
    """For a fit that has nothing to find but W."""
    usual = converging(max_iter, tol)
    if loss.has_exact_rows:
        return usual
    return Controls(usual.max_iter * EXACT_ITERATIONS, usual.tol * EXACT_TIGHTENING)


def _iterated(
    p: Problem, solver: Solver, k: int, start: Starts[Pair], controls: Controls
) -> Run[Pair]:
    if not solver._traits.multiplicative:
        controls = replace(controls, tol=controls.tol * CONVEX_TIGHTENING)
    (run,) = run_restarts(p, solver, k, start, 1, controls)
    return run


def _first_W(p: Problem, solver: Solver, H: Factor) -> Factor:
    if solver._traits.multiplicative:
        return p.flat_start(p.X.local_rows, H)
    return p.ops.xp.zeros((1, p.X.local_rows, H.shape[2]), dtype=H.dtype)


def _exactly(
    rows: Rows, solver: Solver, controls: Controls, near: Factor | None, measured: bool
) -> Run[Pair]:
    """A few iterations find most of the components that each row uses, and often its optimum.

    Their objectives soon differ only by rounding, so the last is taken.
    """
    p = rows.problem
    saved = controls.checkpoint and controls.checkpoint.saved.get(controls.stage)
    count = min(controls.max_iter, rows.rough_iterations(warm=near is not None))
    rough = replace(
        controls, max_iter=max(count, saved["max_iter"] if saved else 0), takes_last=True
    )

    def start(_: object) -> Pair:
        return rows.start(_first_W(p, solver, rows.H) if near is None else near)

    run = _iterated(p, solver, rows.H.shape[2], start, rough)
    if run.outcome != "stopped" or p.total:
        with p.ops.phase("solve"):
            found = rows.solve(run.result.W)
        run.factors = Pair(found.W, rows.H)
        if measured and (objective := rows.objective(found.W)) is not None:
            run.objectives[-1] = objective
        run.outcome = "inexact" if found.unsolved else "converged"
    return run


def _by_steps(p: Problem, solver: Solver, H: Factor, controls: Controls) -> Run[Pair]:
    run = _iterated(p, solver, H.shape[2], lambda _: Pair(_first_W(p, solver, H), H), controls)
    if controls.tol > 0:  # the last step is one without momentum
        run.factors = plain_step(p, run.result)
    return run


def solve_W(
    problem: Problem,
    H: Factor,
    controls: Controls,
    *,
    solver: Solver | None = None,
    near: Factor | None = None,
    to_beat: float | None = None,
    measured: bool = False,
) -> Run[Pair]:
    """With `tol=0`, the iterates of `solver` or of the default. H may be wider than X.

    The last objective is that of the iterations before an exact solve, unless that is `measured`
    too, under the Frobenius loss.

    `near` is a good W, whose objective is `to_beat`. Multiplicative steps hardly move entries near
    0. So where no exact solve follows they start afresh, and go back to `near` if that was better.
    """
    ops = problem.ops
    solver = solver or default_solver(problem.loss)
    narrow = ops.asarray(H, problem.dtype)
    # The penalty on H is a constant, and in the loop it would drown what is left to gain.
    p = replace(problem, update_H=False, penalty_H=NO_PENALTY)
    if any(problem.penalty_H):
        controls = replace(controls, constant=p.X.read(problem.penalty_H.of(ops, narrow)).item())

    exact = p.loss.has_exact_rows and (controls.tol > 0 or p.total > 0)
    if exact:
        run = _exactly(rows_of(p, H, controls.tol), solver, controls, near, measured)
    else:
        run = _by_steps(p, solver, narrow, controls)
    run.objectives = [value + controls.constant for value in run.objectives]
    if not exact and near is not None and to_beat is not None:
        slack = 10 * controls.tol * (to_beat + controls.tol * p.baseline)
        if run.objectives[-1] > to_beat + slack:
            run.factors = plain_step(p, Pair(near, narrow))
    return run
