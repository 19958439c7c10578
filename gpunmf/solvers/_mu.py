"""Multiplicative updates (Lee and Seung 2001; Févotte and Idier 2011).

With the loss's gradient in W split into nonnegative parts, D − N,

    W ← W ∘ (N ⊘ (D + l1 + l2 W))^γ,

and then likewise H. The loss's exponent γ is what makes each step a descent. Extrapolation adds
momentum to the logarithms of both factors, after both have moved; doing it between the two
updates turns unstable at a much lower momentum.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpunmf._backends.fused import MuIterates, MuRule, MuStep
from gpunmf._backends.records import StepRule
from gpunmf._backends.types import Factor, Gram, HostArray, Sums
from gpunmf._operands.base import ByRow, Resident
from gpunmf.solvers._alternating import AlternatingState, Updated, alternate
from gpunmf.solvers._base import Ability, Solver, Traits, per_restart
from gpunmf.solvers._batch import Batch, SteppedBatch
from gpunmf.solvers._problems import NO_PENALTY, Problem
from gpunmf.solvers._state import OnHost, Pair, PairState

ABILITIES = frozenset({Ability.DIVERGENCE, Ability.DIVERGENCE_MASK, Ability.FIXED_H, Ability.KNOWN})


@dataclass(slots=True, kw_only=True)
class MuState(PairState):
    """The pass that measures an iterate's objective also yields the next iterate."""

    objective: OnHost
    updated: Pair
    """The plain step from `factors`."""
    following: Pair
    """That step with its momentum."""
    streak: OnHost
    """Iterations over which the objective has fallen, halved at each rise."""


class _Pass(NamedTuple):
    """The new W, the loss before it, and the parts of H's gradient after it."""

    W: ByRow
    loss: Sums
    numerator: Factor | None = None
    denominator: Factor | None = None


def _advance(p: Problem, factors: Pair) -> tuple[HostArray, Pair]:
    """The objective of these factors, and one step from them."""
    ops = p.ops
    H = factors.H
    rule = p.step_rule(p.penalty_W)

    def visit(block: Resident, W: Factor) -> _Pass:
        if p.update_H:
            W, in_H = p.loss.step_through(block, W, H, p.guard, rule)
            return _Pass(W, in_H.loss, in_H.numerator, in_H.denominator)
        in_W = p.loss.gradient(block, W, H, p.guard, measure=True)
        return _Pass(ops.multiplicative(W, in_W.numerator, in_W.denominator, rule), in_W.loss)

    found = p.X.scan(visit, factors.W)
    if found.numerator is not None and found.denominator is not None:
        H = ops.multiplicative(H, found.numerator, found.denominator, p.step_rule(p.penalty_H))
        H = p.holding(H)
    return p.objective(factors, found.loss), Pair(found.W, H)


def plain_step(p: Problem, factors: Pair) -> Pair:
    return _advance(p, factors)[1]


def _fused_step(fused: MuStep, s: MuState, iteration: int) -> MuState:
    new = fused(
        MuIterates(s.updated.W, s.updated.H, s.following.W, s.following.H, s.objective, s.streak)
    )
    return MuState(
        factors=s.following,
        objective=new.objective,
        updated=Pair(new.updated_W, new.updated_H),
        following=Pair(new.following_W, new.following_H),
        streak=new.streak,
    )


def _without_zero_rows(p: Problem, F: Factor) -> Factor:
    """No step can move a row of zeros, where the loss may be infinite."""
    xp = p.ops.xp
    return xp.where(xp.any(F, axis=2, keepdims=True), F, p.floors.negligible)


@dataclass(frozen=True)
class MU(Solver):
    """Multiplicative updates, for every `beta_loss`. The plain iterates are scikit-learn's.

    Parameters
    ----------
    extrapolate : bool, default=False
        Add momentum, and keep entries positive so that they can recover.
        ``solver="auto"`` does this for every loss but the Frobenius one.

    Examples
    --------
    >>> import gpunmf
    >>> solver = gpunmf.solvers.MU(extrapolate=True)
    >>> gpunmf.NMF(1, solver=solver).fit([[1, 2], [2, 4], [3, 6]]).reconstruction_err_ < 0.01
    True
    """

    extrapolate: bool = False

    _name = "mu"
    _state = MuState

    def __post_init__(self) -> None:
        self._require_choice("extrapolate", True, False)

    @property
    def _traits(self) -> Traits:
        return Traits(
            abilities=ABILITIES,
            multiplicative=True,
            monotone=not self.extrapolate,
            overshoots=True,
            reaches_zero=not self.extrapolate,
            copies=10,
        )

    def _method(self, problem: Problem) -> Solver:
        return GramMU() if problem.loss.is_least_squares and not self.extrapolate else self

    def _with_momentum(self, p: Problem, new: Pair, old: Pair, streak: HostArray) -> Pair:
        """Nesterov's weights, restarted in part when the objective rises."""
        if not self.extrapolate:
            return new
        weight, floor = streak / (streak + 3), p.floors.momentum
        W = p.ops.extrapolate_geometrically(new.W, old.W, weight, floor)
        H = p.ops.extrapolate_geometrically(new.H, old.H, weight, floor) if p.update_H else new.H
        return Pair(W, p.holding(H))

    def _start(self, problem: Problem, factors: Pair) -> PairState:
        p = problem
        if p.loss.infinite_at_zero:
            H = _without_zero_rows(p, factors.H) if p.update_H else factors.H
            factors = Pair(_without_zero_rows(p, factors.W), p.holding(H))
        objective, updated = _advance(p, factors)
        streak = per_restart(factors.W, 1)
        following = self._with_momentum(p, updated, updated, streak)
        return MuState(
            factors=factors,
            objective=objective,
            updated=updated,
            following=following,
            streak=streak,
        )

    def _batch(self, problem: Problem, state: MuState) -> Batch:
        """A backend may run the same iterations faster, on plain data that it holds whole."""
        p = problem
        if p.update_H and not (p.penalised or p.fixed):
            rule = MuRule(
                p.guard,
                p.step_rule(NO_PENALTY),
                p.loss.constant(p.X.summary),
                bool(self.extrapolate),
                p.floors.momentum,
            )
            fused = p.loss.fused_step(p.X, state.factors.W, state.factors.H, rule)
            if fused is not None:
                step = functools.partial(_fused_step, fused)
                return SteppedBatch(p.ops, state, step, remembers=self.extrapolate)
        return super()._batch(p, state)

    def _step(self, problem: Problem, state: MuState, iteration: int) -> PairState:
        s = state
        objective, updated = _advance(problem, s.following)
        streak = np.where(objective > s.objective, s.streak // 2, s.streak + 1)
        following = self._with_momentum(problem, updated, s.updated, streak)
        return MuState(
            factors=s.following,
            objective=objective,
            updated=updated,
            following=following,
            streak=streak,
        )


@dataclass(frozen=True)
class GramMU(Solver):
    """The plain step for least squares, where N = X H and D = W HᵀH need no look ahead."""

    _name = "mu"
    _state = AlternatingState
    _traits = Traits(multiplicative=True, reaches_zero=True)

    def _start(self, problem: Problem, factors: Pair) -> PairState:
        return AlternatingState(factors=factors, gram_H=problem.ops.gram(factors.H))

    def _step(self, problem: Problem, state: AlternatingState, iteration: int) -> PairState:
        ops = problem.ops

        def update(F: Factor, gram: Gram, cross: Factor, l1: float) -> Updated:
            rule = StepRule(l1, 0.0, 1.0, problem.floors.negligible)
            return Updated(ops.multiplicative(F, cross, F @ ops.xp.astype(gram, F.dtype), rule))

        def update_H(F: Factor, gram: Gram, cross: Factor, l1: float) -> Updated:
            return Updated(problem.holding(update(F, gram, cross, l1).factor))

        new = alternate(problem, state, update, update_H)
        return AlternatingState(factors=new.factors, objective=new.objective, gram_H=new.gram_H)
