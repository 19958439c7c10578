"""Every loss: quiet entries are fitted, and the reported error is the true one."""

import re
import warnings

import numpy as np
import pytest
from scipy.signal import stft
from scipy.special import kl_div

import gpunmf
from benchmarks.launch import ROOT
from gpunmf import _losses
from tests.problems import FORMS, assert_close, factorize, from_start, low_rank, start, uniform

BETAS = [-1, 0, 0.3, 0.5, 1, 1.01, 1.5, 2, 3]
DTYPES = [np.float32, np.float64]
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def true_error(X, W, H, beta):
    X, P = X.astype(np.longdouble), W.astype(np.longdouble) @ H
    if beta == 0:
        shares = X / P - np.log(X / P) - 1
    elif beta == 1:
        shares = kl_div(X.astype(float), P.astype(float))
    elif beta == 2:
        shares = (X - P) ** 2 / 2
    else:
        shares = X**beta + (beta - 1) * P**beta - beta * X * np.where(X > 0, P, 1) ** (beta - 1)
        shares /= beta * (beta - 1)
    return float(np.sqrt(2 * shares.sum()))


def spanning(rng, decades, noise):
    """Rank 3, with the range in its rows, in its columns, or shared between them."""
    n, m = rng.integers(20, 60, 2)
    in_rows = rng.choice([0, 0.5, 1])
    rows, columns = (
        np.logspace(0, -decades * in_rows, n),
        np.logspace(0, -decades * (1 - in_rows), m),
    )
    clean = rows[:, None] * low_rank(n, m, seed=rng.integers(99)) * columns
    return clean * np.exp(noise * rng.standard_normal(clean.shape))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("beta", BETAS)
def test_the_reported_error_is_the_returned_factors(beta, dtype):
    rng = np.random.default_rng(int(100 * beta) + 100)
    for _ in range(12):
        X = spanning(rng, rng.choice([0, 7, 14]), rng.choice([1e-3, 0.05, 1]))
        X = X * (rng.random(X.shape) < (rng.choice([0.6, 1]) if beta > 0 else 1))
        X = (X * 10.0 ** rng.choice([-12, -4, 0, 6, 20])).astype(dtype)
        form, solver = FORMS[rng.integers(2)], rng.choice(["auto", "mu"])
        options = {"beta_loss": beta, "solver": str(solver), "tol": rng.choice([0, 1e-4])}
        with warnings.catch_warnings(action="ignore"):  # a component may die
            W, H, model = factorize(form(X), 3, rng.choice([2, 60]), **options)
        assert W.dtype == H.dtype == dtype
        expected = true_error(X, W, H, beta)
        tolerance = 1e-3 if dtype == np.float32 else 1e-7
        assert model.reconstruction_err_ == pytest.approx(expected, rel=tolerance, abs=0)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("beta", [*BETAS, 4])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_entries_fourteen_decades_down_are_fitted(seed, beta, dtype):
    rng = np.random.default_rng(seed)
    sizes = rng.permutation(np.repeat([1, 1e-7, 1e-14], 20))
    X = (sizes[:, None] * (low_rank(60, 40, 2, seed) + 0.1) * 10.0 ** (4 * seed - 4)).astype(dtype)
    X = X.T if seed % 2 else X
    W, H, model = factorize(X, 3, 2500 if beta > 2 else 800, beta_loss=beta)
    for found in (W, model.transform(X)):
        misfit = abs(np.log(found.astype(float) @ H / X))
        assert np.quantile(misfit, 0.95) < 0.1


@pytest.mark.parametrize("dtype", DTYPES)
def test_itakura_saito_fits_a_spectrograms_noise_floor(dtype):
    rng, t = np.random.default_rng(0), np.arange(3000) / 8000
    notes = [np.sin(2 * np.pi * pitch * t) * np.exp(-6 * t) for pitch in (200, 310, 470)]
    sound = np.concatenate([notes[i] for i in rng.integers(3, size=9)] + [0 * t])
    X = (abs(stft(sound + rng.normal(0, 1e-5, len(sound)))[2].T) ** 2).astype(dtype)
    W, H, model = factorize(X, 4, 200, tol=1e-4, beta_loss="itakura-saito")
    assert X.max() / X.min() > 1e14
    assert model.reconstruction_err_ == pytest.approx(true_error(X, W, H, 0), rel=1e-4)
    assert model.reconstruction_err_**2 / 2 / X.size < 1  # pure noise costs 0.58 an entry


@pytest.mark.parametrize("beta", [0, 0.5, 1, 3])
@pytest.mark.filterwarnings("ignore:At most . (samples|features) hold")
def test_a_wide_range_on_every_backend(on_other_backend, beta):
    X = (np.logspace(0, -14, 12)[:, None] * (uniform(12, 9) + 0.1)).astype(np.float32)

    def fit(device):
        W, H, model = factorize(X, 2, 8, beta_loss=beta, device=device, init="random")
        return np.log(W.astype(float) @ H), np.log([model.reconstruction_err_])

    for got, expected in zip(on_other_backend(fit), fit("cpu"), strict=True):
        np.testing.assert_allclose(got, expected, atol=5e-3)


@pytest.mark.parametrize("beta", [0, 0.5, 1])
def test_zeros_that_leave_an_entry_unreached_give_an_infinite_error_and_say_so(device, beta):
    X, (W, H) = uniform() + 0.1, start(uniform(), 2)
    W[3, 0] = H[1, 5] = 0
    with pytest.warns(UserWarning, match="divergence is infinite"):
        W, H, model = from_start(X, W, H, 5, beta_loss=beta, solver="mu", device=device)
    assert ((W @ H)[3, 5], model.reconstruction_err_) == (0, np.inf)
    assert (np.diff(model.history_["objective"][:-1]) < 0).all()


@pytest.mark.parametrize("beta", [0.5, 1])
def test_a_feature_that_the_fit_never_saw_does_not_disturb_transform(beta):
    X = low_rank() + 0.1
    model = factorize(X * (np.arange(20) > 0), 3, 100, beta_loss=beta)[2]
    assert_close(model.transform(X), model.transform(X * (np.arange(20) > 0)), 1e-2)


def test_a_stream_that_needed_float64_keeps_it():
    X = (np.logspace(0, -14, 30)[:, None] * (low_rank() + 0.1)).astype(np.float32)
    model = gpunmf.MiniBatchNMF(2, beta_loss=-2, random_state=0).partial_fit(X).partial_fit(X[:3])
    assert model.components_.dtype == np.float32
    assert (model.components_ > 0).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"max_iter": 3},
        {"solver": "cd"},
        {"solver": "mu", "alpha_W": 0.01},
        {"solver": "nenmf", "tol": 1e-2},
        {"solver": "mu", "beta_loss": 1, "max_iter": 20},
        {"beta_loss": 0.5},
    ],
    ids=str,
)
def test_a_fixed_H_gives_what_transform_gives(options):
    model, new = gpunmf.NMF(3, random_state=0, **options).fit(uniform()), uniform(seed=7)
    W, H, _ = gpunmf.non_negative_factorization(new, H=model.components_, update_H=False, **options)
    np.testing.assert_array_equal(W, model.transform(new))
    np.testing.assert_array_equal(H, model.components_)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_the_architecture_pages_loss_is_all_that_it_takes(device, monkeypatch, tmp_path, form):
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    (code,), names = re.findall(r"```py\n(.*?)```", page, re.DOTALL), {}
    monkeypatch.setitem(_losses.LOSSES, "hellinger", None)  # so that it is taken out again
    exec(code, names)
    X, options = uniform(14, 11, 0.8), {"beta_loss": "hellinger", "device": device}
    W, H, model = factorize(form(X), 2, 300, checkpoint=tmp_path / "fit.npz", **options)
    P = W @ H
    assert model.reconstruction_err_**2 / 2 == pytest.approx(2 * ((X**0.5 - P**0.5) ** 2).sum())
    slope = 1 - np.sqrt(X / P)
    assert abs(np.minimum(W, slope @ H.T)).max() < 1e-3
    assert_close(model.transform(form(X)), W, 0.02)
    online = gpunmf.MiniBatchNMF(2, max_iter=30, random_state=0, **options).fit(form(X))
    assert online.reconstruction_err_ < 1.1 * model.reconstruction_err_
