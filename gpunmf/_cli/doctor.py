"""`gpunmf doctor`: what is installed, and whether the kernels give the right answers here."""

import platform
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpunmf import __version__, _backends
from gpunmf._backends import checks
from gpunmf._backends.cuda.backend import Cuda
from gpunmf._backends.cuda.large_paths import LARGE_PATHS
from gpunmf._backends.cupy_loading import BrokenGpuError, NoGpuError, load_cupy
from gpunmf._backends.protocol import Backend
from gpunmf._backends.reference import Reference
from gpunmf._backends.types import HostArray
from gpunmf._engine.fixed_H import solve_W
from gpunmf._engine.loop import Controls
from gpunmf._engine.restarts import run_from
from gpunmf._engine.starts.random import random_start
from gpunmf._losses.kullback_leibler import KullbackLeibler
from gpunmf._operands.resident import resident
from gpunmf.solvers import HALS, MU
from gpunmf.solvers._problems import Problem

WHOLE_ITERATIONS = "whole iterations"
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
rank is beyond most of a GPU's unrolled kernels."""
_BEYOND_ALL = (5, 4, 130)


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


def _iterations(ops: Backend, dtype: str, form: Callable[[HostArray], Any]) -> list[HostArray]:
    """A few of HALS, then of W alone, and under the KL loss."""
    rng = np.random.default_rng(0)
    n, m, k = _SHAPES[0]
    X = (rng.random((n, m)) * (rng.random((n, m)) < 0.5)).astype(dtype)
    few = Controls(max_iter=3, tol=0.0)
    with ops.session():
        problem = Problem(resident(ops, form(X)))
        start = random_start(problem.X, k // 4, seed=0)
        counted = run_from(replace(problem, loss=KullbackLeibler()), MU(True), start, few).result
        found = run_from(problem, HALS(), start, few).result
        W = solve_W(problem, found.H, few).result.W
        return [ops.to_host(F) for F in (found.W, found.H, W, counted.W, counted.H)]


def _mismatch(ops: Backend, name: str, dtype: str) -> float:
    if name in LARGE_PATHS:
        assert isinstance(ops, Cuda)
        with ops.session():
            return checks.difference(*LARGE_PATHS[name](ops, dtype))
    if name != WHOLE_ITERATIONS:
        shapes = [*_SHAPES, _BEYOND_ALL] if name == "sweep" else _SHAPES
        return max(checks.mismatch(ops, name, dtype, *shape) for shape in shapes)
    forms = (np.asarray, sp.csr_array)
    pairs = ([_iterations(each, dtype, form) for each in (ops, Reference())] for form in forms)
    return max(checks.difference(*pair) for pair in pairs)


def doctor(_: Namespace) -> int:
    print(f"gpunmf {__version__}, Python {platform.python_version()}")
    for name in _PACKAGES:
        print(f"  {name}: {_version(name)}")
    ops, broken = _find_device()
    failures = 0
    print(f"Kernels on {ops.device} against the reference (the first run compiles them):")
    for name in (*checks.OPERATIONS, WHOLE_ITERATIONS, *(() if ops.on_host else LARGE_PATHS)):
        errors = {dtype: _mismatch(ops, name, dtype) for dtype in checks.TOLERANCE}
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
