"""Backward elimination: each row keeps only the components that its data support.

From its exact fit, a row drops the component that it seems to need least, and is fitted again with
the rest. That is repeated while the deviance, or χ², rises by less than a threshold.
"""

import functools
import sys
from typing import NamedTuple

import numpy as np

from gpunmf._backends.records import Exact
from gpunmf._backends.types import Array, Factor, Namespace
from gpunmf._engine.exact import CountRows, Solve, SquaredRows
from gpunmf._operands.base import ByRow, Resident
from gpunmf.solvers._problems import Problem

LEAST_NOISE = 1e-12
"""Of a row's sum of squares: the variance that stands for the noise of a row that fits exactly."""


class Pruning(NamedTuple):
    """Twice the objective times `unit` is the deviance or χ². With no unit, χ² takes each row's
    noise from its residual."""

    threshold: float
    unit: float | None


def _eliminate(xp: Namespace, solve: Solve, fit: Exact, most_rise: Array | float) -> Exact:
    """A row that has stopped has all its components barred, so that it costs nothing."""
    places = xp.arange(fit.factor.shape[2])
    going = xp.any(fit.factor > 0, axis=2, keepdims=True)
    unsolved = fit.unsolved
    while xp.any(going):
        used = fit.factor > 0
        costs = xp.where(used, xp.minimum(fit.costs, sys.float_info.max), xp.inf)
        weakest = places == xp.argmin(costs, axis=2, keepdims=True)
        trial = solve(xp.where(going & used & ~weakest, fit.factor, -1.0))
        unsolved = unsolved + trial.unsolved
        taken = going & (trial.objective - fit.objective < most_rise)
        fit = Exact(
            xp.where(taken, trial.factor, fit.factor),
            unsolved,
            xp.where(taken, trial.objective, fit.objective),
            xp.where(taken, trial.costs, fit.costs),
        )
        going = taken & xp.any(fit.factor > 0, axis=2, keepdims=True)
    return fit


class _Sizes(NamedTuple):
    square: ByRow
    observed: ByRow


def _sizes(block: Resident) -> _Sizes:
    ops = block.ops
    n, m = block.shape
    squares = ops.xp.concat([wide.row_squares() for _, wide in block.wide_blocks()])
    counts = block.observed_sums(ops.asarray(np.ones((1, m, 1)), block.dtype))
    counts = ops.xp.broadcast_to(ops.asarray(counts, float), (1, n, 1))
    return _Sizes(ops.xp.reshape(squares, (1, n, 1)), counts)


def _variances(p: Problem, fit: Exact) -> Array:
    """Each row's squared residual, over its degrees of freedom."""
    xp = p.ops.xp
    square, observed = p.X.scan(_sizes)
    W = p.ops.asarray(fit.factor, float)
    penalty = xp.sum(W * (p.penalty_W.l1 + p.penalty_W.l2 / 2 * W), axis=2, keepdims=True)
    residual = square + 2 * (fit.objective - penalty)
    free = xp.sum(xp.astype(W > 0, xp.float64), axis=2, keepdims=True) - float(p.total > 0)
    return xp.maximum(residual / xp.maximum(observed - free, 1.0), LEAST_NOISE * square)


def pruned(p: Problem, W: Factor, H: Factor, how: Pruning) -> Factor:
    xp = p.ops.xp
    most_rise = how.threshold / 2 / (1.0 if how.unit is None else how.unit or sys.float_info.min)

    def by_counts(solve: Solve, start: Factor) -> Exact:
        return _eliminate(xp, solve, solve(start), most_rise)

    if not p.loss.is_least_squares:
        return CountRows(p, H, tol=0.0).solve(W, by_counts).W
    rows = SquaredRows(p, H, tol=0.0)
    rule = rows.rule._replace(appraises=True)
    solve = functools.partial(p.ops.exact_rows, system=rows.system, rule=rule)
    fit = solve(W)
    noise = _variances(p, fit) if how.unit is None else 1.0
    return _eliminate(xp, solve, fit, most_rise * noise).factor
