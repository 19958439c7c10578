"""A low-rank stand-in for X, whose products cost a fraction of X's."""

from gpunmf._backends.fused import HalsBatch, HalsIterates, HalsRule
from gpunmf._backends.protocol import Backend
from gpunmf._backends.records import LowRank
from gpunmf._backends.types import Factor, HostArray
from gpunmf._operands.base import Operand, Resident, Summary, float_type_of
from gpunmf._operands.sharded import RowSharded


class Factored(Resident):
    """left rightᵀ, never formed."""

    def __init__(self, ops: Backend, left: Factor, right: Factor, summary: Summary) -> None:
        self.ops = ops
        self.dtype = float_type_of(ops, left)
        self.shape = left.shape[1], right.shape[1]
        self.left = left
        self.right = right
        self.summary = summary
        self._low_rank = LowRank(left[0, ...], right[0, ...])

    def _transpose(self) -> "Factored":
        return Factored(self.ops, self.right, self.left, self.summary)

    def fused_hals(self, start: HalsIterates, rule: HalsRule) -> HalsBatch | None:
        return self.ops.fused_hals(self._low_rank, lambda: None, start, rule)

    def scaled(self, rows: HostArray, columns: HostArray) -> "Factored":
        """It keeps the summary, so that a fit to it is only good for a start."""
        left = self.left * self.ops.asarray(rows[:, None], self.dtype)
        right = self.right * self.ops.asarray(columns[:, None], self.dtype)
        return Factored(self.ops, left, right, self.summary)

    def times(self, H: Factor) -> Factor:
        inner = self.ops.dense_product(self.right[0, ...].T, H)
        return self.ops.dense_product(self.left[0, ...], inner)


def standing_for(
    X: Operand, left: Factor, right: Factor, summary: Summary | None = None
) -> Operand:
    """By default with X's summary, so that its objective includes what the stand-in leaves out."""
    summary = summary or X.summary
    found: Operand = Factored(X.ops, left, right, summary)
    if X.comm.size > 1:
        found = RowSharded(found, X.comm)
        found.summary = summary
    found.product_cost = sum(found.shape) * right.shape[2]
    return found
