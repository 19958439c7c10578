"""The CPU backend's exact fits of rows."""

from collections.abc import Callable

import numpy as np

from gpunmf._backends.cpu import active_set, exact_rows, newton_rows
from gpunmf._backends.cpu.exact_rows import Results, Weights
from gpunmf._backends.cpu.layout import STREAMED, contiguous, csr_arrays, padded, tally
from gpunmf._backends.cpu.product_ops import ProductOps
from gpunmf._backends.records import Csr, Exact, ExactRule, Mask, RowSystem
from gpunmf._backends.types import Factor, HostArray, Matrix

CALL_WORK = 1 << 32
"""Multiply-adds in one call of a kernel, so that Ctrl-C need not wait long."""
SCALAR_COST = 16

RowKernel = Callable[[int, int, HostArray, HostArray], int]


def _no_mask(like: Factor) -> Mask:
    values = np.empty(0, like.dtype)
    return Mask(Csr(values, np.empty(0, np.int32), np.zeros(1, np.int32), (0, 0)), values)


def _plain(rule: ExactRule) -> ExactRule:
    """So that Numba sees one type."""
    l1, l2, total, slack, appraises = rule
    return ExactRule(float(l1), float(l2), float(total), float(slack), bool(appraises))


def _outputs(F: Factor, rule: ExactRule) -> Exact:
    restarts, n, k = F.shape
    rows = n if rule.appraises else 0
    unsolved = np.zeros(restarts)
    objective = np.empty((restarts, rows, 1))
    return Exact(F, unsolved, objective, np.empty((restarts, rows, k)))


def _of_restart(out: Exact, r: int) -> Results:
    return Results(out.factor[r], out.objective[r].ravel(), out.costs[r])


class ExactOps(ProductOps):
    def _doubtful(self, F: Matrix, gram: Matrix, cross: Matrix, rule: ExactRule) -> HostArray:
        n, k = F.shape
        doubtful = np.ones(n, bool)
        if not rule.slack:
            return doubtful
        table = np.zeros((k + 1, padded(k, F)), F.dtype)
        table[:k, :k] = gram + rule.l2 * np.eye(k)
        pivots = table.diagonal()[:k]
        table[k, :k] = np.where(pivots > 0, pivots, np.inf) ** -0.5
        self.workers.run(
            self.workers.even(n, n * (table.size + 4 * k * STREAMED)),
            lambda _, a, b: exact_rows.find_doubtful(a, b, F, table, cross, rule, doubtful),
        )
        return doubtful

    def _over_rows(
        self, kernel: RowKernel, n: int, row_work: float, size: int, places: int
    ) -> float:
        """Returns how many rows it gave up. Its scratch has `size` floats and so many `places`."""
        step = max(self.workers.team.size, int(CALL_WORK // (row_work + 1)))
        unsolved = 0.0
        for top in range(0, n, step):
            rows = min(step, n - top)
            bounds = [top + bound for bound in self.workers.even(rows, rows * row_work)]
            counts = tally(bounds)

            def task(part: int, low: int, high: int, counts: HostArray = counts) -> None:
                scratch = self.workers.scratch(part, size, np.float64)
                counts[part] = kernel(low, high, scratch, np.empty(places, np.int64))

            self.workers.run(bounds, task)
            unsolved += float(counts.sum())
        return unsolved

    def _padded_rows(self, other: Matrix) -> Matrix:
        m, k = other.shape
        rows = np.zeros((m, padded(k, other)))
        rows[:, :k] = other
        return rows

    def exact_rows(self, F: Factor, system: RowSystem, rule: ExactRule) -> Exact:
        restarts, n, k = F.shape
        rule = _plain(rule)
        F = contiguous(F)
        grams = contiguous(system.gram)
        crosses = contiguous(system.cross)
        flags = [self._doubtful(F[r], grams[r], crosses[r], rule) for r in range(restarts)]
        if rule.slack and not any(doubtful.any() for doubtful in flags):
            return _outputs(F, rule)
        out = _outputs(F.copy(), rule)
        pattern, complement = system.mask or _no_mask(F)
        row_work = SCALAR_COST * k * k * (k + 32) + 4 * k * k * len(pattern.data) / max(1, n)
        size = active_set.row_size(k, padded(k, system.gram))
        for r, doubtful in enumerate(flags):
            other = self._padded_rows(np.empty((0, k)) if system.other is None else system.other[r])
            weights = Weights(csr_arrays(pattern), contiguous(complement), other)
            given = (doubtful, grams[r], crosses[r], weights, rule, _of_restart(out, r))

            def kernel(low: int, high: int, *scratch: HostArray, given: tuple = given) -> int:
                return int(exact_rows.solve(low, high, *given, *scratch))

            out.unsolved[r] = self._over_rows(
                kernel, n, row_work * doubtful.sum() / max(1, n), size, k + 1
            )
        return out

    def newton_rows(self, X: Csr, F: Factor, other: Factor, sums: Factor, rule: ExactRule) -> Exact:
        _, n, k = F.shape
        out = _outputs(np.array(F, order="C"), rule)
        rows = self._padded_rows(other[0])
        given = (csr_arrays(X), rows, contiguous(sums[0]), _plain(rule), _of_restart(out, 0))
        row_work = SCALAR_COST * (k + 8) ** 2 * (k + 32 + len(X.data) / max(1, n))
        size = newton_rows.scratch_size(k, rows.shape[1], len(rows))

        def kernel(low: int, high: int, *scratch: HostArray) -> int:
            return int(newton_rows.solve(low, high, *given, *scratch))

        out.unsolved[0] = self._over_rows(kernel, n, row_work, size, k + 1 + len(rows))
        return out
