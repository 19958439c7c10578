"""Online NMF: fit a few rows of W, add them to running sums, and refit H to the sums.

For least squares the sums are A = ΣWᵀW and B = ΣXᵀW, and H takes coordinate sweeps on them
(Mairal, Bach, Ponce and Sapiro 2010). For other losses they are the multiplicative update's
numerator and denominator (Lefèvre, Bach and Févotte 2011). Old sums fade by ρ at each step.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpunmf._backends.constants import MAX_SWEEPS
from gpunmf._backends.records import StepRule, Sweeps
from gpunmf._backends.types import Array, Factor, HostArray, Sums
from gpunmf._operands.base import Resident
from gpunmf.solvers._base import Solver, per_restart, shifted
from gpunmf.solvers._half_step import HalfStep, descend
from gpunmf.solvers._problems import Penalty, Problem
from gpunmf.solvers._state import OnHost, Pair, PairState, Record

WARM_SWEEPS, H_SWEEPS = 4, 2


@dataclass(slots=True)
class RunningSums(Record):
    """`weight` is the sum of the L1 penalty's shares, where B does not hold it."""

    A: Array
    B: Factor
    weight: OnHost


@dataclass(slots=True)
class Summed(Pair):
    sums: RunningSums


@dataclass(slots=True)
class Patience(Record):
    """The smoothed cost of a row, its lowest so far, and the steps since then."""

    smooth: OnHost
    lowest: OnHost
    stalled: OnHost


@dataclass(slots=True, kw_only=True)
class MiniBatchState(PairState):
    factors: Summed
    patience: Patience
    constants: OnHost | None = None
    """Each batch's constant term of the loss, which the first pass finds."""


@dataclass(frozen=True)
class MiniBatch(Solver):
    """One iteration is a pass over X. The options are `MiniBatchNMF`'s."""

    batch_size: int
    rho: float
    fresh_steps: int | None
    tol: float
    patience: int | None
    shuffle: bool = False

    _name = "minibatch"
    _state = MiniBatchState

    def _empty_sums(self, p: Problem, H: Factor) -> RunningSums:
        raise NotImplementedError

    def _placed(self, p: Problem, sums: RunningSums) -> RunningSums:
        """Sums from the host, in this problem's type."""
        return RunningSums(
            p.ops.asarray(sums.A, p.X.dtype), p.ops.asarray(sums.B, p.X.dtype), sums.weight
        )

    def _forgetting(self, sums: RunningSums, components: list[int]) -> RunningSums:
        """Sums on the host, without what they hold of these components."""
        A, B = sums.A.copy(), sums.B.copy()
        A[..., components] = B[..., components] = 0
        return RunningSums(A, B, sums.weight)

    def _fit_rows(self, p: Problem, block: Resident, W: Factor, H: Factor) -> tuple[Factor, Sums]:
        """The block's rows of W, and their loss less its constant."""
        raise NotImplementedError

    def _refit(self, p: Problem, block: Resident, old: Summed, penalty: Penalty) -> Summed:
        """`old` has the block's new rows of W, and `penalty` is their share of H's."""
        raise NotImplementedError

    def order(self, p: Problem) -> HostArray | None:
        """The rows as the batches take them, and as the state has W's; None for X's own order.

        Each batch is one random sample, in order so that a memory map is read forwards.
        """
        n = p.X.shape[0]
        if not self.shuffle or n <= self.batch_size:
            return None
        batches = np.random.default_rng(p.seed).permutation(n) // self.batch_size
        return np.argsort(batches, kind="stable")

    def _batches(self, p: Problem) -> Iterator[tuple[int, int, Resident]]:
        n, order = p.X.shape[0], self.order(p)
        drawn = None if order is None else p.X.batches(order, self.batch_size)
        for low in range(0, n, self.batch_size):
            high = min(n, low + self.batch_size)
            yield low, high, p.X.row_block(low, high) if drawn is None else next(drawn)

    def in_own_order(self, p: Problem, W: Factor) -> Factor:
        order = self.order(p)
        return W if order is None else p.ops.xp.take(W, p.ops.asarray(np.argsort(order)), axis=1)

    def _start(self, problem: Problem, factors: Pair) -> PairState:
        if (order := self.order(problem)) is not None:
            factors = Pair(
                problem.ops.xp.take(factors.W, problem.ops.asarray(order), axis=1), factors.H
            )
        if not isinstance(factors, Summed):
            factors = Summed(factors.W, factors.H, self._empty_sums(problem, factors.H))
        H = factors.H
        patience = Patience(per_restart(H, np.nan), per_restart(H, np.inf), per_restart(H, 0))
        return MiniBatchState(factors=factors, patience=patience)

    def _step(self, problem: Problem, state: MiniBatchState, iteration: int) -> PairState:
        p, ops, n = problem, problem.ops, problem.X.shape[0]
        W, latest = ops.xp.empty_like(state.factors.W), state.factors
        sizes, losses, moves, norms, constants = [], [], [], [], []
        for low, high, block in self._batches(p):
            H, share = latest.H, (high - low) / n
            warm = self.fresh_steps is None
            start = state.factors.W[:, low:high, :] if warm else p.flat_start(high - low, H)
            rows, loss = self._fit_rows(p, block, start, H)
            W[:, low:high, :] = rows
            penalty = Penalty(p.penalty_H.l1 * share, p.penalty_H.l2 * share)
            latest = self._refit(p, block, Summed(rows, H, latest.sums), penalty)
            moved = latest.H - H
            sizes.append(high - low)
            losses.append(loss)
            moves.append(ops.dot(moved, moved))
            norms.append(ops.dot(latest.H, latest.H))
            if state.constants is None:
                constants.append(p.loss.constant(block.summary))
        known = np.array([constants]) if state.constants is None else state.constants
        found, moved, norm = p.X.read_all(*map(ops.xp.concat, (losses, moves, norms)))
        costs = found + known[0]
        first = int(iteration == 1)  # the very first step starts from nothing
        patience, tired = self._wait(state.patience, costs[first:], sizes[first:], n)
        tired = tired and (iteration > 1 or p.loss.is_least_squares)  # or W has had but one step
        # Over the whole pass, because one batch that is empty, or fits, moves nothing.
        settled = self.tol > 0 and bool(
            moved[first:].sum() < self.tol * self.tol * norm[first:].sum()
        )
        return MiniBatchState(
            factors=Summed(W, latest.H, latest.sums),
            objective=costs.sum() + p.X.read(p.penalty_H.of(ops, latest.H)),
            done=np.array([tired or settled]),
            patience=patience,
            constants=known,
        )

    def _wait(
        self, before: Patience, costs: HostArray, sizes: list[int], n: int
    ) -> tuple[Patience, bool]:
        """scikit-learn's rule of steps without improvement, applied once the pass has ended."""
        smooth, lowest, stalled = before.smooth.item(), before.lowest.item(), before.stalled.item()
        for cost, size in zip((costs / sizes).tolist(), sizes, strict=True):
            smooth = cost if math.isnan(smooth) else smooth + size / (n + 1) * (cost - smooth)
            lowest, stalled = (smooth, 0) if smooth < lowest else (lowest, stalled + 1)
        tired = self.patience is not None and stalled >= self.patience
        return Patience(np.array([smooth]), np.array([lowest]), np.array([stalled])), tired


@dataclass(frozen=True)
class MiniBatchCD(MiniBatch):
    def _empty_sums(self, p: Problem, H: Factor) -> RunningSums:
        xp = p.ops.xp
        return RunningSums(xp.zeros_like(p.ops.gram(H)), xp.zeros_like(H), per_restart(H, 0.0))

    def _placed(self, p: Problem, sums: RunningSums) -> RunningSums:
        return RunningSums(p.ops.asarray(sums.A), p.ops.asarray(sums.B, p.X.dtype), sums.weight)

    def _forgetting(self, sums: RunningSums, components: list[int]) -> RunningSums:
        sums = super()._forgetting(sums, components)
        sums.A[:, components, :] = 0
        return sums

    def _fit_rows(self, p: Problem, block: Resident, W: Factor, H: Factor) -> tuple[Factor, Sums]:
        half = HalfStep(H, p.ops.gram(H), block.times(H), None, p.penalty_W)
        sweeps = self.fresh_steps or WARM_SWEEPS
        for done in range(0, sweeps, MAX_SWEEPS):
            swept = descend(p, W, half, Sweeps(per_restart(W, min(MAX_SWEEPS, sweeps - done))))
            W = swept.updated
        return W, swept.objective

    def _refit(self, p: Problem, block: Resident, old: Summed, penalty: Penalty) -> Summed:
        ops = p.ops
        A = self.rho * old.sums.A + shifted(ops, ops.gram(old.W), penalty.l2)
        B = self.rho * old.sums.B + block.T.times(old.W)
        weight = self.rho * old.sums.weight + penalty.l1
        H = ops.sweep(old.H, A, B, weight.item(), Sweeps(per_restart(B, H_SWEEPS))).updated
        return Summed(old.W, H, RunningSums(A, B, weight))


@dataclass(frozen=True)
class MiniBatchMU(MiniBatch):
    def _empty_sums(self, p: Problem, H: Factor) -> RunningSums:
        return RunningSums(p.ops.xp.zeros_like(H), p.ops.xp.zeros_like(H), per_restart(H, 0.0))

    def _fit_rows(self, p: Problem, block: Resident, W: Factor, H: Factor) -> tuple[Factor, Sums]:
        for left in reversed(range(self.fresh_steps or 1)):
            parts = p.loss.gradient(block, W, H, p.guard, measure=left == 0)
            W = p.ops.multiplicative(
                W, parts.numerator, parts.denominator, p.step_rule(p.penalty_W)
            )
        return W, parts.loss + p.penalty_W.of(p.ops, W)

    def _refit(self, p: Problem, block: Resident, old: Summed, penalty: Penalty) -> Summed:
        xp, exponent = p.ops.xp, p.loss.exponent
        parts = p.loss.gradient(block.T, old.H, old.W, p.guard, measure=False)
        A = self.rho * old.sums.A + old.H ** (1 / exponent) * parts.numerator
        B = self.rho * old.sums.B + parts.denominator + penalty.l1 + penalty.l2 * old.H
        H = p.ops.multiplicative(xp.ones_like(A), A, B, StepRule(0.0, 0.0, exponent, 0.0))
        # A component that no batch has used would sink to the floor, and never regain its scale.
        H = xp.where(xp.any(A, axis=1, keepdims=True), H, old.H)
        # The floor lets a column that the first batches lack come in later.
        return Summed(old.W, xp.maximum(H, p.floors.momentum), RunningSums(A, B, old.sums.weight))
