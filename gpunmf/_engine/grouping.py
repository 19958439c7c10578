"""Sorting the restarts' components into groups. They are known by their inner products, which
are far fewer than their entries."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from gpunmf._backends.types import HostArray

SEEDINGS = 10
LLOYD_STEPS = 50


class _Grouping(NamedTuple):
    """`inertia` is the sum of the points' squared distances to their groups' means."""

    inertia: float
    labels: HostArray


def _seeds(inner: HostArray, k: int, rng: np.random.RandomState) -> HostArray:
    """Each point's squared distances to k of them, by greedy k-means++ (Arthur and Vassilvitskii
    2007): of a few candidates, the one that lowers their sum most."""
    lengths = inner.diagonal()

    def squares_to(points: HostArray) -> HostArray:
        return np.maximum(lengths[points, None] + lengths - 2 * inner[points], 0)

    squares = list(squares_to(rng.randint(len(inner), size=1)))
    nearest = squares[0]
    while len(squares) < k:
        places = rng.uniform(size=2 + int(np.log(k))) * nearest.sum()
        candidates = squares_to(np.searchsorted(np.cumsum(nearest)[:-1], places))
        squares.append(candidates[np.minimum(candidates, nearest).sum(axis=1).argmin()])
        nearest = np.minimum(nearest, squares[-1])
    return np.array(squares)


def _lloyd(
    inner: HostArray, squares: HostArray, assign: Callable[[HostArray], HostArray]
) -> _Grouping:
    """From the squared distances of the first centres, which are rows, to each point."""
    k = len(squares)
    points = np.arange(len(inner))
    groups = np.arange(k)[:, None]
    labels = np.full(len(inner), -1)
    sums = np.zeros((k, len(inner)))  # of each group's inner products with each point
    for _ in range(LLOYD_STEPS):
        before, labels = labels, assign(squares)
        if not len(moved := np.flatnonzero(labels != before)):
            break
        changes = (labels[moved] == groups).astype(float) - (before[moved] == groups)
        sums += changes @ (inner if len(moved) == len(inner) else inner[moved])
        sizes = np.bincount(labels, minlength=k)
        within = np.bincount(labels, sums[labels, points], minlength=k)
        used = sizes > 0
        centres = (within[used] / sizes[used] ** 2)[:, None]
        squares[used] = inner.diagonal() - 2 * sums[used] / sizes[used, None] + centres
    return _Grouping(squares[labels, points].sum(), labels)


def _nearest(squares: HostArray) -> HostArray:
    return np.asarray(squares.argmin(axis=0))


def k_means(inner: HostArray, k: int, seed: int) -> HostArray:
    rng = np.random.RandomState(seed)
    found = [_lloyd(inner, _seeds(inner, k, rng), _nearest) for _ in range(SEEDINGS)]
    return min(found, key=lambda each: each.inertia).labels


def most_doubles(labels: HostArray, origins: HostArray) -> int:
    """The largest number of restarts that have several points in one and the same group."""
    counts = np.zeros((origins.max() + 1, labels.max() + 1), int)
    np.add.at(counts, (origins, labels), 1)
    return int((counts > 1).sum(axis=0).max())


def one_from_each(inner: HostArray, kept: HostArray, k: int) -> HostArray | None:
    """Groups of the kept points in which no restart has two (after Alexandrov et al. 2013).

    `inner` is that of all the points, k for each restart in turn. The first restarts each give
    first centres. None if all of those leave a group empty.
    """
    among = inner[np.ix_(kept, kept)]
    origins = kept // k
    lengths = inner.diagonal()

    def matched(squares: HostArray) -> HostArray:
        labels = _nearest(squares)
        clashing = np.flatnonzero(np.bincount(origins * k + labels) > 1) // k
        for restart in np.unique(clashing):
            own = slice(*np.searchsorted(origins, [restart, restart + 1]))
            labels[own] = linear_sum_assignment(squares[:, own].T)[1]
        return labels

    found = []
    for centres in np.arange(len(inner)).reshape(-1, k)[:SEEDINGS]:
        squares = lengths[centres, None] + lengths[kept] - 2 * inner[np.ix_(centres, kept)]
        found.append(_lloyd(among, squares, matched))
    whole = [each for each in found if len(np.unique(each.labels)) == k]
    return min(whole, key=lambda each: each.inertia).labels if whole else None
