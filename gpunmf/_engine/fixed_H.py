"""The best W for a fixed H, and how exactly it is solved for."""

from dataclasses import replace

from gpunmf._backends.types import Factor
from gpunmf._engine.loop import DEFAULT_TOL, Controls, Run
from gpunmf._engine.restarts import default_solver, run_restarts
from gpunmf._losses import Loss
from gpunmf.solvers._base import Solver
from gpunmf.solvers._mu import plain_step
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair

LEAST_ITERATIONS = 200
CONVEX_TIGHTENING = 1e-3
"""With H fixed, least-squares iterations need no pass over X, so `tol` can be this much finer."""
EXACT_TIGHTENING = 1e-6
EXACT_ITERATIONS = 25
"""Times `tol` and `max_iter`: what multiplicative steps need to solve for W exactly."""


def converging(max_iter: int, tol: float) -> Controls:
    """A fit may be cut short on purpose, but solving for W alone should still converge."""
    return Controls(max(max_iter, LEAST_ITERATIONS), tol or DEFAULT_TOL)


def exacting(loss: Loss, max_iter: int, tol: float) -> Controls:
    """For a fit that has nothing to find but W."""
    usual = converging(max_iter, tol)
    if loss.is_least_squares:
        return usual
    return Controls(usual.max_iter * EXACT_ITERATIONS, usual.tol * EXACT_TIGHTENING)


def solve_W(
    problem: Problem,
    H: Factor,
    controls: Controls,
    *,
    solver: Solver | None = None,
    near: Factor | None = None,
    to_beat: float | None = None,
) -> Run[Pair]:
    """By the default solver, unless another is given.

    `near` is a good W, whose objective is `to_beat`. Least-squares solvers start from it, or from
    0. Multiplicative ones hardly move entries near 0, so they start afresh, and go back to `near`
    if that was better.
    """
    p = replace(problem, update_H=False)
    solver = solver or default_solver(p.loss)
    multiplicative = solver._traits.multiplicative
    rows = p.X.local_rows
    k = H.shape[2]

    def start(_: object) -> Pair:
        if multiplicative:
            return Pair(p.flat_start(rows, H), H)
        return Pair(p.ops.xp.zeros((1, rows, k), dtype=H.dtype) if near is None else near, H)

    if not multiplicative:
        controls = replace(controls, tol=controls.tol * CONVEX_TIGHTENING)
    (run,) = run_restarts(p, solver, k, start, 1, controls)
    if not multiplicative or controls.tol == 0:
        return run
    if near is not None and to_beat is not None:
        slack = 10 * controls.tol * (to_beat + controls.tol * p.baseline)
        if run.objectives[-1] > to_beat + slack:
            run.factors = Pair(near, H)
    # Under KL, a step without momentum gives each row of W Hᵀ the total of X's.
    run.factors = plain_step(p, run.result)
    return run
