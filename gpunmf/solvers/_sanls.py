"""Sketched ANLS: Qian, Tan, Mamoulis and Cheung (2018), "DSANLS", Algorithm 2.

A random S with E[S Sᵀ] = I shrinks a half-step to B = SᵀH, of d rows, and one damped step on

    ½‖X S − W Bᵀ‖² + ½ μ_t ‖W − W_old‖²,

where μ_t grows with t so that the sketch's noise dies away. On sharded data each rank owns
some rows of both factors and draws the same S, so B is the only thing that is sent.
"""

import math
import numbers
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpunmf._backends.protocol import Sweeps
from gpunmf._backends.types import Array, Factor, Gram, Sums
from gpunmf._operands.base import Resident
from gpunmf.solvers._base import Feature, Solver, per_restart, shifted
from gpunmf.solvers._problems import Penalty, Problem
from gpunmf.solvers._state import Pair, PairState

DEFAULT_FRACTION = 0.1
GAUSSIAN_PER_COMPONENT = 10
"""A Gaussian sketch is a dense matrix, so its default size is at most this times k."""
BEND, LATE_GROWTH = 200, 0.55
"""Under μ_t ∝ t, progress is only log t. The paper's proof allows any power in (½, 1]."""


def _shared(p: Problem, B: Factor, other: Factor) -> tuple[Factor, Sums]:
    """B summed over the ranks, and the mean diagonal entry of the unsketched Gram matrix.

    A sample of sparse data can have almost no weight, and damping in proportion to that would
    let the step explode. The entry travels as one more row of B, so there is still one message.
    """
    xp, k = p.ops.xp, B.shape[2]
    mine = xp.astype(p.ops.dot(other, other) / k, B.dtype)[:, None, None]
    both = p.X.reduce(xp.concat([B, mine * xp.ones_like(B[:, :1, :])], axis=1))
    return both[:, :-1, :], xp.astype(both[:, -1, 0], xp.float64)


class Sketch(NamedTuple):
    """BᵀB, X S B, and the damping's unit."""

    gram: Gram
    cross: Factor
    unit: Sums


@dataclass(slots=True, kw_only=True)
class SanlsState(PairState):
    """The whole H in `factors` is gathered only when the objective is measured."""

    my_H: Factor


@dataclass(frozen=True)
class SANLS(Solver):
    """Alternating least squares on a random sketch of the data; DSANLS on `Sharded` data.

    Parameters
    ----------
    sketch : {"subsample", "gaussian"}, default="subsample"
    method : {"cd", "gradient"}, default="cd"
        One sweep of regularised coordinate descent, or one projected gradient step.
    row_size, column_size : int or float, optional
        How many rows (to update H) and columns (to update W) a sketch keeps: a count, or a
        fraction up to 1.0, and never below 2k. The default is a tenth, but all of a side
        that is under a tenth of the other.
    damping : float, default=0.01
        μ_t is this, times t, times the mean diagonal entry of the Gram matrix.
        From iteration 200 it grows as t^0.55 instead.
    check_every : int, default=10
        Iterations between measurements of the objective, each of which is a pass over X.
    """

    sketch: str = "subsample"
    method: str = "cd"
    row_size: float | None = None
    column_size: float | None = None
    damping: float = 0.01
    check_every: int = 10

    _name = "sanls"
    _supports = frozenset({Feature.NEGATIVE})
    _state = SanlsState
    _streams = False

    def __post_init__(self) -> None:
        self._require_choice("sketch", "subsample", "gaussian")
        self._require_choice("method", "cd", "gradient")
        self._require_positive("damping")
        self._require_count("check_every")
        for name in ("row_size", "column_size"):
            self._require_positive(name, optional=True)
            size = getattr(self, name)
            valid = size is None or size <= 1 or isinstance(size, numbers.Integral)
            self._require(name, valid, "a count, or a fraction up to 1.0")

    @property
    def _monotone(self) -> bool:
        return False

    def _size(self, asked: float | None, length: int, other_length: int, k: int) -> int:
        if asked is not None:
            size = asked if isinstance(asked, numbers.Integral) else asked * length
        elif 10 * length < other_length:
            size = length
        else:
            size = DEFAULT_FRACTION * length
            size = min(size, GAUSSIAN_PER_COMPONENT * k) if self.sketch == "gaussian" else size
        return min(length, max(2 * k, math.ceil(size)))

    def _sketched(
        self,
        p: Problem,
        block: Resident,
        other: Factor,
        first: int,
        d: int,
        rng: np.random.Generator,
    ) -> Sketch:
        """Given this rank's rows of `other`, from `first`."""
        ops, xp, length = p.ops, p.ops.xp, block.shape[1]
        restarts, owned, k = other.shape
        if self.sketch == "gaussian" and d < length:
            S = ops.asarray(
                rng.standard_normal((length, d), np.float32) / math.sqrt(d), block.dtype
            )
            B, unit = _shared(p, ops.dense_product(S[first : first + owned, :].T, other), other)
            return Sketch(ops.gram(B), block.times(ops.dense_product(S, B)), unit)
        chosen = np.sort(rng.choice(length, d, replace=False))
        low, high = np.searchsorted(chosen, [first, first + owned]).tolist()
        B = xp.zeros((restarts, d, k), dtype=other.dtype)
        if high > low:
            B[:, low:high, :] = xp.take(other, ops.asarray(chosen[low:high] - first), axis=1)
        B, unit = _shared(p, B, other)
        cross = block.times(B) if d == length else block.times_sample(chosen, B * (length / d))
        return Sketch(ops.gram(B) * (length / d), cross, unit)

    def _update(
        self, p: Problem, F: Factor, gram: Gram, cross: Factor, penalty: Penalty, mu: Sums
    ) -> Array:
        ops, gram = p.ops, shifted(p.ops, gram, penalty.l2)
        if self.method == "gradient":
            return ops.nesterov(
                F, gram, cross, penalty.l1, ops.lipschitz(gram) + mu, per_restart(F, 0.0), 1
            ).factor
        how = Sweeps(per_restart(F, 1), anchor=mu)
        return ops.sweep(F, shifted(ops, gram, mu[:, None, None]), cross, penalty.l1, how).updated

    def _start(self, problem: Problem, factors: Pair) -> PairState:
        bounds, rank = problem.X.partition().column_bounds, problem.ranks.rank
        return SanlsState(factors=factors, my_H=factors.H[:, bounds[rank] : bounds[rank + 1], :])

    def _step(self, problem: Problem, state: SanlsState, iteration: int) -> PairState:
        p, part, rank = problem, problem.X.partition(), problem.ranks.rank
        n, m = p.X.shape
        W, H = state.factors.W, state.my_H
        rng = np.random.default_rng([p.seed, iteration])
        damping = self.damping * min(iteration, BEND * (iteration / BEND) ** LATE_GROWTH)

        d = self._size(self.column_size, m, n, W.shape[2])
        gram, cross, unit = self._sketched(p, part.rows, H, part.column_bounds[rank], d, rng)
        W = self._update(p, W, gram, cross, p.penalty_W, damping * (d < m) * unit)

        d = self._size(self.row_size, n, m, W.shape[2])
        gram, cross, unit = self._sketched(p, part.columns, W, part.row_bounds[rank], d, rng)
        H = self._update(p, H, gram, cross, p.penalty_H, damping * (d < n) * unit)

        if iteration % self.check_every and iteration != p.last_iteration:
            return SanlsState(factors=Pair(W, state.factors.H), my_H=H)
        whole = p.ranks.concatenate(p.ops, H, np.diff(part.column_bounds).tolist())
        loss = p.X.sum_over_blocks(lambda block, w: p.loss.value(block, w, whole, p.guard), W)
        return SanlsState(
            factors=Pair(W, whole), objective=p.objective(Pair(W, whole), loss), my_H=H
        )
