"""Fixtures that run one test on every backend."""

import gc
import importlib

import array_api_strict
import numpy as np
import pytest

import gpunmf
from gpunmf import _backends
from gpunmf._backends.reference import Reference
from gpunmf._cli.main import main
from tests.cuda import host
from tests.problems import FRAME, cliques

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


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return gpunmf.read_matrix(tmp_path / name, **options)

    return write_and_read


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """A command's output and warnings, or its one-line error, in a folder with two small files."""
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("data.csv")
    np.savetxt("graph.txt", 10 * np.argwhere(np.triu(cliques([5, 6]))), "%d")

    def command(line, status=0):
        try:
            found = main(line.split() if isinstance(line, str) else line)
        except SystemExit as stop:
            found = stop.code
        out, err = capsys.readouterr()
        assert found == status, err
        assert not status or len(err.splitlines()) == 1
        return err if status else out + err

    return command


class Machine:
    """The simulated GPU's settings and counters, with its memory pools empty."""

    def __init__(self):
        self.cupy = importlib.import_module("cupy")
        self.driver = importlib.import_module("tests.cuda.host.driver")
        self.settings = host.settings
        self.calls = self.driver.calls
        _backends.select("cuda")
        self.cupy.cuda.runtime.deviceSynchronize()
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
