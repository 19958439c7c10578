"""The CPU backend's sweeps. On small matrices this Python is much of an iteration's cost."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpunmf._backends.cpu import fused, gradient, masked, products, simplex, sweeps
from gpunmf._backends.cpu.compiling import Direct
from gpunmf._backends.cpu.layout import (
    STREAMED,
    TINY,
    aligned,
    combined,
    contiguous,
    csr_arrays,
    padded,
    register,
    strided,
    tally,
)
from gpunmf._backends.cpu.product_ops import ProductOps
from gpunmf._backends.cpu.records import Strided, SweepControls, SweepLimits
from gpunmf._backends.cpu.tiled.batch import TiledBatch
from gpunmf._backends.cpu.tiled.layout import layout_alone, layout_of
from gpunmf._backends.fused import HalsBatch, HalsIterates, HalsRule
from gpunmf._backends.machine import ALONE, Share
from gpunmf._backends.records import Accelerated, Csr, LowRank, Mask, Sweeps, Swept
from gpunmf._backends.types import Factor, Gram, HostArray, Matrix, Sums

KEPT_BYTES = 1 << 20
_NONE = np.empty(0)


def _doubles(array: HostArray) -> HostArray:
    return contiguous(np.asarray(array, np.float64))


_SWEEP = Direct(sweeps.sweep)
_SWEEP_THROUGH = Direct(fused.sweep_through)


class _Plan(NamedTuple):
    """Each thread's rows and scratch, for at most `most` sweeps."""

    bounds: list[int]
    scratch: int
    most: int


class SweepOps(ProductOps):
    def __init__(self, share: Share = ALONE) -> None:
        super().__init__(share)
        self._plans: dict[tuple[object, ...], _Plan] = {}
        self._latest: tuple[Matrix, Strided] | None = None

    def _plan(self, F: Factor, columns: int, most: int) -> _Plan:
        """`columns` are those of X, if the kernel reads it, and otherwise 0."""
        key = (F.shape, F.itemsize, columns, most, self.workers.team.size)
        if (plan := self._plans.get(key)) is None:
            restarts, n, k = F.shape
            entry = 2 * columns + (k + 16) * (most + 1) + 3 * STREAMED
            size = sweeps.sweep_scratch(k, register(F)) + products.gram_scratch(k, padded(k, F))
            if columns:
                size += fused.through_scratch(restarts, k, columns, padded(2 * restarts * k, F))
            bounds = self.workers.even(n, F.size * entry + STREAMED * n * columns)
            plan = self._plans[key] = _Plan(bounds, size, most)
        return plan

    def _swept(
        self,
        kernel: Callable[..., None],
        args: tuple[object, ...],
        F: Factor,
        how: Sweeps,
        plan: _Plan,
        back: HostArray | None = None,
    ) -> Swept:
        """`back` is a further result, with an entry for each thread."""
        restarts, _, k = F.shape
        updated = extrapolated = aligned(F.shape, F.dtype)
        counts = np.ascontiguousarray(how.count, np.int64)
        if how.previous is None or how.momentum is None:
            controls = SweepControls(counts, updated, _NONE, False, how.fixed)
        else:
            extrapolated, momentum = aligned(F.shape, F.dtype), _doubles(how.momentum)
            controls = SweepControls(counts, contiguous(how.previous), momentum, True, how.fixed)
        if len(plan.bounds) == 2:
            sums = np.zeros((restarts, k, k)), np.zeros(restarts), np.zeros((restarts, plan.most))
            swept, more = Swept(updated, extrapolated, *sums), () if back is None else (back[0],)
            scratch = self.workers.scratch(0, plan.scratch, F.dtype)
            kernel(0, F.shape[1], *args, controls, swept, *more, scratch)
            return swept
        grams = tally(plan.bounds, restarts, k, k)
        objectives = tally(plan.bounds, restarts)
        changes = tally(plan.bounds, restarts, plan.most)

        def task(part: int, low: int, high: int) -> None:
            out = Swept(updated, extrapolated, grams[part], objectives[part], changes[part])
            more = () if back is None else (back[part],)
            scratch = self.workers.scratch(part, plan.scratch, F.dtype)
            kernel(low, high, *args, controls, out, *more, scratch)

        self.workers.run(plan.bounds, task)
        return Swept(
            updated, extrapolated, combined(grams), combined(objectives), combined(changes)
        )

    def sweep(self, F: Factor, gram: Gram, cross: Factor, l1: float, how: Sweeps) -> Swept:
        anchor = _NONE if how.anchor is None else _doubles(how.anchor)
        limits = SweepLimits(float(l1), float(how.upper), TINY[F.itemsize])
        args = (contiguous(F), _doubles(gram), contiguous(cross), anchor, limits)
        swept = self._swept(_SWEEP, args, F, how, self._plan(F, 0, how.most))
        if not how.fixed:
            return swept
        # The kernel leaves out of its objective how the fixed coordinates couple with each other.
        couplings = np.tril(gram * swept.gram, -1)[:, : how.fixed]
        return swept._replace(objective=swept.objective + couplings.sum(axis=(1, 2)))

    def simplex_sweep(self, F: Factor, gram: Gram, cross: Factor, how: Sweeps) -> Factor:
        (restarts, n, k), out = F.shape, np.empty(F.shape, F.dtype)
        for r in range(restarts):
            given = (contiguous(F[r]), contiguous(gram[r]), contiguous(cross[r]))
            simplex.sweep(*given, how.fixed, how.count[r], np.empty((k + 1, n)), out[r])
        return out

    def _strided(self, X: Matrix) -> Strided:
        """Kept from one call to the next, for a matrix too small to be worth letting go."""
        if X.nbytes > KEPT_BYTES or not X.flags.aligned:
            return strided(X)
        if self._latest is None or self._latest[0] is not X:
            self._latest = X, strided(X)
        return self._latest[1]

    def sweep_through(
        self, X: Matrix, other: Factor, F: Factor, gram: Gram, l1: float, how: Sweeps
    ) -> tuple[Swept, Factor]:
        (n, m), plan = X.shape, self._plan(F, X.shape[1], how.most)
        parts = len(plan.bounds) - 1
        # Each thread keeps sums for every column, which a wide X would not repay.
        wide = m * X.itemsize > fused.LONGEST_ROW_BYTES or parts * m > 4 * n
        if wide or X.strides[1] != X.itemsize:
            return super().sweep_through(X, other, F, gram, l1, how)
        back = np.empty((parts, *other.shape), F.dtype)
        limits = SweepLimits(float(l1), float(how.upper), TINY[F.itemsize])
        args = (self._strided(X), contiguous(other), contiguous(F), _doubles(gram), limits)
        return self._swept(_SWEEP_THROUGH, args, F, how, plan, back), combined(back)

    def fused_hals(
        self,
        X: Matrix | Csr | LowRank,
        transposed: Callable[[], Any],
        start: HalsIterates,
        rule: HalsRule,
    ) -> HalsBatch | None:
        like = start.W.updated
        layout = layout_of(X, transposed, like.shape[2], like, self.workers.team.size)
        return layout and TiledBatch(self.workers, layout, start, rule)

    def fused_sweeps(self, gram: Gram, start: HalsIterates, rule: HalsRule) -> HalsBatch | None:
        like = start.H.updated
        layout = layout_alone(like, TiledBatch.loaded_indices(like), self.workers.team.size)
        return TiledBatch(self.workers, layout, start, rule, gram)

    def masked_sweep(
        self, F: Factor, other: Factor, cross: Factor, mask: Mask, l1: float, l2: float, how: Sweeps
    ) -> Swept:
        (restarts, m, k), info, width = other.shape, np.finfo(F.dtype), padded(F.shape[2], F)
        packed = self._packed(other.reshape(1, restarts * m, k)).reshape(restarts, m, width)
        bounds = self.workers.by_entries(mask.pattern, restarts * (k + STREAMED) * width)
        size = masked.masked_scratch(k, width, register(F)) + products.gram_scratch(k, width)
        problem = (contiguous(F), packed, self.gram(other), contiguous(cross))
        limits = masked.MaskedLimits(
            float(l1), float(l2), float(info.eps), float(info.smallest_normal)
        )
        args = (*problem, csr_arrays(mask.pattern), mask.complement, limits)
        return self._swept(masked.masked_sweep, args, F, how, _Plan(bounds, size, how.most))

    def nesterov(
        self,
        F: Factor,
        gram: Gram,
        cross: Factor,
        l1: float,
        bound: Sums,
        tol: HostArray,
        steps: int,
    ) -> Accelerated:
        (restarts, n, k), out = F.shape, aligned(F.shape, F.dtype)
        F, G, cross = contiguous(F), gram.astype(F.dtype, order="C"), contiguous(cross)
        rates = np.divide(1, bound, out=np.zeros(restarts), where=bound > 0)
        bounds = self.workers.even(n, F.size * (k * steps + 3 * STREAMED))
        slow = tally(bounds, restarts)

        def task(part: int, low: int, high: int) -> None:
            scratch = self.workers.scratch(part, gradient.nesterov_scratch(k, register(F)), F.dtype)
            gradient.nesterov(
                low,
                high,
                F,
                G,
                cross,
                float(l1),
                rates,
                contiguous(tol),
                int(steps),
                out,
                slow[part],
                scratch,
            )

        self.workers.run(bounds, task)
        return Accelerated(out, combined(slow))

    def lipschitz(self, gram: Gram) -> Sums:
        bounds = np.empty(len(gram))
        gradient.lipschitz(contiguous(gram), np.empty((2, gram.shape[1])), bounds)
        return bounds
