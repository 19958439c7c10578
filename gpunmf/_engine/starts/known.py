"""Starts beside known components: those with their fit to X, and the rest from what they leave."""

import math
from collections.abc import Sequence

from gpunmf._engine.fixed_H import solve_W
from gpunmf._engine.loop import Controls, Starts
from gpunmf._engine.starts.adjusting import LIFT, lifted
from gpunmf._engine.starts.named import named_starts
from gpunmf._operands.residual import Residual
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair, joined

ROUGH_FIT = Controls(max_iter=20, tol=0.0, takes_last=True)
"""Late objectives differ only by rounding, which must not choose the start."""


def beside_known(p: Problem, k: int, init: str | None, seeds: list[int]) -> Starts[Pair]:
    assert p.known is not None
    xp = p.ops.xp
    fit = solve_W(Problem(p.X, loss=p.loss), p.known, ROUGH_FIT).result
    drawn = named_starts(Residual(p.X, fit.W, fit.H), k - p.fixed, init, seeds)
    W = lifted(p, fit, LIFT * math.sqrt(p.X.level / k)).W

    def starts(chosen: Sequence[int]) -> Pair:
        known = joined(xp, [Pair(W, fit.H)] * len(chosen))
        free = drawn(chosen)
        return Pair(xp.concat([known.W, free.W], axis=2), xp.concat([known.H, free.H], axis=2))

    return starts
