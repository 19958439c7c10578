"""Coordinate descent, plain and accelerated.

With G = HᵀH and C = X H, a sweep sets each column of W in turn to its exact minimiser,

    W_j ← max(0, (C_j − Σ_{l≠j} W_l G_lj) / G_jj),

and then does likewise for H. Acceleration repeats the sweep while G and C are at hand (Gillis
and Glineur 2012), and goes on from max(0, F + β (F − F_old)) (Ang and Gillis 2019).
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from gpunmf._backends.constants import MAX_SWEEPS
from gpunmf._backends.fused import HalsRule, SideRule
from gpunmf._backends.records import Sweeps
from gpunmf._backends.types import Array, Factor, Gram, HostArray
from gpunmf._operands.base import ByRow, Resident
from gpunmf.solvers import _hals_control as control
from gpunmf.solvers._base import Ability, Solver, Traits, per_restart, shifted
from gpunmf.solvers._batch import Batch
from gpunmf.solvers._fractions import Fractions
from gpunmf.solvers._half_step import HalfStep, half_step
from gpunmf.solvers._hals_control import Momentum
from gpunmf.solvers._hals_state import FixedState, FusedBatch, FusedFixedBatch, HalsState
from gpunmf.solvers._offsets import Shift
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Crossed, Pair, PairState
from gpunmf.solvers._volume import MinimumVolume

OF_SWEEPS = frozenset({Ability.MASK, Ability.FIXED_H, Ability.NEGATIVE, Ability.KNOWN})
WITHOUT_MOMENTUM = Traits(
    abilities=OF_SWEEPS | {Ability.VOLUME, Ability.FRACTIONS, Ability.OFFSETS},
    overshoots=True,
    measures_exactly=True,
    reaches_zero=True,
)
WITH_MOMENTUM = replace(WITHOUT_MOMENTUM, monotone=False)
FIXED_SWEEPS = 8
"""For each iteration with H fixed."""
SETTLED = 8
"""With H fixed, a first sweep ends the fit if it moves W by less than so many units in the last
place, or by less than a tenth of `tol`."""


class _Pass(NamedTuple):
    """W after its sweeps, and what H's need from X."""

    updated: ByRow
    extrapolated: ByRow
    gram: Gram
    changes: Array
    cross_H: Factor


@dataclass(frozen=True)
class HALS(Solver):
    """Accelerated hierarchical alternating least squares, the default.

    Parameters
    ----------
    max_sweeps : int, default=32
        Most sweeps for each product with X, from 1 to 32.
    sweep_tol : float, default=0.1
        Sweeps stop where the change is this fraction of the first sweep's. The count is taken
        from the previous iteration, so it is the same for all rows, on any device or shard.
    extrapolate : bool, default=True
        Whether to add momentum.

    Examples
    --------
    >>> import gpunmf
    >>> solver = gpunmf.solvers.HALS(max_sweeps=4)
    >>> gpunmf.NMF(1, solver=solver).fit([[1, 2], [2, 4], [3, 6]]).reconstruction_err_ < 0.01
    True
    """

    max_sweeps: int = MAX_SWEEPS
    sweep_tol: float = 0.1
    extrapolate: bool = True

    _name = "hals"
    _state: ClassVar[type[PairState]] = HalsState

    def __post_init__(self) -> None:
        self._require_count("max_sweeps", 1, MAX_SWEEPS)
        self._require_positive("sweep_tol")
        self._require_choice("extrapolate", True, False)

    @property
    def _traits(self) -> Traits:
        return WITH_MOMENTUM if self.extrapolate else WITHOUT_MOMENTUM

    def _method(self, problem: Problem) -> Solver:
        if not problem.update_H:
            return FixedHALS(self.max_sweeps, self.sweep_tol, self.extrapolate)
        if problem.total:
            return Fractions()
        return self if problem.volume is None else MinimumVolume()

    def _how(
        self, count: HostArray, previous: Factor, momentum: Momentum, iteration: int, fixed: int = 0
    ) -> Sweeps:
        if not self.extrapolate or iteration == 1:  # a start is no iterate to extrapolate from
            return Sweeps(count, fixed=fixed)
        return Sweeps(count, previous, momentum.weight, fixed=fixed)

    def _keeps_balance(self, p: Problem) -> bool:
        """A penalty sets the scale itself."""
        return self.extrapolate and not p.penalised

    def _start(self, problem: Problem, factors: Pair) -> PairState:
        p = problem
        W = factors.W
        H = factors.H
        caps = control.sweep_caps(p.X, W.shape[2], self.max_sweeps)
        gram_H = p.ops.gram(H)
        balance = control.balance(*p.X.read_all(p.X.reduce(p.ops.gram(W)), gram_H))
        return HalsState(
            factors=factors,
            objective=per_restart(W, np.inf),
            W_updated=W,
            H_extrapolated=H,
            gram_H=gram_H,
            momentum=Momentum.first(W),
            sweeps_W=per_restart(W, min(2, caps.W)),
            sweeps_H=per_restart(W, min(2, caps.H)),
            balance=np.where(balance > 0, balance, 1.0),
        )

    def _batch(self, problem: Problem, state: HalsState) -> Batch:
        """A backend may run the same iterations faster, on plain data that it holds whole."""
        p = problem
        if not p.shuffle and p.offsets is None:
            caps = control.sweep_caps(p.X, state.gram_H.shape[2], self.max_sweeps)
            rule = HalsRule(
                SideRule(*p.penalty_W, caps.W),
                SideRule(*p.penalty_H, caps.H, p.fixed),
                p.baseline,
                self.sweep_tol,
                bool(self.extrapolate),
                control.DRIFT_PERIOD if self._keeps_balance(p) else 0,
                p.last_iteration,
            )
            if (fused := p.X.fused_hals(state.as_iterates(), rule)) is not None:
                return FusedBatch(p.ops, fused)
        return super()._batch(p, state)

    def _sweep_W(self, p: Problem, s: HalsState, iteration: int) -> _Pass:
        H = s.H_extrapolated
        penalty = p.penalty_W

        def visit(block: Resident, W: Factor, previous: Factor) -> _Pass:
            how = self._how(s.sweeps_W, previous, s.momentum, iteration)
            if block.weighting is None and not p.shuffle:
                gram = shifted(p.ops, s.gram_H, penalty.l2)
                w, cross_H = block.sweep_through(H, W, gram, penalty.l1, how)
            else:
                half = HalfStep(H, s.gram_H, block.times(H), block.weighting, penalty)
                w = half_step(p, W, half, how, iteration, side=0)
                cross_H = block.transposed_times_again(w.extrapolated)
            return _Pass(w.updated, w.extrapolated, w.gram, w.changes, cross_H)

        return p.X.scan(visit, s.factors.W, s.W_updated)

    def _sweep_shifted_W(self, p: Problem, s: HalsState, iteration: int, shift: Shift) -> _Pass:
        H = s.H_extrapolated

        def visit(block: Resident, W: Factor, previous: Factor, added: Factor) -> _Pass:
            how = self._how(s.sweeps_W, previous, s.momentum, iteration)
            half = HalfStep(H, s.gram_H, block.times(H) + added, None, p.penalty_W)
            w = half_step(p, W, half, how, iteration, side=0)
            cross_H = block.transposed_times_again(w.extrapolated)
            return _Pass(w.updated, w.extrapolated, w.gram, w.changes, cross_H)

        w = p.X.scan(visit, s.factors.W, s.W_updated, shift.times(H))
        return w._replace(cross_H=w.cross_H + shift.transposed_times(w.extrapolated))

    def _step(self, problem: Problem, state: HalsState, iteration: int) -> PairState:
        """Sweep and extrapolate W, then H. If the objective rose, H's momentum is dropped."""
        p = problem
        s = state
        shift = p.shift(s.factors.W, s.H_extrapolated, iteration)
        if shift is None:
            w = self._sweep_W(p, s, iteration)
        else:
            w = self._sweep_shifted_W(p, s, iteration, shift)
        half = HalfStep(w.extrapolated, w.gram, w.cross_H, p.X.column_weighting, p.penalty_H)
        how = self._how(s.sweeps_H, s.factors.H, s.momentum, iteration, p.fixed)
        h = half_step(p, s.H_extrapolated, half, how, iteration, side=1)

        varying = h.objective + p.penalty_on_W(w.extrapolated) if p.penalised else h.objective
        varying = varying if shift is None else varying + shift.objective
        rebalances = iteration % control.DRIFT_PERIOD == 0 and self._keeps_balance(p)
        wanted = (varying, w.changes, h.changes, *((w.gram, h.gram) if rebalances else ()))
        varying, changes_W, changes_H, *grams = p.X.read_all(*wanted)
        objective = p.baseline + varying
        rose = objective > s.objective

        caps = control.sweep_caps(p.X, w.gram.shape[2], self.max_sweeps)
        new = HalsState(
            factors=Pair(w.extrapolated, h.updated),
            objective=objective,
            W_updated=w.updated,
            H_extrapolated=h.extrapolated,
            gram_H=h.gram,
            momentum=s.momentum.adapted(rose),
            sweeps_W=control.next_sweeps(s.sweeps_W, changes_W, self.sweep_tol, caps.W),
            sweeps_H=control.next_sweeps(s.sweeps_H, changes_H, self.sweep_tol, caps.H),
            balance=s.balance,
        )
        if how.previous is not None and True in rose.tolist():
            new.H_extrapolated = p.ops.overwrite(h.extrapolated, h.updated, rose)
            new.gram_H = p.ops.gram(new.H_extrapolated)
        if (
            rebalances
            and (by := control.rescaling(control.balance(*grams) / s.balance)) is not None
        ):
            by[:, : p.fixed] = 1
            _move_scale_to_H(p, new, by)
        return new


def _move_scale_to_H(p: Problem, s: HalsState, by: HostArray) -> None:
    """Powers of 2 are exact."""
    ops = p.ops
    grown = by[:, None, :]
    shrunk = 1 / grown
    s.factors = Pair(ops.combine(s.factors.W, shrunk), ops.combine(s.factors.H, grown))
    s.W_updated = ops.combine(s.W_updated, shrunk)
    s.H_extrapolated = ops.combine(s.H_extrapolated, grown)
    s.gram_H = ops.gram(s.H_extrapolated)


@dataclass(frozen=True)
class FixedHALS(HALS):
    """With H fixed, X is needed only once."""

    _state = FixedState

    def _start(self, problem: Problem, factors: Pair) -> PairState:
        if not isinstance(factors, Crossed):
            H = factors.H
            factors = Crossed(factors.W, H, problem.ops.gram(H), problem.X.times(H))
        return FixedState(
            factors=Pair(factors.W, factors.H),
            objective=per_restart(factors.W, np.inf),
            W_extrapolated=factors.W,
            gram_H=factors.gram,
            cross=factors.cross,
            momentum=Momentum.first(factors.W),
        )

    def _settled(self, p: Problem) -> float:
        """A first sweep's change that ends the fit, from the third iteration on."""
        if not p.tol:
            return -np.inf
        return max(SETTLED * float(np.finfo(p.dtype).eps), min(p.tol / 10, 1.0)) ** 2 * p.baseline

    def _batch(self, problem: Problem, state: FixedState) -> Batch:  # type: ignore[override]
        p = problem
        if not (p.shuffle or p.X.weighting or p.offsets or p.comm.size > 1):
            side = SideRule(*p.penalty_W, min(self.max_sweeps, FIXED_SWEEPS))
            rule = HalsRule(side, side, p.baseline, self.sweep_tol, bool(self.extrapolate))
            fused = p.ops.fused_sweeps(state.gram_H, state.as_iterates(side.most_sweeps), rule)
            if fused is not None:
                return FusedFixedBatch(fused, state, self._settled(p))
        return Solver._batch(self, p, state)

    def _step(self, problem: Problem, state: FixedState, iteration: int) -> PairState:  # type: ignore[override]
        p = problem
        s = state
        H = state.factors.H
        count = per_restart(H, min(self.max_sweeps, FIXED_SWEEPS))
        how = self._how(count, s.factors.W, s.momentum, iteration)
        shift = p.shift(s.W_extrapolated, H, iteration)
        cross = s.cross if shift is None else s.cross + shift.times(H)
        half = HalfStep(H, s.gram_H, cross, p.X.weighting, p.penalty_W)
        w = half_step(p, s.W_extrapolated, half, how, iteration, side=0)

        varying = p.X.reduce(w.objective if shift is None else w.objective + shift.objective)
        moved = p.X.reduce(w.changes[:, 0])
        varying, moved = p.X.read_all(varying, moved)
        objective = p.baseline + varying
        rose = objective > s.objective
        ahead = w.extrapolated
        if how.previous is not None and True in rose.tolist():
            ahead = p.ops.overwrite(ahead, w.updated, rose)
        return FixedState(
            factors=Pair(w.updated, H),
            objective=objective,
            done=moved <= self._settled(p) if iteration > 2 else None,
            W_extrapolated=ahead,
            gram_H=s.gram_H,
            cross=s.cross,
            momentum=s.momentum.adapted(rose),
        )


@dataclass(frozen=True)
class CD(Solver):
    """Plain coordinate descent: one sweep a half-step. Its iterates are scikit-learn's.

    Examples
    --------
    >>> import gpunmf
    >>> solver = gpunmf.solvers.CD()
    >>> gpunmf.NMF(1, solver=solver).fit([[1, 2], [2, 4], [3, 6]]).reconstruction_err_ < 0.01
    True
    """

    _name = "cd"
    _traits = Traits(
        abilities=OF_SWEEPS | {Ability.SHUFFLE}, measures_exactly=True, reaches_zero=True
    )

    def _method(self, problem: Problem) -> Solver:
        return HALS(max_sweeps=1, extrapolate=False)._method(problem)
