"""The dense KL pass on threads, and whole iterations of `solvers.MU` that are built on it."""

import numpy as np

from gpunmf._backends.cpu.compiling import Direct, helper, kernel
from gpunmf._backends.cpu.layout import STREAMED, Workers, aligned, contiguous, register, strided
from gpunmf._backends.cpu.multiplicative import extrapolate_run, step_run
from gpunmf._backends.cpu.records import Pointer
from gpunmf._backends.cpu.simd import pointer
from gpunmf._backends.cpu.tiled import kullback_leibler
from gpunmf._backends.cpu.tiled.kullback_leibler import ThreadSums
from gpunmf._backends.cpu.tiled.layout import tile_rows
from gpunmf._backends.fused import MuIterates, MuRule
from gpunmf._backends.records import Guard, StepRule
from gpunmf._backends.types import Factor, HostArray, Matrix

_STEP_THROUGH = Direct(kullback_leibler.step_through)


def row_bounds(workers: Workers, X: Matrix, W: Factor) -> list[int] | None:
    """Of the threads' shares; None if this pass does not suit X."""
    n, m = X.shape
    restarts, _, k = W.shape
    size = tile_rows(W)
    tiles = workers.even(-(-n // size), X.size * restarts * 4 * (k + STREAMED // 2))
    # Each thread keeps sums for every column, which a wide X would not repay.
    if n < size or (len(tiles) - 1) * m > 4 * n or X.itemsize not in X.strides:
        return None
    return [min(n, tile * size) for tile in tiles]


class KlPass:
    """For factors shaped like H, or with fewer restarts. Each run overwrites `shares`."""

    def __init__(
        self,
        workers: Workers,
        X: Matrix,
        bounds: list[int],
        H: Factor,
        guard: Guard,
        rule: StepRule,
    ) -> None:
        restarts, m, k = H.shape
        parts = len(bounds) - 1
        self.workers = workers
        self.bounds = bounds
        self.X = strided(X)
        self.how = (Guard(*map(float, guard)), StepRule(*map(float, rule)))
        self.shares = ThreadSums(
            numerator=np.empty((parts, *H.shape), H.dtype),
            denominator=np.empty((parts, restarts, k)),
            loss=np.empty((parts, restarts)),
        )
        self.room = kullback_leibler.scratch_size(m, k, register(H), X.strides[1] == X.itemsize)

    def run(self, W: Factor, H: Factor) -> Factor:
        """Returns the new W. Both factors are contiguous."""
        stepped = np.empty(W.shape, W.dtype)

        def task(part: int, low: int, high: int) -> None:
            scratch = self.workers.scratch(part, self.room, W.dtype)
            _STEP_THROUGH(low, high, self.X, W, H, *self.how, stepped, part, self.shares, scratch)

        self.workers.run(self.bounds, task)
        return stepped


@helper
def _step_H(
    H: Factor, r: int, shares: ThreadSums, rule: StepRule, out: Factor, sums: Pointer
) -> None:
    _, m, k = H.shape
    parts, restarts = shares.loss.shape
    numerator = pointer(shares.numerator, r * m * k)
    for part in range(1, parts):
        share = pointer(numerator, part * restarts * m * k)
        for i in range(m * k):
            numerator[i] += share[i]
    for j in range(k):
        whole = 0.0
        for part in range(parts):
            whole += shares.denominator[part, r, j]
        sums[j] = whole
    for row in range(m):
        at = (r * m + row) * k
        step_run(pointer(H, at), pointer(numerator, row * k), sums, k, rule, pointer(out, at))


@helper
def _extrapolate(new: Factor, old: Factor, r: int, by: float, floor: float, out: Factor) -> None:
    size = new.shape[1] * new.shape[2]
    at = r * size
    extrapolate_run(pointer(new, at), pointer(old, at), size, by, floor, pointer(out, at))


@kernel
def _conclude(
    shares: ThreadSums, rule: MuRule, old: MuIterates, new: MuIterates, scratch: HostArray
) -> None:
    """All that follows the pass, which has left the updated W in `new`."""
    for r in range(len(new.objective)):
        loss = 0.0
        for part in range(len(shares.loss)):
            loss += shares.loss[part, r]
        new.objective[r] = loss + rule.constant
        rose = new.objective[r] > old.objective[r]
        new.streak[r] = old.streak[r] // 2 if rose else old.streak[r] + 1
        _step_H(old.following_H, r, shares, rule.step, new.updated_H, pointer(scratch, 0))
        if rule.extrapolate:
            weight = new.streak[r] / (new.streak[r] + 3)
            _extrapolate(new.updated_W, old.updated_W, r, weight, rule.floor, new.following_W)
            _extrapolate(new.updated_H, old.updated_H, r, weight, rule.floor, new.following_H)


_CONCLUDE = Direct(_conclude)


class KlIteration:
    """See `Backend.fused_kl`. On a small X, NumPy calls between the passes would take a quarter
    of the time."""

    def __init__(self, kl_pass: KlPass, rule: MuRule, H: Factor) -> None:
        self.kl_pass = kl_pass
        self.rule = MuRule(*kl_pass.how, float(rule.constant), rule.extrapolate, float(rule.floor))
        self.scratch = aligned(H.shape[2:], H.dtype)

    def __call__(self, given: MuIterates) -> MuIterates:
        old = MuIterates(
            contiguous(given.updated_W),
            contiguous(given.updated_H),
            contiguous(given.following_W),
            contiguous(given.following_H),
            np.array(given.objective, float),
            np.array(given.streak, int),
        )
        W = self.kl_pass.run(old.following_W, old.following_H)
        H = np.empty_like(old.following_H)
        following = (np.empty_like(W), np.empty_like(H)) if self.rule.extrapolate else (W, H)
        new = MuIterates(W, H, *following, np.empty(len(W)), np.empty(len(W), int))
        _CONCLUDE(self.kl_pass.shares, self.rule, old, new, self.scratch)
        return new
