"""The CPU backend: allocates results, splits rows between threads and calls the kernels."""

import contextlib
from typing import Any

import numpy as np

from gpunmf._backends import memory
from gpunmf._backends.cpu import (
    dense,
    divergences,
    gradient,
    products,
    structure,
    symmetric,
)
from gpunmf._backends.cpu.layout import (
    ENTRY_COST,
    STREAMED,
    TINY,
    aligned,
    combined,
    csr_arrays,
    padded,
    plain,
    register,
    strided,
    tally,
)
from gpunmf._backends.cpu.sweeping import SweepOps
from gpunmf._backends.protocol import Array, Csr, HostArray, RowRule
from gpunmf._backends.reference import Reference

_STRIP_BYTES, _STRIP_ENTRIES, _STRIP_ROWS = 200_000, 32, 512
"""A sparse product's strip: its share of the cache, the least entries a row, and its height."""
_ALL = np.empty(0, np.int64)


class Cpu(SweepOps):
    """See `protocol.Backend`."""

    def session(self) -> contextlib.AbstractContextManager[None]:
        return self.workers.team.working()

    def asarray(self, array: Any, dtype: Any = None) -> Array:
        return np.asarray(memory.to_host(array), dtype)

    def overwrite(self, target: Array, source: Array, chosen: HostArray) -> Array:
        for restart in chosen.nonzero()[0].tolist():
            target[restart] = source[restart]
        return target

    def transpose(self, X: Csr) -> Csr:
        (n, m), csr = X.shape, csr_arrays(X)
        # Each thread needs a counter for every column, so few entries get few threads.
        bounds = self.workers.by_entries(X, 100 * min(1, len(X.data) / (16 * m + 1)))
        counts = np.zeros((len(bounds) - 1, m), np.int64)
        self.workers.run(bounds, lambda p, a, b: structure.count_columns(a, b, csr, counts[p]))
        indptr = np.concatenate([[0], np.cumsum(counts.sum(axis=0))])
        cursors = indptr[:-1] + np.cumsum(counts, axis=0) - counts
        kind = np.int32 if max(n, len(X.data)) < 2**31 else np.int64
        data, rows = np.empty(len(X.data), X.data.dtype), np.empty(len(X.data), kind)
        self.workers.run(
            bounds, lambda p, a, b: structure.scatter_columns(a, b, csr, cursors[p], data, rows)
        )
        return Csr(data, rows, indptr.astype(kind), (m, n))

    def survey(self, X: Array) -> Array:
        X = X.T if abs(X.strides[0]) < abs(X.strides[1]) else X
        first, down, across = strided(X)
        flat = X.flags.c_contiguous
        bounds = self.workers.even(X.size if flat else len(X), STREAMED * X.size)
        found = tally(bounds, 5)

        def task(part: int, low: int, high: int) -> None:
            scratch = self.workers.scratch(part, 2 * register(X), X.dtype)
            if flat:  # one long row, as if the second of a matrix whose first is `low` long
                structure.survey(1, 2, first, (high - low, low, 1), found[part], scratch)
            else:
                structure.survey(low, high, first, (X.shape[1], down, across), found[part], scratch)

        self.workers.run(bounds, task)
        return np.array([found[:, 0].min(), found[:, 1].max(), *found[:, 2:].sum(axis=0)])

    def _packed(self, F: Array) -> HostArray:
        (restarts, n, k), F = F.shape, plain(F)
        width = padded(restarts * k, F)
        if restarts == 1 and width == k and F.ctypes.data % 64 == 0:
            return F[0]
        packed, bounds = aligned((n, width), F.dtype), self.workers.even(n, STREAMED * n * width)
        self.workers.run(bounds, lambda _, low, high: products.pack(low, high, F, packed))
        return packed

    def dense_product(self, X: Array, F: Array) -> Array:
        if self.workers.is_tiny(X.shape[0] * F.size):
            return X @ F
        if len(F) == 1 and X.shape[1] <= F.shape[2] + 24 and X.flags.c_contiguous:
            # Turning a factor: BLAS does as well, and a sparse fit need not compile the kernel.
            out = aligned((1, len(X), F.shape[2]), F.dtype)
            bounds = self.workers.even(len(X), len(X) * F.size + STREAMED * X.size)
            self.workers.run(bounds, lambda _, a, b: np.matmul(X[a:b], F[0], out=out[0, a:b]))
            return out
        return self.sampled_product(
            X, _ALL if X.itemsize in X.strides else np.arange(X.shape[1]), F
        )

    def sampled_product(self, X: Array, columns: HostArray, F: Array) -> Array:
        (restarts, m, k), n = F.shape, len(X)
        if X.size == 0 or m == 0:
            return np.zeros((restarts, n, k), F.dtype)
        (first, down, across), F = strided(X), plain(F)
        width = padded(2 * restarts * k, F)
        flipped = across != 1 and (down == 1 or abs(down) < abs(across))
        reach = 2 * max(128, 65536 // width)
        block = (min(n, reach), min(m, 48)) if flipped else (min(n, 96), min(m, reach))
        size = dense.product_scratch(block, width, len(columns) > 0)
        # A tall X, transposed, is split along its long side and the small results are added.
        by_depth = flipped and m > n * max(1, self.workers.team.size // 4)
        bounds = self.workers.even(m if by_depth else n, n * m * max(width // 2, STREAMED))
        out = aligned((len(bounds) - 1 if by_depth else 1, restarts, n, k), F.dtype)

        def task(part: int, low: int, high: int) -> None:
            box, target = ((0, n, low, high), part) if by_depth else ((low, high, 0, m), 0)
            scratch = self.workers.scratch(part, size, F.dtype)
            dense.product(
                box, (first, down, across, flipped), columns, block, F, out[target], scratch
            )

        self.workers.run(bounds, task)
        return combined(out)

    def sparse_product(self, X: Csr, F: Array) -> Array:
        packed, csr = self._packed(F), csr_arrays(X)
        width, out = packed.shape[1], aligned((F.shape[0], X.shape[0], F.shape[2]), F.dtype)
        (n, m), panel = X.shape, min(width, 4 * register(F)) * F.itemsize
        strips = max(1, min(m * panel // _STRIP_BYTES, len(X.data) // (_STRIP_ENTRIES * n + 1)))
        block = (64 if strips == 1 else _STRIP_ROWS, m // strips + 1)

        def task(part: int, low: int, high: int) -> None:
            sums = self.workers.scratch(part, block[0] * width, F.dtype)
            cursors = self.workers.scratch(part, block[0], np.int64)
            products.sparse(low, high, csr, block, packed, out, (sums, cursors))

        self.workers.run(self.workers.by_entries(X, ENTRY_COST * width), task)
        return out

    def gram(self, A: Array, B: Array | None = None) -> Array:
        (restarts, n, k), A = A.shape, plain(A)
        if self.workers.is_tiny(A.size * k):
            return np.matmul(A.mT, A if B is None else B, dtype=float)
        right, width = A if B is None else plain(B), padded(k, A)
        bounds = self.workers.even(n, A.size * (width + STREAMED))
        out = tally(bounds, restarts, k, k)

        def task(part: int, low: int, high: int) -> None:
            scratch = self.workers.scratch(part, products.gram_scratch(k, width), A.dtype)
            products.gram(low, high, A, right, out[part], scratch)

        self.workers.run(bounds, task)
        return combined(out)

    def dot(self, A: Array, B: Array) -> Array:
        A, B, bounds = plain(A), plain(B), self.workers.even(A.shape[1], STREAMED * A.size)
        out = tally(bounds, len(A))
        self.workers.run(bounds, lambda part, low, high: products.dot(low, high, A, B, out[part]))
        return combined(out)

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
        (restarts, n, k), out = F.shape, aligned(F.shape, F.dtype)
        problem = (plain(F), gram.astype(F.dtype, order="C"), plain(cross))
        how = (np.divide(1, bound, out=np.zeros(restarts), where=bound > 0), plain(tol), int(steps))
        bounds = self.workers.even(n, F.size * (k * steps + 3 * STREAMED))
        slow = tally(bounds, restarts)

        def task(part: int, low: int, high: int) -> None:
            scratch = self.workers.scratch(part, gradient.nesterov_scratch(k, register(F)), F.dtype)
            gradient.nesterov(low, high, problem, float(l1), how, out, slow[part], scratch)

        self.workers.run(bounds, task)
        return out, combined(slow)

    def multiplicative(
        self, F: Array, up: Array, down: Array, l1: float, l2: float, power: float, tiny: float
    ) -> Array:
        problem, out = (plain(F), plain(up), plain(down)), aligned(F.shape, F.dtype)
        limits = (float(l1), float(l2), float(power), float(tiny))
        bounds = self.workers.even(F.shape[1], 3 * STREAMED * F.size)
        self.workers.run(
            bounds, lambda _, a, b: divergences.multiplicative(a, b, problem, limits, out)
        )
        return out

    def _padded(self, F: Array) -> HostArray:
        """Each restart's rows padded to whole vectors."""
        restarts, n, k = F.shape
        return self._packed(F.reshape(1, restarts * n, k)).reshape(restarts, n, padded(k, F))

    def _kl(
        self, kernel: Any, X: Any, F: Array, other: Any, floor: float, bounds: list[int], size: int
    ) -> Any:
        F, up, loss = plain(F), aligned(F.shape, F.dtype), tally(bounds, len(F))
        limits = (float(floor), TINY[F.itemsize])

        def task(part: int, low: int, high: int) -> None:
            scratch = self.workers.scratch(part, size, F.dtype)
            kernel(low, high, X, F, other, limits, (up, loss[part]), scratch)

        self.workers.run(bounds, task)
        return up, combined(loss)

    def kl_product(self, X: Csr, F: Array, other: Array, floor: float) -> tuple[Array, Array]:
        width = padded(F.shape[2], F)
        bounds = self.workers.by_entries(X, 3 * ENTRY_COST * width * len(F))
        size = 2 * width + divergences.RUN
        up, loss = self._kl(
            divergences.sparse_kl, csr_arrays(X), F, self._padded(other), floor, bounds, size
        )
        return up, loss

    def beta_products(
        self, X: Array, F: Array, other: Array, beta: float, floor: float
    ) -> tuple[Array, Array | None, Array]:
        width = padded(F.shape[2], F)
        bounds = self.workers.even(len(X), X.size * len(F) * 2 * (width + STREAMED))
        if beta == 1 and X.size and X.itemsize in X.strides:
            others = (self._padded(other), self._padded(other.mT))
            size = divergences.dense_scratch(width)
            up, loss = self._kl(divergences.dense_kl, strided(X), F, others, floor, bounds, size)
            return up, None, loss
        found: list[Any] = [None] * (len(bounds) - 1)

        def task(part: int, low: int, high: int) -> None:  # NumPy's vectorised powers, by blocks
            found[part] = Reference.beta_products(
                self, X[low:high], F[:, low:high], other, beta, floor
            )

        self.workers.run(bounds, task)
        ups, downs, losses = zip(*found, strict=True)
        return np.hstack(ups), None if beta == 1 else np.hstack(downs), sum(losses)

    def cubic_root(self, p: Array, q: Array) -> Array:
        out = np.empty(p.shape, p.dtype)
        symmetric.cubic_root(plain(p.ravel()), plain(q.ravel()), out.ravel())
        return out

    def _row_scratch(self, part: int, E: Array) -> tuple[HostArray, HostArray]:
        k = E.shape[2]  # a negative part keeps the two apart when E is float64 too
        work = self.workers.scratch(-1 - part, symmetric.ROW_VECTORS * k, np.float64)
        return self.workers.scratch(part, k, E.dtype), work

    def serial_rows(
        self, E: Array, gram: Array, M: Csr, outside: Array | None, order: HostArray, rule: RowRule
    ) -> Array:
        if "diagonal" not in M.cache:
            M.cache["diagonal"] = self.native(M).diagonal()
        outside = np.empty((0, 0, 0), E.dtype) if outside is None else plain(outside)
        rows, change = np.ascontiguousarray(E), np.zeros(len(E))
        matrix = (csr_arrays(M), M.cache["diagonal"], outside)
        settings = (int(rule.repeats), float(rule.l1))
        symmetric.serial(order, rows, gram, matrix, settings, change, self._row_scratch(0, E))
        if rows is not E:
            E[...] = rows
        return change

    def propose_rows(
        self, E: Array, start: int, gram: Array, source: Csr | Array, diagonal: Array, rule: RowRule
    ) -> tuple[Array, Array, Array]:
        (restarts, _, k), rows = E.shape, len(diagonal)
        work = restarts * (k + 16) * 100 * max(1, rule.repeats)
        if isinstance(source, Csr):
            M, given = source, np.empty((0, 0, 0), E.dtype)
            bounds = self.workers.by_entries(M, work / 8)
        else:
            M = Csr(np.empty(0, E.dtype), np.empty(0, np.int32), np.zeros(1), (0, 0))
            given = plain(source)
            bounds = self.workers.even(rows, rows * work)
        old, change = (np.empty((restarts, rows, k), E.dtype) for _ in range(2))
        matrix = (csr_arrays(M), plain(diagonal), given)
        settings = (int(rule.repeats), float(rule.l1))
        sums = tally(bounds, restarts, 2)

        def task(part: int, low: int, high: int) -> None:
            out, scratch = (old, change, sums[part]), self._row_scratch(part, E)
            symmetric.propose(low, high, start, E, plain(gram), matrix, settings, out, scratch)

        self.workers.run(bounds, task)
        return old, change, combined(sums)

    def block_step(
        self, gram: Array, old: Array, change: Array, slope: Array, coupling: Array
    ) -> tuple[Array, Array, Array]:
        out = (np.empty(len(gram)), np.empty(gram.shape), np.empty(len(gram)))
        grams = (plain(gram), self.gram(old, change), self.gram(change))
        symmetric.block_step(grams, plain(slope), plain(coupling), out)
        return out
