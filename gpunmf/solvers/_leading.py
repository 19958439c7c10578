"""The state of a method in which H leads, with momentum, and W is fitted to it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpunmf._backends.protocol import Backend
from gpunmf._backends.types import Factor, Gram, HostArray
from gpunmf._operands.base import ByRow
from gpunmf.solvers._base import column, per_restart
from gpunmf.solvers._state import OnHost, Pair, PairState


class Followed(NamedTuple):
    """What a pass over X gives: W fitted to the leading H, and what H's own step needs of it."""

    W: ByRow
    gram: Gram
    cross_H: Factor


@dataclass(slots=True, kw_only=True)
class LeadingState(PairState):
    objective: OnHost
    H_extrapolated: Factor
    streak: OnHost
    """Iterations over which the objective has fallen, halved at each rise."""

    @staticmethod
    def first(factors: Pair) -> "LeadingState":
        return LeadingState(
            factors=factors,
            objective=per_restart(factors.H, np.inf),
            H_extrapolated=factors.H,
            streak=per_restart(factors.H, 0),
        )

    def followed_by(self, ops: Backend, factors: Pair, objective: HostArray) -> "LeadingState":
        """With Nesterov's weights, and no momentum after a rise."""
        H = factors.H
        rose = objective > self.objective
        momentum = column(ops, np.where(rose, 0, self.streak / (self.streak + 3)), H)
        return LeadingState(
            factors=factors,
            objective=objective,
            H_extrapolated=ops.xp.maximum(H + momentum * (H - self.factors.H), 0.0),
            streak=np.where(rose, self.streak // 2, self.streak + 1),
        )
