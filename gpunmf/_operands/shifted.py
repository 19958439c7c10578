"""X + D Aᵀ for a sparse D, never formed, for a compression, which needs only its products."""

from gpunmf._backends.types import Factor
from gpunmf._operands.base import Operand, Resident, Summary


class Shifted(Operand):
    """Of a matrix that one process holds. `by` is A, as columns by D's columns."""

    def __init__(self, X: Operand, D: Resident, by: Factor, summary: Summary) -> None:
        self.X = X
        self.ops = X.ops
        self.dtype = X.dtype
        self.shape = X.shape
        self.summary = summary
        self.D = D
        self.by = by[0, ...]

    def times(self, H: Factor) -> Factor:
        return self.X.times(H) + self.D.times(self.ops.dense_product(self.by.T, H))

    def transposed_times(self, W: Factor) -> Factor:
        return self.X.transposed_times(W) + self.ops.dense_product(self.by, self.D.T.times(W))
