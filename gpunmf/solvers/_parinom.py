"""PARINOM: Jyothi, Babu and Bahl, "Novel Algorithms based on Majorization Minimization for NMF".

One upper bound separates in both factors, so both move from the old pair:

    W ← W ∘ (X H ⊘ W HᵀH)^¼        H ← H ∘ (XᵀW ⊘ H WᵀW)^¼

Neither half waits for the other, so both products come from one pass over X. SQUAREM takes two
such steps, with differences r and v, and tries F − 2αr + α²v at α = −‖r‖ / ‖v‖.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpunmf._backends.records import StepRule
from gpunmf._backends.types import Factor, Gram, HostArray
from gpunmf._operands.base import ByRow, Resident
from gpunmf.solvers._alternating import AlternatingState, normalised, with_change_rule
from gpunmf.solvers._base import Solver, Traits, added, column, per_restart
from gpunmf.solvers._problems import Penalty, Problem
from gpunmf.solvers._state import OnHost, Pair, PairState


@dataclass(slots=True, kw_only=True)
class ParinomState(AlternatingState):
    """A normalised pair with its products and objective."""

    objective: OnHost
    gram_W: Gram
    cross_W: Factor
    cross_H: Factor


class _Pass(NamedTuple):
    cross_W: ByRow
    cross_H: Factor
    gram_W: Gram


def _evaluate(p: Problem, factors: Pair) -> ParinomState:
    ops, unit = p.ops, normalised(p, factors, p.ops.gram(factors.H))
    W, H = unit.factors.W, unit.factors.H

    def visit(block: Resident, w: Factor) -> _Pass:
        return _Pass(block.times(H), block.transposed_times_again(w), ops.gram(w))

    found = p.X.scan(visit, W)
    objective = p.least_squares(W, H, ops.dot(found.cross_H, H), found.gram_W, unit.gram_H)
    return ParinomState(
        factors=unit.factors, objective=objective, gram_H=unit.gram_H, **found._asdict()
    )


def _advance(p: Problem, s: ParinomState) -> Pair:
    def step(F: Factor, gram: Gram, cross: Factor, penalty: Penalty) -> Factor:
        rule = StepRule(penalty.l1, penalty.l2, 0.25, p.floors.negligible)
        return p.ops.multiplicative(F, cross, F @ p.ops.xp.astype(gram, F.dtype), rule)

    return Pair(
        step(s.factors.W, s.gram_H, s.cross_W, p.penalty_W),
        step(s.factors.H, s.gram_W, s.cross_H, p.penalty_H),
    )


class _Squarem:
    """One factor's extrapolation from three iterates. MPI ranks share its rows if `by_row`."""

    def __init__(
        self, p: Problem, start: Factor, once: Factor, twice: Factor, by_row: bool, floor: float
    ) -> None:
        self.ops = ops = p.ops
        self.start = start
        self.twice = twice
        self.r = once - start
        self.v = twice - once - self.r
        squares = ops.xp.stack([ops.dot(F, F) for F in (self.r, self.v, start)])
        first, second, size = p.X.read(p.X.reduce(squares) if by_row else squares)
        self.alpha = -np.sqrt(np.divide(first, second, out=np.ones_like(first), where=second > 0))
        entries = p.X.shape[0 if by_row else 1] * start.shape[2]
        self.floor = column(ops, floor * np.sqrt(size / entries), start)

    def trial(self, gave_up: HostArray) -> Factor:
        alpha = column(self.ops, self.alpha, self.start)
        F = self.ops.xp.maximum(
            self.start - 2 * alpha * self.r + alpha * alpha * self.v, self.floor
        )
        return self.ops.overwrite(F, self.twice, gave_up)

    def back_off(self, failed: HostArray) -> None:
        self.alpha = np.where(failed, (self.alpha - 1) / 2, self.alpha)


@dataclass(frozen=True)
class PARINOM(Solver):
    """A multiplicative step on both factors at once.

    Parameters
    ----------
    change_tol : float, optional
        Also stop by the paper's rule, as for `INOM`.

    Examples
    --------
    >>> import gpunmf
    >>> solver = gpunmf.solvers.PARINOM()
    >>> gpunmf.NMF(1, solver=solver).fit([[1, 2], [2, 4], [3, 6]]).reconstruction_err_ < 0.01
    True
    """

    change_tol: float | None = None

    _name = "parinom"
    _state = ParinomState
    _traits = Traits(multiplicative=True)

    def __post_init__(self) -> None:
        self._require_positive("change_tol", optional=True)

    def _start(self, problem: Problem, factors: Pair) -> PairState:
        return _evaluate(problem, factors)

    def _step(self, problem: Problem, state: ParinomState, iteration: int) -> PairState:
        return with_change_rule(
            state, _evaluate(problem, _advance(problem, state)), self.change_tol
        )


@dataclass(frozen=True)
class AccPARINOM(PARINOM):
    """`PARINOM` accelerated by SQUAREM.

    Parameters
    ----------
    change_tol : float, optional
        Also stop by the paper's rule, as for `INOM`.
    max_backtracks : int, default=4
        How often α may move halfway to −1 before the plain double step is taken. The paper
        has no limit, which a large number reproduces.
    floor : float, default=1e-6
        The least entry after an extrapolation, as a share of the factor's root mean square. The
        paper has 0, but a multiplicative step can never move a zero again.

    Examples
    --------
    >>> import gpunmf
    >>> solver = gpunmf.solvers.AccPARINOM(max_backtracks=8)
    >>> gpunmf.NMF(1, solver=solver).fit([[1, 2], [2, 4], [3, 6]]).reconstruction_err_ < 0.01
    True
    """

    max_backtracks: int = 4
    floor: float = added(1e-6)

    _name = "acc-parinom"
    _traits = Traits(multiplicative=True, copies=18)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_count("max_backtracks", 0)
        if self.floor != 0:
            self._require_positive("floor")

    def _step(self, problem: Problem, state: ParinomState, iteration: int) -> PairState:
        p, start = problem, state.factors
        once = _evaluate(p, _advance(p, state))
        twice = _advance(p, once)
        twice = normalised(p, twice, p.ops.gram(twice.H)).factors
        for_W = _Squarem(p, start.W, once.factors.W, twice.W, by_row=True, floor=self.floor)
        for_H = _Squarem(p, start.H, once.factors.H, twice.H, by_row=False, floor=self.floor)
        failed = per_restart(start.W, False)
        for attempt in range(self.max_backtracks + 2):
            gave_up = failed & (attempt > self.max_backtracks)
            new = _evaluate(p, Pair(for_W.trial(gave_up), for_H.trial(gave_up)))
            failed = ~(new.objective <= state.objective)
            if not failed.any():
                break
            for_W.back_off(failed)
            for_H.back_off(failed)
        return with_change_rule(state, new, self.change_tol)
