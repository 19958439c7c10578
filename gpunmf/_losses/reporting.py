"""The loss that users are told: that of the returned factors, with no floor and no cancellation."""

import math

import numpy as np

from gpunmf._backends.records import Guard
from gpunmf._backends.types import Factor, FloatType
from gpunmf._losses.base import Loss
from gpunmf._operands.base import Operand


def _no_floor(dtype: FloatType) -> Guard:
    return Guard(float(np.finfo(dtype).smallest_normal), math.inf)


def is_near_exact(X: Operand, value: float, scale: float) -> bool:
    """Whether a loss is so small against the terms that cancel in it that rounding shows."""
    return value < 6 * math.sqrt(np.finfo(X.dtype).eps) * scale


def precise_loss(loss: Loss, X: Operand, W: Factor, H: Factor) -> float:
    guard = _no_floor(np.dtype(np.float64))
    total = X.sum_over_blocks(lambda block, w: loss.precise_value(block, w, H, guard), W)
    return max(X.read(total).item(), 0.0)


def reported_loss(
    loss: Loss, X: Operand, W: Factor, H: Factor, measured: float | None = None
) -> float:
    """For one restart. `measured` is a value that a solver has already found with no floor."""
    if measured is None:
        guard = _no_floor(X.dtype)
        varying = X.sum_over_blocks(lambda block, w: loss.value(block, w, H, guard), W)
        measured = X.read(varying).item() + loss.constant(X.summary)
    if math.isfinite(measured) and not is_near_exact(X, measured, loss.rounding_scale(X)):
        return measured
    return precise_loss(loss, X, W, H)
