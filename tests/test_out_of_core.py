"""Memory maps, mini-batches and checkpoints."""

import subprocess
import sys

import numpy as np
import pytest
import sklearn.decomposition

import gpunmf
from gpunmf._backends.cpu.backend import Cpu
from gpunmf._operands.streamed import Streamed
from gpunmf.solvers import SANLS, SBSUM
from tests.problems import (
    FORMS,
    NMF_SOLVERS,
    assert_close,
    embed,
    factorize,
    low_rank,
    random_symmetric,
    relative_error,
    start,
    uniform,
)

U = uniform()


@pytest.fixture
def mapped(tmp_path, monkeypatch):
    monkeypatch.setattr("gpunmf._operands.streamed.BLOCK_BYTES", 7 * U[0].nbytes)
    np.save(tmp_path / "X.npy", U)
    return np.load(tmp_path / "X.npy", mmap_mode="r")


@pytest.mark.parametrize(
    "options",
    [
        *({"solver": s} for s in NMF_SOLVERS),
        {"beta_loss": 1},
        {"beta_loss": 0.5},
        {"n_init": 3, "alpha_W": 0.01},
    ],
    ids=str,
)
def test_a_memory_map_gives_the_in_memory_result(mapped, options):
    (W, H, model), expected = factorize(mapped, **options), factorize(U, **options)
    assert_close(W, expected[0], 1e-8)
    assert_close(H, expected[1], 1e-8)
    assert_close(model.transform(mapped), expected[2].transform(U), 1e-6)


@pytest.mark.parametrize(
    "options",
    [*({"solver": s} for s in ("hals", "cd", "mu", "nenmf", "inom", "parinom")), {"beta_loss": 1}],
    ids=str,
)
def test_an_iteration_is_one_pass(mapped, monkeypatch, options):
    reads, seen, read = [], [], Streamed.row_block
    monkeypatch.setattr(Streamed, "row_block", lambda *args: reads.append(args[1:]) or read(*args))
    factorize(mapped, callback=lambda _: seen.append(len(reads)), **options)
    assert set(np.diff(seen)) == {5}
    assert reads[-5:] == [(0, 7), (7, 14), (14, 21), (21, 28), (28, 30)]


CAPPED = """
import resource, sys, numpy as np, gpunmf
gpunmf.NMF(2, max_iter=2, tol=0).fit(np.random.rand(9, 9).astype("f4"))
used = next(int(line.split()[1]) for line in open("/proc/self/status") if "VmData" in line)
cap = 1024 * used + 60_000_000
X = np.lib.format.open_memmap(sys.argv[1], "w+", "f4", (4 * cap // (4 * 8000) + 1, 8000))
X[::50] = np.random.default_rng(0).random(8000)
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
model = gpunmf.NMF(1, max_iter=2, tol=0, init="random").fit(np.load(sys.argv[1], mmap_mode="r"))
print(X.nbytes / cap, np.corrcoef(model.components_[0], X[0])[0, 1])
"""


def test_a_map_four_times_the_memory_cap(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, tmp_path / "X.npy"], capture_output=True, text=True
    )
    (tmp_path / "X.npy").unlink()
    assert done.returncode == 0, done.stderr
    ratio, correlation = map(float, done.stdout.split())
    assert (ratio >= 4, correlation > 0.9999) == (True, True)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"beta_loss": 1},
        {"beta_loss": 0.5},
        {"fresh_restarts": True},
        {"alpha_W": 0.001, "l1_ratio": 0.5},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_minibatch_is_as_good_as_scikit_learns(options):
    X = low_rank(300, 40, 4) + 0.1 * uniform(300, 40)
    options = {"batch_size": 32, "random_state": 0, **options}
    theirs = sklearn.decomposition.MiniBatchNMF(4, **options).fit(X)
    for form in FORMS:
        ours = gpunmf.MiniBatchNMF(4, **options).fit(form(X))
        assert ours.reconstruction_err_ < 1.02 * theirs.reconstruction_err_
        assert ours.n_steps_ == 10 * ours.n_iter_


@pytest.mark.parametrize("beta", [2, 1])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_partial_fit_learns_a_stream_as_well_as_scikit_learn(beta):
    X, errors = low_rank(3000, 30), []
    for library in (sklearn.decomposition, gpunmf):
        model = library.MiniBatchNMF(3, beta_loss=beta, random_state=0, init="random")
        for batch in np.split(X, 60):
            model.partial_fit(batch)
        errors.append(relative_error(X, model.transform(X), model.components_))
    assert model.n_steps_ == 60
    assert errors[1] < 1.02 * errors[0]


def test_one_batch_with_no_memory_is_the_plain_multiplicative_update():
    options = {"beta_loss": 1, "init": "custom", "tol": 0, "max_iter": 6}
    W, H = start(U, 3)
    ours = gpunmf.MiniBatchNMF(3, forget_factor=0, max_no_improvement=None, **options).fit(
        U, W=W, H=H
    )
    assert_close(
        ours.components_,
        sklearn.decomposition.NMF(3, solver="mu", **options).fit(U, W=W, H=H).components_,
    )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("beta", [2, 1])
def test_minibatch_on_every_backend(on_other_backend, form, beta):
    X = form(uniform(14, 11, 0.8))

    def fit(device):
        options = {
            "batch_size": 6,
            "max_iter": 2,
            "tol": 0,
            "fresh_restarts_max_iter": 3,
            "random_state": 0,
        }
        return (
            gpunmf.MiniBatchNMF(2, beta_loss=beta, device=device, **options)
            .fit(X)
            .partial_fit(X)
            .components_
        )

    assert_close(on_other_backend(fit), fit("cpu"), 1e-8)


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
