"""Importing CuPy, or saying what is missing."""

from types import ModuleType

from gpunmf._extras import install_hint


class NoGpuError(RuntimeError):
    pass


class BrokenGpuError(NoGpuError):
    """There is a GPU, but the libraries fail on it."""


def no_gpu(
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
        raise no_gpu("CuPy is not installed, or did not load", error, cure) from error
    try:
        if (count := cupy.cuda.runtime.getDeviceCount()) == 0:
            raise RuntimeError("0 devices")
    except RuntimeError as error:
        cure = "Check nvidia-smi and CUDA_VISIBLE_DEVICES"
        raise no_gpu("CuPy found no NVIDIA driver or device", error, cure) from error
    return cupy, count
