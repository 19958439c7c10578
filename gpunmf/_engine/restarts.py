"""Taking the restarts of an NMF problem through the loop."""

from collections.abc import Sequence
from dataclasses import replace

from gpunmf._engine.linear_algebra import subspace_width
from gpunmf._engine.loop import Controls, Loop, Run, Starts, batch_size
from gpunmf._losses import Loss
from gpunmf.solvers import HALS, MU
from gpunmf.solvers._base import Solver
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair

_FOR_LEAST_SQUARES = HALS()
_FOR_OTHER_LOSSES = MU(extrapolate=True)


def default_solver(loss: Loss) -> Solver:
    """The fastest, which from its own start stops only where the optimality conditions hold."""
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
    """All the restarts in order or, unless `keep_all`, the best alone."""
    X = problem.X
    factor_bytes = (X.local_rows + X.shape[1]) * k * X.dtype.itemsize
    start_bytes = 3 * factor_bytes // k * subspace_width(k) if problem.update_H else 0
    batch = batch_size(problem, solver, factor_bytes, restarts, keep_all, start_bytes)
    problem = replace(problem, last_iteration=controls.max_iter, tol=controls.tol)
    return Loop[Pair](solver, problem, controls, keep_all).run(starts, restarts, batch)


def run_some(
    problem: Problem,
    solver: Solver,
    k: int,
    starts: Starts[Pair],
    chosen: Sequence[int],
    controls: Controls,
) -> list[Run[Pair]]:
    """A run for each of the chosen restarts."""

    def theirs(places: Sequence[int]) -> Pair:
        return starts([chosen[place] for place in places])

    return run_restarts(problem, solver, k, theirs, len(chosen), controls, keep_all=True)


def run_from(problem: Problem, solver: Solver, start: Pair, controls: Controls) -> Run[Pair]:
    (run,) = run_restarts(problem, solver, start.W.shape[2], lambda _: start, 1, controls)
    return run
