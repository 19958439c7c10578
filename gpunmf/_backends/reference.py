"""Every operation in plain array API code: slow, and the oracle for the compiled backends."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import Any

import array_api_compat.numpy as numpy_api
import numpy as np
import scipy.sparse as sp

from gpunmf._backends import machine, memory, reference_symmetric
from gpunmf._backends.protocol import (
    DEAD_PIVOT,
    NESTEROV_QUICK_STEPS,
    POWER_STEPS,
    Array,
    Csr,
    HostArray,
    Mask,
    Sweeps,
    Swept,
)


def dense_beta_terms(xp: Any, X: Array, P: Array, beta: float) -> tuple[Array, Array | None, Array]:
    """X ∘ P^(β−2), P^(β−1) and each entry's share of the divergence, for a positive P."""
    ratio = X / P
    if beta == 1:
        return ratio, None, X * xp.log(xp.maximum(ratio, xp.finfo(X.dtype).smallest_normal))
    down = P ** (beta - 1)
    if beta == 0:
        return ratio * down, down, ratio - xp.log(ratio) - 1
    share = (X**beta + down * ((beta - 1) * P - beta * X)) / (beta * (beta - 1))
    return ratio * down, down, share


class Reference(reference_symmetric.SymmetricOps):
    """See `protocol.Backend`. Structural work on sparse matrices is left to SciPy."""

    device = "cpu"
    block_entries = 1 << 18
    """Entries of a product W Hᵀ that may exist at one time."""

    def __init__(self, xp: Any = numpy_api) -> None:
        self.xp = xp

    def session(self) -> contextlib.AbstractContextManager[None]:
        return np.errstate(all="ignore")  # the fit loop checks finiteness itself

    def phase(self, name: str) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext()

    def free_memory(self) -> int:
        return machine.free_memory()

    def asarray(self, array: Any, dtype: Any = None) -> Array:
        return self.xp.asarray(np.asarray(memory.to_host(array), dtype))

    def to_host(self, array: Array) -> HostArray:
        return np.asarray(memory.to_host(array))

    def as_csr(self, matrix: Any) -> Csr:
        matrix = memory.to_host(matrix)
        parts = (matrix.data, matrix.indices, matrix.indptr)
        data, indices, indptr = (self.asarray(part) for part in parts)
        return Csr(data, indices, indptr, matrix.shape)

    def native(self, X: Csr) -> Any:
        if "native" not in X.cache:
            parts = tuple(self.to_host(part) for part in (X.data, X.indices, X.indptr))
            X.cache["native"] = sp.csr_array(parts, shape=X.shape)
        return X.cache["native"]

    def transpose(self, X: Csr) -> Csr:
        return self.as_csr(self.native(X).T.tocsr())

    def take_rows(self, X: Csr, rows: HostArray) -> Csr:
        return self.as_csr(self.native(X)[rows])

    def densify(self, X: Csr, start: int, stop: int) -> Array:
        return self.asarray(self.native(X)[start:stop].toarray())

    def add(self, A: Csr, B: Csr) -> Csr:
        return self.as_csr(self.native(A) + self.native(B))

    def overwrite(self, target: Array, source: Array, chosen: HostArray) -> Array:
        return self.xp.where(self.asarray(chosen)[:, None, None], source, target)

    def row_ranges(self, rows: int, columns: int) -> Iterator[tuple[int, int]]:
        step = max(1, self.block_entries // max(1, columns))
        return ((low, min(rows, low + step)) for low in range(0, rows, step))

    def survey(self, X: Array) -> Array:
        xp, wide = self.xp, self.xp.astype(X, self.xp.float64)
        nonzeros = xp.sum(xp.astype(wide != 0, xp.float64))
        return xp.stack([xp.min(wide), xp.max(wide), xp.sum(wide), xp.sum(wide * wide), nonzeros])

    def neighbours(self, points: Array | Csr, count: int) -> tuple[HostArray, HostArray]:
        import sklearn.neighbors

        rows = self.native(points) if isinstance(points, Csr) else self.to_host(points)
        if not isinstance(points, Csr):  # distances far from the origin would cancel
            rows = rows - rows.mean(axis=0)
        with sklearn.config_context(working_memory=64):
            distances, indices = (
                sklearn.neighbors.NearestNeighbors(n_neighbors=count).fit(rows).kneighbors()
            )
        return distances, indices

    def dense_product(self, X: Array, F: Array) -> Array:
        return X @ F

    def sampled_product(self, X: Array, columns: HostArray, F: Array) -> Array:
        return self.dense_product(self.xp.take(X, self.asarray(columns), axis=1), F)

    def _row_sums(self, X: Csr, terms: Array) -> Array:
        """Sum (restarts, nonzeros, ...) terms over each row's entries."""
        xp, ends = self.xp, self.to_host(X.indptr).tolist()
        if X.shape[0] == 0:
            return terms
        pairs = itertools.pairwise(ends)
        return xp.stack([xp.sum(terms[:, a:b, ...], axis=1) for a, b in pairs], axis=1)

    def sparse_product(self, X: Csr, F: Array) -> Array:
        return self._row_sums(X, X.data[:, None] * self.xp.take(F, X.indices, axis=1))

    def gram(self, A: Array, B: Array | None = None) -> Array:
        xp = self.xp
        return xp.astype(A, xp.float64).mT @ xp.astype(A if B is None else B, xp.float64)

    def dot(self, A: Array, B: Array) -> Array:
        xp = self.xp
        return xp.sum(xp.astype(A, xp.float64) * xp.astype(B, xp.float64), axis=(1, 2))

    def _coordinate_descent(
        self, F: Array, G: Array, c: Array, alive: Array, otherwise: Array, how: Sweeps
    ) -> Swept:
        """G has shape (restarts, 1 or rows, k, k); dead coordinates take `otherwise`."""
        xp, k = self.xp, F.shape[2]
        f, changes = xp.asarray(F, copy=True), []
        for done in range(how.most):
            before, active = xp.asarray(f, copy=True), self.asarray(how.count > done)[:, None]
            for j in range(k):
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
        return Swept(f, ahead, self.gram(ahead), xp.stack([objective, *changes], axis=1))

    def sweep(self, F: Array, gram: Array, cross: Array, l1: float, how: Sweeps) -> Swept:
        xp = self.xp
        G = xp.astype(gram, F.dtype)[:, None, ...]
        alive = xp.linalg.diagonal(G) > xp.finfo(F.dtype).smallest_normal
        if how.anchor is not None:
            cross = cross + xp.astype(how.anchor, F.dtype)[:, None, None] * F
        return self._coordinate_descent(F, G, cross - l1, alive, F, how)

    def sweep_through(
        self, X: Array, other: Array, F: Array, gram: Array, l1: float, how: Sweeps
    ) -> tuple[Swept, Array]:
        swept = self.sweep(F, gram, self.dense_product(X, other), l1, how)
        return swept, self.dense_product(X.T, swept.ahead)

    def masked_sweep(
        self, F: Array, other: Array, cross: Array, mask: Mask, l1: float, l2: float, how: Sweeps
    ) -> Swept:
        xp, limits = self.xp, self.xp.finfo(F.dtype)
        h = xp.take(other, mask.pattern.indices, axis=1)
        outer = mask.pattern.data[:, None, None] * h[..., None] * h[..., None, :]
        full = mask.complement[:, None, None] * xp.astype(self.gram(other), F.dtype)[:, None, ...]
        G = full + self._row_sums(mask.pattern, outer) + l2 * xp.eye(F.shape[2], dtype=F.dtype)
        noise = DEAD_PIVOT * float(limits.eps) * xp.linalg.diagonal(full)
        alive = xp.linalg.diagonal(G) > noise + float(limits.smallest_normal)
        return self._coordinate_descent(F, G, cross - l1, alive, xp.zeros_like(F), how)

    def lipschitz(self, gram: Array) -> Array:
        xp = self.xp
        v = xp.ones_like(gram[..., :1])
        for _ in range(POWER_STEPS):
            v = gram @ v
            top = xp.max(v, axis=1, keepdims=True)
            v = xp.maximum(v / xp.where(top > 0, top, 1.0), 1e-30)
        return xp.max((gram @ v) / v, axis=(1, 2))

    def nesterov(
        self,
        F: Array,
        gram: Array,
        cross: Array,
        l1: float,
        bound: Array,
        tol: HostArray,
        steps: int,
    ) -> tuple[Array, Array]:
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
        return f, slow

    def multiplicative(
        self, F: Array, up: Array, down: Array, l1: float, l2: float, power: float, tiny: float
    ) -> Array:
        xp, down = self.xp, down + l1 + l2 * F
        new = F * (up / xp.where(down <= 0, 1.0, down)) ** power
        return xp.where((down <= 0) | (new == 0), 0.0, xp.maximum(new, tiny))

    def kl_product(self, X: Csr, F: Array, other: Array, floor: float) -> tuple[Array, Array]:
        xp = self.xp
        rows = np.repeat(np.arange(X.shape[0]), np.diff(self.to_host(X.indptr)))
        h = xp.take(other, X.indices, axis=1)
        P = xp.maximum(xp.sum(xp.take(F, self.asarray(rows), axis=1) * h, axis=2), floor)
        ratio, _, share = dense_beta_terms(xp, X.data, P, 1)
        return self._row_sums(X, ratio[..., None] * h), xp.sum(share, axis=1, dtype=xp.float64)

    def beta_products(
        self, X: Array, F: Array, other: Array, beta: float, floor: float
    ) -> tuple[Array, Array | None, Array]:
        xp = self.xp
        up, down = xp.empty_like(F), None if beta == 1 else xp.empty_like(F)
        loss = xp.zeros(F.shape[0], dtype=xp.float64)
        for low, high in self.row_ranges(X.shape[0], X.shape[1] * F.shape[0]):
            P = xp.maximum(F[:, low:high, :] @ other.mT, floor)
            over, under, share = dense_beta_terms(xp, X[low:high, :], P, beta)
            up[:, low:high, :] = over @ other
            if down is not None:
                down[:, low:high, :] = under @ other
            loss += xp.sum(share, axis=(1, 2), dtype=xp.float64)
        return up, down, loss
