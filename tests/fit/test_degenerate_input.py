"""Inputs that have broken other NMF libraries."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning

import gpunmf
from benchmarks.measure import peak_bytes
from gpunmf import _backends
from gpunmf._engine.starts.named import named_starts
from gpunmf._operands.resident import resident
from tests.problems import (
    FORMS,
    NMF_SOLVERS,
    assert_close,
    factorize,
    from_start,
    low_rank,
    relative_error,
    start,
    uniform,
    untidy,
)

L, U = low_rank(), uniform()
EVERY_METHOD = [
    *({"solver": s} for s in NMF_SOLVERS),
    {"beta_loss": 1},
    {"beta_loss": 1, "solver": "mu"},
    {"beta_loss": 0.5},
]
allow_dead = pytest.mark.filterwarnings("ignore:.* components are zero")


@pytest.mark.filterwarnings("ignore:The multiplicative solver")
@pytest.mark.parametrize("init", ["random", "nndsvd", "nndsvda", "nndsvdar"])
@pytest.mark.parametrize("options", [*EVERY_METHOD, {"beta_loss": 0}, {"beta_loss": 3}], ids=str)
def test_scale_changes_neither_error_nor_work(init, options):
    def fit(scale):
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            W, H, model = factorize(L * scale, iterations=25, tol=1e-2, init=init, **options)
        return relative_error(L, W / scale, H), model.n_iter_

    for scale in (1e-9, 1e9, 1e-200, 1e200):
        assert fit(scale) == pytest.approx(fit(1.0), rel=1e-4)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("scale", [1e-36, 1e-9, 1e9, 1e37])
@pytest.mark.parametrize(
    "options", [{}, {"beta_loss": 1}, {"solver": "inom"}, {"solver": "nenmf"}], ids=str
)
def test_float32_at_the_ends_of_its_range(device, form, scale, options):
    X = U[:12, :9] + 0.1
    expected = factorize(X, 2, 4, **options)
    W, H, model = factorize(form((X * scale).astype("f4")), 2, 4, device=device, **options)
    assert W.dtype == H.dtype == np.float32
    assert_close(W.astype(float) @ H / scale, expected[0] @ expected[1], 2e-3)
    unit = scale ** (options.get("beta_loss", 2) / 2)
    assert model.reconstruction_err_ / unit == pytest.approx(
        expected[2].reconstruction_err_, rel=1e-3
    )


def test_penalties_and_transform_at_an_extreme_scale():
    s = 2.0**80
    plain = factorize(U, alpha_W=0.01, l1_ratio=1.0)
    W, H, model = factorize(U * s, alpha_W=0.01 * s**1.5, l1_ratio=1.0)
    assert_close(W @ H / s, plain[0] @ plain[1])
    assert_close(
        model.set_params(alpha_W=0).transform(U) * s**0.5,
        plain[2].set_params(alpha_W=0).transform(U),
        1e-6,
    )


def holed():
    X = L.copy()
    X[3] = X[:, 5] = 0
    return X


@allow_dead
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", EVERY_METHOD, ids=str)
@pytest.mark.parametrize(
    "X", [holed(), 0 * L, L[:1], L[:, :1]], ids=["holes", "zero", "row", "column"]
)
def test_degenerate_matrices(form, options, X):
    W, H, model = factorize(form(X), **options)
    for F, empty in (
        (W, ~X.any(axis=1)),
        (H.T, ~X.any(axis=0)),
        (model.transform(form(X)), ~X.any(axis=1)),
    ):
        assert np.isfinite(F).all()
        assert F.min() >= 0
        assert not F[empty].any()


@allow_dead
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "X", [holed(), 0 * L, L[:1], L[:, :1]], ids=["holes", "zero", "row", "column"]
)
def test_degenerate_matrices_on_cuda(cuda, form, X):
    for options in ({}, {"beta_loss": 1}):
        W, H, _ = factorize(form(X), 2, 2, device=cuda, init="random", **options)
        expected = factorize(form(X), 2, 2, init="random", **options)
        assert_close(W @ H, expected[0] @ expected[1])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_exact_rank_one_has_an_error_near_zero(dtype):
    for seed in range(20):
        X = sp.csr_array((uniform(30, 1, 0.6, seed) @ uniform(1, 20, 0.6, seed + 1)).astype(dtype))
        error = gpunmf.NMF(1, random_state=seed).fit(X).reconstruction_err_
        assert 0 <= error < (1e-6 if dtype == np.float32 else 1e-7) * np.linalg.norm(X.data)


@pytest.mark.parametrize("form", FORMS)
def test_error_is_accurate_near_an_exact_fit(form):
    X = L.astype("f4")
    W, H, model = factorize(form(X), iterations=400)
    assert relative_error(X, W, H) < 1e-4
    assert model.reconstruction_err_ / np.linalg.norm(X) == pytest.approx(
        relative_error(X, W, H), abs=1e-7
    )


@allow_dead
@pytest.mark.parametrize("options", EVERY_METHOD, ids=str)
@pytest.mark.parametrize("k", [8, 25])
def test_more_components_than_the_rank(options, k):
    W, H, _ = factorize(L, k, 600, **options)
    best_of_rank_two = np.linalg.svd(L, compute_uv=False)[2] / np.linalg.norm(L)
    assert relative_error(L, W, H) < best_of_rank_two


def test_svd_starts_pad_or_say_why_not():
    padded = named_starts(resident(_backends.select("cpu"), L), 6, "nndsvd", [0])(range(1))
    assert np.linalg.matrix_rank(padded.W[0]) == np.linalg.matrix_rank(padded.H[0]) == 6
    with pytest.raises(ValueError, match="no more singular vectors"):
        factorize(L, 25, init="nndsvd")


@pytest.mark.parametrize("solver", ["hals", "cd", "mu", "nenmf", "inom", "sanls"])
def test_components_killed_by_a_penalty_are_reported(solver):
    with pytest.warns(UserWarning, match="3 of 3 components are zero"):
        W, _, model = factorize(L, iterations=30, solver=solver, alpha_W=1e6, l1_ratio=1.0)
    assert not W.any()
    assert model.reconstruction_err_ == pytest.approx(np.linalg.norm(L))


@pytest.mark.parametrize("form", FORMS)
def test_a_start_with_a_zero_row_under_kl(device, form):
    W, H = start(L, 3)
    W[0] = 0
    W, H, model = from_start(form(L), W, H, 3, beta_loss=1, solver="mu", device=device)
    assert all(np.isfinite(a).all() for a in (W, H, model.history_["objective"]))


@pytest.mark.parametrize("solver", ["mu", "parinom", "acc-parinom"])
def test_multiplicative_solvers_warn_of_zeros_that_cannot_move(solver):
    with pytest.warns(UserWarning, match="cannot move the zeros"):
        factorize(U, solver=solver, init="nndsvd")
    assert factorize(U, iterations=1, solver=solver)[1].all()


@pytest.mark.filterwarnings("ignore:.*do not determine")
@pytest.mark.parametrize("options", [{}, {"beta_loss": 1}, {"missing_values": 0}], ids=str)
def test_untidy_csr_gives_the_clean_result_and_is_not_touched(options):
    X = uniform(density=0.6)
    given = untidy(X)
    before = [part.copy() for part in (given.data, given.indices)]
    np.testing.assert_array_equal(
        factorize(given, **options)[0], factorize(sp.csr_array(X), **options)[0]
    )
    np.testing.assert_array_equal([given.data, given.indices], before)


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


def wide_indices(X):
    X = sp.csr_array(X)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


@pytest.mark.parametrize("beta", [2, 1])
@pytest.mark.parametrize(
    "convert",
    [
        *(
            getattr(sp, f"{name}_array")
            for name in ("csr", "csc", "coo", "lil", "dok", "bsr", "dia")
        ),
        sp.csr_matrix,
        wide_indices,
        np.asfortranarray,
        read_only,
        pd.DataFrame,
        lambda X: pd.DataFrame(X).astype("Int64"),
        lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, 0)),
        lambda X: np.repeat(np.repeat(X, 2, 0), 2, 1)[::2, ::2],
        lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
        lambda X: X.astype(">f8"),
        lambda X: X.astype(np.uint8),
        lambda X: sp.coo_array(X.astype(np.uint8)),
        lambda X: X.astype(object),
        np.ndarray.tolist,
    ],
)
def test_every_kind_of_input(convert, beta):
    X = np.floor(200 * uniform(density=0.6))
    assert_close(factorize(convert(X), beta_loss=beta)[0], factorize(X, beta_loss=beta)[0], 1e-7)


def test_booleans_and_narrow_duplicates():
    assert_close(factorize(U > 0.5)[0], factorize(1.0 * (U > 0.5))[0])
    doubled = sp.coo_array((np.array([200, 200, 1], np.uint8), ([0, 0, 1], [0, 0, 1])))
    assert np.matmul(*factorize(doubled, 1)[:2])[0, 0] == pytest.approx(400)
    assert doubled.nnz == 3


def with_entry(value, dtype=float):
    X = U.astype(dtype)
    X[4, 7] = X[9, 1] = value
    return X


@pytest.mark.parametrize("form", [*FORMS, sp.csc_array, np.asfortranarray])
@pytest.mark.parametrize(
    ("value", "cause"),
    [(-1, "Negative"), (np.nan, "NaN"), (np.inf, "infinity"), (-np.inf, "infinity")],
)
def test_bad_entries_are_named_with_their_place(device, form, value, cause):
    with pytest.raises(ValueError, match=f"{cause}.*row 4, column 7"):
        factorize(form(with_entry(value)), device=device)


def out_of_range():
    X = sp.csr_array(U)
    X.indices[-1] = 99
    return X


@pytest.mark.parametrize(
    ("X", "cause"),
    [
        (with_entry("a", object), "'a' at row 4, column 7"),
        (U.astype(str), "not a number"),
        (U.astype(complex), "Complex"),
        (U[:0], "0 sample"),
        (U[0], "Reshape"),
        (np.ma.masked_less(U, 0.1), "masked array"),
        (out_of_range(), "outside its shape"),
    ],
)
def test_other_bad_input(X, cause):
    with pytest.raises(ValueError, match=cause):
        factorize(X)


@pytest.mark.parametrize("form", FORMS)
def test_zeros_are_refused_for_beta_up_to_zero(form):
    with pytest.raises(ValueError, match="contains zeros"):
        factorize(form(holed()), beta_loss="itakura-saito")


@pytest.mark.parametrize("options", EVERY_METHOD[:-1], ids=str)
def test_fit_transform_is_transform_once_converged(options):
    model = gpunmf.NMF(3, random_state=0, max_iter=5000, **options)
    assert_close(model.fit_transform(U), model.transform(U), 1e-3)


def test_mixed_float_widths_and_a_read_only_start():
    W, H = (read_only(F) for F in start(U, 3))
    got, components, model = from_start(U.astype("f4"), W, H, 20)
    assert got.dtype == components.dtype == np.float32
    assert_close(got, from_start(U, W.astype("f4"), H, 20)[0], 1e-3)
    assert_close(model.transform(U), model.transform(U.astype("f4")), 1e-3)
    assert model.transform(U).dtype == np.float64
    np.testing.assert_array_equal(W, start(U, 3)[0])


@pytest.mark.parametrize(
    ("W", "cause"),
    [
        (None, "W is needed"),
        (-np.ones((30, 3)), "Negative"),
        (np.ones((3, 3)), "shape"),
        (np.zeros((30, 3)), "zeros"),
    ],
)
def test_bad_starts(W, cause):
    with pytest.raises(ValueError, match=cause):
        factorize(U, init="custom", fit={"W": W, "H": np.ones((3, 20))})


@pytest.mark.parametrize("options", [*EVERY_METHOD, {"n_init": 3}], ids=str)
def test_one_iteration_warns_once(options):
    with pytest.warns(ConvergenceWarning) as caught:
        model = gpunmf.NMF(3, max_iter=1, **options).fit(U)
    assert (len(caught), model.n_iter_, model.converged_) == (1, 1, False)


@allow_dead
@pytest.mark.parametrize("solver", ["hals", "cd", "mu", "nenmf"])
def test_a_penalty_on_one_factor_says_what_to_set(solver):
    with pytest.warns(UserWarning, match="Set alpha_H"):
        factorize(L, iterations=2000, solver=solver, alpha_W=0.01, alpha_H=0, l1_ratio=1.0)
    with pytest.warns(UserWarning, match="Set alpha_W"):
        factorize(L, iterations=2000, solver=solver, alpha_H=0.01, l1_ratio=1.0)


def test_sparse_kl_never_holds_nonzeros_times_k():
    X = sp.random_array((2000, 2000), density=0.05, format="csr", rng=0)
    assert (
        peak_bytes(lambda: factorize(X, 200, 2, beta_loss=1, init="random")) < X.nnz * 200 * 8 / 4
    )


@pytest.mark.parametrize("convert", [np.asarray, np.asfortranarray, lambda X: X * 1e30])
@pytest.mark.parametrize("beta", [2, 1])
def test_dense_data_is_not_copied(monkeypatch, convert, beta):
    monkeypatch.setattr("gpunmf._operands.streamed.BLOCK_BYTES", 1 << 20)
    X = convert(uniform(3000, 2000).astype("f4"))
    assert peak_bytes(lambda: factorize(X, 4, 2, beta_loss=beta)) < X.nbytes / 5


def test_a_job_that_cannot_fit_is_refused_at_once():
    X = sp.eye_array(200_000, format="csr")
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*smaller n_components"):
        gpunmf.NMF().fit(X)


def test_a_non_finite_iterate_is_an_error():
    W, H = start(U, 3)
    with pytest.raises(FloatingPointError, match="stopped being finite"):
        from_start(U.astype("f4"), 1e30 * W, 1e30 * H, 5)
