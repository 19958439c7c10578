"""Copies of a point must not fill its list of neighbours."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import gpunmf
from gpunmf._fit import affinity
from gpunmf._fit.context import Context
from gpunmf._operands.copies import find_copies
from tests.problems import FORMS, assert_close, dense, embed, factorize

RNG = np.random.default_rng(0)
BLOBS = np.arange(90) % 3
POINTS = np.array([[4, 4], [16, 4], [4, 16]])[BLOBS] + RNG.normal(size=(90, 2))
ROWS = RNG.permutation(np.repeat(np.arange(90), RNG.integers(1, 21, 90)))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["nearest_neighbors", "rbf"])
@pytest.mark.parametrize("rows", [ROWS, np.repeat(range(90), 2), np.tile(range(90), 20)], ids=len)
def test_the_clusters_are_those_of_the_distinct_points(rows, kind, form):
    model = gpunmf.SymNMF(3, affinity=kind, random_state=0).fit(form(POINTS[rows]))
    assert adjusted_rand_score(model.labels_, BLOBS[rows]) == 1
    E = model.embedding_
    error = np.linalg.norm(dense(model.affinity_matrix_) - E @ E.T)
    assert model.reconstruction_err_ == pytest.approx(error)


@pytest.mark.parametrize("form", FORMS)
def test_on_a_gpu_from_a_given_start(cuda, form):
    X = form(POINTS[ROWS[:40]])
    options = {"affinity": "nearest_neighbors", "init": RNG.random((40, 3)), "solver": "anls"}
    got, expected = (embed(X, device=device, **options) for device in (cuda, "cpu"))
    assert_close(got.embedding_, expected.embedding_, 1e-6)
    assert_close(got.affinity_matrix_, expected.affinity_matrix_, 1e-6)


@pytest.mark.parametrize("distinct", [1, 2, 3])
def test_no_more_points_than_clusters(distinct):
    rows = np.arange(60) % distinct
    labels = gpunmf.SymNMF(3, random_state=0).fit_predict(POINTS[rows])
    assert adjusted_rand_score(labels, rows) == 1
    assert labels.min() >= 0


def test_links_between_very_many_copies_are_not_written_out(monkeypatch):
    monkeypatch.setattr(affinity, "MOST_SPREAD", 1000)
    model = gpunmf.SymNMF(3, random_state=0).fit(POINTS[ROWS])
    assert model.affinity_matrix_ is None
    assert adjusted_rand_score(model.labels_, BLOBS[ROWS]) == 1


def test_points_that_nearly_repeat_are_reported():
    X = np.repeat(POINTS, 20, axis=0) + RNG.normal(0, 1e-6, (1800, 2))
    with pytest.warns(UserWarning, match="falls into 90 separate pieces.*Raise n_neighbors"):
        embed(X, affinity="nearest_neighbors")


def test_the_graph_penalty_links_distinct_points():
    lists = kneighbors_graph(POINTS, 5)
    graph = sp.kron(lists.maximum(lists.T), sp.eye(7))
    X = POINTS.repeat(7, axis=0)
    options = {"alpha_graph": 50, "alpha_H": 0.01}
    assert_close(factorize(X, 2, **options)[0], factorize(X, 2, fit={"graph": graph}, **options)[0])


def test_a_checkpoint_of_a_graph_with_every_copy_in_it_resumes(tmp_path, monkeypatch):
    X = POINTS[np.r_[:90, :5]]
    fits = [
        lambda **more: embed(X, affinity="nearest_neighbors", **more).embedding_,
        lambda **more: factorize(X, 2, alpha_graph=1, **more)[0],
    ]
    for number, fit in enumerate(fits):
        with monkeypatch.context() as patch:
            patch.setattr(Context, "copies", lambda _: None)
            fit(iterations=3, checkpoint=tmp_path / str(number))
            expected = fit(iterations=6)
        assert_close(fit(iterations=6, checkpoint=tmp_path / str(number)), expected)


@pytest.mark.parametrize("form", [*FORMS, sp.csc_array, np.float32, np.int64])
def test_copies_are_found_as_by_sorting(form):
    X = RNG.integers(-1, 2, (3000, 6)) * RNG.choice([-1.0, 1.0], (3000, 1))  # with some -0.0
    firsts = np.unique(X + 0.0, axis=0, return_index=True)[1]
    copies = find_copies(form(X))
    np.testing.assert_array_equal(copies.firsts, np.sort(firsts))
    np.testing.assert_array_equal(X[copies.firsts][copies.points], X)
    assert find_copies(form(X[firsts])) is None
