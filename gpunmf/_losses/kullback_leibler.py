"""Σ x log(x / p) − x + p. Only the first term needs P, and only where x is not 0."""

from dataclasses import dataclass

from gpunmf._backends.fused import MuRule, MuStep
from gpunmf._backends.records import Gradient, Guard, Stepped, StepRule
from gpunmf._backends.types import Array, Factor, Namespace
from gpunmf._losses.base import Loss, Terms
from gpunmf._operands.base import Operand, Resident, Summary
from gpunmf._operands.resident import Dense


def _without_x(guard: Guard) -> Guard:
    """An unreached entry's loss must cancel the constant's −x."""
    return Guard(guard.floor, guard.unreached + 1)


@dataclass(frozen=True)
class KullbackLeibler(Loss):
    degree: float = 1.0

    takes_masks = True
    has_exact_rows = True

    def terms(self, xp: Namespace, X: Array, P: Array) -> Terms:
        ratio = X / P
        return Terms(ratio, xp.ones_like(P), X * xp.log(xp.where(X > 0, ratio, 1.0)) - X + P)

    def constant(self, summary: Summary) -> float:
        """With weights, the kernel sees v x in place of x, under the logarithm too."""
        return -summary.total - summary.log_weights

    def gradient(
        self, block: Resident, F: Factor, other: Factor, guard: Guard, measure: bool
    ) -> Gradient:
        numerator, loss = block.ops.kl_product(block.stored, F, other, _without_x(guard), measure)
        denominator = block.observed_sums(other)
        if measure:
            loss = loss + block.ops.dot(F, denominator)
        return Gradient(numerator, denominator, loss)

    def step_through(
        self, block: Resident, W: Factor, H: Factor, guard: Guard, rule: StepRule
    ) -> Stepped:
        if not isinstance(block, Dense):
            return super().step_through(block, W, H, guard, rule)
        return block.ops.kl_through(block.array, W, H, _without_x(guard), rule)

    def fused_step(self, X: Operand, W: Factor, H: Factor, rule: MuRule) -> MuStep | None:
        if not isinstance(X, Dense):
            return None
        return X.ops.fused_kl(X.array, W, H, rule._replace(guard=_without_x(rule.guard)))
