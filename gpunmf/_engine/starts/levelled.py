"""Starts for data in which a few rows or columns are far larger than the rest.

There random starts fail whatever their scale: at the first step every component turns to those
few. So each start first takes some iterations on a copy of X in which they are cut down to the
median size.
"""

from collections.abc import Sequence

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._engine.loop import Controls, Starts
from gpunmf._engine.restarts import default_solver, run_some
from gpunmf._engine.starts.adjusting import lifted, unscaled
from gpunmf._engine.starts.named import named_starts
from gpunmf._operands.base import Operand
from gpunmf._operands.comm import Comm
from gpunmf._operands.observed import Lines
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair, joined

UNEQUAL = 30
"""A line of X this many times the median one calls for the warm-up."""
DENSE_ENOUGH = 0.25
"""In sparser data, such as words or genes, columns are always that unequal, and do no harm."""
WARM_UP = Controls(max_iter=20, tol=0.0)


def _shrinkage(sizes: HostArray, comm: Comm) -> HostArray:
    """What brings each size down to the median, if any is far above it, and otherwise ones."""
    every = np.concatenate(comm.gather(sizes))
    median = float(np.median(every[every > 0])) if every.max() > 0 else 1.0
    if every.max() <= UNEQUAL * median:
        return np.ones(len(sizes))
    return median / np.maximum(sizes, median)


def levelling(X: Operand) -> Lines | None:
    """The scales that cut X's large lines down, if it has any."""
    rows = _shrinkage(X.line_means.rows, X.comm)
    columns = np.ones(X.shape[1])
    if X.summary.nonzeros >= DENSE_ENOUGH * X.observed:
        columns = _shrinkage(X.line_means.columns, Comm())
    unequal = bool((rows < 1).any() or (columns < 1).any())
    return Lines(rows, columns) if any(X.comm.gather(unequal)) else None


def levelled_starts(p: Problem, k: int, init: str | None, seeds: list[int]) -> Starts[Pair]:
    """`named_starts`, after the warm-up if X needs it."""
    if (scales := levelling(p.X)) is None:
        return named_starts(p.X, k, init, seeds)

    def starts(chosen: Sequence[int]) -> Pair:
        level = Problem(p.X.scaled(*scales), loss=p.loss)
        drawn = named_starts(level.X, k, init, seeds)
        runs = run_some(level, default_solver(p.loss), k, drawn, chosen, WARM_UP)
        warmed = joined(p.ops.xp, [run.result for run in runs])
        return lifted(p, unscaled(p, warmed, scales), p.floors.momentum)

    return starts
