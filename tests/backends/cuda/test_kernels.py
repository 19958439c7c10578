"""The kernels compile, and are clean under the sanitizers; and the harness catches planted bugs."""

import os
import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.launch import ROOT
from gpunmf import _backends
from gpunmf._backends import checks
from gpunmf._backends.cuda import chunks, launcher, sources
from gpunmf._backends.records import RowRule
from tests.cuda import emulator
from tests.cuda.sanitized import recording

pytestmark = pytest.mark.gpu


@pytest.mark.parametrize(("place", "file"), list(enumerate(sources.files())))
@pytest.mark.slow
def test_the_largest_kernels_compile_without_spills(place, file):
    """Files take turns at the architectures. `make compile-cuda` takes every rank on all."""
    from tests.cuda.compile import ARCHITECTURES, RANKS, modules, usage

    kernels = [kernel for kernel in sources.kernels().values() if kernel.file == file]
    for kernel in {kernel.on_demand and kernel.name: kernel for kernel in kernels}.values():
        *_, largest = modules(kernel, RANKS)
        dynamic = launcher.DYNAMIC_SHARED_BYTES * any(
            p.name == "placement" for p in kernel.parameters
        )
        for name, used in usage(largest, ARCHITECTURES[place % len(ARCHITECTURES)]).items():
            assert (used.spilled, used.registers <= 128) == (0, True), name
            assert used.shared + dynamic <= 48 * 1024, name


def test_the_launcher_knows_every_kernel():
    assert sum(sources.source(file).count("\nKERNEL ") for file in sources.files()) == len(
        sources.kernels()
    )


def under(sanitizer, launches, folder):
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
        "GLIBC_TUNABLES": "glibc.rtld.optional_static_tls=1000000",  # for __shared__ arrays
        "OMP_NUM_THREADS": "1",
    }
    (folder / "launches").write_bytes(pickle.dumps(launches))
    command = [sys.executable, "-m", "tests.cuda.sanitized", folder / "launches"]
    return subprocess.run(
        command, env=os.environ | settings, cwd=ROOT, capture_output=True, text=True
    )


def launches_of(names, *shape, dtype="float32"):
    ops = _backends.select("cuda")
    with recording() as launches:
        for name in names:
            assert checks.mismatch(ops, name, dtype, *shape) < checks.TOLERANCE[dtype], name
    return launches


def one_of_each(launches):
    """The last launch of each instantiation on each grid."""
    return list({(launch.expression, launch.grid): launch for launch in launches}.values())


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
@pytest.mark.slow
def test_kernels_are_clean_under_the_sanitizers(machine, monkeypatch, tmp_path, sanitizer):
    monkeypatch.setattr("gpunmf._backends.cuda.arrays.MOST_BLOCKS", 4)  # so that blocks loop
    monkeypatch.setattr("gpunmf._backends.cuda.divergence_ops.LEAST_SPAN", 4)
    launches = launches_of(checks.OPERATIONS, 140, 9, 23, 2)
    launches += launches_of(["sweep", "beta_products"], 9, 40, 3, 1, dtype="float64")
    general = ["sweep", "masked_sweep", "nesterov", "beta_products"]
    launches += launches_of(general, 5, 4, 70, 2)
    launches += launches_of(["sweep"], 5, 4, 130, 2)
    assert {launch.expression.split("<")[0] for launch in launches} == set(sources.kernels())
    done = under(sanitizer, one_of_each(launches), tmp_path)
    assert (done.returncode, done.stdout) == (0, "done\n"), done.stderr[-3000:]


PLANTED = {
    "global overrun": (
        "address",
        "dot",
        "i < size; i += item_stride()) {\n        sum",
        "i <= size; i += item_stride()) {\n        sum",
        "heap-buffer-overflow",
    ),
    "shared overrun": (
        "address",
        "sweep",
        "i < K * K; i += THREADS) {",
        "i < K * K + 200; i += THREADS) {",
        "buffer-overflow",
    ),
    "missing barrier": (
        "thread",
        "sweep",
        "= own[s];\n        __syncthreads();",
        "= own[s];",
        "data race",
    ),
    "early last block": ("thread", "sweep", "== small(gridDim.x) - 1", "== 0", "data race"),
}


@pytest.mark.parametrize("case", PLANTED)
@pytest.mark.slow
def test_planted_bugs_are_caught(machine, tmp_path, case):
    sanitizer, operation, right, wrong, report = PLANTED[case]
    launches = [
        run
        for run in launches_of([operation], 140, 9, 23, 2)
        if run.expression.startswith(operation)
    ]
    assert right in launches[0].source
    done = under(
        sanitizer, [launches[0]._replace(source=launches[0].source.replace(right, wrong))], tmp_path
    )
    assert done.returncode != 0
    assert report in done.stderr


def test_a_wrong_colouring_is_a_race(machine, tmp_path):
    ops = _backends.select("cuda")
    example = checks.Example(ops, "float32", 140, 4, 23, 1)
    neighbours, diagonal = (
        example.csr(np.ones((140, 140)) - np.eye(140)),
        example.array(np.zeros(140)),
    )
    with recording() as launches:
        ops.propose_rows(example.W, 0, example.gram_W, neighbours, diagonal, RowRule(0, 0.0))
    assert "data race" in under("thread", launches, tmp_path).stderr


@pytest.mark.parametrize(
    ("file", "kernel"),
    [("sweep.cu", "sweep<float>"), ("sweep_unrolled.cu", "sweep_unrolled<float, 4>")],
)
def test_an_offset_narrowed_to_32_bits_does_not_compile(file, kernel):
    with pytest.raises(RuntimeError, match=r"conversion from .long long int. to .int."):
        emulator.Module(sources.source(file).replace("long long at", "int at"), [kernel])


NARROWING = re.compile(
    r"(?<![\w<])(int|unsigned|short)\s*[({](?!sizeof)|\((int|unsigned|short)\)|_cast<(int|unsigned|short)>"
    r"|small\([^()]*blockIdx\.y \*"
)


def narrowing_casts(code):
    return [line for line in code.splitlines() if NARROWING.search(line) and " small(T" not in line]


@pytest.mark.parametrize("file", sources.files())
def test_no_cast_cuts_an_offset(file):
    """The compiler refuses the narrowing that is not spelt out."""
    assert narrowing_casts(sources.source(file)) == []


@pytest.mark.parametrize("cast", ["int({})", "(int)({})", "static_cast<int>({})", "small({})"])
def test_a_planted_cast_is_caught(cast):
    offset = "blockIdx.y * m * K"
    assert (
        len(narrowing_casts(sources.source("gather.cu").replace(offset, cast.format(offset)))) == 1
    )


@pytest.mark.parametrize("kept", [[], [0], [1]], ids=str)
def test_the_emulator_notices_a_missing_fence(kept):
    fence = "__threadfence();"
    first, between, last = sources.source("reductions.cu").split(fence)
    code = first + fence * (0 in kept) + between + fence * (1 in kept) + last
    x, size = np.ones(300), np.int64(300)
    args = [x, x, size, size, np.zeros(2), np.zeros(1, np.int32), np.zeros(1)]
    with pytest.raises(RuntimeError, match="fence is missing"):
        emulator.Module(code, ["dot<double>"]).launch("dot<double>", (2, 1), sources.THREADS, args)


def test_the_emulator_catches_divergence():
    code = """
    __global__ void barrier(int*) { if (threadIdx.x < 5) __syncthreads(); }
    __global__ void shuffle(int* x) { if (threadIdx.x != 3) *x = __shfl_xor_sync(~0u, 1, 1); }
    """
    module = emulator.Module(code, ["barrier", "shuffle"])
    for name, fault in (("barrier", "barriers diverge"), ("shuffle", "never reached")):
        with pytest.raises(RuntimeError, match=fault):
            module.launch(name, (1, 1), 32, [np.zeros(1, np.int32)])


def test_the_launcher_checks_a_signature_once_and_each_array_every_time(machine, monkeypatch):
    ops = _backends.select("cuda")
    x, out = ops.asarray(np.arange(8.0)), ops.asarray(np.zeros(8))
    with machine.cupy.cuda.Device(1):
        elsewhere = machine.cupy.zeros(8)
    ops.launch("pad_rows", (1, 1), x, 1, 3, 8, out)
    assert out.get().tolist() == [0, 1, 2, 0, 0, 0, 0, 0]
    for args, cause in (
        ((x, 1, 3, 8, x.astype("f4")), "must hold double, not float32"),
        ((x[::2], 1, 3, 8, out), "contiguous"),
        ((np.ones(8), 1, 3, 8, out), "must be an array on GPU 0"),
        ((elsewhere, 1, 3, 8, out), "must be an array on GPU 0"),
        ((x, 1.0, 3, 8, out), "must be an integer"),
        ((x, x[0], 3, 8, out), "must be an integer"),
        ((x, 1, 3, 8), "takes 5 arguments"),
    ):
        with pytest.raises(TypeError, match=cause):
            ops.launch("pad_rows", (1, 1), *args)
    with pytest.raises(OverflowError):
        ops.launch("pad_rows", (1, 1), x, 1, 2**31, 8, out)
    with pytest.raises(ValueError, match="grid"):
        ops.launch("pad_rows", (0, 1), x, 1, 3, 8, out)
    monkeypatch.delattr(launcher.Launcher, "_check")
    ops.launch("pad_rows", (1, 1), x, 2, 1, 4, out)
    assert out.get().tolist() == [0, 0, 0, 0, 1, 0, 0, 0]


def test_rows_of_many_chunks_are_added_in_rounds(cuda, monkeypatch):
    monkeypatch.setattr(chunks, "FAN_IN", 3)
    rng, ops = np.random.default_rng(0), _backends.select(cuda)
    lengths = np.array([12 * sources.CHUNK + 1, 0, sources.CHUNK, 5 * sources.CHUNK])
    X = rng.random((4, lengths[0])) * (np.arange(lengths[0]) < lengths[:, None])
    H = rng.random((2, lengths[0], 3))
    with ops.session():
        held = ops.as_csr(sp.csr_array(X))
        np.testing.assert_allclose(ops.sparse_product(held, ops.asarray(H)).get(), X @ H)
    assert len(held.cache["chunks"].merges) == 2
