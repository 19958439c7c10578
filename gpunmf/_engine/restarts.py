"""The starts of restarts that the library chooses itself.

Where a few rows or columns are far larger than the rest, random starts fail whatever their scale:
at the first step every component turns to those few. So each start first takes some iterations on
a copy of X in which they are cut down to the median size.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._engine.compressed import compressed_start
from gpunmf._engine.factorization import fastest, run_restarts, solve_W
from gpunmf._engine.loop import Controls, Starts
from gpunmf._engine.starts import joined, nmf_starts
from gpunmf._operands.comm import Comm
from gpunmf._operands.observed import Lines
from gpunmf._operands.residual import Residual
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair

UNEQUAL = 30
"""A line of X this many times the median one calls for the warm-up."""
DENSE_ENOUGH = 0.25
"""In sparser data, such as words or genes, columns are always that unequal, and do no harm."""
WARM_UP = 20
LIFT = 1e-3
"""Of a factor's mean entry: where entries that have sunk to 0 start again."""


def _shrinkage(sizes: HostArray, comm: Comm) -> HostArray:
    """What brings each size down to the median, if any is far above it, and otherwise ones."""
    every = np.concatenate(comm.gather(sizes))
    median = float(np.median(every[every > 0])) if every.max() > 0 else 1.0
    if every.max() <= UNEQUAL * median:
        return np.ones(len(sizes))
    return median / np.maximum(sizes, median)


def _unscaled(p: Problem, factors: Pair, scales: Lines) -> Pair:
    """From the factors of X with its lines scaled."""
    rows, columns = (p.ops.asarray(side[:, None], p.X.dtype) for side in scales)
    return Pair(factors.W / rows, factors.H / columns)


def lifted(p: Problem, factors: Pair, floor: float) -> Pair:
    """A solver that follows may be one that cannot move zeros."""
    return Pair(*(p.ops.combine(F, 1.0, least=floor, fill=floor) for F in (factors.W, factors.H)))


def chosen_starts(
    problem: Problem, k: int, seeds: list[int], default_first: bool = False
) -> Starts[Pair]:
    """Random starts; with `default_first`, the first is the default start."""
    X, ops, init = problem.X, problem.ops, None if default_first else "random"
    rows, columns = _shrinkage(X.line_means.rows, X.comm), np.ones(X.shape[1])
    if X.summary.nonzeros >= DENSE_ENOUGH * X.observed:
        columns = _shrinkage(X.line_means.columns, Comm())
    if not any(X.comm.gather(bool((rows < 1).any() or (columns < 1).any()))):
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
        warmed = joined(ops.xp, [run.result for run in runs])
        return lifted(
            problem, _unscaled(problem, warmed, Lines(rows, columns)), problem.floors.momentum
        )

    return starts


def _beside_known(p: Problem, k: int, init: str | None, seeds: list[int]) -> Starts[Pair]:
    """The known components with their fit to X, and the others drawn from what they leave."""
    assert p.known is not None
    xp, alone = p.ops.xp, Problem(p.X, loss=p.loss)
    fit = solve_W(alone, p.known, Controls(WARM_UP, 0.0), fastest(p.loss)).result
    drawn = nmf_starts(Residual(p.X, fit.W, fit.H), k - p.fixed, init, seeds)
    W = lifted(p, fit, LIFT * math.sqrt(p.X.level / k)).W

    def starts(chosen: Sequence[int]) -> Pair:
        known, free = joined(xp, [Pair(W, fit.H)] * len(chosen)), drawn(chosen)
        return Pair(xp.concat([known.W, free.W], axis=2), xp.concat([known.H, free.H], axis=2))

    return starts


def _guided(p: Problem, k: int, init: str | None, seeds: list[int]) -> Starts[Pair]:
    assert p.guide is not None
    X, scales = p.guide
    known = p.known
    if known is not None:
        known = known * p.ops.asarray(scales.columns[:, None], X.dtype)
    drawn = restart_starts(Problem(X, loss=p.loss, known=known), k, init, seeds)

    def starts(chosen: Sequence[int]) -> Pair:
        found = _unscaled(p, drawn(chosen), scales)
        return replace(found, H=p.holding(found.H))

    return starts


def restart_starts(
    problem: Problem, k: int, init: str | None, seeds: list[int], compress: bool = False
) -> Starts[Pair]:
    """For `n_init`. With no `init`, the first is a single fit's start, and the rest are ours."""
    if problem.guide is not None:
        return _guided(problem, k, init, seeds)
    if problem.known is not None:
        return _beside_known(problem, k, init, seeds)
    usual: Starts[Pair] = (
        (lambda _: compressed_start(problem, k, seeds[0]))
        if compress
        else nmf_starts(problem.X, k, init, seeds)
    )
    if init is not None or len(seeds) == 1:
        return usual
    ours, xp = chosen_starts(problem, k, seeds), problem.ops.xp

    def starts(chosen: Sequence[int]) -> Pair:
        if chosen[0] > 0 or len(chosen) == 1:
            return ours(chosen) if chosen[0] > 0 else usual(chosen)
        return joined(xp, [usual(chosen[:1]), ours(chosen[1:])])

    return starts
