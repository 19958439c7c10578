"""scikit-learn's conventions, and the library's manners."""

import inspect
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import sklearn.decomposition
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler
from sklearn.utils.estimator_checks import check_estimator

import gpunmf
from gpunmf import _backends
from gpunmf._backends.cpu.backend import Cpu
from gpunmf._engine.starts.named import named_starts
from gpunmf._engine.starts.random import restart_seeds
from gpunmf._operands.resident import resident
from tests.problems import NMF_SOLVERS, assert_close, factorize, low_rank, uniform

U = uniform()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator",
    [gpunmf.NMF(), gpunmf.MiniBatchNMF(), gpunmf.SymNMF(), gpunmf.ConsensusNMF(n_init=3)],
    ids=repr,
)
def test_scikit_learns_checks(estimator):
    results = check_estimator(estimator)
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize("name", ["NMF", "MiniBatchNMF", "non_negative_factorization"])
def test_every_parameter_of_scikit_learn_is_here(name):
    ours, theirs = (
        inspect.signature(getattr(module, name)).parameters
        for module in (gpunmf, sklearn.decomposition)
    )
    for parameter in theirs.values():
        assert ours[parameter.name].kind == parameter.kind
        assert ours[parameter.name].default == parameter.default or parameter.name == "solver"


def test_frames_pipelines_and_pickles():
    frame = pd.DataFrame(U, columns=[f"gene{j}" for j in range(20)], index=range(100, 130))
    pipeline = make_pipeline(MinMaxScaler(clip=True), gpunmf.NMF(2, random_state=0)).set_output(
        transform="pandas"
    )
    W = pipeline.fit_transform(frame)
    assert (list(W.columns), list(W.index)) == (["nmf0", "nmf1"], list(frame.index))
    assert list(pipeline[-1].feature_names_in_) == list(frame.columns)
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(pipeline)).transform(frame), pipeline.transform(frame)
    )
    assert_close(pipeline[-1].inverse_transform(W), W.to_numpy() @ pipeline[-1].components_)
    with pytest.raises(ValueError, match="feature names"):
        pipeline[-1].transform(frame[frame.columns[::-1]])


def test_transform_solves_nonnegative_least_squares():
    model, new = gpunmf.NMF(5, random_state=0).fit(U), uniform(seed=9) ** 3
    assert_close(
        model.transform(new), [scipy.optimize.nnls(model.components_.T, x)[0] for x in new], 1e-4
    )


@pytest.mark.parametrize("init", ["nndsvd", "nndsvda"])
def test_svd_starts_are_scikit_learns_when_the_largest_entry_is_one(init):
    X = low_rank(60, 50, 6) + 0.01 * uniform(60, 50)
    X /= X.max()
    ours = named_starts(resident(_backends.select("cpu"), X), 5, init, [0])(range(1))
    W, H = sklearn.decomposition._nmf._initialize_nmf(X, 5, init, random_state=0)
    assert_close(ours.W[0], W, 1e-6)
    assert_close(ours.H[0].T, H, 1e-6)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("batch", [32, 2])
@pytest.mark.parametrize(
    "options", [*({"solver": s} for s in NMF_SOLVERS[:-1]), {"beta_loss": 1}], ids=str
)
def test_batched_restarts_give_what_each_gives_alone(monkeypatch, options, batch):
    monkeypatch.setattr(Cpu, "most_restarts", batch)
    options = options | {"init": "random", "tol": 1e-3, "iterations": 80, "k": 4}
    alone = [factorize(U, **options | {"random_state": seed}) for seed in restart_seeds(0, 5)]
    W, _, model = factorize(U, n_init=5, **options)
    same = [
        fit
        for fit in alone
        if fit[2].n_iter_ == model.n_iter_ and np.allclose(fit[0], W, atol=1e-5)
    ]
    assert len(same) == 1
    assert same[0][2].history_["objective"][-2] <= 1.001 * min(
        fit[2].history_["objective"][-2] for fit in alone
    )
    assert len({round(fit[2].reconstruction_err_, 8) for fit in alone}) > 1


def test_tol_zero_runs_every_iteration_and_tol_means_what_it_says():
    assert factorize(np.ones((4, 3)), 1, 30)[2].n_iter_ == 30
    seen = []
    model = gpunmf.NMF(3, tol=1e-3, solver="cd", callback=seen.append, random_state=0).fit(U)
    objective = np.array([report["objective"] for report in seen])
    small = objective[:-10] - objective[10:] <= 1e-3 * (objective[10:] + 1e-3 * (U**2).sum() / 2)
    assert model.converged_
    assert small.tolist() == [False] * (len(small) - 1) + [True]


def test_a_callback_can_stop_the_fit():
    model = gpunmf.NMF(3, callback=lambda report: report["iteration"] == 4).fit(U)
    assert (model.n_iter_, model.converged_) == (4, False)
    assert (np.diff(model.history_["seconds"]) > 0).all()


def test_only_verbose_prints(capfd):
    factorize(U)
    assert capfd.readouterr() == ("", "")
    factorize(U, verbose=1, n_init=2)
    out, err = capfd.readouterr()
    assert not out
    assert "20/20" in err


def test_seeds_give_the_same_bits_and_leave_the_global_generator():
    X, before = uniform(900, 700).astype("f4"), np.random.get_state()[1].copy()
    fits = [factorize(X, 12, init="nndsvdar", random_state=seed)[0] for seed in (1, 1, 2)]
    np.testing.assert_array_equal(fits[0], fits[1])
    assert (fits[0] != fits[2]).any()
    np.testing.assert_array_equal(np.random.get_state()[1], before)


@pytest.mark.slow
def test_importing_and_fitting_load_no_optional_package():
    script = (
        "import sys, gpunmf; assert 'numpy' not in sys.modules; gpunmf.plot; gpunmf.read_matrix;"
        "gpunmf.NMF(1).fit([[1.0, 2.0], [2.0, 4.0]]);"
        "print(*{'cupy', 'mpi4py', 'matplotlib', 'h5py', 'anndata'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "\n", "")
