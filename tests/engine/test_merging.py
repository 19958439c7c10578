"""Clustering the restarts' components from their inner products."""

import numpy as np
import pytest
from sklearn.cluster import KMeans

from gpunmf._engine import merging


@pytest.mark.parametrize("spread", [0.05, 0.6])
def test_the_clusters_are_as_tight_as_scikit_learns(spread):
    rng = np.random.default_rng(0)
    points = (
        rng.gamma(0.3, size=(12, 40))[np.arange(240) % 12] + spread * rng.random((240, 40)) ** 6 * 9
    )
    labels = merging._clusters(points @ points.T, 12, seed=0)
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
