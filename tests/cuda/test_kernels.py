"""The kernels compile, and are clean under the sanitizers; and the harness catches planted bugs."""

import os
import subprocess
import sys

import numpy as np
import pytest

from benchmarks.launch import ROOT
from gpunmf import _backends
from gpunmf._backends.cuda import launcher
from tests.cuda import double, emulator
from tests.cuda.compile import FILES, compile_file


@pytest.mark.parametrize("architecture", [75, 120])
@pytest.mark.parametrize("file", FILES)
def test_nvrtc_compiles_every_instantiation_without_spills(file, architecture):
    """k is no template parameter, so this holds for every k."""
    for name, (_, shared, spilled) in compile_file(file, architecture).items():
        assert spilled == 0, name
        has_dynamic = "placement" in [
            p.name for p in launcher.kernels()[name.split("<")[0]].parameters
        ]
        assert shared + has_dynamic * launcher.DYNAMIC_SHARED_BYTES <= 48 * 1024, name


def test_the_launcher_knows_every_kernel():
    assert sum(launcher.source(file).count("__global__") for file in FILES) == len(
        launcher.kernels()
    )


def under(sanitizer, case):
    name = {"address": "libasan.so", "thread": "libtsan.so"}[sanitizer]
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={n}"], text=True).strip()
        for n in (name, "libstdc++.so")
    ]
    settings = {
        "LD_PRELOAD": " ".join(runtimes),
        "GPUNMF_TEST_SANITIZER": sanitizer,
        "ASAN_OPTIONS": "detect_leaks=0",
        "TSAN_OPTIONS": "halt_on_error=1 die_after_fork=0",
        "GLIBC_TUNABLES": "glibc.rtld.optional_static_tls=200000",  # for __shared__ arrays
        "OMP_NUM_THREADS": "1",
    }
    command = [sys.executable, "-m", "tests.cuda.sanitized", case]
    return subprocess.run(
        command, env=os.environ | settings, cwd=ROOT, capture_output=True, text=True
    )


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_kernels_are_clean_under_the_sanitizers(sanitizer):
    done = under(sanitizer, "kernels")
    assert (done.returncode, done.stdout) == (0, "done\n"), done.stderr[-3000:]


@pytest.mark.parametrize(
    ("sanitizer", "case", "report", "place"),
    [
        ("address", "global overrun", "heap-buffer-overflow", "dot"),
        ("address", "shared overrun", "heap-buffer-overflow", "stage_gram"),
        ("thread", "missing barrier", "data race", "stage_gram"),
        ("thread", "wrong colouring", "data race", "propose_rows"),
    ],
)
def test_planted_bugs_are_caught(sanitizer, case, report, place):
    done = under(sanitizer, case)
    assert done.returncode != 0
    assert report in done.stderr
    assert place in done.stderr


def test_the_emulator_catches_divergence():
    code = """
    __global__ void barrier(int*) { if (threadIdx.x < 5) __syncthreads(); }
    __global__ void shuffle(int* x) { if (threadIdx.x != 3) *x = __shfl_xor_sync(~0u, 1, 1); }
    """
    module = emulator.Module(code, ["barrier", "shuffle"])
    for name, fault in (("barrier", "barriers diverge"), ("shuffle", "never reached")):
        with pytest.raises(RuntimeError, match=fault):
            module.launch(name, (1, 1), 32, [np.zeros(1, np.int32)])


def test_the_launcher_checks_every_argument(machine):
    ops = _backends.select("cuda")
    x, out = ops.asarray(np.ones(8)), ops.asarray(np.zeros(1))
    with double.Device(1):
        elsewhere = ops.asarray(np.ones(8))
    for args, cause in (
        ((x, x.astype("f4"), 8, out), "must hold double, not float32"),
        ((x, x[::2], 4, out), "contiguous"),
        ((x, np.ones(8), 8, out), "must be an array on GPU 0"),
        ((x, elsewhere, 8, out), "must be an array on GPU 0"),
        ((x, x, 8.0, out), "must be an integer"),
        ((x, x, x.sum(), out), "must be an integer"),
        ((x, x, 8), "takes 4 arguments"),
    ):
        with pytest.raises(TypeError, match=cause):
            ops.launch("dot", (1, 1), *args)
    with pytest.raises(ValueError, match="grid"):
        ops.launch("dot", (0, 1), x, x, 8, out)
    ops.launch("dot", (1, 1), x, x, 8, out)
    assert out.get().tolist() == [8]


def test_the_double_is_strict():
    with double.installed() as cupy:
        x = cupy.ones(3)
        for wrong in (
            lambda: np.asarray(x),
            lambda: x + np.ones(3),
            lambda: np.ones(3) * x,
            lambda: cupy.maximum(x, 0, where=x > 0),
        ):
            with pytest.raises(TypeError):
                wrong()
        assert not hasattr(cupy, "errstate")
        product = sys.modules["cupyx.scipy.sparse"].csr_matrix(cupy.eye(3)) @ cupy.ones((3, 2))
        assert not product.flags.c_contiguous
