"""Merging many restarts into stable components, after Kotliar et al. (2019), and the cophenetic
correlation of Brunet et al. (2004). Only the components are compared, so this runs on the host."""

from typing import NamedTuple

import numpy as np
from scipy.cluster import hierarchy
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import squareform
from sklearn.metrics import silhouette_samples

from gpunmf._backends.types import HostArray
from gpunmf._engine import grouping

NEIGHBOUR_SHARE = 0.3
"""Of the restarts: how many neighbours measure whether a component is an outlier."""
TOLD_APART = 0.75
"""Of the restarts. Where fewer have two components in one group, they are split between rival
solutions, and regrouping would fit no better but vary more from seed to seed."""
PLAINLY_WORSE = 1.2
"""Times the best restart's objective."""


class TooFewComponentsError(ValueError):
    pass


class Consensus(NamedTuple):
    """The merged components, and each one's mean silhouette.

    `distances` are those among the restarts' components that were kept, ordered by `labels`, which
    give the merged component that each went to.
    """

    components: HostArray
    stability: HostArray
    distances: HostArray
    labels: HostArray

    def reordered(self, order: HostArray) -> "Consensus":
        labels = np.argsort(order)[self.labels]
        grouped = np.argsort(labels, kind="stable")
        distances = self.distances[np.ix_(grouped, grouped)]
        return Consensus(self.components[order], self.stability[order], distances, labels[grouped])


def _unit_rows(rows: HostArray) -> HostArray:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1)


def competitive(objectives: HostArray, negligible: float) -> HostArray:
    """Which restarts are not plainly worse than the best."""
    return objectives <= PLAINLY_WORSE * objectives.min() + negligible


def _distances(inner: HostArray) -> HostArray:
    """Between vectors of unit length, from their inner products."""
    distances = np.sqrt(np.maximum(2 - 2 * inner, 0))
    distances[distances < 1e-7] = 0  # the root of rounding
    np.fill_diagonal(distances, 0)
    return distances


def _crowded(distances: HostArray, restarts: int, threshold: float) -> HostArray:
    """Which components are no outliers."""
    if restarts == 1 or len(distances) == 0:
        return np.ones(len(distances), bool)
    count = min(max(1, int(NEIGHBOUR_SHARE * restarts)), len(distances) - 1)
    with_itself = np.partition(distances, count, axis=1)[:, : count + 1]
    return with_itself.sum(axis=1) / count <= threshold


def _silhouettes(distances: HostArray, labels: HostArray) -> HostArray:
    clusters = labels.max() + 1
    if len(labels) == clusters:
        return np.zeros(len(labels))
    if clusters == 1:  # there is no other cluster, so compare with an orthogonal component
        return 1 - distances.sum(axis=1) / (len(labels) - 1) / np.sqrt(2)
    return silhouette_samples(distances, labels, metric="precomputed")


def _groups(inner: HostArray, kept: HostArray, k: int, seed: int) -> HostArray:
    """By k-means, unless that joins two components which most restarts tell apart.

    It does so to free a group for a few strays, and the median of the two is then neither.
    """
    labels = grouping.k_means(inner[np.ix_(kept, kept)], k, seed)
    restarts = len(inner) // k
    if grouping.most_doubles(labels, kept // k) <= TOLD_APART * restarts:
        return labels
    if len(np.unique(labels)) < k:  # the points are too few to be told apart in any way
        return labels
    apart = grouping.one_from_each(inner, kept, k)
    return labels if apart is None else apart


def merge(components: HostArray, threshold: float, seed: int, known: int = 0) -> Consensus:
    """`components` has shape (restarts, k, features).

    The first `known` are the same in all restarts. Each of those stays first, as a cluster of its
    own with a stability of 1.
    """
    restarts, k, m = components.shape
    learnt = components[:, known:].reshape(-1, m).astype(float)
    whole = np.vstack([components[0, :known], learnt])
    units = _unit_rows(whole)
    inner = units @ units.T
    distances = _distances(inner)

    crowded = _crowded(distances[known:, known:], restarts, threshold)
    kept = known + np.flatnonzero(crowded & learnt.any(axis=1))
    groups = np.arange(len(kept))
    if len(kept) >= k - known > 0:
        groups = _groups(inner[known:, known:], kept - known, k - known, seed)
    if (distinct := len(np.unique(groups))) < k - known:
        raise TooFewComponentsError(
            f"density_threshold={threshold} leaves {len(kept)} of {len(learnt)} components, in "
            f"{distinct} distinct groups, and {k - known} are needed. Raise it, or lower "
            "n_components."
        )
    kept = np.r_[:known, kept]
    labels = np.r_[:known, known + groups]
    among = distances[np.ix_(kept, kept)]

    scores = _silhouettes(among, labels)
    scores[:known] = 1
    members = [kept[labels == j] for j in range(k)]
    medians = np.array([np.median(units[rows], axis=0) for rows in members])
    lengths = np.linalg.norm(whole, axis=1)
    sizes = np.array([np.median(lengths[rows]) for rows in members])
    stability = np.array([scores[labels == j].mean() for j in range(k)])
    merged = Consensus(sizes[:, None] * _unit_rows(medians), stability, among, labels)
    return merged.reordered(np.argsort(-stability, kind="stable"))


def nearest_restart(components: HostArray, medians: HostArray, known: int) -> HostArray:
    """Of (restarts, k, features), the components most like the medians, in the medians' order."""
    wanted = _unit_rows(medians[known:])
    found = []
    for restart in components:
        cosines = wanted @ _unit_rows(restart[known:]).T
        rows, order = linear_sum_assignment(cosines, maximize=True)
        found.append((cosines[rows, order].sum(), restart[np.r_[:known, known + order]]))
    return np.asarray(max(found, key=lambda pair: pair[0])[1], float)


def co_clustering(labels: HostArray) -> HostArray:
    """The share of restarts in which each pair of samples has the same largest component."""
    return np.asarray(sum(row[:, None] == row for row in labels) / len(labels))


def cophenetic_correlation(together: HostArray) -> float:
    """How well average linkage on 1 − `together` keeps its distances; 1 if they are all equal."""
    distances = squareform(1 - together, checks=False)
    if len(distances) == 0 or np.ptp(distances) == 0:
        return 1.0
    return float(hierarchy.cophenet(hierarchy.linkage(distances, "average"), distances)[0])
