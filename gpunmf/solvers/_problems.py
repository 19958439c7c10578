"""The two problems that solvers minimise."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpunmf._backends.protocol import Backend
from gpunmf._backends.records import Csr, Guard, StepRule
from gpunmf._backends.types import Array, Factor, FloatType, Gram, HostArray, Sums
from gpunmf._losses import Frobenius, Loss
from gpunmf._losses.base import Floors
from gpunmf._operands.base import Operand
from gpunmf._operands.comm import Comm
from gpunmf._operands.similarity import Similarity
from gpunmf.solvers._offsets import Offsets, Shift
from gpunmf.solvers._state import Pair


class Penalty(NamedTuple):
    """l1 ΣF + ½ l2 ‖F‖²."""

    l1: float = 0.0
    l2: float = 0.0

    def of(self, ops: Backend, F: Factor) -> Sums:
        linear = self.l1 * ops.xp.sum(F, axis=(1, 2), dtype=ops.xp.float64)
        return linear + self.l2 / 2 * ops.dot(F, F)


NO_PENALTY = Penalty()


class Laplacian(NamedTuple):
    """A graph's Laplacian times the penalty's weight, and a bound on its eigenvalues."""

    matrix: Csr
    bound: float


class Volume(NamedTuple):
    """½ weight log det(I + HᵀH / offset)."""

    weight: float
    offset: float

    def of(self, gram: HostArray) -> HostArray:
        return self.weight / 2 * np.linalg.slogdet(np.eye(gram.shape[2]) + gram / self.offset)[1]

    def tangent(self, gram: HostArray) -> HostArray:
        """The A for which ½ tr(H A Hᵀ) bounds the penalty, up to a constant."""
        return self.weight * np.linalg.inv(gram + self.offset * np.eye(gram.shape[2]))


FROBENIUS = Frobenius()
OFFSET = 1e-3
"""X is mostly an offset if a rank-one fit leaves less than this share of the baseline."""
UNEQUAL = 3.0
"""Times the median line of X: a mean above this is owed to a few."""


@dataclass(frozen=True)
class Problem:
    """The loss of W Hᵀ + the penalties + ½ tr(Wᵀ L W), with H held as (columns, k)."""

    X: Operand
    penalty_W: Penalty = NO_PENALTY
    penalty_H: Penalty = NO_PENALTY
    loss: Loss = FROBENIUS
    update_H: bool = True
    laplacian: Laplacian | None = None
    shuffle: bool = False
    seed: int = 0
    last_iteration: int = 0
    tol: float = 0.0
    """The loop's. At 0, a solver may not stop before `last_iteration`."""
    known: Factor | None = None
    """H's first columns, for one restart."""
    volume: Volume | None = None
    total: float = 0.0
    """What each row of W must sum to, unless it is 0."""
    offsets: Offsets | None = None
    reserved: int = 0
    """Bytes of the backend's memory that X must leave free, beyond what the solver needs."""

    @property
    def ops(self) -> Backend:
        return self.X.ops

    @property
    def comm(self) -> Comm:
        return self.X.comm

    @property
    def dtype(self) -> FloatType:
        return self.X.dtype

    @functools.cached_property
    def penalised(self) -> bool:
        return any((*self.penalty_W, *self.penalty_H, self.laplacian, self.volume))

    @property
    def fixed(self) -> int:
        return 0 if self.known is None else self.known.shape[2]

    def holding(self, H: Factor) -> Factor:
        """With the known components put back."""
        if self.known is None:
            return H
        known = self.ops.xp.broadcast_to(self.known, (*H.shape[:2], self.fixed))
        return self.ops.xp.concat([known, H[..., self.fixed :]], axis=2)

    def shift(self, W: Factor, H: Factor, iteration: int) -> Shift | None:
        return None if self.offsets is None else self.offsets.best(W, H, iteration)

    @functools.cached_property
    def baseline(self) -> float:
        return self.loss.baseline(self.X)

    @functools.cached_property
    def noise(self) -> float:
        """Objectives below this are rounding, and cannot be ranked."""
        return 16 * float(np.finfo(self.X.dtype).eps) * self.baseline

    @functools.cached_property
    def floors(self) -> Floors:
        return self.loss.floors(self.X)

    @functools.cached_property
    def guard(self) -> Guard:
        return Guard(self.floors.product, unreached=0.0)

    @functools.cached_property
    def structure(self) -> float:
        """The loss of the rank-one fit made of the rows' and columns' means."""
        if self.X.summary.least < 0:  # which no offset has
            return self.baseline
        X, means = self.X, self.X.line_means
        W, H = (
            self.ops.asarray(side[None, :, None], X.dtype)
            for side in (means.rows, means.columns / (X.mean or 1.0))
        )
        varying = X.sum_over_blocks(lambda block, w: self.loss.value(block, w, H, self.guard), W)
        return max(X.read(varying).item() + self.loss.constant(X.summary), 0.0)

    @property
    def on_offset(self) -> bool:
        """Whether X is mostly an offset, which makes the baseline no measure of what matters."""
        dense = self.X.summary.nonzeros > self.X.observed / 2
        return dense and self.structure < OFFSET * self.baseline

    @functools.cached_property
    def resolution(self) -> float:
        """`tol` squared times this is progress that is too small to matter."""
        if self.on_offset:
            return max(self.structure / OFFSET, self.noise)
        return self.baseline if self.loss.is_least_squares else self._baseline_of_most

    @property
    def _baseline_of_most(self) -> float:
        """Without the few rows or columns that may hold nearly all of X."""
        means = self.X.line_means
        share = 1.0
        for side in (np.concatenate(self.comm.gather(means.rows)), means.columns):
            if len(seen := side[side > 0]):
                share *= min(1.0, float(UNEQUAL * np.median(seen) / seen.mean()))
        return float(self.baseline * share ** max(self.loss.degree, 0))

    def make_room(self, needed: int) -> int:
        return self.X.make_room(needed + self.reserved, transposes=self.update_H)

    def step_rule(self, penalty: Penalty) -> StepRule:
        return StepRule(penalty.l1, penalty.l2, self.loss.exponent, self.floors.negligible)

    def progress_scale(self, objective: float) -> float:
        return self.loss.progress_scale(objective, self.baseline)

    def flat_start(self, rows: int, H: Factor) -> Factor:
        """A constant W for which W Hᵀ has the data's mean."""
        restarts, columns, k = H.shape
        mass = self.ops.to_host(self.ops.column_sums(H)).sum(axis=2, keepdims=True, dtype=float)
        level = self.X.mean * columns / np.where(mass > 0, mass, np.inf)
        return self.ops.asarray(level, self.X.dtype) * self.ops.xp.ones(
            (restarts, rows, k), dtype=H.dtype
        )

    def objective(self, factors: Pair, loss: Sums) -> HostArray:
        """Given the loss less its constant term."""
        varying = loss + self.penalties(factors.W, factors.H) if self.penalised else loss
        return self.X.read(varying) + self.loss.constant(self.X.summary)

    def penalty_on_W(self, W: Factor) -> Sums | float:
        value = self.X.reduce(self.penalty_W.of(self.ops, W)) if any(self.penalty_W) else 0.0
        if self.laplacian is not None:
            value = value + self.ops.dot(self.ops.sparse_product(self.laplacian.matrix, W), W) / 2
        return value

    def penalties(self, W: Factor, H: Factor) -> Sums:
        total = self.penalty_on_W(W) + self.penalty_H.of(self.ops, H)
        if self.volume is not None:
            total = total + self.ops.asarray(self.volume.of(self.X.read(self.ops.gram(H))))
        return total

    def least_squares(
        self, W: Factor, H: Factor, match: Sums, gram_W: Gram, gram_H: Gram
    ) -> HostArray:
        """The objective for that loss, given `match`, which is ⟨X, W Hᵀ⟩."""
        loss = self.baseline - match + self.ops.dot(gram_W, gram_H) / 2
        return self.X.read(loss + self.penalties(W, H) if self.penalised else loss)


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
    def comm(self) -> Comm:
        return self.M.comm

    @property
    def dtype(self) -> FloatType:
        return self.M.dtype

    @functools.cached_property
    def baseline(self) -> float:
        return self.M.square

    @functools.cached_property
    def noise(self) -> float:
        return 16 * float(np.finfo(self.M.dtype).eps) * self.baseline

    def progress_scale(self, objective: float) -> float:
        return FROBENIUS.progress_scale(objective, self.baseline)

    def make_room(self, needed: int) -> int:
        return self.M.X.make_room(needed, transposes=False)

    @property
    def resolution(self) -> float:
        return self.baseline

    def read(self, array: Array) -> HostArray:
        return self.M.X.read(array)

    def objective(self, E: Factor, product: Factor, gram: Gram) -> HostArray:
        """Given `product`, which is M E."""
        ops = self.ops
        mass = [ops.xp.sum(E, axis=(1, 2), dtype=ops.xp.float64)] if self.l1 else []
        match, size, *penalty = self.M.X.read_all(ops.dot(product, E), ops.dot(gram, gram), *mass)
        return self.baseline - 2 * match + size + self.l1 * sum(penalty)
