"""Fixtures that run one test on every backend."""

import gc
import importlib

import array_api_strict
import pytest

from gpunmf import _backends
from gpunmf._backends.reference import Reference
from tests.cuda import host

CUDA = pytest.param("cuda", marks=pytest.mark.gpu)


def pytest_addoption(parser):
    parser.addoption("--real-gpu", action="store_true", help="use hardware, not the simulated GPU")


def pytest_configure(config):
    if not config.getoption("--real-gpu"):
        host.install()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "machine" in item.fixturenames:
            item.add_marker(pytest.mark.gpu)
            item.add_marker(pytest.mark.simulated)


@pytest.fixture(params=["cpu", CUDA])
def device(request):
    """The compiled backends."""
    return request.param


@pytest.fixture(params=[CUDA])
def cuda(request):
    return request.param


@pytest.fixture
def cupy(cuda):
    return importlib.import_module("cupy")


@pytest.fixture(params=["strict", CUDA])
def on_other_backend(request, monkeypatch):
    """Calls `fit(device)` on a backend that is to be compared with the CPU's."""

    def run(fit):
        if request.param == "cuda":
            return fit("cuda")
        with monkeypatch.context() as patch:
            patch.setattr(_backends, "select", lambda *_: Reference(array_api_strict))
            return fit("cpu")

    return run


class Machine:
    """The simulated GPU's settings and counters, with its memory pools empty."""

    def __init__(self):
        self.cupy = importlib.import_module("cupy")
        self.driver = importlib.import_module("tests.cuda.host.driver")
        self.settings = host.settings
        self.calls = self.driver.calls
        _backends.select("cuda")
        gc.collect()
        self.cupy.get_default_memory_pool().free_all_blocks()
        self.cupy.get_default_pinned_memory_pool().free_all_blocks()
        self.calls.clear()

    def leave_free(self, size):
        self.settings.memory += size - self.cupy.cuda.runtime.memGetInfo()[0]

    def launches(self, kernel=""):
        return sum(
            n for name, n in self.calls.items() if name.startswith("launch ") and kernel in name
        )

    @property
    def waits(self):
        return self.calls["cudaStreamSynchronize"] + self.calls["cudaMemcpy"]

    @property
    def uploaded(self):
        return self.calls["H2D bytes"]


@pytest.fixture
def machine():
    before = vars(host.settings).copy()
    yield Machine()
    vars(host.settings).update(before)
