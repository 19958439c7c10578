"""The starts of restarts that the library chooses itself.

Where a few rows or columns are far larger than the rest, random starts fail whatever their scale:
at the first step every component turns to those few. So each start first takes some iterations on
a copy of X in which they are cut down to the median size.
"""

from collections.abc import Sequence

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._engine.factorization import fastest, run_restarts
from gpunmf._engine.loop import Controls, Starts
from gpunmf._engine.starts import nmf_starts, stacked
from gpunmf._operands.ranks import Ranks
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair

UNEQUAL = 30
"""A line of X this many times the median one calls for the warm-up."""
DENSE_ENOUGH = 0.25
"""In sparser data, such as words or genes, columns are always that unequal, and do no harm."""
WARM_UP = 20


def _shrinkage(sizes: HostArray, ranks: Ranks) -> HostArray:
    """What brings each size down to the median, if any is far above it, and otherwise ones."""
    every = np.concatenate(ranks.gather(sizes))
    median = float(np.median(every[every > 0])) if every.any() else 1.0
    if every.max() <= UNEQUAL * median:
        return np.ones(len(sizes))
    return median / np.maximum(sizes, median)


def chosen_starts(
    problem: Problem, k: int, seeds: list[int], default_first: bool = False
) -> Starts[Pair]:
    """Random starts; with `default_first`, the first is the default start."""
    X, ops, init = problem.X, problem.ops, None if default_first else "random"
    rows, columns = _shrinkage(X.line_means.rows, X.ranks), np.ones(X.shape[1])
    if X.summary.nonzeros >= DENSE_ENOUGH * X.observed:
        columns = _shrinkage(X.line_means.columns, Ranks())
    if not any(X.ranks.gather(bool((rows < 1).any() or (columns < 1).any()))):
        return nmf_starts(X, k, init, seeds)

    def starts(chosen: Sequence[int]) -> Pair:
        level = Problem(X.scaled(rows, columns), loss=problem.loss)
        drawn = nmf_starts(level.X, k, init, seeds)
        runs = run_restarts(
            level,
            fastest(level.loss),
            k,
            lambda some: drawn([chosen[i] for i in some]),
            len(chosen),
            Controls(WARM_UP, 0.0),
            keep_all=True,
        )
        W = stacked(ops.xp, [run.result.W for run in runs]) / ops.asarray(rows[:, None], X.dtype)
        H = stacked(ops.xp, [run.result.H for run in runs]) / ops.asarray(columns[:, None], X.dtype)
        # A solver that follows may be one that cannot move zeros.
        floor = problem.floors.momentum
        return Pair(*(ops.combine(F, 1.0, least=floor, fill=floor) for F in (W, H)))

    return starts


def restart_starts(problem: Problem, k: int, init: str | None, seeds: list[int]) -> Starts[Pair]:
    """For `n_init`. With no `init`, the first is a single fit's start, and the rest are ours."""
    usual = nmf_starts(problem.X, k, init, seeds)
    if init is not None or len(seeds) == 1:
        return usual
    ours, xp = chosen_starts(problem, k, seeds), problem.ops.xp

    def starts(chosen: Sequence[int]) -> Pair:
        if chosen[0] > 0 or len(chosen) == 1:
            return ours(chosen) if chosen[0] > 0 else usual(chosen)
        first, rest = usual(chosen[:1]), ours(chosen[1:])
        return Pair(stacked(xp, [first.W, rest.W]), stacked(xp, [first.H, rest.H]))

    return starts
