"""The minimum-volume penalty's weight, and its starts. Both come from plain fits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpunmf._engine.factorization import run_restarts
from gpunmf._engine.loop import Controls, Run, Starts
from gpunmf._engine.starts import joined
from gpunmf.solvers._base import Solver
from gpunmf.solvers._problems import Problem, Volume
from gpunmf.solvers._state import Pair

OFFSET = 0.1
"""δ, against the squared length of a typical row of X that is scaled to sum to 1."""
LEAST_ERROR = 5e-4
"""Of a rank-one fit's loss: what stands for the loss of a plain fit that is nearly exact."""


def _typical_square(p: Problem) -> float:
    """From XᵀX 1, which changes only in scale when rows are repeated."""
    X, ops = p.X, p.ops
    ones = ops.asarray(np.full((1, X.shape[1], 1), 1 / X.shape[1] / X.summary.magnitude), X.dtype)
    row = np.abs(X.read(X.transposed_times(X.times(ones))).ravel().astype(float))
    return float(row @ row / row.sum() ** 2) if row.any() else 1 / len(row)


def with_volume(
    p: Problem, solver: Solver, k: int, starts: Starts[Pair], alpha: float, controls: Controls
) -> tuple[Problem, Starts[Pair]]:
    """λ is `alpha` times the first plain fit's squared error, so it has no scale of its own."""

    def plain(chosen: Sequence[int]) -> list[Run[Pair]]:
        return run_restarts(
            p,
            solver,
            k,
            lambda some: starts([chosen[i] for i in some]),
            len(chosen),
            controls,
            True,
        )

    (first,) = plain([0])
    loss = max(first.objectives[-1], LEAST_ERROR * p.structure, p.noise)

    def fitted(chosen: Sequence[int]) -> Pair:
        runs = [first] * (0 in chosen)
        runs += plain(others) if (others := [restart for restart in chosen if restart]) else []
        return joined(p.ops.xp, [run.result for run in runs])

    return replace(p, volume=Volume(alpha * 2 * loss, OFFSET * _typical_square(p))), fitted
