"""The minimum-volume penalty's weight, and its starts. Both come from plain fits."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpunmf._engine.loop import Controls, Run, Starts
from gpunmf._engine.restarts import run_from, run_some
from gpunmf._losses.reporting import reported_loss
from gpunmf.solvers._base import Solver
from gpunmf.solvers._problems import Problem, Volume
from gpunmf.solvers._state import Pair, joined

OFFSET = 0.1
"""δ, against the squared length of a typical row of X that is scaled to sum to 1."""
LEAST_ERROR = 5e-4
"""Of a rank-one fit's loss: what stands for the loss of a plain fit that is nearly exact."""
WANTED_RISE = 0.003
"""Of the squared error. The best weight varies a hundredfold with the noise, but not this."""
GROWTH = 1.5
"""The rise goes as about this power of the weight."""
FIRST_TRY = 1.0
"""High, because a weak penalty takes long to move the components of clean data."""
MOST_TRIES = 5
NEAR_ENOUGH = 1.3
LONGEST_STEP = 30.0
"""Factors on the weight: one that is not worth another try, and the most that one try can show."""
MOST_RISE = 0.25


class Strength(NamedTuple):
    """λ is `alpha` times twice `scale`, which is the first plain fit's loss or else a floor."""

    alpha: float
    scale: float
    plain_loss: float

    def rise(self, loss: float) -> float:
        return (loss - self.plain_loss) / self.scale

    def excess(self, loss: float) -> str | None:
        if not self.alpha or self.rise(loss) <= MOST_RISE:
            return None
        return (
            f"alpha_volume={self.alpha:.3g} raises the squared error by {self.rise(loss):.0%}, so "
            "it may have merged components. Use alpha_volume='auto', or a smaller number."
        )


NO_STRENGTH = Strength(0.0, 0.0, 0.0)


def _typical_square(p: Problem) -> float:
    """From XᵀX 1, which changes only in scale when rows are repeated."""
    X = p.X
    ops = p.ops
    ones = ops.asarray(np.full((1, X.shape[1], 1), 1 / X.shape[1] / X.summary.magnitude), X.dtype)
    row = np.abs(X.read(X.transposed_times(X.times(ones))).ravel().astype(float))
    return float(row @ row / row.sum() ** 2) if row.any() else 1 / len(row)


def _penalised(p: Problem, strength: Strength, offset: float) -> Problem:
    return replace(p, volume=Volume(strength.alpha * 2 * strength.scale, offset))


def _searched(
    p: Problem, solver: Solver, start: Pair, first: Strength, offset: float, limits: Controls
) -> tuple[Strength, Pair]:
    """The strength that costs `WANTED_RISE`, and a fit near it.

    Each try starts from the last, unless that may have merged components.
    """
    strength = first
    for attempt in range(MOST_TRIES):
        stage = limits.of_stage(f"strength {attempt}")
        fit = run_from(_penalised(p, strength, offset), solver, start, stage).result
        rise = strength.rise(reported_loss(p.loss, p.X, fit.W, fit.H))
        start = fit if rise <= MOST_RISE else start
        step = (WANTED_RISE / rise) ** (1 / GROWTH) if rise > 0 else LONGEST_STEP
        step = min(max(step, 1 / LONGEST_STEP), LONGEST_STEP)
        strength = strength._replace(alpha=strength.alpha * step)
        if 1 / NEAR_ENOUGH < step < NEAR_ENOUGH:
            break
    return strength, start


def with_volume(
    p: Problem, solver: Solver, k: int, starts: Starts[Pair], alpha: float | str, limits: Controls
) -> tuple[Problem, Starts[Pair], Strength]:
    """`alpha` may be "auto". A fit that resumes has its strength, and may need no start."""
    offset = OFFSET * _typical_square(p)

    def plain_fits(chosen: list[int]) -> list[Run[Pair]]:
        return run_some(p, solver, k, starts, chosen, limits.of_stage(f"plain {chosen}"))

    @functools.cache
    def first() -> tuple[Strength, Pair]:
        (run,) = plain_fits([0])
        loss = run.objectives[-1]
        scale = max(loss, LEAST_ERROR * p.structure, p.noise)
        if isinstance(alpha, str):
            loss = reported_loss(p.loss, p.X, run.result.W, run.result.H)
            return _searched(
                p, solver, run.result, Strength(FIRST_TRY, scale, loss), offset, limits
            )
        return Strength(float(alpha), scale, loss), run.result

    def fitted(chosen: Sequence[int]) -> Pair:
        found = [first()[1]] if 0 in chosen else []
        if others := [restart for restart in chosen if restart]:
            found += [run.result for run in plain_fits(others)]
        return joined(p.ops.xp, found)

    notes = limits.checkpoint.notes if limits.checkpoint else {}
    if "volume" not in notes:
        notes["volume"] = first()[0]._asdict()
    strength = Strength(**notes["volume"])
    return _penalised(p, strength, offset), fitted, strength
