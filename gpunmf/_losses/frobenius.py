"""½‖X − P‖², which is ½‖X‖² − ⟨X H, W⟩ + ½⟨WᵀW, HᵀH⟩."""

from dataclasses import dataclass

import numpy as np

from gpunmf._backends.records import Gradient, Guard, Sweeps
from gpunmf._backends.types import Factor, HostArray, Sums
from gpunmf._losses.base import Loss
from gpunmf._operands.base import Operand, Resident, Summary
from gpunmf._operands.resident import Dense


@dataclass(frozen=True)
class Frobenius(Loss):
    degree: float = 2.0

    is_least_squares = True
    takes_masks = True
    has_exact_rows = True

    @property
    def highest_power(self) -> float:
        return 2.0

    def constant(self, summary: Summary) -> float:
        return summary.square / 2

    def baseline(self, X: Operand) -> float:
        """The loss of zero factors."""
        return self.constant(X.summary)

    def progress_scale(self, objective: float, baseline: float) -> float:
        """The smaller of what is left and what is explained."""
        return min(objective, abs(baseline - objective))

    def gradient(
        self, block: Resident, F: Factor, other: Factor, guard: Guard, measure: bool
    ) -> Gradient:
        ops = block.ops
        cross, pull = block.times(other), F @ ops.xp.astype(ops.gram(other), F.dtype)
        return Gradient(cross, pull, ops.dot(pull, F) / 2 - ops.dot(cross, F))

    def value(self, block: Resident, W: Factor, H: Factor, guard: Guard) -> Sums:
        ops, cross = block.ops, block.times(H)
        if block.weighting is None:
            return ops.dot(ops.gram(W), ops.gram(H)) / 2 - ops.dot(cross, W)
        no_sweep = Sweeps(np.zeros(W.shape[0], np.int64))
        return block.weighting.sweep(ops, W, H, cross, 0.0, 0.0, no_sweep).objective

    def precise_value(self, block: Resident, W: Factor, H: Factor, guard: Guard) -> Sums:
        """From the residual itself where X is dense, in float64 if that is near rounding too."""
        if not isinstance(block, Dense):
            return super().precise_value(block, W, H, guard)
        ops = block.ops
        found = ops.squared_residual(block.array, W, H) / 2
        if ops.to_host(found).min() >= np.finfo(np.float32).eps * self.baseline(block):
            return found
        W, H = (ops.xp.astype(F, ops.xp.float64) for F in (W, H))
        return ops.squared_residual(block.array, W, H) / 2

    def held_out(self, values: HostArray, predicted: HostArray) -> HostArray:
        return (values - predicted) ** 2 / 2
