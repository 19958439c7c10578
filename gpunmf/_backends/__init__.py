"""Where the hot loops run. Only this package imports Numba or CuPy."""

import re
from typing import Any

from gpunmf._backends.cupy_loading import NoGpuError
from gpunmf._backends.machine import ALONE, Share
from gpunmf._backends.memory import on_gpu
from gpunmf._backends.protocol import Backend


def select(device: str | None, data: Any = None, share: Share = ALONE) -> Backend:
    """The backend for a `device` parameter."""
    found = re.fullmatch(r"cpu|auto|cuda(?::(\d+))?", device) if isinstance(device, str) else None
    if device is not None and found is None:
        raise ValueError(
            f"device={device!r} is unknown. Use 'cpu', 'cuda', 'cuda:N', 'auto' or None."
        )
    if device != "cpu" and (device is not None or on_gpu(data)):
        from gpunmf._backends.cuda import discovery

        try:
            index = int(found[1]) if found and found[1] else None
            return discovery.open_device(index, data, share.place if share != ALONE else None)
        except NoGpuError:
            if device != "auto":
                raise
    from gpunmf._backends.cpu.backend import Cpu

    return Cpu(share)
