"""X − W Hᵀ, never formed, for the starts, which need only its products."""

from gpunmf._backends.types import Factor
from gpunmf._operands.base import Operand


class Residual(Operand):
    """It has X's summary, so that a start drawn from it is of X's size."""

    def __init__(self, X: Operand, W: Factor, H: Factor) -> None:
        self.X = X
        self.ops, self.dtype, self.shape = X.ops, X.dtype, X.shape
        self.comm, self.row_offset, self.summary = X.comm, X.row_offset, X.summary
        self.W = W * (X.observed / (X.shape[0] * X.shape[1]))  # unknown entries are 0 in X
        self.H = H

    @property
    def local_rows(self) -> int:
        return self.X.local_rows

    @property
    def observed(self) -> int:
        return self.X.observed

    def times(self, H: Factor) -> Factor:
        overlap = self.H.mT @ H
        return self.X.times(H) - self.W @ overlap

    def transposed_times(self, W: Factor) -> Factor:
        overlap = self.reduce(self.W.mT @ W)
        return self.X.transposed_times(W) - self.H @ overlap
