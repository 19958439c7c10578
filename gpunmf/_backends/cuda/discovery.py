"""Finding a GPU that works."""

import functools
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.cuda.backend import Cuda
from gpunmf._backends.cupy_loading import BrokenGpuError, NoGpuError, load_cupy, no_gpu
from gpunmf._backends.memory import is_sparse, on_gpu
from gpunmf._backends.protocol import Backend
from gpunmf._extras import install_hint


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
        raise no_gpu(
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
