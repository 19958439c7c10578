"""Finding a GPU that works, or saying what is missing."""

import functools
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.cuda.backend import Cuda
from gpunmf._backends.memory import is_sparse, on_gpu
from gpunmf._backends.protocol import Backend
from gpunmf._extras import install_hint


class NoGpuError(RuntimeError):
    pass


class BrokenGpuError(NoGpuError):
    """There is a GPU, but the libraries fail on it."""


def _missing(
    what: str, error: Exception, cure: str, kind: type[NoGpuError] = NoGpuError
) -> NoGpuError:
    detail = next(iter(str(error).strip().splitlines()), type(error).__name__)
    return kind(f"No GPU can be used: {what} ({detail}). {cure}, or use device='cpu'.")


def load_cupy() -> tuple[ModuleType, int]:
    """CuPy, and the number of GPUs, which is at least 1."""
    try:
        import cupy
    except ImportError as error:
        cure = f"Run {install_hint('cuda13')} (or [cuda12] for an older driver)"
        raise _missing("CuPy is not installed, or did not load", error, cure) from error
    try:
        if (count := cupy.cuda.runtime.getDeviceCount()) == 0:
            raise RuntimeError("0 devices")
    except RuntimeError as error:
        cure = "Check nvidia-smi and CUDA_VISIBLE_DEVICES"
        raise _missing("CuPy found no NVIDIA driver or device", error, cure) from error
    return cupy, count


@functools.cache
def _try_libraries(cupy: ModuleType, index: int) -> None:
    """CuPy imports without NVRTC, cuBLAS or cuSPARSE, and fails only when it first needs them."""
    try:
        ops = Cuda(cupy, index)
        with ops.session():
            square = ops.asarray(np.ones((2, 2)))
            ops.transpose(ops.as_csr(sp.csr_array(np.ones((2, 2), np.float32))))
            if ops.to_host(ops.column_sums(ops.dense_product(square, square[None]))).sum() != 8:
                raise RuntimeError("its result is wrong")
    except MemoryError:
        raise
    except Exception as error:
        cure = f"Run {install_hint('cuda13')} to get the CUDA libraries"
        raise _missing(
            f"a small product failed on GPU {index}", error, cure, BrokenGpuError
        ) from error


def open_device(index: int | None, data: Any, local_rank: int | None) -> Backend:
    """The GPU asked for; else the data's; else this rank's share; else the current one."""
    cupy, count = load_cupy()
    if on_gpu(data):
        home = (data.data if is_sparse(data) else data).device.id
        if index not in (None, home):
            raise ValueError(
                f"X is on cuda:{home} and device is 'cuda:{index}'. "
                "Move X there, or leave device unset."
            )
        index = home
    elif index is None:
        index = cupy.cuda.Device().id if local_rank is None else local_rank % count
    if index >= count:
        raise NoGpuError(
            f"device='cuda:{index}' does not exist: there are {count}. "
            f"Use 'cuda:0' to 'cuda:{count - 1}'."
        )
    _try_libraries(cupy, index)
    return Cuda(cupy, index)
