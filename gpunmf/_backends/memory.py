"""Where an array lives, and how much room the host has."""

import os
import sys
from pathlib import Path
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


def _kibibytes(path: str, name: str) -> int:
    lines = Path(path).read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith(name)).split()[1])


def free_on_host() -> int:
    """The least of what the system, the control group and the process's limits leave."""
    if sys.platform != "linux":
        known = "SC_PHYS_PAGES" in getattr(os, "sysconf_names", {})
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else sys.maxsize
    import resource

    room = [_kibibytes("/proc/meminfo", "MemAvailable")]
    for limit, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (cap := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
            room.append(cap - _kibibytes("/proc/self/status", used))
    group = Path("/sys/fs/cgroup/memory.max")
    if group.exists() and (text := group.read_text().strip()).isdigit():
        room.append(int(text) - _kibibytes("/proc/self/status", "VmRSS"))
    return max(0, min(room))


def size_text(size: float) -> str:
    """Bytes for a message."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"
