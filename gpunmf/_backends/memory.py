"""Where an array lives."""

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp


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
    """A GPU array's copy on the host; anything else as it is."""
    return array.get() if on_gpu(array) else array


def is_mapped(array: Any) -> bool:
    """Whether the array is, or is a view of, a memory map."""
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap):
            return True
        array = array.base
    return False


def size_text(size: float) -> str:
    """Bytes for a message."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"
