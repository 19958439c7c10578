"""Components that are given, and components of the least volume."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse as sp

import gpunmf
from benchmarks.generators import cohort, mixtures
from benchmarks.measure import mean_angle
from tests.problems import FORMS, assert_close, factorize, least_cosine, start, uniform

X, KNOWN = uniform(20, 12) + 0.1, uniform(2, 12, 0.7, seed=3)
may_run_out = pytest.mark.filterwarnings("ignore:Maximum number of iterations")


@may_run_out
@pytest.mark.parametrize("beta", [0.5, 1, 2])
@pytest.mark.parametrize(("seed", "form"), [(0, np.asarray), (1, sp.csr_array), (2, np.float32)])
def test_the_rest_are_learnt_beside_known_signatures(seed, form, beta):
    counts, signatures = cohort(100, 5, seed)
    model = gpunmf.NMF(5, beta_loss=beta, random_state=seed).fit(form(counts), known=signatures[:3])
    found = model.components_
    np.testing.assert_array_equal(found[:3], signatures[:3].astype(found.dtype))
    assert least_cosine(found[3:], signatures[3:]) > 0.98


@pytest.mark.parametrize("beta", [0.5, 1, 1.5, 2])
@pytest.mark.parametrize(("seed", "form"), [(0, np.asarray), (1, sp.csr_array), (2, np.float32)])
def test_with_all_known_the_exposures_are_optimal(seed, form, beta):
    counts, H = cohort(40, 5, seed)
    H = np.vstack([H, cohort(1, 3, 9)[1]])  # three that are absent
    model = gpunmf.NMF(beta_loss=beta)
    W = model.fit_transform(form(counts), known=H).astype(float)
    P = W @ H
    slope = 1 - (counts * P ** (beta - 2)) @ H.T / (P ** (beta - 1) @ H.T)
    assert model.converged_
    assert slope.min() > -1e-3
    assert abs(slope * W / W.sum(axis=1, keepdims=True)).max() < 1e-4


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "options",
    [
        {"n_init": 3},
        {"solver": "cd", "shuffle": True},
        {"solver": "mu"},
        {"fit": {"weights": uniform(20, 12, seed=4)}},
        {"fit": {"weights": uniform(1, 12, seed=4)}},
        {"alpha_W": 0.01, "l1_ratio": 0.5},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_learnt_components_are_optimal_given_the_known(form, options):
    given = options.get("fit", {})
    settings = options | {"fit": given | {"known": KNOWN}, "tol": 1e-12}
    W, H, model = factorize(form(X), 3, 20_000, **settings)
    residual = given.get("weights", 1) * (W @ H - X)
    slope = W[:, 2] @ residual + options.get("alpha_W", 0) * 20 * (1 + H[2]) / 2
    np.testing.assert_array_equal(H[:2], KNOWN)
    assert abs(np.minimum(slope, H[2])).max() < 1e-3
    assert model.reconstruction_err_**2 == pytest.approx((residual * (W @ H - X)).sum())


@pytest.mark.parametrize("beta", [0, 1, 2])
@pytest.mark.parametrize("scale", [1e-18, 1e18])
def test_the_scale_of_known_components_does_not_matter(beta, scale):
    got, expected = (
        np.matmul(*factorize(X.astype("f4"), 3, 300, {"known": known}, beta_loss=beta)[:2])
        for known in (KNOWN * [[scale], [1]], KNOWN)
    )
    assert np.linalg.norm(got - X) == pytest.approx(np.linalg.norm(expected - X), rel=0.01)


def test_known_components_by_name_from_a_custom_start_and_through_a_checkpoint(tmp_path):
    names, (W, H) = list("abcdefghijkl"), start(X, 3)
    frame, named = pd.DataFrame(X, columns=names), pd.DataFrame(KNOWN, columns=names).iloc[:, ::-1]
    options = {"init": "custom", "checkpoint": tmp_path / "fit.npz"}
    factorize(frame, 3, 4, {"W": W, "H": H, "known": named}, **options)
    resumed = factorize(X, 3, 9, {"W": W, "H": H, "known": KNOWN}, **options)[1]
    assert_close(resumed, factorize(X, 3, 9, {"W": W, "H": H, "known": KNOWN}, init="custom")[1])
    with pytest.raises(ValueError, match="known lacks 1 of X's"):
        factorize(frame, fit={"known": named.rename(columns={"a": "z"})})


@pytest.mark.parametrize(
    ("known", "options", "cause"),
    [
        (-KNOWN, {}, "known has -"),
        (KNOWN * np.nan, {}, "known contains NaN"),
        (X, {}, "20 components, more than n_components=3"),
        (KNOWN.T, {}, "known has 2 columns and X has 12.*transpose"),
        (KNOWN * [[1], [0]], {}, "Row 1 of known is all zero"),
        (KNOWN, {"solver": "sanls"}, "does not support known components. Use solver='hals'"),
    ],
)
def test_bad_known_components(known, options, cause):
    with pytest.raises(ValueError, match=cause):
        factorize(X, fit={"known": known}, **options)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "options",
    [
        {"fit": {"known": KNOWN}},
        {"fit": {"known": KNOWN}, "beta_loss": 1},
        {"fit": {"known": KNOWN, "mask": X > 0.3}},
        {"alpha_volume": 1},
        {"alpha_volume": 1, "fit": {"known": KNOWN}},
    ],
    ids=["known", "kl", "mask", "volume", "both"],
)
def test_every_backend_gives_the_cpu_result(on_other_backend, form, options):
    def fit(device):
        return factorize(form(X), 3, 3, n_init=2, device=device, **options)[1]

    assert_close(on_other_backend(fit), fit("cpu"), 1e-7)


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
