"""Σ x log(x / p) − x + p. Only the first term needs P, and only where x is not 0."""

from dataclasses import dataclass

from gpunmf._backends.protocol import Gradient, Guard
from gpunmf._backends.types import Factor
from gpunmf._losses.base import Loss
from gpunmf._operands.base import Resident, Summary


@dataclass(frozen=True)
class KullbackLeibler(Loss):
    degree: float = 1.0

    takes_masks = True

    def constant(self, summary: Summary) -> float:
        return -summary.total

    def gradient(
        self, block: Resident, F: Factor, other: Factor, guard: Guard, measure: bool
    ) -> Gradient:
        guard = guard._replace(unreached=guard.unreached + 1)  # which cancels the constant's −x
        numerator, loss = block.ops.kl_product(block.stored, F, other, guard, measure)
        denominator = block.observed_sums(other)
        if measure:
            loss = loss + block.ops.dot(F, denominator)
        return Gradient(numerator, denominator, loss)
