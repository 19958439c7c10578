"""Consensus components and rank selection."""

import numpy as np
import pytest
import scipy.sparse as sp

import gpunmf
from benchmarks.generators import planted_rank
from benchmarks.measure import peak_bytes
from gpunmf import _backends
from gpunmf._engine import cross_validation, merging
from gpunmf._operands.resident import resident
from tests.problems import FORMS, assert_close, low_rank, uniform

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
PARTS = uniform(4, 40, density=0.3)
X = uniform(80, 4, density=0.5, seed=2) @ PARTS + 0.01 * uniform(80, 40)


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@pytest.mark.filterwarnings("ignore:.*plainly worse")  # at a rank that is too high
def test_consensus_finds_the_planted_components():
    model = gpunmf.ConsensusNMF(4, n_init=12, random_state=0)
    W = model.fit_transform(X)
    assert (unit(PARTS) @ unit(model.components_).T).max(axis=1).min() > 0.99
    assert model.stability_.min() > 0.9
    assert_close(model.transform(X), W, 1e-6)
    assert model.reconstruction_err_ == pytest.approx(np.linalg.norm(X - W @ model.components_))
    assert (
        gpunmf.ConsensusNMF(7, n_init=12, random_state=0, density_threshold=2)
        .fit(X)
        .stability_.min()
        < 0.7
    )


def test_outliers_are_dropped_and_identical_components_are_at_distance_zero():
    pool = np.array([PARTS * scale for scale in range(1, 11)])
    merged = merging.merge(pool, 0.0, 0)
    np.testing.assert_array_equal(merged.stability, 1)
    pool[3, 1] = np.eye(40)[np.argmin(PARTS.sum(axis=0))]
    assert (
        merging.merge(pool, 0.5, 0).stability.min() == 1 > merging.merge(pool, 2, 0).stability.min()
    )


def test_a_filter_that_leaves_too_few_names_the_threshold_and_the_count():
    with pytest.raises(ValueError, match=r"density_threshold=1e-09 leaves 0 of 24 components"):
        gpunmf.ConsensusNMF(6, n_init=4, density_threshold=1e-9, random_state=0).fit(uniform())


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("k", [3, 7])
def test_cross_validation_finds_the_planted_rank(sparse, k):
    result = gpunmf.select_rank(
        planted_rank(k, sparse, seed=k), range(k - 2, k + 3), random_state=0
    )
    lines = str(result).splitlines()
    assert result.best_rank == k
    assert (len(lines), lines[3].split()[0], lines[3].endswith("best")) == (6, str(k), True)


@pytest.mark.parametrize("form", FORMS)
def test_the_split_hides_zeros_too_and_leaks_nothing(form):
    data = uniform(60, 50, 0.3)
    part = cross_validation.split(resident(_backends.select("cpu"), form(data)), 0)
    held = np.zeros(data.shape, bool)
    held[part.rows, part.columns] = True
    assert 0.07 < held.mean() < 0.1
    assert 0.6 < (data[held] == 0).mean() < 0.8
    assert_close(part.train.values.dense_rows(0, 60), data * ~held)
    assert_close(part.values, data[held])
    assert part.train.observed + len(part.values) == data.size


def test_stability_prefers_the_planted_rank():
    result = gpunmf.select_rank(X, [1, 4, 5, 6], "stability", n_init=8, random_state=0)
    assert result.best_rank == 4
    assert result.table["cophenetic"][1] > 0.99
    assert (np.diff(result.table["error"]) < 0).all()
    four_alike = np.kron(np.eye(4), np.ones((6, 5))) + 0.01 * uniform(24, 20)
    with pytest.warns(UserWarning, match="4, is the largest that was tried"):
        gpunmf.select_rank(four_alike, [1, 3, 4], "stability", n_init=8, random_state=0)


def test_cophenetic_correlation_of_a_known_tree():
    together = 1 - np.array([[0, 0.1, 0.4], [0.1, 0, 0.8], [0.4, 0.8, 0]])
    expected = np.corrcoef([0.1, 0.4, 0.8], [0.1, 0.6, 0.6])[0, 1]
    assert merging.cophenetic_correlation(together) == pytest.approx(expected)


@pytest.mark.parametrize("method", ["cv", "stability"])
def test_large_surveys_form_no_large_matrix(method):
    for data in (
        uniform(100_000, 10),
        sp.random_array((20_000, 20_000), density=1e-4, format="csr", rng=0),
    ):
        assert (
            peak_bytes(
                lambda data=data: gpunmf.select_rank(data, [2], method, n_init=2, max_iter=3)
            )
            < 100e6
        )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_init": 1}, "'n_init' parameter of select_rank"),
        ({"ranks": []}, "positive integers"),
        ({"method": "x"}, "unknown"),
        ({"beta_loss": 0}, "stability"),
    ],
)
def test_bad_surveys(options, cause):
    with pytest.raises(ValueError, match=cause):
        gpunmf.select_rank(X, **{"ranks": [2]} | options)


def test_one_progress_bar_covers_the_whole_job(capfd):
    gpunmf.select_rank(X, [2, 3], "stability", n_init=3, max_iter=50, verbose=1)
    assert "300/300" in capfd.readouterr().err


@pytest.mark.filterwarnings("ignore:.*plainly worse")  # after so few iterations
@pytest.mark.parametrize("form", FORMS)
def test_every_backend_gives_the_cpu_result(on_other_backend, form):
    data = form(low_rank(14, 11, 2) + 0.1 * uniform(14, 11))

    def fit(device):
        options = {"n_init": 2, "max_iter": 4, "tol": 0, "random_state": 0, "device": device}
        scores = [
            gpunmf.select_rank(data, [2], method, **options).scores
            for method in ("cv", "stability")
        ]
        return *scores, gpunmf.ConsensusNMF(2, density_threshold=2, **options).fit(data).components_

    for got, expected in zip(on_other_backend(fit), fit("cpu"), strict=True):
        assert_close(got, expected, 1e-6)


@pytest.mark.parametrize("known", [0, 1])
def test_medians_of_rotated_solutions_give_way_to_a_restart(known):
    rng = np.random.default_rng(4)
    spectra = 3 + rng.gamma(1, 1, (3, 60))
    X = rng.dirichlet([3, 3, 3], 100) @ spectra + rng.normal(0, 0.005, (100, 60))
    given = {"known": spectra[:known]} if known else {}
    model = gpunmf.ConsensusNMF(3, n_init=12, random_state=0)
    with pytest.warns(UserWarning, match="not unique.*alpha_volume"):
        W = model.fit_transform(X, **given)
    assert np.linalg.norm(X - W @ model.components_) < 0.005 * np.sqrt(X.size)
    np.testing.assert_array_equal(model.components_[:known], spectra[:known])
    survey = gpunmf.select_rank(X, [3], "stability", n_init=12, random_state=0, **given)
    assert survey.table["error"][0] < 0.005 * np.sqrt(X.size)
