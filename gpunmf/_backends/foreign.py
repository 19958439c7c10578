"""Other libraries' arrays, taken and given back through DLPack, which copies nothing."""

from collections.abc import Callable
from typing import Any

import array_api_compat
import numpy as np

from gpunmf._backends.cupy_loading import load_cupy
from gpunmf._backends.types import Array

_CUDA_MEMORY = (2, 13)
"""DLPack's numbers for a GPU's own memory and for managed memory."""


def _is_on_cuda(array: Any) -> bool:
    kind, _ = array.__dlpack_device__()
    return kind in _CUDA_MEMORY


def is_foreign(array: object) -> bool:
    """A PyTorch or JAX array, or one on a GPU from any other library that speaks DLPack."""
    if isinstance(array, np.ndarray) or not hasattr(array, "__dlpack_device__"):
        return False
    if array_api_compat.is_torch_array(array) or array_api_compat.is_jax_array(array):
        return True
    return not array_api_compat.is_cupy_array(array) and _is_on_cuda(array)


def adopted(array: Any) -> Array:
    """A foreign array as NumPy's or CuPy's, wherever it is."""
    kind = type(array).__name__
    try:
        if array_api_compat.is_torch_array(array):
            array = array.detach()
        if str(getattr(array, "dtype", "")).endswith("bfloat16"):  # which NumPy lacks
            xp = array_api_compat.array_namespace(array)
            array = xp.astype(array, xp.float32)
        if not _is_on_cuda(array):
            return np.from_dlpack(array)
        cupy, _ = load_cupy()
        _, index = array.__dlpack_device__()
        with cupy.cuda.Device(index):
            return cupy.from_dlpack(array)
    except (BufferError, ValueError) as error:
        raise TypeError(
            f"This {kind} cannot be shared ({error}). Pass a dense one that is on the host or on "
            "one NVIDIA GPU, or a SciPy or CuPy sparse matrix."
        ) from error


def returner(array: Any) -> Callable[[Array], Any]:
    """Turns a result, which is already where `array` is, into its kind if that can be known."""
    if not is_foreign(array) or not array_api_compat.is_array_api_obj(array):
        return lambda result: result
    xp = array_api_compat.array_namespace(array)

    def returned(result: Array) -> Any:
        """JAX's own arrays arrive read-only, and older DLPack cannot hand those back."""
        writeable = getattr(result.flags, "writeable", True)
        return xp.from_dlpack(result if writeable else result.copy())

    return returned
