"""Clustering the restarts' components from their inner products."""

import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.preprocessing import normalize

from benchmarks.measure import matched_cosines
from gpunmf._engine import grouping, merging


@pytest.mark.parametrize("spread", [0.05, 0.6])
def test_the_clusters_are_as_tight_as_scikit_learns(spread):
    rng = np.random.default_rng(0)
    points = (
        rng.gamma(0.3, size=(12, 40))[np.arange(240) % 12] + spread * rng.random((240, 40)) ** 6 * 9
    )
    labels = grouping.k_means(points @ points.T, 12, seed=0)
    inertia = sum(
        ((part := points[labels == j]) - part.mean(axis=0)).var() * part.size for j in range(12)
    )
    assert inertia < 1.02 * KMeans(12, n_init=10, random_state=0).fit(points).inertia_


def test_no_matrix_of_all_the_components_is_decomposed(monkeypatch):
    for name in ("eigh", "svd", "cholesky"):
        monkeypatch.delattr(np.linalg, name)
    rng = np.random.default_rng(0)
    planted = rng.gamma(0.3, size=(20, 50))
    merged = merging.merge(np.array([rng.permutation(planted) for _ in range(30)]), 0.5, seed=0)
    np.testing.assert_allclose(np.sort(merged.components, axis=0), np.sort(planted, axis=0))


def rivals_and_twins(seed):
    """Every restart has two alike components, two others, and one of two rivals for the last."""
    rng = np.random.default_rng(seed)
    parts = np.kron(np.eye(7), np.ones(6))
    steady = np.array([parts[0], parts[1], 2 * parts[2] + parts[3], 2 * parts[2] + parts[4]])
    rivals = [parts[5]] * 10 + [parts[6]] * 6
    restarts = np.array([rng.permutation(np.vstack([steady, rival])) for rival in rivals])
    restarts += 0.01 * rng.random(restarts.shape)
    return restarts[rng.permutation(16)], np.vstack([steady, parts[5]])


@pytest.mark.parametrize("known", [0, 2])
@pytest.mark.parametrize("seed", range(3))
def test_components_that_every_restart_tells_apart_stay_apart(seed, known):
    restarts, planted = rivals_and_twins(seed)
    points = normalize(restarts.reshape(-1, restarts.shape[2]))
    assert np.bincount(KMeans(5, n_init=10, random_state=0).fit_predict(points)).max() == 32

    given = np.broadcast_to(np.eye(known, planted.shape[1]), (16, known, planted.shape[1]))
    merged = merging.merge(np.concatenate([given, restarts], axis=1), 0.5, seed, known)
    assert matched_cosines(merged.components[known:], planted).min() > 0.999
    np.testing.assert_array_equal(np.bincount(merged.labels)[known:], 16)
    assert merged.stability[:-1].min() > 0.9
    assert merged.stability[-1] < 0.7


def test_restarts_split_between_rival_solutions_keep_the_groups_of_k_means():
    parts = np.kron(np.eye(5), np.ones(6))
    twins = [2 * parts[1] + parts[2], 2 * parts[1] + parts[3]]
    restarts = np.array([[parts[0], *twins]] * 9 + [[parts[0], sum(twins), parts[4]]] * 7)
    expected = KMeans(3, n_init=10, random_state=0).fit_predict(normalize(np.vstack(restarts)))
    sizes = np.bincount(merging.merge(restarts, 0.5, seed=0).labels)
    assert sorted(sizes) == sorted(np.bincount(expected)) == [7, 16, 25]


def test_no_restart_has_two_components_in_a_group_even_with_some_left_out():
    rng = np.random.default_rng(0)
    points = normalize(rng.gamma(0.3, size=(12 * 6, 30)))
    kept = np.flatnonzero(rng.random(len(points)) < 0.8)
    labels = grouping.one_from_each(points @ points.T, kept, 6)
    assert len(set(zip(kept // 6, labels, strict=True))) == len(kept)
    assert set(labels) == set(range(6))


def test_there_are_no_such_groups_if_one_would_be_empty():
    points = np.tile(np.eye(3), (4, 1))
    assert grouping.one_from_each(points @ points.T, np.flatnonzero(points[:, 2] == 0), 3) is None
