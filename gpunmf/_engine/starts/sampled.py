"""Random restarts on very many rows: most of each fit, done on a sample of them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._engine.fixed_H import solve_W
from gpunmf._engine.loop import Controls, Starts
from gpunmf._engine.restarts import default_solver, run_some
from gpunmf._engine.starts.adjusting import lifted
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair, joined

LEAST_SAVING = 4
MOST_SAVING = 16
LEAST_ROWS = 25_000
"""The sample has at least so many rows, so that a rare component still has some."""
FITTING_W = Controls(max_iter=3, tol=0.0)


def sampled_rows(n: int, least_saving: int = LEAST_SAVING) -> HostArray | None:
    """In order; None if there are too few to sample.

    They are the same for all seeds, so that a restart does not depend on those that run with it.
    """
    if n < least_saving * LEAST_ROWS:
        return None
    rng = np.random.default_rng(0)
    return np.sort(rng.choice(n, max(LEAST_ROWS, n // MOST_SAVING), replace=False))


def row_sample(p: Problem) -> Problem | None:
    """Of an unpenalised problem that one process holds."""
    rows = sampled_rows(p.X.shape[0])
    return None if rows is None else Problem(p.X.take_rows(rows), loss=p.loss)


def sampled_starts(
    p: Problem, sample: Problem, k: int, drawn: Starts[Pair], controls: Controls
) -> Starts[Pair]:
    """`drawn` are the sample's own."""
    quietly = Controls(controls.max_iter, controls.tol)

    def extended(found: Pair) -> Pair:
        H = lifted(p, found, p.floors.momentum).H
        return replace(solve_W(p, H, FITTING_W).result, H=H)

    def starts(chosen: Sequence[int]) -> Pair:
        runs = run_some(sample, default_solver(p.loss), k, drawn, chosen, quietly)
        return joined(p.ops.xp, [extended(run.result) for run in runs])

    return starts
