"""Fits by batches of rows."""

import numpy as np
import pytest
import sklearn.decomposition

import gpunmf
from tests.problems import (
    FORMS,
    assert_close,
    least_cosine,
    low_rank,
    relative_error,
    start,
    uniform,
)

U = uniform()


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
@pytest.mark.slow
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


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_an_empty_batch_does_not_end_the_fit(shuffle):
    X = np.zeros((16, 8))
    X[:4] = np.kron(np.diag([0.5, 1, 1.5, 2]), [1, 1])
    options = {"beta_loss": 1, "batch_size": 2, "shuffle": shuffle}
    model = gpunmf.MiniBatchNMF(4, random_state=0, **options)
    assert relative_error(X, model.fit_transform(X), model.components_) < 0.02
    assert model.n_iter_ > 1
    assert model.components_.max(axis=1).min() > 1e-3


@pytest.mark.parametrize(("side", "lines"), [(48, 1), (48, 12), (120, 1)])
def test_a_scan_keeps_the_phases_of_its_first_lines(side, lines):
    rng = np.random.default_rng(0)
    peaks = np.exp(-(((np.linspace(0, 1, 80) - rng.random((4, 3, 1))) / 0.04) ** 2))
    phases = 0.1 + peaks.sum(axis=1)
    depth = np.repeat(np.linspace(0, 1, side), side)[:, None]
    amounts = np.exp(-(((depth - [0.05, 0.35, 0.65, 0.95]) / 0.15) ** 2))
    X = rng.poisson(100 * amounts / amounts.sum(axis=1, keepdims=True) @ phases).astype(float)
    model = gpunmf.MiniBatchNMF(4, random_state=0)
    for batch in np.split(X, side // lines):
        model.partial_fit(batch)
    assert least_cosine(model.components_, phases) > 0.9
    assert model.score(X) / gpunmf.NMF(4, random_state=0).fit(X).score(X) < 2
