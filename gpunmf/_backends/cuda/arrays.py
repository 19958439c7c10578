"""The CUDA backend's device, its memory, its launches, and entry-by-entry operations."""

import contextlib
import functools
import importlib
import math
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gpunmf._backends import memory
from gpunmf._backends.base import BaseBackend
from gpunmf._backends.constants import DRAW_UNIT
from gpunmf._backends.cuda.launcher import Launcher
from gpunmf._backends.cuda.sources import THREADS
from gpunmf._backends.cuda.transfers import Transfers
from gpunmf._backends.types import Array, Factor, FloatType, HostArray

MOST_BLOCKS = 1024
"""Enough to fill any GPU. Blocks loop over rows, so the partial sums stay few."""
PROBE_SHARE = 0.85
LEAST_PROBE_BYTES = 1 << 20


@functools.cache
def _nvtx() -> ModuleType | None:
    try:
        return importlib.import_module("nvtx")
    except ImportError:
        return None


def grid_for(work: int, each: int, restarts: int = 1) -> tuple[int, int]:
    """A grid whose blocks take so much of the work at a time."""
    return max(1, min(-(-work // each), MOST_BLOCKS // restarts)), restarts


def tiny(F: Array) -> float:
    return float(np.finfo(F.dtype).smallest_normal)


class Totals(NamedTuple):
    """The last three arguments of a kernel that adds up sums: see `finish_sums` in common.cuh."""

    partial: Array
    tickets: Array
    sums: Array


class CupyArrays(BaseBackend):
    on_host = False
    most_restarts = 1024
    block_entries = 1 << 24

    def __init__(self, cupy: ModuleType, index: int) -> None:
        super().__init__(importlib.import_module("array_api_compat.cupy"))
        self.cupy = cupy
        self.index = index
        self.device = f"cuda:{index}"
        self.launch = Launcher(cupy, index)
        self.transfers = Transfers(cupy)

    @contextlib.contextmanager
    def session(self) -> Iterator[None]:
        with self.cupy.cuda.Device(self.index), np.errstate(all="ignore"):
            try:
                yield
            except self.cupy.cuda.memory.OutOfMemoryError as error:
                raise MemoryError(
                    f"{self.device} ran out of memory. {error} Try float32 data, a smaller "
                    "n_components or n_init, more GPUs with gpunmf.Sharded, or device='cpu'."
                ) from error
            finally:
                self.transfers.finish()

    def phase(self, name: str) -> contextlib.AbstractContextManager[object]:
        nvtx = _nvtx()
        return nvtx.annotate(name, domain="gpunmf") if nvtx else contextlib.nullcontext()

    def synchronize(self) -> None:
        self.cupy.cuda.get_current_stream().synchronize()

    def free_memory(self) -> int:
        free, total = self.cupy.cuda.runtime.memGetInfo()
        pool = getattr(self.cupy.cuda.get_allocator(), "__self__", None)
        if not isinstance(pool, self.cupy.cuda.MemoryPool):
            return self._largest_allocation(free, total)
        free += pool.free_bytes()
        return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)

    def _largest_allocation(self, free: int, total: int) -> int:
        """Another allocator, such as RMM's, may hold idle memory, which only trying it shows.

        No size is tried that the driver could give, so the allocator does not grow.
        """
        size = total
        while (size := int(PROBE_SHARE * size)) > max(free, LEAST_PROBE_BYTES):
            with contextlib.suppress(MemoryError):
                self.cupy.cuda.alloc(size)
                return size
        return int(free)

    def largest_batch(self, factor_bytes: int) -> int:
        return self.most_restarts

    def asarray(self, array: Any, dtype: DTypeLike | None = None) -> Array:
        if not memory.on_gpu(array) or array.device.id != self.index:
            array = np.asarray(memory.to_host(array))
            return self.transfers.upload(array, dtype or array.dtype.newbyteorder("="))
        array = self.cupy.asarray(array, dtype)
        return array if array.flags.f_contiguous else self.contiguous(array)

    def contiguous(self, array: Array, dtype: DTypeLike | None = None) -> Array:
        return self.cupy.ascontiguousarray(array, dtype)

    def all_to_host(self, *arrays: Array) -> list[HostArray]:
        return self.transfers.download(arrays)

    def _new(self, like: Array) -> Array:
        return self.cupy.empty(like.shape, like.dtype)

    @functools.cached_property
    def _tickets(self) -> Array:
        """One for each restart; every kernel leaves them at 0."""
        return self.cupy.zeros(self.most_restarts, np.int32)

    def _totals(self, grid: tuple[int, int], columns: int = 1) -> Totals:
        blocks, restarts = grid
        partial = self.cupy.empty((restarts, blocks, columns))
        return Totals(partial, self._tickets, self.cupy.empty(restarts * columns))

    def _by_entries(self, name: str, F: Factor, *args: object) -> None:
        restarts, n, k = F.shape
        self.launch(name, grid_for(n * k, 4 * THREADS, restarts), *args)

    def divided(self, array: Any, unit: float, dtype: FloatType) -> Array:
        if (
            array.dtype.kind != "f"
            or array.dtype.itemsize < 4
            or (unit == 1 and array.dtype == dtype)
        ):
            array = self.asarray(array, dtype)
        array = self.asarray(array)
        if unit == 1 and array.dtype == dtype:
            return array
        if not array.flags.c_contiguous:
            return self.divided(array.T, unit, dtype).T
        out = self.cupy.empty(array.shape, dtype)
        self.launch(
            "divide", grid_for(array.size, 4 * THREADS), array, array.size, math.sqrt(unit), out
        )
        return out

    def draw(
        self, key: int, first: int, rows: int, k: int, scale: float, dtype: FloatType
    ) -> Factor:
        out = self.cupy.empty((1, rows, k), dtype)
        self._by_entries("draw", out, key, first * k, out.size, scale * DRAW_UNIT, out)
        return out

    def combine(
        self,
        A: Factor,
        a: HostArray | float,
        B: Factor | None = None,
        b: float = 0.0,
        least: float = -np.inf,
        fill: float = 0.0,
    ) -> Factor:
        restarts, n, k = A.shape
        A, out = self.contiguous(A), self._new(A)
        weights = self.asarray(np.broadcast_to(a, (restarts, 1, k)), float)
        B = A if B is None else self.contiguous(B)
        self._by_entries("combine", A, A, weights, B, b, n * k, k, least, fill, out)
        return out

    def overwrite(self, target: Factor, source: Factor, chosen: HostArray) -> Factor:
        if chosen.any():
            target, flags = self.contiguous(target), self.asarray(chosen, np.int32)
            size = target.size // len(target)
            self._by_entries("overwrite", target, target, self.contiguous(source), flags, size)
        return target
