"""With H fixed, each row of W is a small convex problem, which is solved to its optimum here.

Sweeps crawl where components are alike, and a small step is then no proof of a small error. So a
row of a least-squares fit is kept only if a bound shows that it is near the optimum: its projected
gradient, over the least eigenvalue of the Gram matrix. All other rows get an active-set solve.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpunmf._backends.protocol import Backend
from gpunmf._backends.records import Csr, Exact, ExactRule, RowSystem, Sweeps
from gpunmf._backends.types import Factor, Gram, Matrix, Sums
from gpunmf._engine.loop import DEFAULT_TOL
from gpunmf._operands.base import ByRow, Resident
from gpunmf.solvers._base import per_restart
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Crossed, Pair

ACCURACY = {"float32": 2e-4, "float64": 1e-6}
"""The share of a row by which it may miss its optimum, at the default `tol`."""
MOST_CONDITION = 1000.0
"""Of a Gram matrix, beyond which sweeps crawl, and a float32 cross product is too coarse."""
MULTIPLICATIVE_STEPS = 12

Solve = Callable[[Factor], Exact]
"""For some rows, from a start."""


class Solution(NamedTuple):
    W: Factor
    unsolved: int


class Rows:
    """The problems of all rows. `H` has X's type, and `wide_H` is as exact as it was given."""

    def __init__(self, problem: Problem, H: Factor, tol: float) -> None:
        self.problem = problem
        self.ops = problem.ops
        self.H = self.ops.asarray(H, problem.dtype)
        self._given_H = H
        self.tol = tol
        self.rule = ExactRule(*problem.penalty_W, total=problem.total)

    @functools.cached_property
    def wide_H(self) -> Factor:
        return self.ops.divided(self._given_H, 1.0, np.dtype(float))

    def rough_iterations(self, warm: bool) -> int:
        """How many of the default solver's are worth taking first."""
        raise NotImplementedError

    def start(self, W: Factor) -> Pair:
        return Pair(W, self.H)

    def solve(self, W: Factor) -> Solution:
        raise NotImplementedError

    def objective(self, W: Factor) -> float | None:
        """None where it would take another pass over X."""
        return None


class SquaredRows(Rows):
    @functools.cached_property
    def narrow_gram(self) -> Gram:
        return self.ops.gram(self.H)

    @functools.cached_property
    def slack(self) -> float:
        """For `ExactRule`; 0 if no bound would be of use."""
        p = self.problem
        if p.X.weighting is not None or p.total or not self.tol:
            return 0.0
        (G,) = p.X.read(self.narrow_gram) + p.penalty_W.l2 * np.eye(self.H.shape[2])
        alive = G.diagonal() > 0
        if not alive.any() or not np.isfinite(G).all():
            return 0.0
        roots = np.sqrt(G.diagonal()[alive])
        values = np.linalg.eigvalsh(G[np.ix_(alive, alive)] / roots / roots[:, None])
        accuracy = ACCURACY[p.dtype.name] * min(1.0, self.tol / DEFAULT_TOL)
        most = min(MOST_CONDITION, accuracy / float(np.finfo(p.dtype).eps))
        if values[-1] * roots.max() > most * values[0] * roots.min():
            return 0.0
        return float(accuracy * values[0] * roots.min() / math.sqrt(len(roots)))

    @functools.cached_property
    def cross(self) -> Factor:
        """The Gram matrix squares the condition number, so alike components need float64."""
        X = self.problem.X
        if self.slack or X.dtype == np.float64:
            return X.times(self.H)
        return X.map_rows(lambda block: self.ops.wide_product(block.stored, self.wide_H))

    @functools.cached_property
    def narrow_cross(self) -> Factor:
        return self.ops.asarray(self.cross, self.problem.dtype)

    @functools.cached_property
    def system(self) -> RowSystem:
        weighting = self.problem.X.weighting
        if weighting is not None:
            return weighting.system(self.ops, self.wide_H, self.cross)
        if self.slack:
            return RowSystem(self.narrow_gram, self.cross)
        H = self.wide_H  # the host's own product saves compiling a kernel for float64
        return RowSystem(H.mT @ H if self.ops.on_host else self.ops.gram(H), self.cross)

    def rough_iterations(self, warm: bool) -> int:
        """An exact solve costs about as much as a dozen, or as one if rows have weights."""
        if self.problem.X.weighting is not None or self.problem.total:
            return 1
        return (12 if self.slack else 1) + self.H.shape[2] // 8

    def start(self, W: Factor) -> Pair:
        return Crossed(W, self.H, self.narrow_gram, self.narrow_cross)

    def _varying_loss(self, W: Factor) -> Sums:
        ops = self.ops
        if (weighting := self.problem.X.weighting) is None:
            return ops.dot(ops.gram(W), self.narrow_gram) / 2 - ops.dot(self.narrow_cross, W)
        no_sweep = Sweeps(per_restart(W, 0))
        return weighting.sweep(ops, W, self.H, self.narrow_cross, 0.0, 0.0, no_sweep).objective

    def solve(self, W: Factor) -> Solution:
        X = self.problem.X
        found = self.ops.exact_rows(W, self.system, self.rule._replace(slack=self.slack))
        return Solution(found.factor, int(X.read(X.reduce(found.unsolved)).item()))

    def objective(self, W: Factor) -> float:
        p = self.problem
        varying = p.X.read(p.X.reduce(self._varying_loss(W)) + p.penalty_on_W(W))
        return max(p.baseline + float(varying.item()), 0.0)


class _Solved(NamedTuple):
    W: ByRow
    unsolved: Sums


def _listing_all(ops: Backend, X: Matrix) -> Csr:
    xp = ops.xp
    n, m = X.shape
    columns = xp.tile(xp.arange(m, dtype=xp.int32), (n,))
    ends = xp.arange(n + 1, dtype=xp.int32) * m
    return Csr(xp.reshape(xp.asarray(X, copy=True), (-1,)), columns, ends, (n, m))


class CountRows(Rows):
    """Under the Kullback-Leibler loss."""

    def rough_iterations(self, warm: bool) -> int:
        return 1 if warm else MULTIPLICATIVE_STEPS

    def _parts(self, block: Resident) -> Iterator[tuple[slice, Csr]]:
        X = block.stored
        if isinstance(X, Csr):
            yield slice(0, X.shape[0]), X
            return
        for low, high in list(self.ops.row_ranges(*X.shape)) or [(0, 0)]:
            yield slice(low, high), _listing_all(self.ops, X[low:high, :])

    def solve(self, W: Factor, how: Callable[[Solve, Factor], Exact] | None = None) -> Solution:
        """`how` takes the place of one plain solve."""
        ops = self.ops
        H = self.wide_H
        rule = self.rule._replace(appraises=how is not None)

        def visit(block: Resident, W: Factor) -> _Solved:
            weighting = block.weighting
            sums = ops.column_sums(H) if weighting is None else weighting.wide_sums(ops, H)
            parts = []
            for rows, X in self._parts(block):
                own = sums if weighting is None else sums[:, rows, :]
                solve = functools.partial(ops.newton_rows, X, other=H, sums=own, rule=rule)
                parts.append(solve(W[:, rows, :]) if how is None else how(solve, W[:, rows, :]))
            first, *rest = parts
            whole = ops.xp.concat([part.factor for part in parts], axis=1) if rest else first.factor
            return _Solved(whole, sum((part.unsolved for part in rest), first.unsolved))

        X = self.problem.X
        found = X.scan(visit, W)
        return Solution(found.W, int(X.read(found.unsolved).item()))


def rows_of(problem: Problem, H: Factor, tol: float) -> Rows:
    return (SquaredRows if problem.loss.is_least_squares else CountRows)(problem, H, tol)
