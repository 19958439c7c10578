"""The three controllers of accelerated HALS: momentum, sweep counts, and the factors' balance.

They work on a few numbers a restart, for which plain Python is quicker than NumPy.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpunmf._backends.constants import MOMENTUM_CREEP, MOMENTUM_CUT, MOMENTUM_GROWTH, MOST_DRIFT
from gpunmf._backends.types import Factor, HostArray
from gpunmf._operands.base import Operand
from gpunmf.solvers._base import per_restart
from gpunmf.solvers._state import OnHost, Record

FIRST_MOMENTUM = 0.5
SWEEP_SHARE = 0.5
"""The most that one factor's sweeps may cost, against the rest of an iteration."""
DRIFT_PERIOD = 4
"""Iterations between two checks of the factors' balance."""


@dataclass(slots=True)
class Momentum(Record):
    """It grows while the objective falls. A value that fails is cut, and becomes a ceiling."""

    weight: OnHost
    ceiling: OnHost

    @staticmethod
    def first(F: Factor) -> "Momentum":
        return Momentum(per_restart(F, FIRST_MOMENTUM), per_restart(F, 1.0))

    def adapted(self, rose: HostArray) -> "Momentum":
        weights, ceilings = self.weight.tolist(), self.ceiling.tolist()
        for r, failed in enumerate(rose.tolist()):
            if failed:
                ceilings[r] = weights[r]
                weights[r] /= MOMENTUM_CUT
            else:
                weights[r] = min(ceilings[r], weights[r] * MOMENTUM_GROWTH)
                ceilings[r] = min(1.0, ceilings[r] * MOMENTUM_CREEP)
        return Momentum(np.array(weights), np.array(ceilings))


class SweepCaps(NamedTuple):
    W: int
    H: int


def sweep_caps(X: Operand, k: int, most: int) -> SweepCaps:
    """Sweeps are worth repeating in proportion to a product's cost."""
    listed = None if X.weighting is None else X.listed
    return _caps(*X.shape, X.product_cost, listed, k, most)


@functools.lru_cache
def _caps(n: int, m: int, product: float, listed: int | None, k: int, most: int) -> SweepCaps:
    depth = k + 8
    if listed is not None:
        product += k * n * depth + k * listed
    budget = SWEEP_SHARE * (2 * product + 4 * (n + m) * depth) / depth
    return SweepCaps(min(most, 1 + int(budget / n)), min(most, 1 + int(budget / m)))


def next_sweeps(counts: HostArray, changes: HostArray, tol: float, cap: int) -> HostArray:
    """The sweeps after which the change was small, or half as many again if it never was."""
    new = counts.tolist()
    for r, change in enumerate(changes.tolist()):
        small, count = tol * tol * change[0], new[r]
        enough = count + (count + 1) // 2
        for sweep in range(count):
            if change[sweep] <= small:
                enough = sweep + 1
                break
        new[r] = min(cap, enough)
    return np.array(new)


def balance(gram_W: HostArray, gram_H: HostArray) -> HostArray:
    """‖W_j‖² / ‖H_j‖² for each component; 0 for a dead one."""
    w, h = gram_W.diagonal(axis1=1, axis2=2), gram_H.diagonal(axis1=1, axis2=2)
    return w / np.where(h > 0, h, np.inf)


def rescaling(drift: HostArray) -> HostArray | None:
    """Powers of 2 to move from W to H, if a component's balance has drifted far.

    Extrapolation can all but erase a column of W, and H's then grows to match, without bound.
    """
    limit = MOST_DRIFT**4
    far = [[d > limit or 0 < d < 1 / limit for d in row] for row in drift.tolist()]
    if not any(map(any, far)):
        return None
    return 2.0 ** np.round(np.log2(np.where(far, drift, 1.0)) / 4)
