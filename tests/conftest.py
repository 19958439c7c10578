"""Fixtures that run one test on every backend."""

import contextlib

import array_api_strict
import pytest

from gpunmf import _backends
from gpunmf._backends.cuda import discovery
from gpunmf._backends.reference import Reference
from tests.cuda import double

GPU = pytest.param("gpu", marks=pytest.mark.gpu)


@contextlib.contextmanager
def running_on(name, monkeypatch):
    """Yields the `device` that selects a backend."""
    if name == "gpu":
        try:
            discovery.load_cupy()
        except discovery.NoGpuError as error:
            pytest.skip(str(error))
    if name == "strict":
        monkeypatch.setattr(_backends, "select", lambda *_: Reference(array_api_strict))
    with double.installed() if name == "emulated" else contextlib.nullcontext():
        yield "cuda" if name in ("emulated", "gpu") else "cpu"


@pytest.fixture(params=["cpu", "emulated", GPU])
def device(request, monkeypatch):
    """The compiled backends: Numba, CUDA on the emulator behind CuPy's double, and a real GPU."""
    with running_on(request.param, monkeypatch) as name:
        yield name


@pytest.fixture(params=["emulated", GPU])
def cuda(request, monkeypatch):
    with running_on(request.param, monkeypatch) as name:
        yield name


@pytest.fixture(params=["strict", "emulated", GPU])
def on_other_backend(request, monkeypatch):
    """Calls `fit(device)` on a backend that is to be compared with the CPU's."""

    def run(fit):
        with monkeypatch.context() as patch, running_on(request.param, patch) as name:
            return fit(name)

    return run


@pytest.fixture
def machine():
    """The emulated GPU's settings and counters."""
    with double.installed():
        _backends.select("cuda")
        double.machine.reset()
        yield double.machine
