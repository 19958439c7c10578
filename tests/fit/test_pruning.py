"""`prune`."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import nnls

import gpunmf
from benchmarks.generators import cohort, tumours
from tests.problems import assert_close, uniform

CATALOGUE = cohort(1, 40, 0)[1]
COUNTS, PRESENT = tumours(CATALOGUE, 60, 5000)


def assert_finds(W, present):
    right = ((W > 0) & present).sum()
    assert right / (W > 0).sum() >= 0.95
    assert right / present.sum() >= 0.97


def mixtures(sigma):
    shares = PRESENT * (0.1 + uniform(*PRESENT.shape))
    shares /= shares.sum(axis=1, keepdims=True)
    return shares @ CATALOGUE + np.random.default_rng(1).normal(0, sigma, COUNTS.shape)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, np.float32])
def test_planted_tumours(form):
    model = gpunmf.NMF(beta_loss="kullback-leibler", prune=True)
    W = model.fit_transform(form(COUNTS), known=CATALOGUE)
    assert_finds(W, PRESENT)
    assert_close(model.transform(form(COUNTS)), W, 1e-5)
    np.testing.assert_allclose((W @ CATALOGUE).sum(axis=1), 5000, rtol=1e-5)
    assert (model.set_params(prune=False).transform(COUNTS) > 0).sum() > 2 * PRESENT.sum()


@pytest.mark.parametrize("sum_to_one", [False, True])
@pytest.mark.parametrize("noise", ["unknown", "with gaps", "given", "none"])
@pytest.mark.parametrize("scale", [1, 1e-17, 1e6])
def test_planted_mixtures_under_the_frobenius_loss(noise, sum_to_one, scale):
    """Each row has noise of its own size, and where that is given so has each entry."""
    sigma = 1e-5 * 30 ** uniform(60, 96 if noise == "given" else 1) * (noise != "none")
    X = scale * mixtures(sigma)
    given = {"weights": (scale * sigma) ** -2} if noise == "given" else {}
    given |= {"mask": uniform(60, 96, seed=3) > 0.2} if noise == "with gaps" else {}
    model = gpunmf.NMF(prune=True, sum_to_one=sum_to_one, allow_negative=True)
    W = model.fit_transform(X, known=scale * CATALOGUE, **given)
    assert_finds(W, PRESENT)
    if sum_to_one:
        np.testing.assert_allclose(W.sum(axis=1), 1)


@pytest.mark.parametrize("threshold", [0.5, 4, 300])
def test_the_threshold_is_the_rise_in_chi_square(threshold):
    """Against elimination by SciPy's NNLS, trying every component in turn."""
    H = CATALOGUE[:8]
    sigma = 2e-3
    X = uniform(15, 8, 0.5) @ H + np.random.default_rng(2).normal(0, sigma, (15, 96))
    model = gpunmf.NMF(prune=threshold, allow_negative=True)
    W = model.fit_transform(X, known=H, weights=np.full((1, 96), sigma**-2))
    assert model.reconstruction_err_ == pytest.approx(np.linalg.norm(X - W @ H) / sigma)
    for x, found in zip(X, W, strict=True):

        def chi_square(used, x=x):
            return (nnls(H[sorted(used)].T, x)[1] ** 2 if used else x @ x) / sigma**2

        used = set(np.flatnonzero(nnls(H.T, x)[0]))
        while used:
            best = min((used - {j} for j in used), key=chi_square)
            if chi_square(best) - chi_square(used) >= threshold:
                break
            used = best
        assert set(np.flatnonzero(found)) == used


def test_the_threshold_is_the_rise_in_deviance():
    H = np.array([[0.5, 0.5], [0.0, 1.0]])
    x = np.array([[40.0, 60.0]])
    deviance = 2 * (x * np.log(x / 50)).sum()
    for threshold, expected in ((0.99 * deviance, [[80, 20]]), (1.01 * deviance, [[100, 0]])):
        W = gpunmf.NMF(beta_loss=1, prune=threshold).fit_transform(x, known=H)
        assert_close(W, np.array(expected), 1e-7)


def test_under_the_kl_loss_no_count_is_left_unexplained():
    X = np.array([[1e-3, 5, 0], [0, 0, 0], [0, 1e-3, 0]])
    assert_close(gpunmf.NMF(beta_loss=1, prune=1e6).fit_transform(X, known=np.eye(3)), X, 1e-7)


@pytest.mark.parametrize("options", [{}, {"tol": 0, "max_iter": 100}])
def test_learnt_components_are_pruned_after_the_fit(options):
    counts, present = tumours(CATALOGUE[:8], 200, 5000)
    plain, model = (
        gpunmf.NMF(8, beta_loss=1, prune=prune, random_state=0, **options) for prune in (0, True)
    )
    before = plain.fit_transform(counts)
    W = model.fit_transform(counts)
    np.testing.assert_array_equal(model.components_, plain.components_)
    assert 0.9 * present.sum() < (W > 0).sum() < 0.9 * (before > 0).sum()
    assert model.reconstruction_err_ > plain.reconstruction_err_
