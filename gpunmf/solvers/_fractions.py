"""Least squares in which each row of W sums to one (Heinz and Chang 2001).

Coordinate steps cannot keep that sum, so each row of W is solved for exactly. H then takes sweeps,
and has the momentum.
"""

from dataclasses import dataclass

import numpy as np

from gpunmf._backends.records import ExactRule, RowSystem, Sweeps
from gpunmf._backends.types import Factor
from gpunmf._operands.base import Resident
from gpunmf.solvers._base import Solver, Traits, per_restart
from gpunmf.solvers._half_step import HalfStep, descend
from gpunmf.solvers._leading import Followed, LeadingState
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair, PairState

SWEEPS_H = 16


@dataclass(frozen=True)
class Fractions(Solver):
    _name = "hals"
    _state = LeadingState
    _traits = Traits(monotone=False, overshoots=True, reaches_zero=True)

    def _start(self, problem: Problem, factors: Pair) -> PairState:
        return LeadingState.first(Pair(factors.W, factors.H))

    def _step(self, problem: Problem, state: LeadingState, iteration: int) -> PairState:
        p = problem
        ops = p.ops
        ahead = state.H_extrapolated
        gram = ops.gram(ahead)
        rule = ExactRule(*p.penalty_W, total=p.total)

        def visit(block: Resident, W: Factor) -> Followed:
            system = RowSystem(gram, block.times(ahead))
            if block.weighting is not None:
                system = block.weighting.system(ops, ahead, system.cross)
            W = ops.exact_rows(W, system, rule).factor
            return Followed(W, ops.gram(W), block.transposed_times_again(W))

        w = p.X.scan(visit, state.factors.W)
        half = HalfStep(w.W, w.gram, w.cross_H, p.X.column_weighting, p.penalty_H)
        h = descend(p, ahead, half, Sweeps(per_restart(ahead, SWEEPS_H), fixed=p.fixed))
        objective = p.baseline + p.X.read(h.objective + p.penalty_on_W(w.W))
        return state.followed_by(ops, Pair(w.W, h.updated), np.asarray(objective))
