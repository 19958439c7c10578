"""Every operation in plain array API code: slow, and the oracle for the compiled backends."""

import itertools
import math
from typing import Any

import array_api_compat.numpy as numpy_api
import numpy as np

from gpunmf._backends import constants
from gpunmf._backends.constants import (
    DEAD_PIVOT,
    LARGEST_LEAP,
    MOST_COLOURS,
    NESTEROV_QUICK_STEPS,
    POWER_STEPS,
)
from gpunmf._backends.records import (
    Accelerated,
    Csr,
    Gradient,
    Guard,
    Mask,
    Neighbours,
    Ratios,
    StepRule,
    Sweeps,
    Swept,
)
from gpunmf._backends.reference_exact import ExactOps
from gpunmf._backends.reference_symmetric import SymmetricOps
from gpunmf._backends.types import (
    Array,
    Factor,
    FloatType,
    Gram,
    HostArray,
    Matrix,
    Namespace,
    Sums,
)


class Reference(SymmetricOps, ExactOps):
    """See `protocol.Backend`."""

    def __init__(self, xp: Namespace = numpy_api) -> None:
        super().__init__(xp)

    def divided(self, array: Any, unit: float, dtype: FloatType) -> Array:
        if unit == 1:
            return self.asarray(array, dtype)
        return self.asarray(self.to_host(array).astype(float) / unit, dtype)

    def draw(
        self, key: int, first: int, rows: int, k: int, scale: float, dtype: FloatType
    ) -> Factor:
        z = np.arange(first * k, (first + rows) * k, dtype=np.uint64) * constants.MIX_STEP + key
        z = (z ^ z >> 30) * constants.MIX_FIRST
        z = (z ^ z >> 27) * constants.MIX_SECOND
        sums = (z ^ z >> 31).view(np.uint16).reshape(1, rows, k, 4).sum(axis=3, dtype=float)
        return self.asarray(abs(sums - constants.DRAW_MEAN) * (scale * constants.DRAW_UNIT), dtype)

    def combine(
        self,
        A: Factor,
        a: HostArray | float,
        B: Factor | None = None,
        b: float = 0.0,
        least: float = -np.inf,
        fill: float = 0.0,
    ) -> Factor:
        xp = self.xp
        mixed = xp.astype(self.asarray(a, float), A.dtype) * A + (0.0 if B is None else b * B)
        return xp.where(mixed < least, fill, mixed)

    def overwrite(self, target: Factor, source: Factor, chosen: HostArray) -> Factor:
        return self.xp.where(self.asarray(chosen)[:, None, None], source, target)

    def neighbours(self, points: Matrix | Csr, count: int) -> Neighbours:
        rows = self.to_host(
            self.densify(points, 0, points.shape[0]) if isinstance(points, Csr) else points
        )
        distances = np.array([np.linalg.norm(rows - row, axis=1) for row in rows])
        np.fill_diagonal(distances, np.inf)
        indices = np.argsort(distances, axis=1, kind="stable")[:, :count]
        return Neighbours(np.take_along_axis(distances, indices, axis=1), indices)

    def colours(self, X: Csr, order: HostArray) -> HostArray:
        indices, ends = self.all_to_host(X.indices, X.indptr)
        found = np.full(X.shape[0], MOST_COLOURS, np.int32)
        for i in order:
            taken = set(found[indices[ends[i] : ends[i + 1]]].tolist())
            found[i] = min(set(range(MOST_COLOURS)) - taken, default=MOST_COLOURS)
        return found

    def scale_entries(self, X: Csr, rows: HostArray, columns: HostArray) -> Csr:
        of_row = np.repeat(np.arange(X.shape[0]), np.diff(self.to_host(X.indptr)))
        both = self.asarray(rows[of_row] * columns[self.to_host(X.indices)])
        return Csr(X.data * self.xp.astype(both, X.data.dtype), X.indices, X.indptr, X.shape)

    def survey(self, X: Matrix) -> Array:
        xp, wide = self.xp, self.xp.astype(X, self.xp.float64)
        extremes = [xp.min(wide), xp.max(wide), xp.min(xp.where(wide > 0, wide, xp.inf))]
        nonzeros = xp.sum(xp.astype(wide != 0, xp.float64))
        return xp.stack([*extremes, xp.sum(wide), xp.sum(wide * wide), nonzeros])

    def dense_product(self, X: Matrix, F: Factor) -> Factor:
        return X @ F

    def wide_product(self, X: Matrix | Csr, F: Factor) -> Factor:
        rows = self.densify(X, 0, X.shape[0]) if isinstance(X, Csr) else X
        return self.xp.astype(rows, self.xp.float64) @ F

    def _row_sums(self, X: Csr, terms: Array) -> Array:
        """Sum (restarts, nonzeros, ...) terms over each row's entries."""
        xp, ends = self.xp, self.to_host(X.indptr).tolist()
        if X.shape[0] == 0:
            return terms
        pairs = itertools.pairwise(ends)
        return xp.stack([xp.sum(terms[:, a:b, ...], axis=1) for a, b in pairs], axis=1)

    def sparse_product(self, X: Csr, F: Factor) -> Factor:
        return self._row_sums(X, X.data[:, None] * self.xp.take(F, X.indices, axis=1))

    def gram(self, A: Factor, B: Factor | None = None) -> Gram:
        xp = self.xp
        return xp.astype(A, xp.float64).mT @ xp.astype(A if B is None else B, xp.float64)

    def dot(self, A: Factor, B: Factor) -> Sums:
        xp = self.xp
        return xp.sum(xp.astype(A, xp.float64) * xp.astype(B, xp.float64), axis=(1, 2))

    def squared_residual(self, X: Matrix, W: Factor, H: Factor) -> Sums:
        xp = self.xp
        return xp.sum(xp.astype(X - W @ H.mT, xp.float64) ** 2, axis=(1, 2))

    def column_sums(self, F: Factor) -> Factor:
        xp = self.xp
        return xp.astype(xp.sum(F, axis=1, keepdims=True, dtype=xp.float64), F.dtype)

    def _coordinate_descent(
        self, F: Factor, G: Array, c: Array, alive: Array, otherwise: Array, how: Sweeps
    ) -> Swept:
        """G has shape (restarts, 1 or rows, k, k); dead coordinates take `otherwise`."""
        xp, k = self.xp, F.shape[2]
        f, changes = xp.asarray(F, copy=True), []
        for done in range(how.most):
            before, active = xp.asarray(f, copy=True), self.asarray(how.count > done)[:, None]
            for j in range(how.fixed, k):
                held = xp.asarray(f[..., j], copy=True)
                f[..., j] = 0
                pivot = xp.where(alive[..., j], G[..., j, j], 1.0)
                best = (c[..., j] - xp.sum(G[..., j, :] * f, axis=2)) / pivot
                best = xp.where(alive[..., j], best, otherwise[..., j])
                f[..., j] = xp.where(active, xp.minimum(xp.maximum(best, 0.0), how.upper), held)
            changes.append(self.dot(xp.linalg.diagonal(G) * (f - before), f - before))
        objective = self.dot(f, 0.5 * (G @ f[..., None])[..., 0] - c)
        ahead = f
        if how.previous is not None:
            momentum = xp.astype(self.asarray(how.momentum), F.dtype)[:, None, None]
            ahead = xp.maximum(f + momentum * (f - how.previous), 0.0)
        table = xp.stack([objective, *changes], axis=1)
        return Swept(f, ahead, self.gram(ahead), objective, table[:, 1:])

    def sweep(self, F: Factor, gram: Gram, cross: Factor, l1: float, how: Sweeps) -> Swept:
        xp = self.xp
        G = xp.astype(gram, F.dtype)[:, None, ...]
        alive = xp.linalg.diagonal(G) > xp.finfo(F.dtype).smallest_normal
        if how.anchor is not None:
            cross = cross + xp.astype(how.anchor, F.dtype)[:, None, None] * F
        return self._coordinate_descent(F, G, cross - l1, alive, F, how)

    def masked_sweep(
        self, F: Factor, other: Factor, cross: Factor, mask: Mask, l1: float, l2: float, how: Sweeps
    ) -> Swept:
        xp, limits = self.xp, self.xp.finfo(F.dtype)
        h = xp.take(other, mask.pattern.indices, axis=1)
        outer = mask.pattern.data[:, None, None] * h[..., None] * h[..., None, :]
        whole = xp.astype(self.gram(other), F.dtype)[:, None, ...]
        full = mask.complement[:, None, None] * whole
        G = full + self._row_sums(mask.pattern, outer) + l2 * xp.eye(F.shape[2], dtype=F.dtype)
        noise = DEAD_PIVOT * float(limits.eps) * xp.linalg.diagonal(full)
        alive = xp.linalg.diagonal(G) > noise + float(limits.smallest_normal)
        # A component that is 0 throughout `other` can come back only if F keeps it.
        kept = xp.where(xp.linalg.diagonal(whole) > limits.smallest_normal, xp.zeros_like(F), F)
        return self._coordinate_descent(F, G, cross - l1, alive, kept, how)

    def simplex_sweep(self, F: Factor, gram: Gram, cross: Factor, how: Sweeps) -> Factor:
        xp, (_, n, k) = self.xp, F.shape
        f, counts = xp.astype(F, xp.float64), xp.arange(1, n + 1, dtype=xp.float64)
        for done in range(how.most):
            active = self.asarray(how.count > done)[:, None]
            for j in range(how.fixed, k):
                pull = xp.sum(gram[:, j : j + 1, :] * f, axis=2)
                target = f[..., j] + (cross[..., j] - pull) / gram[:, j, j : j + 1]
                sums = xp.cumulative_sum(xp.sort(target, axis=1, descending=True), axis=1)
                threshold = xp.max((sums - 1) / counts, axis=1, keepdims=True)
                f[..., j] = xp.where(active, xp.maximum(target - threshold, 0.0), f[..., j])
        return xp.astype(f, F.dtype)

    def lipschitz(self, gram: Gram) -> Sums:
        xp = self.xp
        v = xp.ones_like(gram[..., :1])
        for _ in range(POWER_STEPS):
            v = gram @ v
            top = xp.max(v, axis=1, keepdims=True)
            v = xp.maximum(v / xp.where(top > 0, top, 1.0), 1e-30)
        return xp.max((gram @ v) / v, axis=(1, 2))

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
        xp = self.xp
        G, c = xp.astype(gram, F.dtype), cross - l1
        rate = xp.astype(xp.where(bound > 0, 1 / bound, 0.0), F.dtype)[:, None, None]
        enough = (xp.astype(self.asarray(tol), F.dtype)[:, None, None] * rate) ** 2
        f, y, alpha = F, F, 1.0
        moving = xp.ones(F.shape[:2], dtype=xp.bool)[..., None]
        slow = xp.zeros(F.shape[0], dtype=xp.float64)
        for step in range(steps):
            if step == NESTEROV_QUICK_STEPS:
                slow = xp.sum(xp.astype(moving, xp.float64), axis=(1, 2))
            f, before = xp.where(moving, xp.maximum(y - rate * (y @ G - c), 0.0), f), f
            alpha, last = (1 + math.sqrt(4 * alpha**2 + 1)) / 2, alpha
            y = f + (last - 1) / alpha * (f - before)
            move = rate * (f @ G - c)
            move = xp.where(f > 0, move, xp.minimum(move, 0.0))
            moving = moving & (xp.sum(move * move, axis=2, keepdims=True) > enough)
        return Accelerated(f, slow)

    def multiplicative(
        self, F: Factor, numerator: Factor, denominator: Factor, rule: StepRule
    ) -> Factor:
        xp, denominator = self.xp, denominator + rule.l1 + rule.l2 * F
        new = F * (numerator / xp.where(denominator <= 0, 1.0, denominator)) ** rule.exponent
        return xp.where((denominator <= 0) | (new == 0), 0.0, xp.maximum(new, rule.floor))

    def extrapolate_geometrically(
        self, F: Factor, previous: Factor, momentum: HostArray, floor: float
    ) -> Factor:
        xp = self.xp
        weight = xp.astype(self.asarray(momentum), F.dtype)[:, None, None]
        rise = weight * (F - previous) / (F + previous + floor)
        rise = xp.minimum(xp.maximum(rise, -LARGEST_LEAP), LARGEST_LEAP)
        return xp.maximum(F * (1 + rise) / (1 - rise), floor)

    def _guarded_sum(self, X: Array, P: Array, shares: Array, guard: Guard) -> Sums:
        xp = self.xp
        shares = xp.where(P > 0, shares, xp.where(X > 0, X * guard.unreached, 0.0))
        return xp.sum(xp.reshape(shares, (P.shape[0], -1)), axis=1, dtype=xp.float64)

    def kl_product(
        self, X: Matrix | Csr, F: Factor, other: Factor, guard: Guard, measure: bool
    ) -> Ratios:
        xp = self.xp
        x = self.densify(X, 0, X.shape[0]) if isinstance(X, Csr) else X
        P = F @ other.mT
        ratio = x / xp.maximum(P, guard.floor)
        log_sum = self._guarded_sum(x, P, x * xp.log(xp.where(ratio > 0, ratio, 1.0)), guard)
        return Ratios(
            xp.where(P > 0, ratio, 0.0) @ other, log_sum if measure else xp.zeros_like(log_sum)
        )

    def beta_products(
        self, X: Matrix, F: Factor, other: Factor, beta: float, guard: Guard, measure: bool
    ) -> Gradient:
        xp, product = self.xp, F @ other.mT
        P = xp.maximum(product, guard.floor)
        if beta == 0:
            shares = X / P - xp.log(X / P) - 1
        else:
            shares = (X**beta + (beta - 1) * P**beta - beta * X * P ** (beta - 1)) / (
                beta * (beta - 1)
            )
        if beta < 1:
            loss = self._guarded_sum(X, product, shares, guard)
        else:
            shares = xp.where(product > 0, shares, X**beta / (beta * (beta - 1)))
            loss = xp.sum(shares, axis=(1, 2), dtype=xp.float64)
        return Gradient(
            xp.where(product > 0, X / P * P ** (beta - 1), 0.0) @ other,
            xp.where(product > 0, P ** (beta - 1), 0.0) @ other,
            loss if measure else xp.zeros_like(loss),
        )
