"""The CPU backend's sweeps. On small matrices this Python is much of an iteration's cost."""

from typing import Any, NamedTuple

import numpy as np

from gpunmf._backends.cpu import fused, masked, products, sweeps
from gpunmf._backends.cpu.layout import (
    STREAMED,
    TINY,
    Workers,
    aligned,
    combined,
    csr_arrays,
    padded,
    plain,
    register,
    strided,
    tally,
)
from gpunmf._backends.machine import ALONE, Share
from gpunmf._backends.protocol import Array, HostArray, Mask, Sweeps, Swept
from gpunmf._backends.reference import Reference

_NONE = np.empty(0)


class _Plan(NamedTuple):
    """Each thread's rows and scratch, for at most `most` sweeps."""

    bounds: list[int]
    scratch: int
    most: int


class SweepOps(Reference):
    """`share` says how MPI ranks divide this machine's cores."""

    def __init__(self, share: Share = ALONE) -> None:
        super().__init__(np)
        self.workers = Workers(share)
        self._plans: dict[tuple[Any, ...], _Plan] = {}

    def _plan(self, F: Array, columns: int, most: int) -> _Plan:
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
        kernel: Any,
        args: Any,
        F: Array,
        how: Sweeps,
        plan: _Plan,
        back: HostArray | None = None,
    ) -> Swept:
        """`back` is a further result, with an entry for each thread."""
        (restarts, _, k), dtype = F.shape, F.dtype
        new = ahead = aligned(F.shape, dtype)
        if how.previous is None:
            controls: tuple[Any, ...] = (how.count, new, _NONE, False)
        else:
            ahead = aligned(F.shape, dtype)
            controls = (how.count, plain(how.previous), how.momentum, True)
        grams, sums = (
            tally(plan.bounds, restarts, k, k),
            tally(plan.bounds, restarts, 1 + plan.most),
        )

        def task(part: int, low: int, high: int) -> None:
            out, more = (new, ahead, grams[part], sums[part]), () if back is None else (back[part],)
            kernel(
                low,
                high,
                *args,
                controls,
                out,
                *more,
                self.workers.scratch(part, plan.scratch, dtype),
            )

        self.workers.run(plan.bounds, task)
        return Swept(new, ahead, combined(grams), combined(sums))

    def sweep(self, F: Array, gram: Array, cross: Array, l1: float, how: Sweeps) -> Swept:
        anchor = _NONE if how.anchor is None else plain(how.anchor)
        problem = (plain(F), plain(gram), plain(cross), anchor)
        args = (problem, (float(l1), float(how.upper), TINY[F.itemsize]))
        return self._swept(sweeps.sweep, args, F, how, self._plan(F, 0, how.most))

    def sweep_through(
        self, X: Array, other: Array, F: Array, gram: Array, l1: float, how: Sweeps
    ) -> tuple[Swept, Array]:
        (n, m), plan = X.shape, self._plan(F, X.shape[1], how.most)
        parts = len(plan.bounds) - 1
        # Each thread keeps sums for every column, which a wide X would not repay.
        wide = m * X.itemsize > fused.LONGEST_ROW_BYTES or parts * m > 4 * n
        if wide or X.strides[1] != X.itemsize:
            return super().sweep_through(X, other, F, gram, l1, how)
        problem = (plain(F), plain(gram), plain(other))
        back = np.empty((parts, *other.shape), F.dtype)
        args = (problem, strided(X)[:2], (float(l1), float(how.upper), TINY[F.itemsize]))
        return self._swept(fused.sweep_through, args, F, how, plan, back), combined(back)

    def masked_sweep(
        self, F: Array, other: Array, cross: Array, mask: Mask, l1: float, l2: float, how: Sweeps
    ) -> Swept:
        (restarts, _, k), info, width = F.shape, np.finfo(F.dtype), padded(F.shape[2], F)
        bounds = self.workers.by_entries(mask.pattern, restarts * (k + STREAMED) * width)
        size = masked.masked_scratch(k, width, register(F)) + products.gram_scratch(k, width)
        problem = (plain(F), self.gram(other), plain(cross), plain(other))
        limits = (float(l1), float(l2), float(info.eps), float(info.smallest_normal))
        args = (problem, (csr_arrays(mask.pattern), mask.complement), limits)
        return self._swept(masked.masked_sweep, args, F, how, _Plan(bounds, size, how.most))
