"""The end of a fit: exact zeros, a last solve for W, and the reported loss."""

import math
from dataclasses import dataclass, replace

from gpunmf._backends.types import Factor
from gpunmf._engine.fixed_H import solve_W
from gpunmf._engine.loop import Controls, Run
from gpunmf._engine.pruning import Pruning, pruned
from gpunmf._engine.restarts import default_solver, run_from
from gpunmf._losses.reporting import reported_loss
from gpunmf.solvers._base import Solver
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair


@dataclass
class Result:
    """Factors of one restart. `loss` leaves out the penalties."""

    W: Factor
    H: Factor
    loss: float
    run: Run[Pair]


def _without_sunk_entries(p: Problem, factors: Pair) -> Pair:
    floor = 2 * p.floors.negligible
    W = p.ops.combine(factors.W, 1.0, least=floor)
    H = p.ops.combine(factors.H, 1.0, least=floor) if p.update_H else factors.H
    return Pair(W, H)


def _without_empty_lines(p: Problem, factors: Pair) -> Pair:
    """Exact zeros for X's empty rows and columns, which some solvers only approach."""
    X = p.X
    xp = p.ops.xp
    if X.summary.nonzeros == X.shape[0] * X.shape[1] or X.summary.least < 0:
        return factors
    W, H = factors.W, factors.H
    if p.laplacian is None:
        W = xp.where(X.times(xp.ones_like(H[..., :1])) > 0, W, 0.0)
    if p.update_H:
        H = xp.where(X.transposed_times(xp.ones_like(W[..., :1])) > 0, H, 0.0)
    return Pair(W, H)


def _without_dead_components(p: Problem, factors: Pair) -> Pair:
    """A component that is zero in one factor keeps leftovers of its start in the other."""
    ops = p.ops
    if p.total:  # there it takes up the rest of a row's sum
        return factors
    sum_W, sum_H = p.X.read_all(p.X.reduce(ops.column_sums(factors.W)), ops.column_sums(factors.H))
    alive = (sum_W > 0) & (sum_H > 0)
    if alive.all():
        return factors
    H = ops.combine(factors.H, alive) if p.update_H else factors.H
    return Pair(ops.combine(factors.W, alive), H)


def tidied(problem: Problem, solver: Solver, factors: Pair, keep_sunk: bool = False) -> Pair:
    """With exact zeros where the data or a component is zero, or an entry has sunk to its floor."""
    traits = solver._traits
    if traits.multiplicative and not keep_sunk:
        factors = _without_sunk_entries(problem, factors)
    if not traits.reaches_zero:
        factors = _without_empty_lines(problem, factors)
    factors = _without_dead_components(problem, factors)
    return Pair(factors.W, problem.holding(factors.H))


def finish(
    p: Problem,
    solver: Solver,
    run: Run[Pair],
    polish: Controls | None = None,
    pruning: Pruning | None = None,
) -> Result:
    """With `polish`, W is solved for once more, so that it is what `transform` gives."""
    with p.ops.phase("finish"):
        last = run
        factors = tidied(p, solver, run.result)
        if polish is not None:
            solver = default_solver(p.loss)
            last = solve_W(
                p, factors.H, polish, near=factors.W, to_beat=run.objectives[-1], measured=True
            )
            factors = tidied(replace(p, update_H=False), solver, last.result)
            run.outcome = "inexact" if last.outcome == "inexact" else run.outcome
        if pruning is not None:
            factors = Pair(pruned(p, factors.W, factors.H, pruning), factors.H)
        exact = solver._traits.measures_exactly and not p.penalised and pruning is None
        measured = last.objectives[-1] if exact else None
        loss = reported_loss(p.loss, p.X, factors.W, factors.H, measured)
        if math.isinf(loss):  # some tiny entry of X may need those that had sunk
            factors = tidied(p, solver, run.result, keep_sunk=True)
            loss = reported_loss(p.loss, p.X, factors.W, factors.H)
        penalty = p.X.read(p.penalties(factors.W, factors.H)).item() if p.penalised else 0.0
    final = loss + max(penalty, 0.0)  # the graph's term can round below zero
    if (
        p.volume and pruning is None and final <= run.objectives[-1] + p.noise
    ):  # rounding must not look like a rise
        run.objectives[:] = [max(value, final) for value in run.objectives]
    run.objectives[-1] = final
    run.factors = None
    return Result(factors.W, factors.H, loss, run)


def refitted(
    problem: Problem,
    H: Factor,
    controls: Controls,
    solver: Solver | None = None,
    pruning: Pruning | None = None,
) -> Result:
    """A whole fit in which H is fixed."""
    problem = replace(problem, update_H=False)
    solver = solver or default_solver(problem.loss)
    return finish(
        problem,
        solver,
        solve_W(problem, H, controls, solver=solver, measured=True),
        pruning=pruning,
    )


def refitted_beside_offsets(problem: Problem, H: Factor, controls: Controls) -> Result:
    """W and the batches' offsets for a fixed H. The offsets tie the rows together."""
    p = replace(problem, update_H=False)
    W = p.ops.xp.zeros((1, p.X.local_rows, H.shape[2]), dtype=H.dtype)
    run = run_from(p, default_solver(p.loss), Pair(W, H), controls)
    return Result(run.result.W, H, run.objectives[-1], run)
