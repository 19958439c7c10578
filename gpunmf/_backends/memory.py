"""Where an array lives."""

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpunmf._backends import foreign
from gpunmf._backends.types import HostArray


def on_gpu(array: Any) -> bool:
    """Whether this is a CuPy array or a cupyx sparse matrix; never imports CuPy."""
    cupy = sys.modules.get("cupy")
    return cupy is not None and (isinstance(array, cupy.ndarray) or _is_gpu_sparse(array))


def _is_gpu_sparse(array: Any) -> bool:
    sparse = sys.modules.get("cupyx.scipy.sparse")
    return sparse is not None and bool(sparse.issparse(array))


def is_sparse(array: Any) -> bool:
    return bool(sp.issparse(array)) or _is_gpu_sparse(array)


def to_host(array: Any) -> Any:
    """A GPU array's copy on the host, a foreign array as NumPy's, and anything else as it is."""
    array = foreign.adopted(array) if foreign.is_foreign(array) else array
    return array.get() if on_gpu(array) else array


def is_mapped(array: Any) -> bool:
    """Whether the array is, or is a view of, a memory map."""
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap):
            return True
        array = array.base
    return False


def ranges_by_entries(
    indptr: HostArray, entries: int, rows: int = sys.maxsize // 2
) -> list[tuple[int, int]]:
    """Ranges of a sparse matrix's rows with at most so many of each, or else of one row."""
    n, ends, ranges, low = len(indptr) - 1, indptr.astype(np.int64), [], 0
    while low < n:
        fitting = int(np.searchsorted(ends, ends[low] + entries, "right")) - 1
        ranges.append((low, max(low + 1, min(fitting, low + rows))))
        _, low = ranges[-1]
    return ranges or [(0, 0)]


def size_text(size: float) -> str:
    """Bytes for a message."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"
