"""Minimum-volume NMF (Fu, Huang, Yang, Ma and Sidiropoulos 2016; Leplat, Ang and Gillis 2019).

Among fits of about equal error it finds the one whose components span the least volume:

    ½‖X − W Hᵀ‖² + ½ λ log det(I + HᵀH / δ),  where each column of H sums to 1.

The logarithm lies below its tangent, so H takes coordinate sweeps with WᵀW + λ (HᵀH + δI)⁻¹ as
its Gram matrix, each column projected on the simplex. The error hardly changes along the way,
which makes plain steps tiny. So W is solved for almost exactly, and H alone has momentum.
"""

from dataclasses import dataclass

import numpy as np

from gpunmf._backends.records import Sweeps
from gpunmf._backends.types import Factor, HostArray
from gpunmf._operands.base import Resident
from gpunmf.solvers._base import Solver, Traits, per_restart
from gpunmf.solvers._leading import Followed, LeadingState
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair, PairState

SWEEPS_W, SWEEPS_H = 8, 8
RIDGE = 1e-6


def _following(gram: HostArray, overlap: HostArray) -> HostArray:
    """The T for which W T, with the extrapolated H, is nearest to the last product."""
    identity = np.eye(gram.shape[2])
    ridge = RIDGE * np.trace(gram, axis1=1, axis2=2)[:, None, None] * identity
    return identity + np.linalg.solve(gram + ridge, overlap.mT).mT


@dataclass(frozen=True)
class MinimumVolume(Solver):
    _name = "hals"
    _state = LeadingState
    _traits = Traits(monotone=False, overshoots=True, reaches_zero=True)

    def _start(self, problem: Problem, factors: Pair) -> PairState:
        ops, xp = problem.ops, problem.ops.xp
        sums = ops.column_sums(factors.H)
        H = problem.holding(xp.where(sums > 0, factors.H / sums, 1 / factors.H.shape[1]))
        return LeadingState.first(Pair(factors.W * sums, H))

    def _step(self, problem: Problem, state: LeadingState, iteration: int) -> PairState:
        p, ops, ahead, volume = problem, problem.ops, state.H_extrapolated, problem.volume
        assert volume is not None
        gram_ahead = ops.gram(ahead)
        on_host, overlap = p.X.read_all(gram_ahead, ops.gram(state.factors.H - ahead, ahead))
        turn = ops.asarray(_following(on_host, overlap), p.dtype)

        def visit(block: Resident, W: Factor) -> Followed:
            how = Sweeps(per_restart(W, SWEEPS_W))
            swept, cross_H = block.sweep_through(ahead, W @ turn, gram_ahead, 0.0, how)
            return Followed(swept.updated, swept.gram, cross_H)

        w = p.X.scan(visit, state.factors.W)
        gram = w.gram + ops.asarray(volume.tangent(on_host))
        how = Sweeps(per_restart(ahead, SWEEPS_H), fixed=p.fixed)
        H = ops.simplex_sweep(ahead, gram, w.cross_H, how)

        match, gram_W, gram_H = p.X.read_all(ops.dot(w.cross_H, H), w.gram, ops.gram(H))
        loss = p.baseline - match + (gram_W * gram_H).sum(axis=(1, 2)) / 2
        return state.followed_by(ops, Pair(w.W, H), loss + volume.of(gram_H))
