"""The minimum-volume penalty's weight, and its starts. Both come from plain fits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpunmf._engine.loop import Controls, Starts
from gpunmf._engine.restarts import run_some
from gpunmf.solvers._base import Solver
from gpunmf.solvers._problems import Problem, Volume
from gpunmf.solvers._state import Pair, joined

OFFSET = 0.1
"""δ, against the squared length of a typical row of X that is scaled to sum to 1."""
LEAST_ERROR = 5e-4
"""Of a rank-one fit's loss: what stands for the loss of a plain fit that is nearly exact."""


def _typical_square(p: Problem) -> float:
    """From XᵀX 1, which changes only in scale when rows are repeated."""
    X = p.X
    ops = p.ops
    ones = ops.asarray(np.full((1, X.shape[1], 1), 1 / X.shape[1] / X.summary.magnitude), X.dtype)
    row = np.abs(X.read(X.transposed_times(X.times(ones))).ravel().astype(float))
    return float(row @ row / row.sum() ** 2) if row.any() else 1 / len(row)


def with_volume(
    p: Problem, solver: Solver, k: int, starts: Starts[Pair], alpha: float, controls: Controls
) -> tuple[Problem, Starts[Pair]]:
    """λ is `alpha` times the first plain fit's squared error, so it has no scale of its own."""
    (first,) = run_some(p, solver, k, starts, [0], controls)
    loss = max(first.objectives[-1], LEAST_ERROR * p.structure, p.noise)

    def fitted(chosen: Sequence[int]) -> Pair:
        runs = [first] if 0 in chosen else []
        if others := [restart for restart in chosen if restart]:
            runs += run_some(p, solver, k, starts, others, controls)
        return joined(p.ops.xp, [run.result for run in runs])

    return replace(p, volume=Volume(alpha * 2 * loss, OFFSET * _typical_square(p))), fitted
