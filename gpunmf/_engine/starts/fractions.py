"""Starts for a fit whose rows of W sum to one: plain fits, with their components rescaled."""

from collections.abc import Sequence

import numpy as np

from gpunmf._engine.loop import Controls, Starts
from gpunmf._engine.restarts import default_solver, run_some
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair, joined

LEAST_SCALE = 0.05
"""Of the scale at which a component alone would come nearest to the total."""


def _rescaled(plain: Problem, fit: Pair, total: float) -> Pair:
    """So that the rows come nearest to the total. Known components keep their scale."""
    ops = plain.ops
    X = plain.X
    (gram,), ((sums,),) = X.read_all(X.reduce(ops.gram(fit.W)), X.reduce(ops.column_sums(fit.W)))
    free = (np.arange(len(gram)) >= plain.fixed) & (gram.diagonal() > 0)
    lengths = np.sqrt(gram.diagonal()[free])
    wanted = (total * sums[free] - gram[free, : plain.fixed].sum(axis=1)) / lengths
    best = np.linalg.lstsq(gram[np.ix_(free, free)] / lengths / lengths[:, None], wanted)[0]
    scales = np.ones(len(gram))
    scales[free] = np.maximum(best, LEAST_SCALE * total * sums[free] / lengths) / lengths
    return Pair(ops.combine(fit.W, scales), ops.combine(fit.H, 1 / scales))


def fraction_starts(
    plain: Problem, k: int, starts: Starts[Pair], total: float, limits: Controls
) -> Starts[Pair]:
    def fitted(chosen: Sequence[int]) -> Pair:
        stage = limits.of_stage(f"plain {list(chosen)}")
        runs = run_some(plain, default_solver(plain.loss), k, starts, chosen, stage)
        return joined(plain.ops.xp, [_rescaled(plain, run.result, total) for run in runs])

    return fitted
