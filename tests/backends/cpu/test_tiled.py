"""The fused iteration, against the array API solver on the reference backend."""

import ctypes
import mmap
import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import gpunmf
from benchmarks.launch import ROOT
from gpunmf import _backends
from gpunmf._backends.cpu.backend import Cpu
from gpunmf._backends.cpu.threads import Team
from gpunmf._backends.cpu.tiled import records
from gpunmf._backends.cpu.tiled.batch import TiledBatch
from gpunmf._backends.reference import Reference
from gpunmf._engine.loop import Controls
from gpunmf._engine.restarts import run_from
from gpunmf._operands.factored import standing_for
from gpunmf._operands.resident import resident
from gpunmf.solvers import HALS, _hals_control
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair
from tests.problems import assert_close, factorize, low_rank, start, uniform


def long_indices(X):
    X = sp.csr_array(X)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


def amid_nan(X):
    """A view whose neighbours must not matter."""
    return np.pad(X, 3, constant_values=np.nan)[3:-3, 3:-3]


FORMS = [np.asarray, np.asfortranarray, amid_nan, sp.csr_array, sp.csc_array]


@pytest.fixture(params=[1, 3], ids=["one thread", "three threads"])
def threads(request, monkeypatch):
    monkeypatch.setattr("gpunmf._backends.cpu.threads._allowed", lambda *_: request.param)
    monkeypatch.setattr("gpunmf._backends.cpu.tiled.layout.GRAIN", 1)


@pytest.fixture
def layouts(monkeypatch):
    """Those of the fused batches that have been made."""
    seen = []
    make = TiledBatch.__init__

    def noting(self, workers, layout, *rest):
        seen.append(layout)
        make(self, workers, layout, *rest)

    monkeypatch.setattr(TiledBatch, "__init__", noting)
    return seen


@pytest.fixture
def agrees(monkeypatch, layouts):
    def compare(X, k, iterations=6, tolerance=1e-9, **options):
        options = {"init": "random"} | options
        W, H, model = factorize(X, k, iterations, **options)
        assert layouts
        with monkeypatch.context() as patch:
            patch.setattr(_backends, "select", lambda *_: Reference())
            expected = factorize(X, k, iterations, **options)
        assert_close(W, expected[0], tolerance)
        assert_close(H, expected[1], tolerance)
        assert_close(model.history_["objective"], expected[2].history_["objective"], tolerance)
        return model

    return compare


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(211, 70), (37, 600), (130, 131), (3, 2)], ids=str)
@pytest.mark.parametrize("k", [1, 7, 35])
def test_any_shape_layout_and_rank(threads, agrees, k, shape, form):
    agrees(form(uniform(*shape, density=0.6)), min(k, min(shape) - 1), 6 if k > 1 else 3)


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array])
@pytest.mark.parametrize("k", [5, 20, 130])
def test_float32(threads, agrees, k, form):
    agrees(form(uniform(333, 1100, 0.3).astype(np.float32)), k, 3, 2e-3)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("shape", [(150, 40), (30, 200)], ids=str)
@pytest.mark.parametrize(
    "options",
    [
        {"alpha_W": 0.002, "alpha_H": 0.001, "l1_ratio": 0.4},
        {"n_init": 5, "tol": 1e-2, "iterations": 60, "tolerance": 1e-6},
        {"solver": "cd"},
        {"solver": HALS(max_sweeps=3, sweep_tol=0.5, extrapolate=False)},
        {"tol": 1e-4, "iterations": 200, "alpha_W": 0.001, "tolerance": 1e-6},
    ],
    ids=str,
)
def test_options(threads, agrees, options, shape, form):
    X = low_rank(*shape, 4) * (uniform(*shape) > 0.3)
    agrees(form(X), 5, **options)
    agrees(form(X), 5, fit={"known": X[:2]}, **options)


@pytest.mark.slow
def test_64_bit_indices(agrees):
    agrees(long_indices(uniform(90, 40, 0.3)), 4)


def test_each_way_of_reading_is_used(monkeypatch, agrees, layouts):
    monkeypatch.setattr("gpunmf._backends.cpu.threads._allowed", lambda *_: 3)
    monkeypatch.setattr("gpunmf._backends.cpu.tiled.layout.GRAIN", 1)
    for X in (uniform(200, 50), uniform(20, 200), sp.csr_array(uniform(200, 50, 0.5))):
        agrees(X, 3)
    agrees(sp.csr_array(uniform(50, 200, 0.5)), 3)
    agrees(sp.csr_array(uniform(200, 200, 0.03)), 3)
    assert [(layout.W.kind, layout.H.kind) for layout in layouts] == [
        (records.BY_ROWS, records.SUMMED),
        (records.SUMMED, records.BY_COLUMNS),
        (records.SPARSE, records.SUMMED),
        (records.SUMMED, records.SPARSE),
        (records.SPARSE, records.SPARSE),
    ]


@pytest.mark.parametrize("shape", [(150, 40), (30, 200)], ids=str)
def test_after_a_rise_the_best_iterate_is_returned(threads, agrees, shape):
    X = low_rank(*shape, 4) + 0.01 * uniform(*shape)
    objectives = agrees(X, 4, 60, 1e-6).history_["objective"]
    (rises,) = np.nonzero(np.diff(objectives[:-1]) == 0)
    assert len(rises) > 0
    model = agrees(X, 4, rises[0] + 2, 1e-6)
    assert model.history_["objective"][-1] == pytest.approx(objectives[rises[0]])


def test_a_drifting_balance_is_mended_alike(threads, agrees, monkeypatch):
    rescaling, found = _hals_control.rescaling, []
    monkeypatch.setattr(
        _hals_control, "rescaling", lambda d: found.append(rescaling(d)) or found[-1]
    )
    X = uniform(90, 70)
    W, H = start(X, 4)
    agrees(X, 4, 9, 1e-8, init="custom", fit={"W": W * 1e-3, "H": H})
    assert any(by is not None for by in found)


@pytest.mark.parametrize("width", [9, 70])
def test_a_compression(threads, width):
    left, right = uniform(300, width), uniform(90, width, seed=2)
    W, H = start(left @ right.T, 5)
    found = []
    for ops in (Cpu(), Reference()):
        with ops.session():
            X = resident(ops, left @ right.T)
            X = standing_for(X, left[None], right[None])
            run = run_from(Problem(X), HALS(), Pair(W[None], H.T[None]), Controls(7, 0.0))
            found.append(run.result.W[0] @ run.result.H[0].T)
    assert_close(*found)


@pytest.mark.skipif(sys.platform == "win32", reason="it needs mprotect")
@pytest.mark.parametrize("shape", [(70, 33), (9, 131)], ids=str)
@pytest.mark.parametrize("beta_loss", [1, 2])
def test_nothing_is_read_past_the_end_of_X(shape, beta_loss):
    size = 8 * mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, size + mmap.PAGESIZE), np.uint8)
    guard = ctypes.c_void_p(memory.ctypes.data + size)
    assert ctypes.CDLL(None).mprotect(guard, ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
    given = uniform(*shape)
    X = memory[size - given.nbytes : size].view(float).reshape(shape)
    X[...] = given
    for at_the_end, plain in ((X, given), (X.T, given.T)):
        results = [factorize(each, beta_loss=beta_loss)[1] for each in (at_the_end, plain)]
        assert_close(*results)


def test_the_bits_do_not_depend_on_whether_helpers_come(monkeypatch):
    monkeypatch.setattr("gpunmf._backends.cpu.threads._allowed", lambda *_: 3)
    X = uniform(900, 200).astype(np.float32)
    helped = factorize(X, 6, 30)[0]
    monkeypatch.setattr(Team, "start", lambda *_: None)
    np.testing.assert_array_equal(factorize(X, 6, 30)[0], helped)


def test_a_tall_sparse_X_is_never_transposed(monkeypatch):
    monkeypatch.setattr(Cpu, "transpose", None)
    X = sp.csr_array(low_rank(600, 60, 4) * (uniform(600, 60) < 0.3))
    assert gpunmf.NMF(4, tol=1e-2, random_state=0).fit(X).converged_


def test_an_iteration_allocates_no_factor():
    X = uniform(20_000, 30)
    peaks = []

    def note(_):
        now, peak = tracemalloc.get_traced_memory()
        peaks.append(peak - now)
        tracemalloc.reset_peak()

    factorize(X, 4, 2)
    tracemalloc.start()
    try:
        factorize(X, 4, 6, solver="cd", callback=note)
    finally:
        tracemalloc.stop()
    assert max(peaks[1:]) < 20_000


NARROW = """
from gpunmf._backends import select
from gpunmf._backends.cpu import simd
from gpunmf._cli.doctor import WHOLE_ITERATIONS, _mismatch
names = (WHOLE_ITERATIONS, "kl_through", "transposed_product")
print(simd.VECTOR_BYTES, max(_mismatch(select("cpu"), name, "{}") for name in names) < {})
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("features", "size", "dtype", "tolerance"),
    [("+avx,+avx2,+fma", 32, "float32", 2e-4), ("+sse2", 16, "float64", 1e-11)],
)
def test_narrower_vectors(features, size, dtype, tolerance):
    settings = os.environ | {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": features}
    command = [sys.executable, "-c", NARROW.format(dtype, tolerance)]
    output = subprocess.check_output(command, env=settings, cwd=ROOT, text=True)
    assert output.split() == [str(size), "True"]
