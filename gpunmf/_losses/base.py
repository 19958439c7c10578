"""What solvers and estimators may ask of a loss."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from gpunmf._backends.fused import MuRule, MuStep
from gpunmf._backends.records import Gradient, Guard, Stepped, StepRule
from gpunmf._backends.types import Array, Factor, HostArray, Namespace, Sums
from gpunmf._operands.base import Operand, Resident, Summary

SMALL_QUANTILE = 0.05
"""Of the positive entries: what stands for one count, whatever the data's unit."""


class Terms(NamedTuple):
    """Entry by entry: the loss's derivative in P is `denominator` − `numerator`."""

    numerator: Array
    denominator: Array
    loss: Array


class Floors(NamedTuple):
    """The least values in a multiplicative fit. All lie far below the quietest entry's needs.

    The loop divides by no less than `product`. Momentum leaves a factor's entries at `momentum`
    or above, from where they can recover. Plain steps stop at `negligible`, because products of
    smaller entries turn subnormal and 0 is for ever.
    """

    product: float
    momentum: float
    negligible: float


@dataclass(frozen=True)
class Loss:
    """A sum over the entries of X and P = W Hᵀ. A new one needs only `degree` and `terms`."""

    degree: float
    """Multiplying X and P by c multiplies the loss by c to this power."""

    is_least_squares: ClassVar[bool] = False
    """Whether a Gram matrix and a cross product are all that a half-step needs."""
    takes_masks: ClassVar[bool] = False
    has_exact_rows: ClassVar[bool] = False
    """Whether the backends can solve for a row of W exactly."""

    def terms(self, xp: Namespace, X: Array, P: Array) -> Terms:
        raise NotImplementedError

    @property
    def exponent(self) -> float:
        """The power of the multiplicative step that makes it a descent."""
        return 1.0

    @property
    def infinite_at_zero(self) -> bool:
        """Whether P = 0 at a positive entry costs without bound."""
        return self.degree <= 1

    @property
    def highest_power(self) -> float:
        """A bound on the power of the data that the arithmetic reaches."""
        return abs(self.degree) + 2

    def check(self, X: Operand) -> None:
        """Raise ValueError if the loss is undefined on X."""

    def overflows(self, X: Operand) -> bool:
        """Whether float32 is too narrow for the gradient on X."""
        return False

    def floors(self, X: Operand) -> Floors:
        limits = np.finfo(X.dtype)
        tiny, product = float(limits.smallest_normal), float(limits.eps) * X.quietest
        momentum = max(product / math.sqrt(X.summary.magnitude or 1.0), 1e3 * tiny)
        negligible = min(tiny ** (1 / 3) * math.sqrt(min(1.0, X.mean)), momentum / 4)
        return Floors(max(product, tiny), momentum, negligible)

    def constant(self, summary: Summary) -> float:
        """The term that depends on X alone, and that `gradient` and `value` leave out."""
        return 0.0

    def baseline(self, X: Operand) -> float:
        """The loss's natural size on X."""
        return X.observed * X.mean**self.degree

    def rounding_scale(self, X: Operand) -> float:
        """The size of the terms that cancel in `value`."""
        return self.baseline(X)

    def progress_scale(self, objective: float, baseline: float) -> float:
        """What `tol` is a fraction of."""
        return objective

    def gradient(
        self, block: Resident, F: Factor, other: Factor, guard: Guard, measure: bool
    ) -> Gradient:
        """In F, for P = F otherᵀ. The loss itself may be skipped unless it is to `measure`."""
        xp, parts = block.ops.xp, []
        for rows, X in block.dense_blocks(F.shape[0]):
            terms = self.terms(xp, X, xp.maximum(F[:, rows, :] @ other.mT, guard.floor))
            loss = xp.sum(terms.loss, axis=(1, 2), dtype=xp.float64)
            parts.append(Gradient(terms.numerator @ other, terms.denominator @ other, loss))
        return Gradient.stacked(xp, parts)

    def step_through(
        self, block: Resident, W: Factor, H: Factor, guard: Guard, rule: StepRule
    ) -> Stepped:
        """W's multiplicative step, and then H's gradient."""
        in_W = self.gradient(block, W, H, guard, measure=True)
        W = block.ops.multiplicative(W, in_W.numerator, in_W.denominator, rule)
        in_H = self.gradient(block.T, H, W, guard, measure=False)
        return Stepped(W, in_H._replace(loss=in_W.loss))

    def fused_step(self, X: Operand, W: Factor, H: Factor, rule: MuRule) -> MuStep | None:
        """Whole multiplicative iterations, where X's backend has them for this loss."""
        return None

    def value(self, block: Resident, W: Factor, H: Factor, guard: Guard) -> Sums:
        return self.gradient(block, W, H, guard, measure=True).loss

    def precise_value(self, block: Resident, W: Factor, H: Factor, guard: Guard) -> Sums:
        """In float64, and with the constant term."""
        xp = block.ops.xp
        H, total = xp.astype(H, xp.float64), xp.zeros(W.shape[0], dtype=xp.float64)
        for rows, wide in block.wide_blocks():
            w = xp.astype(W[:, rows, :], xp.float64)
            total += self.value(wide, w, H, guard) + self.constant(wide.summary)
        return total

    def held_out(self, values: HostArray, predicted: HostArray) -> HostArray:
        """The loss of each entry that the fit did not see.

        Both sides get a pseudo-count, or a count predicted near 0 would swamp the rest.
        """
        positive = values[values > 0]
        pseudo_count = np.quantile(positive, SMALL_QUANTILE) / 2 if len(positive) else 1.0
        return self.terms(np, values + pseudo_count, predicted + pseudo_count).loss
