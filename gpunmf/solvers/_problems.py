"""The two problems that solvers minimise."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpunmf._backends.protocol import Array, Backend, Csr, HostArray
from gpunmf._operands.base import Operand
from gpunmf._operands.ranks import Ranks
from gpunmf._operands.similarity import Similarity


class Penalty(NamedTuple):
    """l1 ΣF + ½ l2 ‖F‖²."""

    l1: float = 0.0
    l2: float = 0.0

    def of(self, ops: Backend, F: Array) -> Array:
        linear = self.l1 * ops.xp.sum(F, axis=(1, 2), dtype=ops.xp.float64)
        return linear + self.l2 / 2 * ops.dot(F, F)


NO_PENALTY = Penalty()


class Laplacian(NamedTuple):
    """A graph's Laplacian times the penalty's weight, and a bound on its eigenvalues."""

    matrix: Csr
    bound: float


def _smaller_part(objective: float, baseline: float) -> float:
    return min(objective, abs(baseline - objective))


@dataclass(frozen=True)
class Problem:
    """D_β(X, W Hᵀ) + the penalties + ½ tr(Wᵀ L W), with H held as (columns, k)."""

    X: Operand
    penalty_W: Penalty = NO_PENALTY
    penalty_H: Penalty = NO_PENALTY
    beta: float = 2.0
    update_H: bool = True
    laplacian: Laplacian | None = None
    shuffle: bool = False
    seed: int = 0
    last_iteration: int = 0

    @property
    def ops(self) -> Backend:
        return self.X.ops

    @property
    def ranks(self) -> Ranks:
        return self.X.ranks

    @functools.cached_property
    def penalised(self) -> bool:
        return any(self.penalty_W) or any(self.penalty_H) or self.laplacian is not None

    @functools.cached_property
    def baseline(self) -> float:
        """The objective's natural size; for β = 2, its value at zero factors."""
        X = self.X
        return X.summary.square / 2 if self.beta == 2 else X.observed * X.mean**self.beta

    @functools.cached_property
    def noise(self) -> float:
        """Objectives below this are rounding, and cannot be ranked."""
        return 16 * float(np.finfo(self.X.dtype).eps) * self.baseline

    def stake(self, objective: float) -> float:
        """What `tol` is a fraction of: the smaller of what is left and what is explained."""
        return _smaller_part(objective, self.baseline) if self.beta == 2 else objective

    def penalty_on_W(self, W: Array) -> Array | float:
        value = self.X.reduce(self.penalty_W.of(self.ops, W)) if any(self.penalty_W) else 0.0
        if self.laplacian is not None:
            value = value + self.ops.dot(self.ops.sparse_product(self.laplacian.matrix, W), W) / 2
        return value

    def penalties(self, W: Array, H: Array) -> Array | float:
        return self.penalty_on_W(W) + (
            self.penalty_H.of(self.ops, H) if any(self.penalty_H) else 0.0
        )

    def least_squares(
        self, W: Array, H: Array, match: Array, gram_W: Array, gram_H: Array
    ) -> HostArray:
        """The objective for β = 2, given `match`, which is ⟨X, W Hᵀ⟩."""
        loss = self.baseline - match + self.ops.dot(gram_W, gram_H) / 2
        return self.X.read(loss + self.penalties(W, H))


@dataclass(frozen=True)
class SymmetricProblem:
    """‖M − E Eᵀ‖² + l1 ΣE. The user's matrix is M times `unit`."""

    M: Similarity
    l1: float = 0.0
    seed: int = 0
    unit: float = 1.0

    @property
    def ops(self) -> Backend:
        return self.M.ops

    @property
    def ranks(self) -> Ranks:
        return self.M.ranks

    @functools.cached_property
    def baseline(self) -> float:
        return self.M.square

    @functools.cached_property
    def noise(self) -> float:
        return 16 * float(np.finfo(self.M.dtype).eps) * self.baseline

    def stake(self, objective: float) -> float:
        return _smaller_part(objective, self.baseline)

    def read(self, array: Array) -> HostArray:
        return self.M.X.read(array)

    def objective(self, E: Array, product: Array, gram: Array) -> Array:
        """Given `product`, which is M E."""
        value = self.baseline - 2 * self.ops.dot(product, E) + self.ops.dot(gram, gram)
        return value + Penalty(self.l1).of(self.ops, E) if self.l1 else value
