"""An offset for each batch of rows: ½‖X − W Hᵀ − D Vᵀ‖² over V ≥ 0 too.

D has a column of unit length for each batch, and no two share a row. With M = XᵀD, the best V is

    V = M − F,    F = min(M, H WᵀD),

which needs no pass over X. What is left for W and H is X − D Vᵀ, whose squares sum to
‖X‖² − ‖M‖² + ‖F‖².
"""

from dataclasses import dataclass
from typing import NamedTuple

from gpunmf._backends.types import Factor, Sums
from gpunmf._operands.base import Resident


class Shift(NamedTuple):
    """For each restart: X + D byᵀ is to be fitted, and its baseline is X's plus `objective`."""

    D: Resident
    by: Factor
    objective: Sums

    def times(self, H: Factor) -> Factor:
        return self.D.times(self.by.mT @ H)

    def transposed_times(self, W: Factor) -> Factor:
        return self.by @ self.D.T.times(W)


@dataclass(frozen=True)
class Offsets:
    D: Resident
    means: Factor
    """M, as columns by batches."""
    square: float
    """‖M‖²."""
    centred: bool = False
    """Whether the problem's matrix stands for X − D Mᵀ."""
    warm: bool = False
    """Whether the starts were made beside offsets. If not, V starts at 0."""

    def best(self, W: Factor, H: Factor, iteration: int) -> Shift:
        ops = self.D.ops
        xp = ops.xp
        if iteration == 1 and not self.warm:
            fitted = self.means * xp.ones_like(H[:, :1, :1])
        else:
            fitted = xp.minimum(H @ self.D.T.times(W).mT, self.means)
        objective = (ops.dot(fitted, fitted) - self.square) / 2
        return Shift(self.D, fitted if self.centred else fitted - self.means, objective)
