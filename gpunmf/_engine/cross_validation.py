"""Hiding some of a matrix's observed entries, and scoring how well a fit predicts them."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.memory import to_host
from gpunmf._backends.types import HostArray
from gpunmf._losses import Loss
from gpunmf._operands.base import Resident
from gpunmf._operands.masked import Masked
from gpunmf._operands.observed import Lines, Observed
from gpunmf._operands.resident import Dense, Sparse, resident

HELD_OUT_SHARE = 0.1
MOST_PER_NONZERO = 2
MOST_BEYOND = 100_000
"""A sparse matrix holds out at most so many entries for each nonzero, plus so many."""
ENOUGH_NONZEROS = 25_000
LEAST_PER_NONZERO = 0.25
"""It stops sooner once so many are nonzero, though not below so many for each nonzero."""
CAPPED_SHARE = 0.05
"""Of the held-out nonzeros: so many of the largest losses count as the next largest."""
_PREDICTED_AT_ONCE = 1 << 15


class Split(NamedTuple):
    """What a fit may see, and the held-out entries."""

    train: Masked
    rows: HostArray
    columns: HostArray
    values: HostArray
    weights: HostArray | float


def _drawn_places(
    shape: tuple[int, int], nonzeros: float, rng: np.random.Generator
) -> tuple[HostArray, HostArray]:
    """In order, and evenly, so that zeros are held out too."""
    n, m = shape
    enough = max(LEAST_PER_NONZERO * nonzeros, ENOUGH_NONZEROS * n * m / max(1, nonzeros))
    most = MOST_PER_NONZERO * nonzeros + MOST_BEYOND
    count = math.ceil(min(HELD_OUT_SHARE * n * m, most, enough))
    places = np.sort(rng.integers(n * m, size=count))
    return np.divmod(places[np.r_[True, places[1:] != places[:-1]]], m)


def _marks(rows: HostArray, columns: HostArray, shape: tuple[int, int]) -> Any:
    indptr = np.searchsorted(rows, np.arange(shape[0] + 1))
    return sp.csr_array((np.ones(len(rows), bool), columns, indptr), shape=shape)


def _held_out(
    X: Resident, observed: Observed | None, rng: np.random.Generator
) -> tuple[HostArray, HostArray, Observed]:
    """The places to hold out, and what is still observed."""
    if observed is None or observed.lists_hidden:
        rows, columns = _drawn_places(X.shape, X.summary.nonzeros, rng)
        if observed is None:
            return rows, columns, Observed(_marks(rows, columns, X.shape), lists_hidden=True)
        chosen = ~observed.marks[rows, columns]
        rows, columns = rows[chosen], columns[chosen]
        return rows, columns, Observed(observed.marks + _marks(rows, columns, X.shape), True)
    marks = sp.csr_array(observed.marks, dtype=bool)
    rows, columns = marks.nonzero()
    chosen = np.sort(rng.permutation(len(rows))[: math.ceil(HELD_OUT_SHARE * len(rows))])
    rows, columns = rows[chosen], columns[chosen]
    return rows, columns, Observed(marks > _marks(rows, columns, X.shape))


def _without(matrix: Any, rows: HostArray, columns: HostArray) -> Any:
    """A CSR matrix less its entries at those places."""
    held = matrix.multiply(_marks(rows, columns, matrix.shape))
    rest = sp.csr_array(matrix - held, dtype=matrix.dtype)
    rest.eliminate_zeros()
    return rest


def split(X: Resident, seed: int) -> Split:
    plain = X.plain if isinstance(X, Masked) else X
    observed = X.observed_entries if isinstance(X, Masked) else None
    assert isinstance(plain, Dense | Sparse)
    rows, columns, seen = _held_out(X, observed, np.random.default_rng(seed))

    if isinstance(plain, Dense):
        train = X.ops.to_host(plain.array).copy()
        values = train[rows, columns]
        train[rows, columns] = 0
    else:
        matrix = sp.csr_array(to_host(X.ops.native(plain.csr)))
        values = matrix[rows, columns]
        train = _without(matrix, rows, columns)

    weights: HostArray | float = 1.0
    given: Any = observed and observed.weights
    if isinstance(given, Lines):
        weights = given.rows[rows] * given.columns[columns]
        seen.weights = given
    elif given is not None:
        weights = given[rows, columns]
        seen.weights = _without(given, rows, columns)
    return Split(Masked(resident(X.ops, train), seen), rows, columns, values.astype(float), weights)


def held_out_loss(loss: Loss, part: Split, W: HostArray, H: HostArray) -> float:
    """The mean weighted loss of an entry. The largest few are capped, so no few decide it."""
    predicted = np.empty(len(part.values))
    for low in range(0, len(predicted), _PREDICTED_AT_ONCE):
        some = slice(low, low + _PREDICTED_AT_ONCE)
        predicted[some] = np.einsum(
            "ij,ij->i", W.take(part.rows[some], 0), H.take(part.columns[some], 0)
        )
    losses = part.weights * loss.held_out(part.values, predicted)
    capped = math.ceil(CAPPED_SHARE * np.count_nonzero(part.values))
    if len(losses) > 2 * capped:
        losses = np.minimum(losses, np.partition(losses, -1 - capped)[-1 - capped])
    return float(losses.mean())
