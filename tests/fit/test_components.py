"""Normalised components, their shares and top features, scores, and overlapping communities."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.special import kl_div
from sklearn.model_selection import GridSearchCV

import gpunmf
from benchmarks.generators import cohort
from tests.problems import FORMS, assert_close, cliques, factorize, low_rank, uniform

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
X = low_rank() + 0.1 * uniform()
KINDS = [gpunmf.NMF, gpunmf.MiniBatchNMF, gpunmf.ConsensusNMF]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("alpha", [0, 0.003])
@pytest.mark.parametrize(("how", "order"), [("sum", 1), ("norm", 2), ("max", np.inf)])
def test_normalize_moves_the_scale_and_nothing_else(tmp_path, kind, alpha, how, order):
    plain, scaled = (kind(2, alpha_W=alpha, random_state=0, normalize=n) for n in (None, how))
    W, H = scaled.fit_transform(X), scaled.components_
    assert_close(np.linalg.norm(H, order, axis=1), np.ones(2))
    assert_close(W @ H, plain.fit_transform(X) @ plain.components_)
    assert_close(scaled.component_share_, W.sum(axis=0) * H.sum(axis=1) / (W @ H).sum())
    scaled.save(tmp_path / "model.npz")
    loaded = gpunmf.load(tmp_path / "model.npz")
    assert_close(loaded.transform(X[:9]) @ H, plain.transform(X[:9]) @ plain.components_, 1e-6)
    assert_close(loaded.component_share_, plain.component_share_)
    assert loaded.score(X) == pytest.approx(plain.score(X))


@pytest.mark.parametrize("beta", [1, 2])
def test_normalize_leaves_a_stream_as_it_is(beta):
    plain, scaled = (
        gpunmf.MiniBatchNMF(2, beta_loss=beta, random_state=0, normalize=n) for n in (None, "sum")
    )
    for batch in np.split(X, 3):
        plain.partial_fit(batch)
        scaled.partial_fit(batch)
    assert_close(scaled.components_, plain.components_ / plain.components_.sum(1, keepdims=True))
    assert_close(scaled.component_share_, plain.component_share_)
    assert scaled.component_share_.sum() == pytest.approx(1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("max_iter", [3, 200])
@pytest.mark.parametrize("form", FORMS)
def test_under_kl_a_row_of_W_adds_up_to_its_total(form, max_iter, kind):
    counts, _ = cohort(30, 2, 0)
    model = kind(2, beta_loss=1, normalize="sum", max_iter=max_iter, random_state=0)
    if kind is gpunmf.ConsensusNMF:
        model.set_params(n_init=2, density_threshold=2, max_iter=200)
    for W in (model.fit_transform(form(counts)), model.transform(form(counts))):
        np.testing.assert_allclose(W.sum(axis=1), counts.sum(axis=1), rtol=1e-9)


def test_on_a_gpu_and_with_dead_components(cupy):
    options = {"normalize": "max", "fit": {"known": X[:1]}}
    W, H, model = factorize(cupy.asarray(X), **options)
    expected = factorize(X, **options)
    for got, wanted in zip(
        (W, H, model.component_share_), (*expected[:2], expected[2].component_share_), strict=True
    ):
        assert_close(got.get(), wanted, 1e-7)
    assert model.top_features(3) == expected[2].top_features(3)
    assert model.score(cupy.asarray(X)) == pytest.approx(expected[2].score(X))
    assert factorize(0 * X, normalize="sum", device="cuda")[2].component_share_.sum() == 1


@pytest.mark.parametrize("beta", [1, 2])
def test_the_score_is_minus_the_mean_divergence(beta):
    model, new = gpunmf.NMF(3, beta_loss=beta, random_state=0).fit(X), uniform(7, 20, 0.6)
    P = model.inverse_transform(model.transform(new))
    assert model.score(new) == pytest.approx(
        -(kl_div(new, P) if beta == 1 else (new - P) ** 2 / 2).mean()
    )


@pytest.mark.parametrize("beta", [1, 2])
def test_a_search_needs_no_scorer_even_with_features_that_a_fold_lacks(beta):
    rare = sp.csr_array(np.c_[X, np.eye(30, 1)])
    search = GridSearchCV(
        gpunmf.NMF(beta_loss=beta, random_state=0), {"n_components": [1, 3]}, cv=3
    )
    assert search.fit(rare).best_params_ == {"n_components": 3}
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()


def test_top_features_by_weight_and_by_specificity():
    H = np.array([[9.0, 3, 2, 0], [90, 0, 25, 20]])
    frame = pd.DataFrame(uniform(8, 2) @ H, columns=["the", "goal", "said", "vote"])
    model = gpunmf.NMF().fit(frame, known=H)
    assert model.top_features(2) == [["the", "goal"], ["the", "said"]]
    assert model.top_features(1, by="specificity") == [["goal"], ["vote"]]
    assert gpunmf.NMF().fit(frame.to_numpy(), known=H).top_features() == [[0, 1, 2], [0, 2, 3]]
    assert list(map(len, model.top_features(by="specificity"))) == [3, 3]
    for wrong in ({"n": 0}, {"by": "size"}):
        with pytest.raises(ValueError, match="parameter of top_features"):
            model.top_features(**wrong)


def test_a_shared_node_is_in_both_communities_and_an_isolated_one_in_none():
    graph = cliques([6, 5], isolated=1)
    graph[5, 6:11] = graph[6:11, 5] = 1
    model = gpunmf.SymNMF(2, affinity="adjacency", random_state=0).fit(graph)
    found = model.memberships(0.5)
    assert (sp.issparse(found), found.dtype) == (True, bool)
    assert found.sum(axis=1).tolist() == [1] * 5 + [2] + [1] * 5 + [0]
    with pytest.raises(ValueError, match="'threshold' parameter"):
        model.memberships(2)
