"""From the factors of one fit to the start of another."""

import math

from gpunmf._operands.observed import Lines
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair

LIFT = 1e-3
"""Of a factor's mean entry: where entries that have sunk to 0 start again."""


def unscaled(p: Problem, factors: Pair, scales: Lines) -> Pair:
    """From the factors of X with its lines scaled."""
    rows, columns = (p.ops.asarray(side[:, None], p.X.dtype) for side in scales)
    return Pair(factors.W / rows, factors.H / columns)


def lifted(p: Problem, factors: Pair, floor: float | None = None) -> Pair:
    """A solver that follows may be one that cannot move zeros."""
    if floor is None:
        floor = LIFT * math.sqrt(p.X.level / factors.W.shape[2])
    return Pair(*(p.ops.combine(F, 1.0, least=floor, fill=floor) for F in (factors.W, factors.H)))
