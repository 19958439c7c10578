"""Weighted fits, against SciPy's NNLS, repeated rows and the optimality conditions."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.special import xlogy

import gpunmf
from benchmarks.measure import peak_bytes
from gpunmf._backends.cpu.sweep_ops import SweepOps
from tests.problems import FORMS, NMF_SOLVERS, assert_close, factorize, low_rank, start, uniform

X = np.round(9 * low_rank(24, 15, 2) * (0.5 + uniform(24, 15))) / 9
ROWS, COLUMNS = 10 ** (3 * uniform(24, 1, seed=5)), 10 ** (2 * uniform(1, 15, seed=6))
WEIGHTS = {
    "entries": 10 ** (4 * uniform(24, 15, seed=7)) * (uniform(24, 15, seed=8) > 0.2),
    "rows": ROWS,
    "columns": COLUMNS,
    "product": ROWS * COLUMNS,
}
kinds = pytest.mark.parametrize("weights", WEIGHTS.values(), ids=WEIGHTS)
losses = pytest.mark.parametrize("beta", [1, 2])


def divergence(X, P, beta):
    return (X - P) ** 2 / 2 if beta == 2 else xlogy(X, X) - xlogy(X, P) - X + P


@kinds
@pytest.mark.parametrize("form", FORMS)
def test_each_row_is_scipys_weighted_nnls(device, form, weights):
    model = factorize(X, 4)[2].set_params(tol=1e-9, device=device)
    roots, H = np.sqrt(weights * np.ones(X.shape)), model.components_
    expected = [scipy.optimize.nnls((H * r).T, x * r)[0] for x, r in zip(X, roots, strict=True)]
    assert_close(model.transform(form(X), weights=form(weights)), np.array(expected), 1e-4)


@kinds
@losses
@pytest.mark.parametrize("share", [0, 0.003])
@pytest.mark.parametrize("form", FORMS)
def test_a_fit_is_stationary_and_reports_its_weighted_error(form, share, beta, weights):
    alpha = share * weights.mean()
    slack = 1e-3 if beta == 2 else 2e-2  # multiplicative steps creep away from zeros
    options = {"beta_loss": beta, "alpha_W": alpha, "l1_ratio": 0.3, "tol": 1e-11}
    W, H, model = factorize(form(X), 2, 5000, {"weights": weights}, **options)
    P = W @ H
    slope = weights * (P - X if beta == 2 else 1 - X / np.maximum(P, 1e-100))
    loss, penalty = (weights * np.where(weights > 0, divergence(X, P, beta), 0)).sum(), 0
    for F, gradient, size in ((W, slope @ H.T, 15), (H, W.T @ slope, 24)):
        assert abs(F * (gradient + alpha * size * (0.3 + 0.7 * F))).sum() < slack * loss
        penalty += alpha * size * (0.3 * F + 0.35 * F**2).sum()
    assert model.reconstruction_err_ == pytest.approx(np.sqrt(2 * loss))
    assert model.history_["objective"][-1] == pytest.approx(loss + penalty)
    total = (weights * np.ones(X.shape)).sum()
    assert model.score(form(X), weights=weights) == pytest.approx(-loss / total, rel=1e-3)


@pytest.mark.parametrize("options", [{"solver": "cd"}, {"solver": "mu"}, {"beta_loss": 1}], ids=str)
@pytest.mark.parametrize("form", FORMS)
def test_whole_number_row_weights_repeat_the_rows(form, options):
    counts, (W, H) = np.arange(24) % 4 + 1, start(X, 3)
    given = {"W": W, "H": H, "weights": counts[:, None]}
    weighted = factorize(form(X), fit=given, init="custom", **options)
    given = {"W": W.repeat(counts, 0), "H": H}
    repeated = factorize(X.repeat(counts, 0), fit=given, init="custom", **options)
    assert_close(weighted[0].repeat(counts, 0), repeated[0])
    assert_close(weighted[1], repeated[1])
    assert weighted[2].reconstruction_err_ == pytest.approx(repeated[2].reconstruction_err_)


@pytest.mark.parametrize("solver", NMF_SOLVERS)
def test_weights_of_lines_need_no_gram_matrix_for_each_row(monkeypatch, solver):
    monkeypatch.delattr(SweepOps, "masked_sweep")
    W, H, model = factorize(X, fit={"weights": ROWS * COLUMNS}, solver=solver)
    assert model.reconstruction_err_**2 == pytest.approx((ROWS * COLUMNS * (X - W @ H) ** 2).sum())


@losses
@pytest.mark.parametrize("form", FORMS)
def test_a_mask_is_the_special_case_and_a_zero_hides_anything(form, beta):
    known = WEIGHTS["entries"] > 0
    junk = form(np.where(known, X, np.resize([np.nan, -1, 1e30], X.shape)))
    masked = factorize(form(X), fit={"mask": known}, beta_loss=beta)
    weighted = factorize(junk, fit={"weights": 4.0 * known}, beta_loss=beta)
    np.testing.assert_array_equal(weighted[1], masked[1])
    assert weighted[2].reconstruction_err_ == pytest.approx(2 * masked[2].reconstruction_err_)
    both = factorize(junk, fit={"weights": ROWS, "mask": known}, beta_loss=beta)
    assert both[2].reconstruction_err_ ** 2 / 2 == pytest.approx(
        (ROWS * np.where(known, divergence(X, both[0] @ both[1], beta), 0)).sum()
    )


@pytest.mark.parametrize("form", FORMS)
def test_a_row_of_weight_zero_is_left_out(form):
    junk, weights, (W, H) = np.r_[X, [[np.nan] * 15]], np.r_[ROWS, [[0]]], start(X, 3)
    options = {"init": "custom", "solver": "cd"}
    with pytest.warns(UserWarning, match="1 row.* nothing observed, first row 24"):
        got = factorize(
            form(junk), fit={"W": np.r_[W, W[:1]], "H": H, "weights": weights}, **options
        )
    expected = factorize(X, fit={"W": W, "H": H, "weights": ROWS}, **options)
    assert_close(got[0], np.r_[expected[0], [[0, 0, 0]]])


@losses
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_unit_of_the_weights_changes_only_the_error(beta, scale):
    single, weights = X.astype("f4"), WEIGHTS["entries"]
    got, expected = (
        factorize(single, fit={"weights": v}, beta_loss=beta) for v in (weights * scale, weights)
    )
    assert got[1].dtype == np.float32
    assert_close(got[1], expected[1], 1e-4)
    assert got[2].reconstruction_err_ / scale**0.5 == pytest.approx(
        expected[2].reconstruction_err_, 1e-4
    )


@losses
@pytest.mark.parametrize("name", ["entries", "product"])
@pytest.mark.parametrize("form", FORMS)
def test_every_backend_gives_the_cpu_result(on_other_backend, form, name, beta):
    def fit(device):
        options = {"beta_loss": beta, "n_init": 2, "device": device, "alpha_W": 0.1 * (beta - 1)}
        return factorize(form(X), 2, 3, {"weights": WEIGHTS[name]}, **options)[1]

    assert_close(on_other_backend(fit), fit("cpu"), 1e-7)


def test_weights_are_aligned_by_name_and_belong_to_a_checkpoint(tmp_path):
    names, weights = list("abcdefghijklmno"), WEIGHTS["entries"]
    frame, shuffled = (
        pd.DataFrame(X, columns=names),
        pd.DataFrame(weights, columns=names).iloc[::-1, ::-1],
    )
    factorize(frame, iterations=4, fit={"weights": shuffled}, checkpoint=tmp_path / "fit.npz")
    resumed = factorize(X, fit={"weights": weights}, checkpoint=tmp_path / "fit.npz")[1]
    assert_close(resumed, factorize(X, fit={"weights": weights})[1])
    with pytest.raises(ValueError, match="hash of the data"):
        factorize(X, fit={"weights": weights**2}, checkpoint=tmp_path / "fit.npz")


@pytest.mark.parametrize(
    ("weights", "options", "cause"),
    [
        (-ROWS, {}, "weights has -.* at row 0, column 0"),
        (np.where(X > 0, X, np.nan), {}, "weights contains NaN"),
        (ROWS * np.inf, {}, "weights contains infinity"),
        (0 * X, {}, "weights are all zero"),
        (sp.csr_array(X.shape), {}, "weights are all zero"),
        (X.T, {}, r"weights have shape \(15, 24\).*\(24, 1\) for its rows"),
        (ROWS.ravel(), {}, r"weights have shape \(24,\)"),
        (2.0, {}, r"weights have shape \(\)"),
        (ROWS, {"beta_loss": 0.5}, "Weights need the Frobenius or Kullback-Leibler loss"),
        (X, {"solver": "nenmf"}, "does not support weights.*solver='hals'"),
    ],
)
def test_bad_weights(weights, options, cause):
    with pytest.raises(ValueError, match=cause):
        factorize(X, fit={"weights": weights}, **options)


@pytest.mark.parametrize("solver", ["hals", "cd", "nenmf", "inom"])
@pytest.mark.parametrize(("shift", "form"), [(0.3, np.asarray), (0.5, sp.csr_array)])
def test_negative_entries_are_fitted_not_clipped(solver, shift, form):
    signed = uniform(24, 15) - shift
    W, H, model = factorize(form(signed), 2, 3000, solver=solver, allow_negative=True, tol=1e-12)
    assert min(W.min(), H.min()) >= 0
    assert_close(W, np.array([scipy.optimize.nnls(H.T, x)[0] for x in signed]), 1e-5)
    assert_close(H.T, np.array([scipy.optimize.nnls(W, x)[0] for x in signed.T]), 1e-3)
    assert model.reconstruction_err_ == pytest.approx(np.linalg.norm(signed - W @ H))


def test_negative_entries_on_every_backend_and_with_weights(on_other_backend):
    def fit(device):
        options = {"allow_negative": True, "n_init": 2, "device": device}
        return factorize(X - 0.3, 2, 3, {"weights": WEIGHTS["entries"]}, **options)[1]

    assert_close(on_other_backend(fit), fit("cpu"), 1e-7)


def test_negative_entries_are_refused_with_the_cure():
    assert not factorize(-1 - X, allow_negative=True)[0].any()
    for options, cause in (
        ({}, r"NMF\(allow_negative=True\)"),
        ({"allow_negative": True, "beta_loss": 1}, "needs the Frobenius loss"),
        ({"allow_negative": True, "solver": "mu"}, "allow_negative=True. Use solver='hals'"),
    ):
        with pytest.raises(ValueError, match=cause):
            gpunmf.NMF(2, **options).fit(X - 0.1)


@losses
@pytest.mark.parametrize("kind", [gpunmf.NMF, gpunmf.ConsensusNMF])
@pytest.mark.parametrize("name", ["columns", "product"])
@pytest.mark.filterwarnings("ignore:.*plainly worse", "ignore:Maximum number")
def test_a_model_keeps_its_column_weights(tmp_path, name, kind, beta):
    model = kind(2, beta_loss=beta, n_init=3, random_state=0).fit(X, weights=WEIGHTS[name])
    model.save(tmp_path / "model.npz")
    model = gpunmf.load(tmp_path / "model.npz")
    W = model.transform(X, weights=COLUMNS)
    assert_close(model.transform(X), W, 1e-6)
    assert_close(model.transform(X, weights=ROWS), W, 1e-2)
    assert abs(model.transform(X, weights=np.ones(X.shape)) - W).max() > 0.02 * W.max()
    losses = COLUMNS * divergence(X, W @ model.components_, beta)
    assert model.score(X) == pytest.approx(-losses.mean() / COLUMNS.mean(), rel=1e-6)
    assert model.fit(X).score(X) == model.score(X, weights=np.ones(X.shape))


@pytest.mark.parametrize(("name", "alpha"), [("entries", 0), ("rows", 0.01)])
def test_after_weights_that_cannot_be_kept_a_transform_without_any_warns(name, alpha):
    model = factorize(X, 2, alpha_W=alpha, fit={"weights": WEIGHTS[name]})[2]
    model.transform(X, weights=WEIGHTS[name])
    for method in (model.transform, model.score):
        with pytest.warns(UserWarning, match="none were given here.*Pass weights="):
            method(X)


def test_weights_of_rows_alone_do_not_move_a_transform():
    model = factorize(X, 2, fit={"weights": ROWS})[2]
    assert_close(model.transform(X), model.transform(X, weights=ROWS), 1e-4)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_weights_of_entries_take_the_memory_that_the_manual_says(dtype):
    data, weights = (uniform(1000, 300, seed=seed).astype(dtype) for seed in (1, 2))
    assert peak_bytes(lambda: factorize(data, 2, 1, {"weights": weights})) < 65 * data.size
