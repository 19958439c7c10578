"""A whole NMF job: restarts through the loop, a last solve for W, and the reported error."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from gpunmf._backends.protocol import Array
from gpunmf._engine.loop import Controls, Loop, Run, batch_size
from gpunmf._operands.losses import is_near_exact, loss, precise_loss
from gpunmf.solvers import CD, HALS, MU
from gpunmf.solvers._base import Solver, State
from gpunmf.solvers._minibatch import flat_start
from gpunmf.solvers._mu import negligible
from gpunmf.solvers._problems import Problem

CONVEX_TIGHTENING = 1e-3
"""With H fixed, least-squares iterations need no pass over X, so `tol` can be this much finer."""


@dataclass
class Result:
    """Factors of one restart. `loss` leaves out the penalties."""

    W: Array
    H: Array
    loss: float
    run: Run


def fastest(beta: float) -> Solver:
    return HALS() if beta == 2 else MU(extrapolate=True)


def run_restarts(
    problem: Problem,
    solver: Solver,
    k: int,
    starts: Callable[[range], State],
    restarts: int,
    controls: Controls,
    keep_all: bool = False,
) -> list[Run]:
    X = problem.X
    factor_bytes = (X.local_rows + X.shape[1]) * k * X.dtype.itemsize
    batch = batch_size(problem, solver, factor_bytes, restarts, keep_all)
    problem = replace(problem, last_iteration=controls.max_iter)
    return Loop(solver, problem, controls, keep_all).run(starts, restarts, batch)


def solve_W(
    problem: Problem,
    H: Array,
    controls: Controls,
    W: Array | None = None,
    solver: Solver | None = None,
) -> Run:
    """The best W for a fixed H, from `W` or from the solver's usual start."""
    problem, solver = replace(problem, update_H=False), solver or fastest(problem.beta)
    if isinstance(solver, HALS):
        controls = replace(controls, tol=controls.tol * CONVEX_TIGHTENING)

    def start(_: range) -> State:
        rows, xp = problem.X.local_rows, problem.ops.xp
        if W is not None:
            return {"W": W, "H": H}
        if isinstance(solver, MU):
            return {"W": flat_start(problem, rows, H), "H": H}
        return {"W": xp.zeros((1, rows, H.shape[2]), dtype=H.dtype), "H": H}

    return run_restarts(problem, solver, H.shape[2], start, 1, controls)[0]


def _without_empty_lines(problem: Problem, W: Array, H: Array) -> tuple[Array, Array]:
    """Exact zeros for X's empty rows and columns, which some solvers only approach."""
    X, xp = problem.X, problem.ops.xp
    if problem.laplacian is None:
        W = xp.where(X.times(xp.ones_like(H[..., :1])) > 0, W, 0.0)
    if problem.update_H:
        H = xp.where(X.transposed_times(xp.ones_like(W[..., :1])) > 0, H, 0.0)
    return W, H


def _without_dead_components(problem: Problem, W: Array, H: Array) -> tuple[Array, Array]:
    """A component that is zero in one factor keeps leftovers of its start in the other."""
    X, ops, xp = problem.X, problem.ops, problem.ops.xp
    sizes = xp.linalg.diagonal(xp.concat([X.reduce(ops.gram(W)), ops.gram(H)]))
    alive = (X.read(sizes) > 0).all(axis=0)
    if alive.all():
        return W, H
    keep = ops.asarray(alive, X.dtype)
    return W * keep, H * keep if problem.update_H else H


def factors_of(problem: Problem, solver: Solver | None, run: Run) -> tuple[Array, Array]:
    """A run's W and H, with exact zeros where the data or a component is zero."""
    assert run.factors is not None
    W, H, solver = run.factors["W"], run.factors["H"], solver or fastest(problem.beta)
    if "multiplicative" in solver._supports:
        floor, xp = 2 * negligible(problem), problem.ops.xp
        W, H = xp.where(floor < W, W, 0.0), xp.where(floor < H, H, 0.0) if problem.update_H else H
    if not solver._reaches_zero:
        W, H = _without_empty_lines(problem, W, H)
    return _without_dead_components(problem, W, H)


def finish(
    problem: Problem, solver: Solver | None, run: Run, polish: Controls | None = None
) -> Result:
    """With `polish`, W is solved for once more, so that it is what `transform` gives."""
    X, beta = problem.X, problem.beta
    with X.ops.phase("finish"):
        W, H = factors_of(problem, solver, run)
        objective = run.objectives[-1] if isinstance(solver, HALS | CD) else None
        if polish is not None:
            # Multiplicative updates hardly move entries near 0, so they start afresh.
            last = solve_W(problem, H, polish, W if beta == 2 else None)
            slack = 10 * polish.tol * (run.objectives[-1] + polish.tol * problem.baseline)
            if beta == 2 or last.objectives[-1] <= run.objectives[-1] + slack:
                W = factors_of(replace(problem, update_H=False), None, last)[0]
                objective = last.objectives[-1]
        if objective is None or problem.penalised or beta != 2:
            objective = float(X.read(loss(X, W, H, beta))[0])
        if is_near_exact(X, objective, problem.baseline):
            objective = float(X.read(precise_loss(X, W, H, beta))[0])
        value = max(objective, 0.0)
        penalty = float(X.read(problem.penalties(W, H))[0]) if problem.penalised else 0.0
    # The graph's term is a difference, and can round below zero.
    run.objectives[-1], run.factors = value + max(penalty, 0.0), None
    return Result(W, H, value, run)
