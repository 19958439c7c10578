"""A simulated GPU: the real, unchanged CuPy wheel, running on the CPU.

The real NVRTC compiles every kernel, and its PTX is translated to C. The driver and the CUDA
libraries have stand-ins. It needs x86-64 Linux, gcc and nm, and the release of CuPy that the
`dev` extra pins, because it finds that wheel's functions by their symbols.

    link.py                   stub libraries, which route CuPy's calls to Python, and count them
    driver.py                 memory, copies and launches, all checked; new memory is NaN
    streams.py                the order in which that work runs: as late as it may
    ptx.py, instructions.py   from PTX to C, with kernel.h
    grid.c, meter.h           runs a grid on fibres, and counts its work
    cublas.py, cusparse.py, algorithms.py   the libraries' calls, in NumPy and SciPy

A function or instruction that is missing says so on stderr and fails the call. There is no
cuSOLVER, cuRAND or cuFFT. Two behaviours of real GPUs are put in by hand: `csr2csr_compress`
keeps only positive entries (cupy/cupy#7335), and CuPy's partition kernels run in lockstep.
"""

import importlib.util
import os
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

CACHE = Path(tempfile.gettempdir()) / f"gpunmf-simulated-{os.getuid()}"


@dataclass
class Settings:
    """`memory` is each device's. There is no peer access between them."""

    devices: int = 2
    memory: int = 4 << 30
    metered: bool = False


settings = Settings()


class _BeforeCupy:
    """An import hook, so that a process that never asks for CuPy pays nothing."""

    def find_spec(self, name, path=None, target=None):
        if name in ("cupy", "cupyx", "cupy_backends"):
            sys.meta_path.remove(self)
            if importlib.util.find_spec("cupy") is not None:
                from tests.cuda.host import link

                link.install()


def install(metered=False):
    """Call this before CuPy is imported. `metered` kernels count their work, and are slower."""
    assert "cupy" not in sys.modules, "CuPy is already loaded"
    settings.metered = metered
    CACHE.mkdir(mode=0o700, exist_ok=True)
    os.environ |= {"CUPY_CACHE_DIR": str(CACHE / "ptx"), "CUPY_COMPILE_WITH_PTX": "1"}
    sys.meta_path.insert(0, _BeforeCupy())
