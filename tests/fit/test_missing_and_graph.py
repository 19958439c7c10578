"""Missing values, and the graph penalty."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import kl_div

import gpunmf
from benchmarks.measure import peak_bytes
from tests import literal
from tests.problems import (
    FORMS,
    assert_close,
    factorize,
    from_start,
    low_rank,
    random_symmetric,
    start,
    uniform,
)

L, U = low_rank(), uniform()
SEEN = uniform(seed=5) > 0.2
UNEVEN = uniform(seed=6) < np.linspace(0.3, 1, 30)[:, None]
"""Some rows list their observed entries, and others their hidden ones."""


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("mask_form", FORMS)
@pytest.mark.parametrize(
    ("options", "expected"),
    [({"solver": "cd"}, literal.masked_cd), ({"solver": "mu", "beta_loss": 1}, literal.masked_kl)],
)
def test_masked_iterates_are_the_literal_ones(form, mask_form, options, expected):
    X, (W0, H0) = uniform(density=0.9), start(U, 2)
    fit = {"W": W0, "H": H0, "mask": mask_form(UNEVEN)}
    W, H, model = factorize(form(X), 2, 5, fit, init="custom", **options)
    assert_close(W @ H, np.matmul(*expected(X, UNEVEN, W0, H0, 5)))
    x, p = X[UNEVEN], (W @ H)[UNEVEN]
    loss = kl_div(x, p).sum() if "beta_loss" in options else ((x - p) ** 2).sum() / 2
    assert model.reconstruction_err_ == pytest.approx(np.sqrt(2 * loss))


@pytest.mark.parametrize("beta", [2, 1])
@pytest.mark.slow
def test_hidden_values_have_no_effect_and_are_recovered(beta):
    options = {"beta_loss": beta, "iterations": 300 if beta == 2 else 3000}
    W, _, model = factorize(np.where(SEEN, L, np.nan), missing_values=np.nan, **options)
    junk = np.where(SEEN, L, np.where(U > 0.5, -1e30, np.inf))
    np.testing.assert_array_equal(factorize(junk, fit={"mask": SEEN}, **options)[0], W)
    for X, marker in (
        (sp.csr_array(L * SEEN), 0),
        (sp.csr_array(np.where(SEEN, L, np.nan)), np.nan),
        (L * SEEN, 0),
    ):
        other, H, _ = factorize(X, missing_values=marker, **options)
        assert np.linalg.norm((other @ H - L)[~SEEN]) < 0.01 * np.linalg.norm(L[~SEEN])
    for filled in (W, model.transform(np.where(SEEN, L, np.nan)), model.transform(junk, mask=SEEN)):
        assert np.linalg.norm((model.inverse_transform(filled) - L)[~SEEN]) < 0.01 * np.linalg.norm(
            L[~SEEN]
        )


@pytest.mark.parametrize("beta", [2, 1])
def test_a_row_or_column_with_nothing_observed(device, beta):
    seen = SEEN.copy()
    seen[2] = seen[:, 4] = False
    with pytest.warns(UserWarning, match="nothing observed") as caught:
        W, H, _ = factorize(L, 2, 3, {"mask": seen}, beta_loss=beta, device=device)
    assert ["row 2" in str(caught[0].message), "column 4" in str(caught[1].message)] == [True, True]
    assert not W[2].any()
    assert not H[:, 4].any()
    assert np.delete(W, 2, 0).any(axis=1).all()


@pytest.mark.filterwarnings("ignore:.*nothing observed", "ignore:.*do not determine")
def test_memory_follows_the_nonzeros_when_zeros_are_unknown():
    X = sp.random_array((40_000, 30_000), density=1e-4, format="csr", rng=0)
    assert peak_bytes(lambda: factorize(X, 3, 2, missing_values=0)) < 40e6


@pytest.mark.parametrize(
    ("fit", "cause"),
    [
        ({"mask": U}, "Pass weights as"),
        ({"mask": SEEN[1:]}, "shape"),
        ({"graph": np.eye(30)}, "Set alpha_graph"),
    ],
)
def test_bad_masks_and_an_idle_graph(fit, cause):
    with pytest.raises(ValueError, match=cause):
        factorize(U, fit=fit)


@pytest.mark.parametrize("form", FORMS)
def test_graph_penalty_is_the_papers(form):
    S, (W0, H0) = random_symmetric(30, 0.2), start(U, 3)
    laplacian = 0.3 * (np.diag(S.sum(axis=1)) - S)
    solver, fit = gpunmf.solvers.NeNMF(max_steps=30), {"W": W0, "H": H0, "graph": form(S)}
    W, H, model = factorize(U, 3, 4, fit, init="custom", solver=solver, alpha_graph=0.3)
    assert_close(W @ H, np.matmul(*literal.nenmf(U, W0, H0, 4, 30, laplacian)), 1e-3)
    objective = (np.linalg.norm(U - W @ H) ** 2 + np.trace(W.T @ laplacian @ W)) / 2
    assert model.history_["objective"][-1] == pytest.approx(objective)
    plain = from_start(U, W0, H0, 4, solver=solver)
    assert np.trace(W.T @ laplacian @ W) < 0.5 * np.trace(plain[0].T @ laplacian @ plain[0])
    assert_close(model.transform(U), model.set_params(alpha_graph=0).transform(U))


@pytest.mark.parametrize(
    ("graph", "cause"), [(-np.eye(30), "Negative.*graph"), (np.eye(4), "a row and a column")]
)
def test_bad_graphs(graph, cause):
    with pytest.raises(ValueError, match=cause):
        factorize(U, fit={"graph": graph}, alpha_graph=1)


@pytest.mark.parametrize("seed", range(6))
def test_the_graph_term_does_not_round_below_zero(seed):
    X = np.tile(uniform(1, 38, seed=seed), (59, 1)).astype(np.float32)
    model = factorize(X, 1, 15, alpha_graph=0.01, alpha_H=1e-12, init="random")[2]
    assert model.history_["objective"].min() >= 0


@pytest.mark.parametrize("k", [3, 35])
def test_a_component_that_is_zero_in_one_factor_comes_back(device, k):
    W, H = start(uniform(40, 38), k)
    X = np.where(uniform(40, 38, seed=5) < 0.2, np.nan, W @ H)
    H[1] = 0
    options = {"init": "custom", "missing_values": np.nan, "device": device, "solver": "cd"}
    with warnings.catch_warnings(action="ignore"):  # so many components are not determined
        found = factorize(X, k, 2, {"W": W, "H": H}, **options)
    assert found[0][:, 1].any()
    assert found[1][1].any()


def test_random_restarts_fit_log_intensities_with_gaps():
    rng = np.random.default_rng(3)
    changes = rng.normal(0, 1.5, (4, 200)) * (rng.random((4, 200)) < 0.3)
    clean = (rng.normal(24, 2, 200) + changes)[np.arange(40) % 4]
    X = np.where(rng.random(clean.shape) < 0.2, np.nan, clean + rng.normal(0, 0.4, clean.shape))
    model = gpunmf.NMF(4, init="random", missing_values=np.nan, max_iter=1000)
    errors = [model.set_params(random_state=seed).fit(X).reconstruction_err_ for seed in range(5)]
    assert max(errors) < np.sqrt(np.nansum((X - clean) ** 2))
