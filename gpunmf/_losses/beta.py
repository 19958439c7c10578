"""The β-divergence Σ (x^β + (β − 1) p^β − β x p^(β−1)) / (β (β − 1)), for β other than 1 and 2.

Its limit at β = 0 is Itakura-Saito's, Σ x / p − log(x / p) − 1. The exponent is that of Févotte
and Idier (2011).
"""

import math
from dataclasses import dataclass

import numpy as np

from gpunmf._backends.records import Gradient, Guard
from gpunmf._backends.types import Factor
from gpunmf._losses.base import Loss
from gpunmf._operands.base import Operand, Resident

MOST_OCTAVES = 90
"""Of p^(β−1) in float32, which leaves room for the factor that multiplies it."""


@dataclass(frozen=True)
class Beta(Loss):
    """β is the degree."""

    @property
    def exponent(self) -> float:
        beta = self.degree
        return 1 / (2 - beta) if beta < 1 else 1 / (beta - 1) if beta > 2 else 1.0

    def check(self, X: Operand) -> None:
        if self.degree <= 0 and X.summary.nonzeros < X.observed:
            raise ValueError(
                "When beta_loss <= 0 and X contains zeros, the divergence is infinite. "
                "Add a small value to X, or use a positive beta_loss."
            )

    def overflows(self, X: Operand) -> bool:
        if X.dtype != np.float32 or X.mean == 0:
            return False
        quietest = X.summary.least_positive if self.degree <= 0 else X.quietest
        octaves = max(abs(math.log2(quietest)), abs(math.log2(X.summary.most)))
        return abs(self.degree - 1) * octaves > MOST_OCTAVES or quietest < X.quietest

    def rounding_scale(self, X: Operand) -> float:
        """A bound on Σ x^β, and more where the formula divides by little."""
        beta, entries = self.degree, X.summary
        if beta == 0 or X.mean == 0:
            return self.baseline(X)
        if beta > 1:
            powers = entries.total * entries.most ** (beta - 1)
        else:
            powers = X.observed * (X.mean if beta > 0 else entries.least) ** beta
        return powers / min(1.0, 4 * abs(beta * (beta - 1)))

    def gradient(
        self, block: Resident, F: Factor, other: Factor, guard: Guard, measure: bool
    ) -> Gradient:
        """P is needed at the zeros too, so a sparse X is made dense a few rows at a time."""
        ops = block.ops
        parts = [
            ops.beta_products(X, F[:, rows, :], other, self.degree, guard, measure)
            for rows, X in block.dense_blocks()
        ]
        return Gradient.stacked(ops.xp, parts)
