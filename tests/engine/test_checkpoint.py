"""Saving a fit's progress, and resuming from it."""

import signal

import numpy as np
import pytest
import scipy.sparse as sp

import gpunmf
from gpunmf import _archive
from gpunmf._backends.cpu.backend import Cpu
from gpunmf._engine.loop import Loop
from gpunmf._engine.starts import compressed
from gpunmf.solvers import SANLS, SBSUM
from tests.problems import (
    NMF_SOLVERS,
    assert_close,
    embed,
    factorize,
    low_rank,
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


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("iterations", [5, 200])
def test_a_checkpoint_of_another_shape_is_refused(tmp_path, monkeypatch, version, iterations):
    X = sp.csr_array(U)
    wider = sp.csr_array((X.data, X.indices, X.indptr), shape=(30, 25))
    options = {"checkpoint": tmp_path / "fit.npz", "tol": 1e-2 if iterations > 5 else 0}
    factorize(X, iterations=iterations, **options)
    if version == 2:
        content = _archive.read(options["checkpoint"], "checkpoint")
        del content["version"], content["identity"]["the shape of X"]
        monkeypatch.setattr(_archive, "VERSION", 2)
        _archive.write(options["checkpoint"], "checkpoint", content)
    with pytest.raises(ValueError, match=r"another fit: .*20.*25"):
        factorize(wider, iterations=iterations, **options)


def test_restarts_of_another_shape_are_passed_over_and_kept(tmp_path):
    X = sp.csr_array(U)
    model = gpunmf.ConsensusNMF(2, n_init=3, random_state=0, checkpoint=tmp_path)
    model.fit(X)
    before = set(tmp_path.iterdir())
    model.fit(sp.csr_array((X.data, X.indices, X.indptr), shape=(30, 25)))
    assert model.components_.shape == (2, 25)
    assert before < set(tmp_path.iterdir())


STAGED = [
    {"alpha_volume": 0.1},
    {"alpha_volume": "auto", "n_init": 3},
    {"sum_to_one": True, "n_init": 3},
    {"n_init": 4},
]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("options", STAGED, ids=str)
def test_ctrl_c_in_any_stage_loses_no_iteration(tmp_path, monkeypatch, options):
    monkeypatch.setattr(Cpu, "most_restarts", 2)
    monkeypatch.setattr(compressed, "LEAST_WORK", 0)
    monkeypatch.setattr(compressed, "LEAST_SAVING", 0)
    X = low_rank(70, 66) + 0.1 * uniform(70, 66)
    options = options | {"tol": 1e-2, "iterations": 50}
    record = Loop._record
    stages = []
    period = 10**9

    def counting(loop, objectives):
        if loop.controls.checkpoint:
            stages.append(loop.controls.stage)
            if len(stages) % period == 0:
                signal.raise_signal(signal.SIGINT)
        return record(loop, objectives)

    monkeypatch.setattr(Loop, "_record", counting)
    expected = factorize(X, checkpoint=tmp_path / "whole.npz", **options)[0]
    uninterrupted = stages.copy()
    assert len(set(uninterrupted)) > 2

    stages.clear()
    period = 7
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for _ in range(len(uninterrupted) // period):
            with pytest.raises(KeyboardInterrupt, match="progress is saved"):
                factorize(X, checkpoint=tmp_path / "fit.npz", **options)
        W = factorize(X, checkpoint=tmp_path / "fit.npz", **options)[0]
    finally:
        signal.signal(signal.SIGINT, handler)
    np.testing.assert_array_equal(W, expected)
    assert stages == uninterrupted
    assert not _archive.read(tmp_path / "fit.npz", "checkpoint")["stages"]


@pytest.mark.parametrize("options", STAGED[:3], ids=str)
def test_more_iterations_after_a_stage_was_cut_short(tmp_path, options):
    X = low_rank() + 0.1 * U
    factorize(X, iterations=5, checkpoint=tmp_path / "fit.npz", **options)
    W = factorize(X, iterations=20, checkpoint=tmp_path / "fit.npz", **options)[0]
    np.testing.assert_array_equal(W, factorize(X, iterations=20, **options)[0])
