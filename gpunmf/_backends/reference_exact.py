"""The reference's exact fits of rows: one at a time, on the host, through SciPy's NNLS."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from gpunmf._backends import constants
from gpunmf._backends.base import BaseBackend
from gpunmf._backends.records import Csr, Exact, ExactRule, RowSystem
from gpunmf._backends.types import Factor, HostArray


class _Row(NamedTuple):
    w: HostArray
    objective: float
    costs: HostArray
    solved: bool = True


def _nnls(G: HostArray, c: HostArray, total: float) -> HostArray:
    """With a total, the residual is (R − b 1ᵀ / total) w. Its least length on the simplex is a
    problem with bounds alone, up to scale (Lawson and Hanson 1974, chapter 23)."""
    R = scipy.linalg.cholesky(G)
    b = scipy.linalg.solve_triangular(R, c, trans="T")
    steps = 30 * len(c)
    if not total:
        return np.asarray(scipy.optimize.nnls(R, b, maxiter=steps)[0])
    A = R - b[:, None] / total
    A = np.vstack([A / (abs(A).max() or 1), np.ones(len(c))])
    w = scipy.optimize.nnls(A, np.eye(len(A))[-1], maxiter=steps)[0]
    return np.asarray(total * w / w.sum())


def _costs(G: HostArray, w: HostArray, total: float) -> HostArray:
    costs = np.full(len(w), math.inf)
    used = w > 0
    if used.sum() > bool(total):
        inverse = np.linalg.inv(G[np.ix_(used, used)])
        held = inverse.sum(axis=1) ** 2 / inverse.sum() if total else 0.0
        costs[used] = w[used] ** 2 / (inverse.diagonal() - held) / 2
    return costs


def _minimum(G: HostArray, c: HostArray, start: HostArray, total: float) -> _Row:
    if total:  # a constant on the simplex, which makes up for a component that is zero
        constant = min(G.diagonal()[G.diagonal() > 0], default=1.0)
        G = G + constant
        c = c + constant * total / 2
    ridge = constants.EXACT_RIDGE * G.diagonal()
    G = G + np.diag(ridge)
    c = c + ridge * np.maximum(start, 0)
    free = (start >= 0) & (G.diagonal() > 0)
    w = np.zeros(len(c))
    if free.any():
        w[free] = _nnls(G[np.ix_(free, free)], c[free], total)
    objective = math.inf if total and not free.any() else float(w @ (G @ w / 2 - c))
    return _Row(w, objective, _costs(G, w, total))


def _is_near(G: HostArray, c: HostArray, w: HostArray, slack: float) -> bool:
    slope = G @ w - c
    slope = np.where(w > 0, slope, np.minimum(slope, 0))
    pivots = np.where(G.diagonal() > 0, G.diagonal(), np.inf)
    return bool(slack > 0 and np.linalg.norm(slope / np.sqrt(pivots)) <= slack * w.sum())


def _newton(x: HostArray, H: HostArray, sums: HostArray, start: HostArray, l2: float) -> _Row:
    """For a row's positive entries x, and the other factor's rows at those."""
    allowed = (start >= 0) & (sums > 0)
    if not allowed.any():
        return _Row(np.zeros(len(sums)), math.inf, np.full(len(sums), math.inf))
    w = np.where(allowed, np.maximum(start, constants.NEWTON_LIFT * x.sum() / sums), 0.0)

    def multiplied(w: HostArray) -> HostArray:
        mass = w * (np.where(H @ w > 0, x / (H @ w), 0.0) @ H)
        return np.where(mass > 0, 2 * mass / (sums + np.sqrt(sums**2 + 4 * l2 * mass)), 0.0)

    leap = math.inf
    for _ in range(constants.NEWTON_STEPS):
        if leap > constants.NEWTON_LEAP:
            w = multiplied(w)
        inverses = np.where(H @ w > 0, 1 / (H @ w), 0.0)
        G = H.T * (x * inverses**2) @ H
        model = G + l2 * np.eye(len(w)), 2 * G @ w - sums
        target = _minimum(*model, np.where(allowed, w, -1.0), 0.0)
        changes = (H @ target.w * inverses - 1)[inverses > 0]
        leap = abs(changes).max(initial=0)
        fall = max(-changes.min(initial=0), constants.NEWTON_LEAP)
        w = target.w + (1 - constants.NEWTON_LEAP / fall) * (w - target.w)
        if leap <= constants.NEWTON_SETTLED:
            w = multiplied(w)
            break
    reached = H.any(axis=1)
    objective = w @ (sums + l2 / 2 * w) - x[reached] @ np.log(H[reached] @ w)
    return _Row(w, objective, target.costs, leap <= constants.NEWTON_SETTLED)


class ExactOps(BaseBackend):
    def _row_by_row(
        self, F: Factor, rule: ExactRule, solve: Callable[[int, int, HostArray], _Row]
    ) -> Exact:
        factor = self.to_host(F).copy()
        restarts, n, k = factor.shape
        unsolved = np.zeros(restarts)
        objective = np.empty((restarts, n, 1))
        costs = np.empty((restarts, n, k))
        for r, i in np.ndindex(restarts, n):
            row = solve(r, i, factor[r, i].astype(float))
            factor[r, i] = row.w
            objective[r, i] = row.objective
            costs[r, i] = row.costs
            unsolved[r] += not row.solved
        rows = n if rule.appraises else 0
        return Exact(*map(self.asarray, (factor, unsolved, objective[:, :rows], costs[:, :rows])))

    def exact_rows(self, F: Factor, system: RowSystem, rule: ExactRule) -> Exact:
        grams = self.to_host(system.gram)
        cross = self.to_host(system.cross).astype(float) - rule.l1

        def gram_of(r: int, i: int) -> HostArray:
            if system.mask is None or system.other is None:
                return np.asarray(grams[r])
            listed = self.native(system.mask.pattern)[[i]]
            H = self.to_host(system.other)[r, listed.indices]
            whole = float(self.to_host(system.mask.complement)[i]) * grams[r]
            G = whole + H.T * listed.data @ H
            alive = G.diagonal() > constants.DEAD_PIVOT * np.finfo(float).eps * whole.diagonal()
            return np.asarray(G * np.outer(alive, alive))

        def solve(r: int, i: int, start: HostArray) -> _Row:
            G = gram_of(r, i) + rule.l2 * np.eye(len(start))
            if _is_near(G, cross[r, i], start, rule.slack):
                return _Row(start, math.nan, start)
            return _minimum(G, cross[r, i], start, rule.total)

        return self._row_by_row(F, rule, solve)

    def newton_rows(self, X: Csr, F: Factor, other: Factor, sums: Factor, rule: ExactRule) -> Exact:
        (H,) = self.to_host(other)
        linear = np.broadcast_to(self.to_host(sums)[0] + rule.l1, F.shape[1:])

        def solve(_: int, i: int, start: HostArray) -> _Row:
            row = self.native(X)[[i]]
            seen = row.data > 0
            x = row.data[seen].astype(float)
            return _newton(x, H[row.indices[seen]], linear[i], start, rule.l2)

        return self._row_by_row(F, rule, solve)
