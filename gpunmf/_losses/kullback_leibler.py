"""Σ x log(x / p) − x + p. Only the first term needs P, and only where x is not 0."""

from dataclasses import dataclass

from gpunmf._backends.protocol import Gradient, Guard
from gpunmf._backends.types import Array, Factor, Namespace
from gpunmf._losses.base import Loss, Terms
from gpunmf._operands.base import Resident, Summary


@dataclass(frozen=True)
class KullbackLeibler(Loss):
    degree: float = 1.0

    takes_masks = True

    def terms(self, xp: Namespace, X: Array, P: Array) -> Terms:
        ratio = X / P
        return Terms(ratio, xp.ones_like(P), X * xp.log(xp.where(X > 0, ratio, 1.0)) - X + P)

    def constant(self, summary: Summary) -> float:
        """With weights, the kernel sees v x in place of x, under the logarithm too."""
        return -summary.total - summary.log_weights

    def gradient(
        self, block: Resident, F: Factor, other: Factor, guard: Guard, measure: bool
    ) -> Gradient:
        guard = guard._replace(unreached=guard.unreached + 1)  # which cancels the constant's −x
        numerator, loss = block.ops.kl_product(block.stored, F, other, guard, measure)
        denominator = block.observed_sums(other)
        if measure:
            loss = loss + block.ops.dot(F, denominator)
        return Gradient(numerator, denominator, loss)
