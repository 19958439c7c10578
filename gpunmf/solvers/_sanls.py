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

from gpunmf._backends.records import Sweeps
from gpunmf._backends.types import Array, Factor, Gram, Sums
from gpunmf._operands.base import Resident
from gpunmf._warnings import warn
from gpunmf.solvers._base import Ability, Solver, Traits, added, per_restart, shifted
from gpunmf.solvers._problems import Penalty, Problem
from gpunmf.solvers._state import Pair, PairState

DEFAULT_FRACTION, LEAST_PER_COMPONENT = 0.1, 8
USUAL_NOISE = 0.04
"""The relative variance of a sketched product, for which `damping` is meant."""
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


class _Side(NamedTuple):
    length: int
    kept: int
    by_default: bool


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
        Some of the rows and columns, or random combinations of all.
    method : {"cd", "gradient"}, default="cd"
        One sweep of regularised coordinate descent, or one projected gradient step.
    row_size, column_size : int or float, optional
        How many rows (to update H) and columns (to update W) a sketch keeps: a count, or a
        fraction up to 1.0, and never below 2k. The default is a tenth, and at least 8k; a side
        is left whole if that would keep half of it, or if it is under a tenth of the other.
    damping : float, default=0.01
        μ_t is this, times t, times the mean diagonal entry of the Gram matrix; from iteration 200
        it grows as t^0.55. Under a default size it also follows the noise that the sketch has on
        this data.
    check_every : int, default=10
        Iterations between measurements of the objective, each of which is a pass over X.
    schedule : {"adaptive", "paper"}, default="adaptive"
        With "paper", μ_t is `damping` times t and nothing else, in X's own units, and the
        gradient method's step η_t is its inverse. The paper's example is ``damping=1``.

    Examples
    --------
    >>> import gpunmf
    >>> solver = gpunmf.solvers.SANLS(sketch="gaussian")
    >>> gpunmf.NMF(1, solver=solver).fit([[1, 2], [2, 4], [3, 6]]).reconstruction_err_ < 0.01
    True
    """

    sketch: str = "subsample"
    method: str = "cd"
    row_size: float | None = None
    column_size: float | None = None
    damping: float = 0.01
    check_every: int = 10
    schedule: str = added("adaptive")

    _name = "sanls"
    _state = SanlsState
    _traits = Traits(abilities=frozenset({Ability.NEGATIVE}), streams=False, monotone=False)

    def __post_init__(self) -> None:
        self._require_choice("sketch", "subsample", "gaussian")
        self._require_choice("method", "cd", "gradient")
        self._require_choice("schedule", "adaptive", "paper")
        self._require_positive("damping")
        self._require_count("check_every")
        for name in ("row_size", "column_size"):
            self._require_positive(name, optional=True)
            size = getattr(self, name)
            valid = size is None or size <= 1 or isinstance(size, numbers.Integral)
            self._require(name, valid, "a count, or a fraction up to 1.0")

    def _size(self, asked: float | None, length: int, other_length: int, k: int) -> int:
        if asked is not None:
            size = asked if isinstance(asked, numbers.Integral) else asked * length
        else:
            size = DEFAULT_FRACTION * length
            size = min(size, GAUSSIAN_PER_COMPONENT * k) if self.sketch == "gaussian" else size
            size = max(size, LEAST_PER_COMPONENT * k)
            size = length if 10 * length < other_length or 2 * size > length else size
        return min(length, max(2 * k, math.ceil(size)))

    def _mu(self, p: Problem, t: int, side: _Side, unit: Sums) -> Sums:
        if self.schedule == "paper":
            return self.damping * t + 0 * unit
        weight = self.damping * min(t, BEND * (t / BEND) ** LATE_GROWTH) * (side.kept < side.length)
        if side.by_default:
            # A line's product adds up about so many entries, of which the sketch sees a share.
            entries, lines = p.X.summary, p.X.shape[0] * p.X.shape[1] / side.length
            effective = (p.X.level * p.X.observed) ** 2 / (entries.square or 1.0) / lines
            weight *= (side.length / side.kept - 1) / max(effective, 1.0) / USUAL_NOISE
        return weight * unit

    def _sides(self, p: Problem, k: int) -> tuple[_Side, _Side]:
        """The columns, and the rows."""
        n, m = p.X.shape
        return (
            _Side(m, self._size(self.column_size, m, n, k), self.column_size is None),
            _Side(n, self._size(self.row_size, n, m, k), self.row_size is None),
        )

    def _warn_of_traffic(self, p: Problem, k: int) -> None:
        """In rows of k numbers an iteration, with the gathering of H for each measurement."""
        columns, rows = self._sides(p, k)
        sent = columns.kept + rows.kept + 2 + columns.length / self.check_every
        if p.comm.size > 1 and (columns.by_default or rows.by_default) and sent > columns.length:
            warn(
                f"On this shape, DSANLS sends {sent / columns.length:.1f} times as much an "
                "iteration as the exact solver. It pays on data with far more columns than rows; "
                "use solver='hals', or set row_size and column_size."
            )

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
            bound = mu / 2 if self.schedule == "paper" else ops.lipschitz(gram) + mu
            return ops.nesterov(F, gram, cross, penalty.l1, bound, per_restart(F, 0.0), 1).factor
        how = Sweeps(per_restart(F, 1), anchor=mu)
        return ops.sweep(F, shifted(ops, gram, mu[:, None, None]), cross, penalty.l1, how).updated

    def _start(self, problem: Problem, factors: Pair) -> PairState:
        self._warn_of_traffic(problem, factors.H.shape[2])
        bounds, rank = problem.X.partition().column_bounds, problem.comm.rank
        return SanlsState(factors=factors, my_H=factors.H[:, bounds[rank] : bounds[rank + 1], :])

    def _step(self, problem: Problem, state: SanlsState, iteration: int) -> PairState:
        p, part, rank = problem, problem.X.partition(), problem.comm.rank
        W, H = state.factors.W, state.my_H
        rng = np.random.default_rng([p.seed, iteration])
        columns, rows = self._sides(p, W.shape[2])

        first = part.column_bounds[rank]
        gram, cross, unit = self._sketched(p, part.rows, H, first, columns.kept, rng)
        W = self._update(p, W, gram, cross, p.penalty_W, self._mu(p, iteration, columns, unit))

        first = part.row_bounds[rank]
        gram, cross, unit = self._sketched(p, part.columns, W, first, rows.kept, rng)
        H = self._update(p, H, gram, cross, p.penalty_H, self._mu(p, iteration, rows, unit))

        if iteration % self.check_every and iteration != p.last_iteration:
            return SanlsState(factors=Pair(W, state.factors.H), my_H=H)
        whole = p.comm.concatenate(p.ops, H, np.diff(part.column_bounds).tolist())
        loss = p.X.sum_over_blocks(lambda block, w: p.loss.value(block, w, whole, p.guard), W)
        return SanlsState(
            factors=Pair(W, whole), objective=p.objective(Pair(W, whole), loss), my_H=H
        )
