"""Components of the least volume."""

import warnings

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import gpunmf
from benchmarks.generators import mixtures, noisy_spectra, signature_counts
from benchmarks.measure import mean_angle
from tests.problems import FRAME, assert_close, factorize, uniform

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


@pytest.mark.parametrize(
    "case", [*(noisy_spectra(noise) for noise in (0.005, 0.05, 0.15)), signature_counts()]
)
def test_auto_is_near_the_best_fixed_strength_at_any_noise(case):
    data, spectra = case

    def fit(alpha):
        return gpunmf.NMF(len(spectra), alpha_volume=alpha, random_state=0).fit(data)

    with warnings.catch_warnings(action="ignore"):
        best = min(mean_angle(fit(a).components_, spectra) for a in (0.01, 0.03, 0.1, 0.3, 1))
    model = fit("auto")
    assert mean_angle(model.components_, spectra) < best + 2
    assert 1.002 < (model.reconstruction_err_ / fit(0).reconstruction_err_) ** 2 < 1.005
    assert mean_angle(fit(model.alpha_volume_).components_, model.components_) < 0.5


def test_a_strength_that_costs_over_a_quarter_warns():
    counts, _ = signature_counts()
    plain = gpunmf.NMF(5, random_state=0).fit(counts)
    with pytest.warns(UserWarning, match=r"alpha_volume=0\.3 raises.*'auto'") as caught:
        model = gpunmf.NMF(5, alpha_volume=0.3, random_state=0).fit(counts)
    rise = (model.reconstruction_err_ / plain.reconstruction_err_) ** 2 - 1
    assert f"by {rise:.0%}," in str(caught[0].message)
    assert (plain.alpha_volume_, model.alpha_volume_) == (0, 0.3)


def test_auto_on_each_device_from_the_command_line(device, run):
    assert "The volume penalty came to" in run(
        f"fit data.csv -k 2 --alpha-volume auto --tol 0.01 --device {device} --no-figure -o out"
    )
    expected = gpunmf.NMF(2, alpha_volume="auto", tol=0.01, random_state=0).fit(FRAME)
    assert gpunmf.load("out/model.npz").alpha_volume_ == pytest.approx(expected.alpha_volume_, 1e-3)
    assert "not auto or a number" in run("fit data.csv -k 2 --alpha-volume much -o out", 2)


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
    with pytest.warns(UserWarning, match="raises the squared error"):
        factorize(X, callback=lambda step: step["iteration"] == 4, **options)
    with pytest.warns(UserWarning, match="raises the squared error"):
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
