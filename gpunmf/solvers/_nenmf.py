"""NeNMF: Guan, Tao, Luo and Yuan (2012), "An Optimal Gradient Method for NMF".

Each factor's subproblem is solved by Nesterov's method, with L a bound on ‖G‖₂:

    F ← max(0, Y − (Y G − C) / L),    Y ← F + (α − 1) / α' · (F − F_old),

where α' = (1 + √(4α² + 1)) / 2, until the projected gradient is small. A factor's tolerance is
cut tenfold whenever ten steps meet it. The graph penalty adds its Laplacian times Y to the
gradient, and its norm to L.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from gpunmf._backends.constants import NESTEROV_QUICK_STEPS
from gpunmf._backends.types import Array, Factor, Gram, HostArray, Sums
from gpunmf.solvers._alternating import AlternatingState, Update, Updated, alternate
from gpunmf.solvers._base import Ability, Solver, Traits, added, column, per_restart, shifted
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import OnHost, Pair, PairState


def _projected_square(p: Problem, F: Factor, gradient: Factor) -> Sums:
    xp = p.ops.xp
    gradient = xp.astype(xp.where(F > 0, gradient, xp.minimum(gradient, 0.0)), xp.float64)
    return xp.sum(gradient * gradient, axis=(1, 2))


def projected_gradient_norm(p: Problem, W: Factor, H: Factor) -> HostArray:
    ops, xp = p.ops, p.ops.xp

    def square(F: Factor, gram: Gram, cross: Factor, l1: float, l2: float) -> Array:
        gradient = F @ xp.astype(shifted(ops, gram, l2), F.dtype) - cross + l1
        return _projected_square(p, F, gradient)

    cross = p.X.times(H)
    if p.laplacian is not None:
        cross = cross - ops.sparse_product(p.laplacian.matrix, W)
    total = p.X.reduce(square(W, ops.gram(H), cross, *p.penalty_W))
    if p.update_H:
        total = total + square(H, p.X.reduce(ops.gram(W)), p.X.transposed_times(W), *p.penalty_H)
    return np.sqrt(p.X.read(total))


@dataclass(slots=True, kw_only=True)
class NenmfState(AlternatingState):
    first_gradient: OnHost
    tol_W: OnHost
    tol_H: OnHost


def _tightened(p: Problem, tol: HostArray, slow_rows: Sums | None) -> HostArray:
    return tol if slow_rows is None else np.where(p.X.read(slow_rows) == 0, 0.1, 1.0) * tol


@dataclass(frozen=True)
class NeNMF(Solver):
    """Alternating least squares with Nesterov's optimal gradient method inside.

    Parameters
    ----------
    max_steps : int, default=50
        Most inner steps a half-step. Each row stops by itself, at its share of the tolerance.
    graph_steps : int, default=20
        Inner steps for W under the graph penalty, which couples the rows.
    gradient_tol : float, optional
        Also stop by the paper's rule: a projected gradient of at most this fraction of the
        first one. Checking it costs two more products an iteration.
    inner_stop : {"row", "matrix"}, default="row"
        "matrix" is the algorithm as printed: all rows step until the whole projected gradient
        meets the tolerance, and L is computed exactly. It waits for the device at every step.

    Examples
    --------
    >>> import gpunmf
    >>> solver = gpunmf.solvers.NeNMF(max_steps=100)
    >>> gpunmf.NMF(1, solver=solver).fit([[1, 2], [2, 4], [3, 6]]).reconstruction_err_ < 0.01
    True
    """

    max_steps: int = 50
    graph_steps: int = 20
    gradient_tol: float | None = None
    inner_stop: str = added("row")

    _name = "nenmf"
    _state = NenmfState
    _traits = Traits(abilities=frozenset({Ability.GRAPH, Ability.FIXED_H, Ability.NEGATIVE}))

    def __post_init__(self) -> None:
        self._require_count("max_steps")
        self._require_count("graph_steps")
        self._require_positive("gradient_tol", optional=True)
        self._require_choice("inner_stop", "row", "matrix")

    def _start(self, problem: Problem, factors: Pair) -> PairState:
        first = projected_gradient_norm(problem, factors.W, factors.H)
        tolerance = max(1e-3, self.gradient_tol or 0.0) * first
        return NenmfState(
            factors=factors,
            gram_H=problem.ops.gram(factors.H),
            first_gradient=first,
            tol_W=tolerance,
            tol_H=tolerance,
        )

    def _with_graph(self, p: Problem, W: Factor, gram: Gram, cross: Factor, l1: float) -> Updated:
        assert p.laplacian is not None
        ops, xp = p.ops, p.ops.xp
        bound = ops.lipschitz(gram) + p.laplacian.bound
        rate = xp.astype(xp.where(bound > 0, 1 / bound, 0.0), W.dtype)[:, None, None]
        G, target, Y, alpha = xp.astype(gram, W.dtype), cross - l1, W, 1.0
        for _ in range(self.graph_steps):
            gradient = Y @ G + ops.sparse_product(p.laplacian.matrix, Y) - target
            W, before = xp.maximum(Y - rate * gradient, 0.0), W
            alpha, last = (1 + math.sqrt(4 * alpha**2 + 1)) / 2, alpha
            Y = W + (last - 1) / alpha * (W - before)
        return Updated(W)

    def _by_rows(self, p: Problem, tol: HostArray) -> Update:
        def update(F: Factor, gram: Gram, cross: Factor, l1: float) -> Updated:
            return Updated(
                *p.ops.nesterov(F, gram, cross, l1, p.ops.lipschitz(gram), tol, self.max_steps)
            )

        return update

    def _as_printed(
        self, p: Problem, F: Factor, gram: Gram, cross: Factor, tol: HostArray, is_W: bool
    ) -> tuple[Factor, HostArray]:
        """Algorithm 1, and the next tolerance."""
        ops, xp = p.ops, p.ops.xp
        penalty, laplacian = (p.penalty_W, p.laplacian) if is_W else (p.penalty_H, None)
        gram = shifted(ops, gram, penalty.l2)
        bound = np.linalg.eigvalsh(p.X.read(gram))[:, -1] + (laplacian.bound if laplacian else 0)
        rate, G = column(ops, 1 / np.where(bound > 0, bound, np.inf), F), xp.astype(gram, F.dtype)

        def gradient(Y: Factor) -> Factor:
            plain = Y @ G - cross + penalty.l1
            return plain + ops.sparse_product(laplacian.matrix, Y) if laplacian else plain

        Y, alpha, steps, met = F, 1.0, per_restart(F, 0), per_restart(F, False)
        while not met.all() and steps.max() < self.max_steps:
            F, before = ops.overwrite(xp.maximum(Y - rate * gradient(Y), 0.0), F, met), F
            alpha, last = (1 + math.sqrt(4 * alpha**2 + 1)) / 2, alpha
            Y, steps = F + (last - 1) / alpha * (F - before), steps + ~met
            square = _projected_square(p, F, gradient(F))
            met = np.sqrt(p.X.read(p.X.reduce(square) if is_W else square)) <= tol
        return F, np.where(steps <= NESTEROV_QUICK_STEPS, 0.1, 1.0) * tol

    def _step_as_printed(self, p: Problem, s: NenmfState) -> NenmfState:
        H, tol_H, cross_W = s.factors.H, s.tol_H, p.X.times(s.factors.H)
        W, tol_W = self._as_printed(p, s.factors.W, s.gram_H, cross_W, s.tol_W, is_W=True)
        gram_W, cross_H = p.X.reduce(p.ops.gram(W)), p.X.transposed_times(W)
        if p.update_H:
            H, tol_H = self._as_printed(p, H, gram_W, cross_H, tol_H, is_W=False)
        gram_H = p.ops.gram(H)
        objective = p.least_squares(W, H, p.ops.dot(cross_H, H), gram_W, gram_H)
        return replace(
            s, factors=Pair(W, H), objective=objective, gram_H=gram_H, tol_W=tol_W, tol_H=tol_H
        )

    def _step_by_rows(self, p: Problem, s: NenmfState) -> NenmfState:
        n, m = p.X.shape
        update_W = self._by_rows(p, s.tol_W / math.sqrt(n))
        if p.laplacian is not None:
            update_W = functools.partial(self._with_graph, p)
        found = alternate(p, s, update_W, self._by_rows(p, s.tol_H / math.sqrt(m)))
        return NenmfState(
            factors=found.factors,
            objective=found.objective,
            gram_H=found.gram_H,
            first_gradient=s.first_gradient,
            tol_W=_tightened(p, s.tol_W, found.count_W),
            tol_H=_tightened(p, s.tol_H, found.count_H),
        )

    def _step(self, problem: Problem, state: NenmfState, iteration: int) -> PairState:
        p, s = problem, state
        new = self._step_by_rows(p, s) if self.inner_stop == "row" else self._step_as_printed(p, s)
        if self.gradient_tol is not None:
            norm = projected_gradient_norm(p, new.factors.W, new.factors.H)
            new.done = norm <= self.gradient_tol * s.first_gradient
        return new
