"""Coordinate descent, plain and accelerated.

With G = HᵀH and C = X H, a sweep sets each column of W in turn to its exact minimiser,

    W_j ← max(0, (C_j − Σ_{l≠j} W_l G_lj) / G_jj),

and then does likewise for H. Acceleration repeats the sweep while G and C are at hand (Gillis
and Glineur 2012), and goes on from max(0, F + β (F − F_old)) (Ang and Gillis 2019).
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpunmf._backends.protocol import MAX_SWEEPS, Array, Backend, HostArray, Mask, Sweeps, Swept
from gpunmf._operands.base import Resident, Scanned
from gpunmf.solvers._base import Solver, State, each, shifted
from gpunmf.solvers._problems import Penalty, Problem

SPARSE_COST = 6
"""A multiply-add with a stored entry of a sparse matrix, against one with a dense matrix."""
SWEEP_SHARE = 0.5
"""The most that one factor's sweeps may cost, against the rest of an iteration."""
FIRST_BETA, GROWTH, CUT, CREEP = 0.5, 1.05, 1.5, 1.01
MOST_DRIFT, DRIFT_PERIOD = 4.0, 4
"""How far a component's scale may move between the factors, and how often that is checked."""


def _adapt(s: State, objectives: list[float]) -> tuple[list[bool], State]:
    """Which restarts rose, and the new β. One that fails becomes a ceiling, which creeps to 1.

    Here and in `HALS._recount`, plain Python is quicker than NumPy on so few numbers.
    """
    rose, beta, ceiling, before = [], s["beta"].tolist(), s["ceiling"].tolist(), s["objective"]
    for r, objective in enumerate(objectives):
        rose.append(objective > before.item(r))
        if rose[r]:
            beta[r], ceiling[r] = beta[r] / CUT, beta[r]
        else:
            beta[r], ceiling[r] = min(ceiling[r], beta[r] * GROWTH), min(1.0, ceiling[r] * CREEP)
    return rose, {
        "beta": np.array(beta),
        "ceiling": np.array(ceiling),
        "objective": np.array(objectives),
    }


def _balance(ops: Backend, gram_W: Array, gram_H: Array) -> Array:
    """‖W_j‖² / ‖H_j‖² for each component; 0 for a dead one."""
    w, h = ops.xp.linalg.diagonal(gram_W), ops.xp.linalg.diagonal(gram_H)
    return w / ops.xp.where(h > 0, h, ops.xp.inf)


def _rebalanced(ops: Backend, s: State, drift: list[list[float]]) -> State:
    """Extrapolation can all but erase a column of W, and H's then grows to match, without bound."""
    limit = MOST_DRIFT**4
    far = [[d > limit or 0 < d < 1 / limit for d in row] for row in drift]
    if not any(map(any, far)):
        return s
    by = ops.asarray(2.0 ** np.round(np.log2(np.where(far, drift, 1.0)) / 4))[:, None, :]
    exact = ops.xp.astype(by, s["W"].dtype)
    for name in ("W", "W_plain"):  # in place, since this step made all four
        s[name] /= exact
    for name in ("H", "H_ahead"):
        s[name] *= exact
    return s | {"gram_H": s["gram_H"] * by * by.mT}


def descend(
    ops: Backend,
    F: Array,
    other: Array,
    gram: Array,
    cross: Array,
    mask: Mask | None,
    penalty: Penalty,
    how: Sweeps,
) -> Swept:
    """Sweep F against the other factor, its Gram matrix and its product with the data."""
    if mask is not None:
        return ops.masked_sweep(F, other, cross, mask, penalty.l1, penalty.l2, how)
    return ops.sweep(F, shifted(ops, gram, penalty.l2), cross, penalty.l1, how)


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
    """

    max_sweeps: int = MAX_SWEEPS
    sweep_tol: float = 0.1
    extrapolate: bool = True

    _name = "hals"
    _supports = frozenset({"mask", "fixed", "stream"})

    def __post_init__(self) -> None:
        self._require_count("max_sweeps", 1, MAX_SWEEPS)
        self._require_positive("sweep_tol")
        self._require_choice("extrapolate", True, False)

    @property
    def _monotone(self) -> bool:
        return not self.extrapolate

    @property
    def _reaches_zero(self) -> bool:
        return True

    def _caps(self, p: Problem, k: int) -> tuple[int, int]:
        """Sweeps over W and H are worth repeating in proportion to a product's cost."""
        X, depth = p.X, k + 8
        if not p.update_H:
            return min(self.max_sweeps, 8), 0
        n, m = X.shape
        product = min(n * m, SPARSE_COST * X.summary.nonzeros)
        if X.mask is not None:
            product += k * n * depth + k * X.mask.pattern.data.shape[0]
        budget = SWEEP_SHARE * (2 * product + 4 * (n + m) * depth) / depth
        return min(self.max_sweeps, 1 + int(budget / n)), min(self.max_sweeps, 1 + int(budget / m))

    def _recount(self, count: HostArray, rows: list[list[float]], at: int, cap: int) -> HostArray:
        """The sweeps after which the change was small, or more than before if it never was.

        A restart's changes begin at column `at` of its row.
        """
        new = count.tolist()
        for r, row in enumerate(rows):
            done, small = new[r], self.sweep_tol**2 * row[at]
            new[r] += (done + 1) // 2
            for sweep in range(done):
                if row[at + sweep] <= small:
                    new[r] = sweep + 1
                    break
            new[r] = min(cap, new[r])
        return np.array(new)

    def _how(self, s: State, count: HostArray, previous: Array, iteration: int) -> Sweeps:
        if not self.extrapolate or iteration == 1:  # a start is no iterate to extrapolate from
            return Sweeps(count)
        return Sweeps(count, previous, s["beta"])

    def _descend(self, p: Problem, draw: tuple[int, int], *problem: Array) -> Swept:
        return descend(p.ops, *problem)

    def _start(self, problem: Problem, factors: State) -> State:
        W, H = factors["W"], factors["H"]
        cap_W, cap_H = self._caps(problem, W.shape[2])
        state = {**factors, "W_plain": W, "gram_H": problem.ops.gram(H)}
        state |= {
            "beta": each(W, FIRST_BETA),
            "ceiling": each(W, 1.0),
            "objective": each(W, np.inf),
        }
        if not problem.update_H:
            return state | {"sweeps_W": each(W, cap_W), "W_ahead": W, "cross": problem.X.times(H)}
        if self.extrapolate and not problem.penalised:  # a penalty sets the scale itself
            balance = _balance(problem.ops, problem.X.reduce(problem.ops.gram(W)), state["gram_H"])
            state["balance"] = problem.ops.xp.where(balance > 0, balance, 1.0)
        return state | {
            "H_ahead": H,
            "sweeps_W": each(W, min(2, cap_W)),
            "sweeps_H": each(W, min(2, cap_H)),
        }

    def _step(self, problem: Problem, state: State, iteration: int) -> State:
        """The iterate is the extrapolated W with the H that was fitted to it."""
        if not problem.update_H:
            return self._step_W(problem, state, iteration)
        p, s, ops, H = problem, state, problem.ops, state["H_ahead"]

        def visit(block: Resident, W: Array, previous: Array) -> Scanned:
            how = self._how(s, s["sweeps_W"], previous, iteration)
            gram, penalty = s["gram_H"], p.penalty_W
            if block.mask is None and not p.shuffle:
                w, back = block.sweep_through(H, W, shifted(ops, gram, penalty.l2), penalty.l1, how)
            else:
                cross = block.times(H)
                w = self._descend(p, (iteration, 0), W, H, gram, cross, block.mask, penalty, how)
                back = block.T.times(w.ahead)
            return [w.ahead, w.plain], [back, w.gram, w.sums]

        (W, W_plain), (cross, gram_W, sums_W) = p.X.scan(visit, s["W"], s["W_plain"])
        how = self._how(s, s["sweeps_H"], s["H"], iteration)
        h = self._descend(p, (iteration, 1), H, W, gram_W, cross, p.X.column_mask, p.penalty_H, how)
        if p.penalised:
            h.sums[:, 0] += p.penalty_on_W(W)
        parts = [h.sums, sums_W]
        if checks_drift := iteration % DRIFT_PERIOD == 0 and "balance" in s:
            parts.append(_balance(ops, gram_W, h.gram) / s["balance"])
        rows, k = p.X.read(ops.xp.concat(parts, axis=1)).tolist(), W.shape[2]
        rose, new = _adapt(s, [p.baseline + row[0] for row in rows])
        cap_W, cap_H = self._caps(p, k)
        new["sweeps_H"] = self._recount(s["sweeps_H"], rows, 1, cap_H)
        new["sweeps_W"] = self._recount(s["sweeps_W"], rows, 1 + h.sums.shape[1], cap_W)
        new |= {"W": W, "W_plain": W_plain, "H": h.plain, "H_ahead": h.ahead, "gram_H": h.gram}
        if how.previous is not None and any(rose):
            new["H_ahead"] = ops.overwrite(h.ahead, h.plain, np.array(rose))
            new["gram_H"] = ops.gram(new["H_ahead"])
        return _rebalanced(ops, s | new, [row[-k:] for row in rows]) if checks_drift else s | new

    def _step_W(self, p: Problem, s: State, iteration: int) -> State:
        """With H fixed, X is not needed again."""
        how, cross = self._how(s, s["sweeps_W"], s["W_plain"], iteration), s["cross"]
        w = self._descend(
            p, (iteration, 0), s["W_ahead"], s["H"], s["gram_H"], cross, p.X.mask, p.penalty_W, how
        )
        constant = p.penalty_H.of(p.ops, s["H"]) if any(p.penalty_H) else 0.0
        objective = p.baseline + p.X.read(p.X.reduce(w.sums[:, 0]) + constant)
        rose, new = _adapt(s, objective.tolist())
        ahead = (
            p.ops.overwrite(w.ahead, w.plain, np.array(rose))
            if how.previous is not None and any(rose)
            else w.ahead
        )
        return s | new | {"W": w.plain, "W_plain": w.plain, "W_ahead": ahead}


@dataclass(frozen=True)
class _Shuffled(HALS):
    """Visits the coordinates in a new random order at each half-step."""

    def _descend(self, p: Problem, draw: tuple[int, int], *problem: Array) -> Swept:
        F, other, gram, cross, *rest = problem
        order = np.random.default_rng([p.seed, *draw]).permutation(F.shape[2])

        def permuted(array: Array, by: HostArray, square: bool = False) -> Array:
            array = p.ops.xp.take(array, p.ops.asarray(by), axis=2)
            return p.ops.xp.take(array, p.ops.asarray(by), axis=1) if square else array

        arrays = (
            permuted(F, order),
            permuted(other, order),
            permuted(gram, order, True),
            permuted(cross, order),
        )
        out, back = descend(p.ops, *arrays, *rest), np.argsort(order)
        new = permuted(out.plain, back)
        return Swept(new, new, permuted(out.gram, back, True), out.sums)


@dataclass(frozen=True)
class CD(Solver):
    """Plain coordinate descent: one sweep a half-step. Its iterates are scikit-learn's."""

    _name = "cd"
    _supports: ClassVar[frozenset[str]] = HALS._supports | {"shuffle"}

    @property
    def _reaches_zero(self) -> bool:
        return True

    def _plain(self, problem: Problem) -> HALS:
        return (_Shuffled if problem.shuffle else HALS)(max_sweeps=1, extrapolate=False)

    def _start(self, problem: Problem, factors: State) -> State:
        return self._plain(problem)._start(problem, factors)

    def _step(self, problem: Problem, state: State, iteration: int) -> State:
        return self._plain(problem)._step(problem, state, iteration)
