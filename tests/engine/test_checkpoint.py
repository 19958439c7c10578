"""Saving a fit's progress, and resuming from it."""

import numpy as np
import pytest

from gpunmf._backends.cpu.backend import Cpu
from gpunmf.solvers import SANLS, SBSUM
from tests.problems import (
    NMF_SOLVERS,
    assert_close,
    embed,
    factorize,
    random_symmetric,
    uniform,
)

U = uniform()


class Crash(Exception):
    pass


def crash_at(count):
    calls = []

    def callback(_):
        calls.append(1)
        if len(calls) == count:
            raise Crash

    return callback


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "options",
    [
        *({"solver": s} for s in NMF_SOLVERS[:-1]),
        {"solver": SANLS(check_every=2)},
        {"beta_loss": 1},
        {"missing_values": 0},
        {"n_init": 5, "tol": 1e-2},
    ],
    ids=str,
)
def test_resuming_gives_the_uninterrupted_result(tmp_path, monkeypatch, options):
    monkeypatch.setattr(Cpu, "most_restarts", 2)
    expected, calls = factorize(U, iterations=30, **options), []
    saving = options | {
        "checkpoint": tmp_path / "fit.npz",
        "checkpoint_interval": 0,
        "iterations": 30,
    }
    for _ in range(2):
        with pytest.raises(Crash):
            factorize(U, callback=crash_at(6), **saving)
    W, _, model = factorize(U, callback=calls.append, **saving)
    np.testing.assert_array_equal(W, expected[0])
    np.testing.assert_array_equal(model.history_["objective"], expected[2].history_["objective"])
    assert calls[0]["iteration"] > 12 or "n_init" in options
    np.testing.assert_array_equal(factorize(U, callback=crash_at(1), **saving)[0], W)


@pytest.mark.parametrize("solver", ["sbsum", SBSUM("permuted"), "anls", "splitting"], ids=str)
def test_a_symmetric_fit_resumes_and_can_be_extended(tmp_path, solver):
    M, path = random_symmetric(), tmp_path / "fit.npz"
    embed(M, iterations=4, solver=solver, checkpoint=path)
    resumed = embed(M, iterations=9, solver=solver, checkpoint=path, callback=crash_at(6))
    np.testing.assert_array_equal(
        resumed.embedding_, embed(M, iterations=9, solver=solver).embedding_
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("tol", [0, 1e-2])
def test_max_iter_can_be_raised_after_restarts_of_earlier_batches_ran_out(tmp_path, tol):
    options = {"n_init": 40, "tol": tol, "init": "random"}
    for iterations in (3, 15, 25):
        W, _, model = factorize(U, 5, iterations, checkpoint=tmp_path / "fit.npz", **options)
        expected = factorize(U, 5, iterations, **options)
        assert_close(W, expected[0])
        assert model.n_iter_ == expected[2].n_iter_


def test_a_checkpoint_moves_between_devices(cuda, tmp_path):
    path = tmp_path / "fit.npz"
    for iterations, device in ((2, cuda), (4, "cpu"), (6, cuda)):
        W = factorize(U, 2, iterations, device=device, checkpoint=path)[0]
    assert_close(W, factorize(U, 2, 6)[0])


def test_a_checkpoint_of_another_fit_is_refused_and_kept(tmp_path):
    path, other = tmp_path / "fit.npz", U.copy()
    other[3, 3] *= 1 + 1e-15
    factorize(U, checkpoint=path)
    before = path.read_bytes()
    for X, options, cause in (
        (other, {}, "hash of the data"),
        (U, {"k": 4}, "n_components was 3 and is now 4"),
        (U, {"iterations": 2}, "max_iter"),
    ):
        with pytest.raises(ValueError, match=cause):
            factorize(X, checkpoint=path, **options)
    assert path.read_bytes() == before
    with pytest.raises(FileNotFoundError, match="folder"):
        factorize(U, checkpoint=tmp_path / "nowhere" / "fit.npz")
