"""Each paper's algorithm as printed can be selected, and its claims hold at a small size."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.generators import correlation_kernel
from gpunmf.solvers import SANLS, SBSUM, VBSUM, AccPARINOM, NeNMF
from tests import printed
from tests.problems import (
    FORMS,
    assert_close,
    embed,
    factorize,
    from_start,
    low_rank,
    random_symmetric,
    relative_error,
    start,
    uniform,
)

X, M, E0 = uniform(), random_symmetric(48), uniform(48, 3)
W0, H0 = start(X, 3)


@pytest.mark.parametrize(
    ("solver", "reference"),
    [
        (NeNMF(max_steps=10**6, inner_stop="matrix"), printed.nenmf),
        (AccPARINOM(max_backtracks=1000, floor=0), printed.acc_parinom),
    ],
)
def test_nenmf_and_acc_parinom(solver, reference, device):
    iterations = 14 if device == "cpu" else 2
    W, H, _ = from_start(X, W0, H0, iterations, solver=solver, device=device)
    basis, coefficients = reference(X.T, H0.T, W0.T, iterations)
    assert_close(W, coefficients.T, 1e-6)
    assert_close(H, basis.T, 1e-6)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("method", "damping", "steps"),
    [("cd", 1, {"mu": lambda t: t}), ("gradient", 200, {"eta": lambda t: 1 / (200 * t)})],
)
def test_sanls(form, method, damping, steps):
    def sketches():
        for t in range(1, 8):
            rng = np.random.default_rng([0, t])
            yield [np.eye(n)[:, rng.choice(n, 8, replace=False)] * np.sqrt(n / 8) for n in (20, 30)]

    solver = SANLS("subsample", method, 8, 8, damping, schedule="paper")
    W, H, _ = from_start(form(X), W0, H0, 7, solver=solver)
    U, V = printed.sanls(X, W0, H0.T, sketches(), **steps)
    assert_close(W @ H, U @ V.T)


def test_the_default_sketch_is_damped_by_its_noise():
    """Little on dense data and much on sparse, where one fixed damping suits only one."""
    dense = low_rank(600, 150, 6) ** 2
    counts = sp.csr_array(np.random.default_rng(0).poisson(0.05 * low_rank(300, 600, 3) ** 3) * 1.0)
    for given, k, sizes in ((dense, 6, (60, 48)), (counts, 3, (30, 60))):
        default, fixed = (
            relative_error(given, *factorize(given, k, 150, solver=solver)[:2])
            for solver in (SANLS(), SANLS("subsample", "cd", *sizes))
        )
        assert default < fixed


@pytest.mark.parametrize("repeats", [1, 3])
def test_permuted_sbsum_and_v_sbsum(repeats):
    rng = np.random.default_rng([0, 1])
    rows, columns = rng.permutation(48), rng.permuted(np.tile(range(3), (48, 1)), axis=1)
    for order, entries in (
        ("permuted", [(i, j) for i in rows for j in [*columns[i]] * repeats]),
        ("cyclic", itertools.product(range(48), [0, 1, 2] * repeats)),
    ):
        found = embed(sp.csr_array(M), iterations=1, init=E0, solver=SBSUM(order, repeats))
        assert_close(found.embedding_, printed.sbsum(M, E0, entries), 1e-7)


def test_permuting_entries_halves_the_sweeps_on_a_correlation_kernel():
    kernel = correlation_kernel(400, 40, zeros=0)
    permuted, cyclic = (
        embed(kernel, 40, sweeps, init="random", solver=SBSUM(order)).reconstruction_err_
        for order, sweeps in (("permuted", 10), ("cyclic", 20))
    )
    assert permuted < cyclic


@pytest.mark.parametrize("gamma", [1.0, 0.5])
@pytest.mark.parametrize(
    ("kind", "solve_row"),
    [
        (VBSUM, lambda E, i: printed.vbsum_row(M, E, i, 2)),
        (SBSUM, lambda E, i: printed.sbsum(M, E, [(i, j) for j in [0, 1, 2] * 2])[i]),
    ],
)
def test_parallel_bsum(kind, solve_row, gamma, device):
    found = embed(M, iterations=1, init=E0, solver=kind("colour", 2, gamma), device=device)
    subsets = np.arange(48).reshape(16, 3)
    assert_close(found.embedding_, printed.parallel_bsum(E0, subsets, gamma, solve_row), 1e-7)


def test_an_added_option_tells_checkpoints_apart(tmp_path):
    embed(M, solver=SBSUM(), checkpoint=tmp_path / "fit.npz")
    with pytest.raises(ValueError, match=r"was SBSUM\(order='auto'\) and is now .*repeats=2"):
        embed(M, solver=SBSUM(repeats=2), checkpoint=tmp_path / "fit.npz")
