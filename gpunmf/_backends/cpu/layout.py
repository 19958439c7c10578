"""Arrays in the few forms that the kernels are compiled for, and their split between threads."""

import ctypes
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from gpunmf._backends.cpu.records import CsrArrays, Strided
from gpunmf._backends.cpu.simd import VECTOR_BYTES
from gpunmf._backends.cpu.threads import Team
from gpunmf._backends.machine import Share
from gpunmf._backends.records import Csr
from gpunmf._backends.types import HostArray, Matrix

GRAIN = 4_000_000
"""The least work, in multiply-adds, that repays waking a thread."""
ENTRY_COST = 4
"""A gathered multiply-add, or a streamed element, against one in a register block."""
ROW_COST = 4
"""A sparse row's overhead, in stored entries."""
STREAMED = 32
"""The cost of moving one element through memory, in multiply-adds."""
STRIP_BYTES, STRIP_ENTRIES, STRIP_ROWS = 300_000, 24, 2048
"""A sparse matrix's strip: its share of the cache, the least entries a row, and its height."""
ALIGNED_ELEMENTS = 2048
TINY = {4: float(np.finfo(np.float32).smallest_normal), 8: float(np.finfo(float).smallest_normal)}


def address(array: HostArray) -> int:
    """Of a writable array that is not empty; several times quicker than `array.ctypes.data`."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data))


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> HostArray:
    """An empty array that starts on a cache line, unless it is too small for that to matter."""
    if (count := math.prod(shape)) < ALIGNED_ELEMENTS:
        return np.empty(shape, dtype)
    raw = np.empty(count * np.dtype(dtype).itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, raw, -address(raw) % 64)


def contiguous(array: HostArray) -> HostArray:
    """Contiguous and writable, so that Numba sees one type."""
    return array if array.flags.carray else np.array(array, order="C")


def frozen(array: HostArray) -> HostArray:
    """A contiguous read-only view, so that Numba sees one type for the caller's data."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def strided(X: Matrix) -> Strided:
    """X is not empty."""
    X = X if X.flags.aligned else X.copy()
    return Strided(frozen(X[0, :1]), X.strides[0] // X.itemsize, X.strides[1] // X.itemsize)


def csr_arrays(X: Csr) -> CsrArrays:
    if "arrays" not in X.cache:
        X.cache["arrays"] = CsrArrays(frozen(X.data), frozen(X.indices), X.indptr.astype(np.int64))
    return X.cache["arrays"]


def register(array: HostArray) -> int:
    """Elements in one vector register."""
    return VECTOR_BYTES // array.itemsize


def padded(length: int, like: HostArray) -> int:
    return -(-length // register(like)) * register(like)


class Workers:
    """A team of threads, each with scratch memory that outlives a call."""

    def __init__(self, share: Share) -> None:
        self.team = Team(share)
        self._scratch: dict[tuple[int, DTypeLike], HostArray] = {}

    def scratch(self, part: int, size: int, dtype: DTypeLike) -> HostArray:
        held = self._scratch.get((part, dtype))
        if held is None or len(held) < size:
            held = self._scratch[part, dtype] = aligned((max(size, ALIGNED_ELEMENTS),), dtype)
        return held

    def is_tiny(self, work: int) -> bool:
        """Whether NumPy would finish in the time that it takes to set up a kernel."""
        return 64 * work < GRAIN

    def parts(self, work: float) -> int:
        return max(1, min(self.team.size, int(work // GRAIN)))

    def even(self, rows: int, work: float) -> list[int]:
        """Bounds of equal shares of the rows."""
        parts = min(self.parts(work), max(1, rows))
        return [rows * part // parts for part in range(parts + 1)]

    def by_entries(self, X: Csr, work_each: float) -> list[int]:
        """Bounds of shares with equal numbers of stored entries."""
        parts = self.parts((len(X.data) + ROW_COST * X.shape[0]) * work_each)
        if (key := f"bounds {parts}") not in X.cache:
            cost = X.indptr + ROW_COST * np.arange(X.shape[0] + 1)
            X.cache[key] = np.searchsorted(cost, np.linspace(0, cost[-1], parts + 1)).tolist()
        return X.cache[key]

    def run(self, bounds: list[int], task: Callable[[int, int, int], object]) -> None:
        """Call task(part, low, high) for every share at once."""
        if len(bounds) == 2:
            task(0, *bounds)
        else:
            self.team.run(lambda part: task(part, bounds[part], bounds[part + 1]), len(bounds) - 1)


def tally(bounds: list[int], *shape: int) -> HostArray:
    """Zeroed float64 sums for each share."""
    return np.zeros((len(bounds) - 1, *shape))


def combined(sums: HostArray) -> HostArray:
    return sums[0] if len(sums) == 1 else sums.sum(axis=0)
