"""The loss of given factors: quickly, or without cancellation near an exact fit."""

import math

import numpy as np

from gpunmf._backends.protocol import Array, Sweeps
from gpunmf._operands.base import Operand, Resident, Scanned
from gpunmf._operands.resident import Dense


def product_floor(X: Operand) -> float:
    """The least value of W H that a divergence may divide by, relative to the data."""
    return float(np.finfo(X.dtype).eps) * (X.mean or 1.0)


def constant_term(X: Operand, beta: float) -> float:
    """The part of the loss that depends on X alone and that the kernels leave out."""
    return X.summary.square / 2 if beta == 2 else -X.summary.total if beta == 1 else 0.0


def _varying_term(block: Resident, W: Array, H: Array, beta: float, floor: float) -> Array:
    ops = block.ops
    if beta != 2:
        return block.beta_terms(W, H, beta, floor)[2]
    if block.mask is not None:
        no_sweep = Sweeps(np.zeros(W.shape[0], np.int64))
        return ops.masked_sweep(W, H, block.times(H), block.mask, 0.0, 0.0, no_sweep).sums[:, 0]
    return ops.dot(ops.gram(W), ops.gram(H)) / 2 - ops.dot(block.times(H), W)


def loss(X: Operand, W: Array, H: Array, beta: float = 2.0) -> Array:
    """The β-divergence over the observed entries; ½‖X − W Hᵀ‖² for β = 2."""
    floor = product_floor(X)
    _, (varying,) = X.scan(lambda block, w: ([], [_varying_term(block, w, H, beta, floor)]), W)
    return varying + constant_term(X, beta)


def is_near_exact(X: Operand, value: float, baseline: float) -> bool:
    """Whether a loss is so small against its baseline that `precise_loss` is needed."""
    return value < 6 * math.sqrt(np.finfo(X.dtype).eps) * baseline


def precise_loss(X: Operand, W: Array, H: Array, beta: float) -> Array:
    """`loss` from the residual itself where X is dense, and otherwise all in float64."""
    ops, xp, floor = X.ops, X.ops.xp, product_floor(X)
    wide_H = xp.astype(H, xp.float64)

    def of_part(part: Resident, w: Array) -> Array:
        if beta == 2 and isinstance(part, Dense):
            residual = w @ H.mT
            residual -= part.array
            return ops.dot(residual, residual) / 2
        wide = part.widened()
        varying = _varying_term(wide, xp.astype(w, xp.float64), wide_H, beta, floor)
        return varying + constant_term(wide, beta)

    def visit(block: Resident, w: Array) -> Scanned:
        if not isinstance(block, Dense):
            return [], [of_part(block, w)]
        parts = (
            of_part(block.row_block(a, b), w[:, a:b, :]) for a, b in ops.row_ranges(*block.shape)
        )
        return [], [sum(parts, xp.zeros(w.shape[0], dtype=xp.float64))]

    return X.scan(visit, W)[1][0]
