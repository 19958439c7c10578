"""Components of the least volume."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import gpunmf
from benchmarks.generators import mixtures
from benchmarks.measure import mean_angle
from tests.problems import assert_close, factorize, uniform

X, KNOWN = uniform(20, 12) + 0.1, uniform(2, 12, 0.7, seed=3)


@pytest.mark.parametrize(("seed", "form"), [(0, np.asarray), (1, sp.csr_array), (2, np.float32)])
def test_the_volume_penalty_finds_spectra_that_the_error_cannot(seed, form):
    pixels, spectra = mixtures(seed)
    plain = gpunmf.NMF(4, random_state=0).fit(pixels)
    model = gpunmf.NMF(4, alpha_volume=1, random_state=0).fit(form(pixels))
    assert mean_angle(model.components_, spectra) < 1.5 < 4 < mean_angle(plain.components_, spectra)
    assert model.reconstruction_err_ < 1.1 * plain.reconstruction_err_
    assert (np.diff(model.history_["objective"]) <= 0).all()
    np.testing.assert_allclose(model.components_.sum(axis=1), 1, rtol=1e-5)


def test_the_volume_penalty_has_no_scale_and_no_size():
    pixels, _ = mixtures(3, 500)

    def fit(given, **more):
        return gpunmf.NMF(4, alpha_volume=1, random_state=0).fit(given, **more).components_

    expected = fit(pixels)
    for scale in (1e-40, 3e40):
        assert_close(fit(pixels * scale), expected, 1e-6)
    assert mean_angle(fit(pixels.repeat(3, axis=0)), expected) < 0.05
    counts = np.arange(500) % 3 + 1
    assert mean_angle(fit(pixels, weights=counts[:, None]), fit(pixels.repeat(counts, 0))) < 0.05


def test_the_components_minimise_the_stated_objective_on_the_simplex():
    W, H, model = factorize(X, 3, 3000, alpha_volume=0.3, tol=1e-12)
    weight = 0.3 * factorize(X, 3, 3000, tol=1e-12)[2].reconstruction_err_ ** 2
    typical = X.T @ X.sum(axis=1)
    offset = 0.1 * typical @ typical / typical.sum() ** 2

    def objective(flat):
        G = flat.reshape(H.shape)
        volume = np.linalg.slogdet(np.eye(3) + G @ G.T / offset)[1]
        return ((X - W @ G) ** 2).sum() / 2 + weight / 2 * volume

    sums = scipy.optimize.LinearConstraint(np.kron(np.eye(3), np.ones(12)), 1, 1)
    best = scipy.optimize.minimize(objective, H.ravel(), bounds=[(0, 1)] * 36, constraints=sums)
    assert model.history_["objective"][-1] == pytest.approx(objective(H.ravel()))
    assert best.fun == pytest.approx(objective(H.ravel()))


def test_the_volume_penalty_on_exact_data_beside_known_spectra_and_resumed(tmp_path):
    pixels, spectra = mixtures(0, 500)
    exact = np.array([scipy.optimize.nnls(spectra.T, x)[0] for x in pixels]) @ spectra
    model = gpunmf.NMF(4, alpha_volume=1, max_iter=500, random_state=0)
    assert mean_angle(model.fit(exact, known=spectra[:1]).components_, spectra) < 1.5
    np.testing.assert_array_equal(model.components_[0], spectra[0])
    options = {"alpha_volume": 1, "checkpoint": tmp_path / "fit.npz", "checkpoint_interval": 0}
    factorize(X, callback=lambda step: step["iteration"] == 4, **options)
    assert_close(factorize(X, **options)[1], factorize(X, alpha_volume=1)[1])
    assert not factorize(0 * X, alpha_volume=1)[0].any()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"beta_loss": 1}, "needs the Frobenius loss"),
        ({"solver": "cd"}, "does not support alpha_volume. Use solver='hals'"),
        ({"alpha_W": 0.1}, "no other penalty"),
        ({"missing_values": np.nan}, "weights of rows alone"),
        ({"fit": {"weights": X[:1]}}, "weights of rows alone"),
    ],
)
def test_pairings_that_the_volume_penalty_lacks(options, cause):
    with pytest.raises(ValueError, match=cause):
        factorize(X, alpha_volume=1, **options)
