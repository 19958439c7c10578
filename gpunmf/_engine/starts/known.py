"""Starts beside known components: those with their fit to X, and the rest from what they leave."""

import math
from collections.abc import Sequence

from gpunmf._engine.fixed_H import solve_W
from gpunmf._engine.loop import Controls, Starts
from gpunmf._engine.restarts import default_solver, run_from
from gpunmf._engine.starts.adjusting import LIFT, lifted
from gpunmf._engine.starts.named import named_starts
from gpunmf._operands.residual import Residual
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair, joined

ROUGH_FIT = Controls(max_iter=20, tol=0.0, takes_last=True)
"""Late objectives differ only by rounding, which must not choose the start."""
TRIAL = Controls(max_iter=15, tol=0.0)
CLEARLY_BETTER = 0.9


def _beside(p: Problem, fit: Pair, drawn: Starts[Pair]) -> Starts[Pair]:
    xp = p.ops.xp

    def starts(chosen: Sequence[int]) -> Pair:
        known = joined(xp, [fit] * len(chosen))
        free = drawn(chosen)
        return Pair(xp.concat([known.W, free.W], axis=2), xp.concat([known.H, free.H], axis=2))

    return starts


def beside_known(p: Problem, k: int, init: str | None, seeds: list[int]) -> Starts[Pair]:
    """A known component that is itself a mixture takes up too much, and leaves the others in a
    poor minimum. So the default start is the better of that and one that gives it nothing."""
    assert p.known is not None
    fit = solve_W(Problem(p.X, loss=p.loss), p.known, ROUGH_FIT).result
    floor = LIFT * math.sqrt(p.X.level / k)
    drawn = named_starts(Residual(p.X, fit.W, fit.H), k - p.fixed, init, seeds)
    usual = _beside(p, Pair(lifted(p, fit, floor).W, fit.H), drawn)

    def better() -> Pair:
        idle = Pair(p.ops.xp.full_like(fit.W, floor), fit.H)
        other = _beside(p, idle, named_starts(p.X, k - p.fixed, None, seeds))
        starts = [usual([0]), other([0])]
        first, second = (run_from(p, default_solver(p.loss), start, TRIAL) for start in starts)
        return starts[second.objectives[-1] < CLEARLY_BETTER * first.objectives[-1] - p.noise]

    def starts(chosen: Sequence[int]) -> Pair:
        if init is not None or chosen[0] > 0:
            return usual(chosen)
        return joined(p.ops.xp, [better(), *([usual(chosen[1:])] if chosen[1:] else [])])

    return starts
