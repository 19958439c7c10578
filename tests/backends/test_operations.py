"""Every compiled operation against the reference backend, and against independent answers."""

import os
import platform
import subprocess
import sys
from functools import partial

import mpmath
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

from gpunmf import _backends
from gpunmf._backends import checks
from gpunmf._backends.cpu.backend import Cpu
from gpunmf._backends.cuda.backend import Cuda
from gpunmf._backends.protocol import Backend
from gpunmf._backends.records import Sweeps
from gpunmf._backends.reference import Reference

DTYPES = ["float32", "float64"]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", checks.OPERATIONS)
@pytest.mark.parametrize("shape", [(37, 29, 23, 2), (3, 2, 1, 1), (19, 70, 33, 3)])
def test_operation_agrees_with_the_reference(device, name, dtype, shape):
    assert checks.mismatch(_backends.select(device), name, dtype, *shape) < checks.TOLERANCE[dtype]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("k", [2, 3, 4, 7, 16, 17, 48, 64, 65, 129])
def test_cpu_agrees_at_any_rank_and_across_threads(monkeypatch, dtype, k):
    monkeypatch.setattr("gpunmf._backends.cpu.layout.GRAIN", 1)
    n = 301 if k < 20 else 67
    for name in checks.OPERATIONS:
        assert (
            checks.mismatch(_backends.select("cpu"), name, dtype, n, 41, k)
            < checks.TOLERANCE[dtype]
        ), name


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("k", [100, 500])
@pytest.mark.parametrize(
    "name", ["sweep", "nesterov", "kl_product", "propose_rows", "gram", "dense_product"]
)
def test_large_ranks_leave_shared_memory(device, name, dtype, k):
    assert (
        checks.mismatch(_backends.select(device), name, dtype, 5, 9, k, 1) < checks.TOLERANCE[dtype]
    )


@pytest.mark.parametrize("name", checks.OPERATIONS)
def test_blocks_loop_over_rows(cuda, monkeypatch, name):
    monkeypatch.setattr("gpunmf._backends.cuda.arrays.MOST_BLOCKS", 4)
    assert checks.mismatch(_backends.select(cuda), name, "float64", 700, 9, 3) < 1e-11


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "shape", [(97, 3, 1, 1), (130, 301, 5, 7), (401, 50, 29, 2), (99, 131, 70, 1), (40, 35, 129, 2)]
)
def test_cpu_kernels_stay_inside_their_scratch_and_assume_nothing_of_it(monkeypatch, dtype, shape):
    margins = []

    def scratch(self, part, size, kind):
        whole = np.full(size + 4096, np.nan if np.dtype(kind).kind == "f" else -1, kind)
        margins.append((whole[size:], whole[size:].tobytes()))
        return whole[:size]

    monkeypatch.setattr("gpunmf._backends.cpu.layout.GRAIN", 1)
    monkeypatch.setattr("gpunmf._backends.cpu.layout.Workers.scratch", scratch)
    for name in checks.OPERATIONS:
        error = checks.mismatch(_backends.select("cpu"), name, dtype, *shape)
        assert error < checks.TOLERANCE[dtype], name
        assert all(margin.tobytes() == before for margin, before in margins), name
    assert margins


VIEWS = {
    "whole": np.copy,
    "fortran": np.asfortranarray,
    "window": lambda X: np.pad(X, 3, constant_values=np.nan)[3:-3, 3:-3],
    "fortran window": lambda X: np.pad(X.T.copy(), 3, constant_values=np.nan)[3:-3, 3:-3].T,
    "every other": lambda X: np.kron(X, np.array([[1, np.nan], [np.nan] * 2], X.dtype))[::2, ::2],
    "rows reversed": lambda X: X[::-1].copy()[::-1],
    "both reversed": lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
}


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "shape",
    [(1, 1, 1), (1, 7, 3), (7, 1, 9), (2, 2, 8), (193, 51, 21), (98, 50, 40), (5, 1301, 65)],
)
def test_dense_products_read_nothing_outside_the_matrix(monkeypatch, view, dtype, shape):
    monkeypatch.setattr("gpunmf._backends.cpu.layout.GRAIN", 1)
    (n, m, k), rng, ops = shape, np.random.default_rng(0), _backends.select("cpu")
    X, W, H = (rng.random(size, dtype) for size in ((n, m), (2, n, k), (2, m, k)))
    seen, close = VIEWS[view](X), partial(np.testing.assert_allclose, rtol=50 * np.finfo(dtype).eps)
    with ops.session():
        close(ops.dense_product(seen, H), X @ H)
        close(ops.dense_product(seen.T, W), X.T @ W)
        swept, back = ops.sweep_through(seen, H, W, ops.gram(H), 0.0, Sweeps(np.array([1, 2])))
    close(back, X.T @ swept.extrapolated)
    last = swept.updated[
        ..., -1
    ]  # it was minimised last, so its gradient vanishes where it is free
    close((swept.updated @ (H.mT @ H))[..., -1][last > 0], (X @ H)[..., -1][last > 0])
    assert np.isfinite(np.c_[swept.objective, swept.changes]).all()


def test_every_operation_is_checked_or_is_plumbing():
    plumbing = {
        "session",
        "phase",
        "synchronize",
        "largest_batch",
        "all_to_host",
        "narrowed",
        "reserve",
        "transpose_workspace",
        "free_memory",
        "asarray",
        "to_host",
        "row_ranges",
        "native",
        "as_csr",
    }
    tested_by_fits = {
        "transpose",
        "take_rows",
        "take_columns",
        "densify",
        "add",
        "serial_rows",
        "fused_hals",
        "fused_sweeps",
        "fused_kl",
    }
    named = {name for name in vars(Backend) if not name.startswith("_")}
    assert named - plumbing - tested_by_fits == set(checks.OPERATIONS)


def test_a_wrong_operation_is_a_mismatch():
    class Wrong(Reference):
        def dot(self, A, B):
            return super().dot(A, B) * 1.001

    assert checks.mismatch(Wrong(), "dot", "float32") > checks.TOLERANCE["float32"]


def test_nesterov_solves_nonnegative_least_squares(device):
    rng, ops = np.random.default_rng(0), _backends.select(device)
    H, X = rng.random((15, 4)), rng.random((6, 15)) ** 4
    with ops.session():
        F, gram, cross = (ops.asarray(a[None]) for a in (np.ones((6, 4)), H.T @ H, X @ H))
        W, slow = ops.nesterov(F, gram, cross, 0.0, ops.lipschitz(gram), np.array([1e-11]), 5000)
        quick = ops.nesterov(W, gram, cross, 0.0, ops.lipschitz(gram), np.array([1e-6]), 5000)[1]
    expected = np.array([scipy.optimize.nnls(H, x)[0] for x in X])
    assert (expected == 0).any()
    np.testing.assert_allclose(ops.to_host(W)[0], expected, atol=1e-9)
    assert (ops.to_host(slow)[0], ops.to_host(quick)[0]) == (6, 0)


def test_lipschitz_is_a_close_upper_bound(device):
    rng, ops = np.random.default_rng(0), _backends.select(device)
    F = rng.random((40, 30, 7)) * (
        rng.random((40, 30, 7)) < np.linspace(0.05, 1, 40)[:, None, None]
    )
    with ops.session():
        ratio = (
            ops.to_host(ops.lipschitz(ops.asarray(F.mT @ F))) / np.linalg.eigvalsh(F.mT @ F)[:, -1]
        )
    assert (ratio >= 1 - 1e-12).all()
    assert ratio.max() < 1.1


def exact_root(p, q):
    with mpmath.workdps(250):
        p, q = mpmath.mpf(float(p)), mpmath.mpf(float(q))
        u = mpmath.cbrt(q / 2 + mpmath.sqrt(q * q / 4 + p**3 / 27))
        return float(u - p / (3 * u))


@pytest.mark.parametrize("dtype", DTYPES)
def test_cubic_root_is_within_a_few_units_in_the_last_place(device, dtype):
    rng, ops = np.random.default_rng(0), _backends.select(device)
    p, q = (10.0 ** rng.uniform(-37, 38, (2, 1500))).astype(dtype)
    p[:50], p[50], q[50] = 0, 1e4, 1e-2
    p[100:600] = q[100:600] ** (2 / 3) * 10 ** rng.uniform(-2, 3, 500)  # where both terms matter
    expected = np.array([exact_root(*pair) for pair in zip(p, q, strict=True)])
    with ops.session():
        got = ops.to_host(ops.cubic_root(ops.asarray(p), ops.asarray(q)))
        assert not ops.to_host(ops.cubic_root(ops.asarray(p), ops.asarray(-q))).any()
    normal = expected > 1e-37
    assert (abs(got - expected) / np.spacing(expected.astype(dtype)))[normal].max() <= 5


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the features named are x86's")
@pytest.mark.slow
def test_narrower_vectors_agree_too():
    script = (
        "from gpunmf._backends import checks, select; from gpunmf._backends.cpu import simd;"
        "names = 'dense_product', 'sweep_through';"
        "worst = max(checks.mismatch(select('cpu'), n, 'float32', 71, 67) for n in names);"
        "print(simd.VECTOR_BYTES, worst < 2e-4)"
    )
    settings = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    assert subprocess.check_output([sys.executable, "-c", script], env=settings) == b"16 True\n"


def test_no_backend_inherits_its_oracle():
    made_of_others = {"sweep_through", "sampled_product", "kl_through", "transposed_product"}
    for backend in (Cpu, Cuda):
        inherited = [n for n in checks.OPERATIONS if getattr(backend, n) is getattr(Reference, n)]
        assert set(inherited) <= made_of_others


def test_drawn_numbers_are_half_normal_and_belong_to_their_places(device):
    ops = _backends.select(device)
    with ops.session():
        whole, part, other = (
            ops.to_host(ops.draw(key, first, rows, 5, 2.0, np.dtype("f4")))[0]
            for key, first, rows in ((7, 0, 4000), (7, 1000, 10), (2**61, 0, 4000))
        )
    np.testing.assert_array_equal(part, whole[1000:1010])
    np.testing.assert_array_equal(whole, Reference().draw(7, 0, 4000, 5, 2.0, np.dtype("f4"))[0])
    assert scipy.stats.kstest(whole.ravel(), scipy.stats.halfnorm(scale=2).cdf).statistic < 0.03
    columns = np.hstack([whole[1:], whole[:-1], other[1:]])
    assert abs(np.corrcoef(columns.T) - np.eye(15)).max() < 0.06
