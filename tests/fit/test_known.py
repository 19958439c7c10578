"""Components that are given."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import gpunmf
from benchmarks.generators import cohort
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
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:alpha_volume=1 raises the squared error")
def test_every_backend_gives_the_cpu_result(on_other_backend, form, options):
    def fit(device):
        return factorize(form(X), 3, 3, n_init=2, device=device, **options)[1]

    assert_close(on_other_backend(fit), fit("cpu"), 1e-7)
