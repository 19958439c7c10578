"""`gpunmf doctor`: what is installed, and whether the kernels give the right answers here."""

import platform
from argparse import Namespace
from importlib import metadata
from typing import Any

from gpunmf import __version__, _backends
from gpunmf._backends import checks
from gpunmf._backends.cupy_loading import BrokenGpuError, NoGpuError, load_cupy
from gpunmf._backends.protocol import Backend

_PACKAGES = (
    "numpy",
    "scipy",
    "scikit-learn",
    "numba",
    "cupy-cuda12x",
    "cupy-cuda13x",
    "mpi4py",
    "matplotlib",
    "h5py",
    "anndata",
)
_SHAPES = ((71, 67, 23), (19, 13, 67))
"""Rows, columns and rank: no multiple of a tile, and too large to be left to NumPy. The second
rank is beyond a GPU's unrolled kernels."""


def _version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "not installed"


def _find_device() -> tuple[Backend, bool]:
    """The backend to check, and whether there is a GPU that does not work."""
    cpu: Any = _backends.select("cpu")
    with cpu.session():
        print(f"CPU: {platform.machine()}, {cpu.workers.team.size} threads")
    try:
        cupy, count = load_cupy()
        for index in range(count):
            card = cupy.cuda.runtime.getDeviceProperties(index)
            print(f"cuda:{index}: {card['name'].decode()}, sm_{card['major']}{card['minor']}")
        return _backends.select("cuda"), False
    except NoGpuError as error:
        print(error)
        return cpu, isinstance(error, BrokenGpuError)


def doctor(_: Namespace) -> int:
    print(f"gpunmf {__version__}, Python {platform.python_version()}")
    for name in _PACKAGES:
        print(f"  {name}: {_version(name)}")
    ops, broken = _find_device()
    failures = 0
    print(f"Kernels on {ops.device} against the reference (the first run compiles them):")
    for name in checks.OPERATIONS:
        errors = {
            dtype: max(checks.mismatch(ops, name, dtype, *shape) for shape in _SHAPES)
            for dtype in checks.TOLERANCE
        }
        right = all(error < checks.TOLERANCE[dtype] for dtype, error in errors.items())
        failures += not right
        figures = "  ".join(f"{dtype} {error:.0e}" for dtype, error in errors.items())
        print(f"  {name:27}{figures}  {'ok' if right else 'MISMATCH'}", flush=True)
    if failures:
        print(f"{failures} kernels are wrong on {ops.device}: do not use it.")
    elif broken:
        print("The CPU's kernels are right, but the GPU cannot be used: see above.")
    else:
        print("All kernels agree.")
    return int(failures > 0 or broken)
