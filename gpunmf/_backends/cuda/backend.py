"""The CUDA backend: sizes each kernel's grid and shared memory, and allocates its results."""

from typing import Any

import numpy as np

from gpunmf._backends.cuda.arrays import CupyArrays
from gpunmf._backends.cuda.launcher import (
    DYNAMIC_SHARED_BYTES,
    GRAM_IS_SHARED,
    THREADS,
    TILE,
    WIDTH,
    WORK_IS_SHARED,
    Launcher,
)
from gpunmf._backends.protocol import (
    DEAD_PIVOT,
    Array,
    Csr,
    HostArray,
    Mask,
    RowRule,
    Sweeps,
    Swept,
)

MOST_BLOCKS = 1024
"""Enough to fill any GPU. Blocks loop over rows, so the partial sums stay few."""
MOST_SPILL_BYTES = 1 << 28


def _blocks(work: int, each: int, restarts: int) -> int:
    return max(1, min(-(-work // each), MOST_BLOCKS // restarts))


def _tiny(F: Array) -> float:
    return float(np.finfo(F.dtype).smallest_normal)


class Cuda(CupyArrays):
    """See `protocol.Backend`."""

    def __init__(self, cupy: Any, index: int) -> None:
        super().__init__(cupy, index)
        self.launch = Launcher(cupy, index)

    def _new(self, F: Array) -> Array:
        return self.cupy.empty(F.shape, F.dtype)

    def _added(self, partial: Array) -> Array:
        restarts, blocks, columns = partial.shape
        out = self.cupy.empty((restarts, columns))
        self.launch("add_partials", (-(-columns // 32), restarts), partial, blocks, columns, out)
        return out

    def _by_rows(
        self,
        name: str,
        like: Array,
        args: tuple[Any, ...],
        vectors: int,
        sums: int = 1,
        gram: bool = True,
        lanes: int = WIDTH,
    ) -> Array:
        """Launch a kernel that gives each row of `like` a workspace; returns its `sums`."""
        (restarts, n, k), size = like.shape, like.dtype.itemsize
        work, blocks = vectors * -(-k // WIDTH) * THREADS, _blocks(n, THREADS // lanes, restarts)
        placement, shared, spilled = WORK_IS_SHARED, work * size, 1
        if gram and (work + k * k) * size <= DYNAMIC_SHARED_BYTES:
            placement, shared = WORK_IS_SHARED | GRAM_IS_SHARED, (work + k * k) * size
        elif shared > DYNAMIC_SHARED_BYTES:
            blocks = max(1, min(blocks, MOST_SPILL_BYTES // (shared * restarts)))
            placement, shared, spilled = 0, 0, work * blocks * restarts
        spill = self.cupy.empty(spilled, like.dtype)
        partial = self.cupy.empty((restarts, blocks, sums))
        self.launch(name, (blocks, restarts), *args, n, k, placement, spill, partial, shared=shared)
        return self._added(partial)

    def survey(self, X: Array) -> Array:
        X, blocks = self.plain(X.T if X.flags.f_contiguous else X), _blocks(X.size, 8 * THREADS, 1)
        found = self.cupy.empty((1, blocks, 5))
        self.launch("survey", (blocks, 1), X, X.size, found)
        extremes = self.cupy.stack([found[..., 0].min(), found[..., 1].max()])
        return self.cupy.concatenate([extremes, self._added(found)[0, 2:]])

    def gram(self, A: Array, B: Array | None = None) -> Array:
        (restarts, n, k), A = A.shape, self.plain(A)
        tiles = (-(-k // TILE)) ** 2
        slices = _blocks(n, 256, restarts * tiles)
        partial = self.cupy.empty((restarts, slices, k * k))
        self.launch(
            "gram",
            (slices * tiles, restarts),
            A,
            A if B is None else self.plain(B),
            n,
            k,
            slices,
            partial,
        )
        return self._added(partial).reshape(restarts, k, k)

    def dot(self, A: Array, B: Array) -> Array:
        restarts, size = A.shape[0], A.shape[1] * A.shape[2]
        partial = self.cupy.empty((restarts, _blocks(size, 8 * THREADS, restarts), 1))
        self.launch(
            "dot", (partial.shape[1], restarts), self.plain(A), self.plain(B), size, partial
        )
        return self._added(partial)[:, 0]

    def _swept(
        self, name: str, F: Array, cross: Array, l1: float, how: Sweeps, more: Any, vectors: int
    ) -> Swept:
        F, new, extrapolate = self.plain(F), self._new(F), how.previous is not None
        previous, ahead = (self.plain(how.previous), self._new(F)) if extrapolate else (F, new)
        momentum = np.zeros(len(how.count)) if how.momentum is None else how.momentum
        controls = self.asarray(np.column_stack([how.count, momentum]))
        columns = 1 + how.most
        args = (
            F,
            self.plain(cross),
            previous,
            controls,
            extrapolate,
            columns,
            l1,
            how.upper,
            _tiny(F),
            *more,
            new,
            ahead,
        )
        sums = self._by_rows(name, F, args, vectors, columns, gram=name == "sweep")
        return Swept(new, ahead, self.gram(ahead), sums)

    def sweep(self, F: Array, gram: Array, cross: Array, l1: float, how: Sweeps) -> Swept:
        anchored = how.anchor is not None
        more = (self.plain(gram, F.dtype), self.plain(how.anchor if anchored else gram), anchored)
        return self._swept("sweep", F, cross, l1, how, more, 2)

    def masked_sweep(
        self, F: Array, other: Array, cross: Array, mask: Mask, l1: float, l2: float, how: Sweeps
    ) -> Swept:
        noise, other = DEAD_PIVOT * float(np.finfo(F.dtype).eps), self.plain(other)
        lists = (mask.pattern.indices, mask.pattern.indptr, mask.complement)
        more = (self.gram(other), l2, noise, other, other.shape[1], *lists)
        return self._swept("masked_sweep", F, cross, l1, how, more, 2 + F.shape[2])

    def lipschitz(self, gram: Array) -> Array:
        (restarts, k, _), bounds = gram.shape, self.cupy.empty(gram.shape[0])
        self.launch(
            "lipschitz",
            (1, restarts),
            self.plain(gram),
            k,
            self.cupy.empty((restarts, 2, k)),
            bounds,
        )
        return bounds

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
        out = self._new(F)
        problem = (self.plain(F), self.plain(gram, F.dtype), self.plain(cross), l1)
        args = (*problem, self.plain(bound), self.asarray(tol), steps, out)
        return out, self._by_rows("nesterov", F, args, 4)[:, 0]

    def multiplicative(
        self, F: Array, up: Array, down: Array, l1: float, l2: float, power: float, tiny: float
    ) -> Array:
        (restarts, n, k), out = F.shape, self._new(F)
        args = (*map(self.plain, (F, up, down)), n * k, down.shape[1] * k, l1, l2, power, tiny, out)
        self.launch("multiplicative", (_blocks(n * k, THREADS, restarts), restarts), *args)
        return out

    def kl_product(self, X: Csr, F: Array, other: Array, floor: float) -> tuple[Array, Array]:
        up = self._new(F)
        args = (
            X.data,
            X.indices,
            X.indptr,
            self.plain(F),
            self.plain(other),
            other.shape[1],
            floor,
            _tiny(F),
            up,
        )
        return up, self._by_rows("kl_product", F, args, 2, gram=False, lanes=32)[:, 0]

    def cubic_root(self, p: Array, q: Array) -> Array:
        out = self._new(p)
        self.launch(
            "cubic_root",
            (_blocks(p.size, THREADS, 1), 1),
            self.plain(p),
            self.plain(q),
            p.size,
            out,
        )
        return out

    def serial_rows(
        self, E: Array, gram: Array, M: Csr, outside: Array | None, order: HostArray, rule: RowRule
    ) -> Array:
        raise ValueError("A GPU cannot update one row at a time. Use order='colour'.")

    def propose_rows(
        self, E: Array, start: int, gram: Array, source: Csr | Array, diagonal: Array, rule: RowRule
    ) -> tuple[Array, Array, Array]:
        old, change = (
            self.cupy.empty((E.shape[0], diagonal.size, E.shape[2]), E.dtype) for _ in range(2)
        )
        if isinstance(source, Csr):
            matrix = (True, source.data, source.indices, source.indptr, old)
        else:
            unread = self.cupy.empty(1, np.int32)
            matrix = (False, old, unread, unread, self.plain(source))
        args = (
            E,
            E.shape[1],
            start,
            self.plain(gram, E.dtype),
            *matrix,
            self.plain(diagonal),
            *rule,
            old,
            change,
        )
        return old, change, self._by_rows("propose_rows", old, args, 4, 2)

    def block_step(
        self, gram: Array, old: Array, change: Array, slope: Array, coupling: Array
    ) -> tuple[Array, Array, Array]:
        restarts, k, _ = gram.shape
        out = (self.cupy.empty(restarts), self._new(gram), self.cupy.empty(restarts))
        inputs = map(self.plain, (gram, self.gram(old, change), self.gram(change), slope, coupling))
        self.launch("block_step", (1, restarts), *inputs, k, *out)
        return out
