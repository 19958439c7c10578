"""Random restarts on very many rows: most of each fit, done on a sample of them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpunmf._engine.factorization import fastest, run_restarts, solve_W
from gpunmf._engine.loop import Controls, Starts
from gpunmf._engine.restarts import chosen_starts, lifted
from gpunmf._engine.starts import joined
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair

LEAST_ROWS, LEAST_SAVING, MOST_SAVING = 25_000, 4, 16
"""The sample has at least so many rows, so that a rare component still has some."""
FITTING_W = Controls(max_iter=3, tol=0.0)


def row_sample(p: Problem) -> Problem | None:
    """Of an unpenalised problem that one process holds; None if it has too few rows.

    It is the same for all seeds, so that a restart does not depend on those that run with it.
    """
    n = p.X.shape[0]
    if n < LEAST_SAVING * LEAST_ROWS:
        return None
    rows = np.random.default_rng(0).choice(n, max(LEAST_ROWS, n // MOST_SAVING), replace=False)
    return Problem(p.X.take_rows(np.sort(rows)), loss=p.loss)


def sampled_starts(
    p: Problem, sample: Problem, k: int, seeds: list[int], controls: Controls
) -> Starts[Pair]:
    solver, quietly = fastest(p.loss), Controls(controls.max_iter, controls.tol)

    def extended(found: Pair) -> Pair:
        H = lifted(p, found, p.floors.momentum).H
        return replace(solve_W(p, H, FITTING_W, solver).result, H=H)

    def starts(chosen: Sequence[int]) -> Pair:
        drawn = chosen_starts(sample, k, [seeds[restart] for restart in chosen])
        runs = run_restarts(sample, solver, k, drawn, len(chosen), quietly, keep_all=True)
        return joined(p.ops.xp, [extended(run.result) for run in runs])

    return starts
