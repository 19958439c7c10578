"""`match_components`."""

import collections
import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from gpunmf._backends.types import HostArray
from gpunmf._estimators.results import Profiles, profiles_of
from gpunmf._fit.components import sizes
from gpunmf._operands.containers import is_anndata
from gpunmf._operands.labels import are_names, spelt_alike
from gpunmf._warnings import warn


def _keys(labels: list[Any] | None) -> list[tuple[Any, int]]:
    """A name that repeats is told apart by its turn."""
    seen: collections.Counter[Any] = collections.Counter()
    keys = []
    for label in spelt_alike(labels or ()):
        keys.append((label, seen[label]))
        seen[label] += 1
    return keys


def _facing(table: Profiles, features: list[Any] | None) -> Profiles:
    """Catalogues come either way round, and their names show which."""
    wanted = set(_keys(features))
    turned = are_names(table.labels) and not wanted.isdisjoint(_keys(table.labels))
    return table.transposed() if turned and wanted.isdisjoint(_keys(table.features)) else table


def _face_to_face(a: Profiles, b: Profiles) -> tuple[Profiles, Profiles]:
    b = _facing(b, a.features)
    return _facing(a, b.features), b


def _spellings(source: Any, name: str) -> list[Profiles]:
    """An AnnData's genes may have symbols too."""
    ways = (False, True) if is_anndata(source) else (False,)
    return [profiles_of(source, name, by_symbol) for by_symbol in ways]


def _overlap(pair: tuple[Profiles, Profiles]) -> int:
    return len(set(_keys(pair[0].features)) & set(_keys(pair[1].features)))


def _shared_columns(a: Profiles, b: Profiles) -> tuple[HostArray, HostArray]:
    widths = a.values.shape[1], b.values.shape[1]
    if a.features is None or b.features is None:
        if widths[0] != widths[1]:
            raise ValueError(
                f"A has {widths[0]} features and B {widths[1]}, and there are no names to match "
                "them by. Give each a row for each component, and the same columns."
            )
        return a.values, b.values
    places = {key: place for place, key in enumerate(_keys(b.features))}
    shared = [(i, places[key]) for i, key in enumerate(_keys(a.features)) if key in places]
    if not shared:
        raise ValueError(
            f"A and B have no feature in common: theirs begin {a.features[0]!r} and "
            f"{b.features[0]!r}. Use the same names, or pass arrays to go by position."
        )
    if len(shared) < max(widths):
        warn(
            f"The components are compared on the {len(shared)} features that A and B share, of "
            f"A's {widths[0]} and B's {widths[1]}."
        )
    in_a, in_b = np.array(shared).T
    return a.values[:, in_a], b.values[:, in_b]


def _unit_rows(rows: HostArray) -> HostArray:
    return np.asarray(rows / sizes(abs(rows), "norm")[:, None])


def match_components(A: Any, B: Any) -> pd.DataFrame:
    """Pair the components of A with those of B, one to one, so that the cosines add up to the most.

    Use it to name learnt components from a catalogue, or to compare two runs. Features are matched
    by name where both sides have names, and those that only one has are left out with a warning.

    Parameters
    ----------
    A, B : fitted model, AnnData with programmes, data frame, array or `read_matrix` result
        A table has a row for each component. It may have a column for each instead, if its rows
        are named by the other side's features.

    Returns
    -------
    pairs : pandas.DataFrame
        A row for each pair, in A's order. "a" and "b" are the components' names, or else their
        numbers, and "cosine" is 1 for two of the same shape. If one side has more components,
        those with no partner are not listed.

    Examples
    --------
    >>> import pandas as pd, gpunmf
    >>> catalogue = pd.DataFrame([[1, 0, 2], [0, 3, 1]], index=["soil", "water"])
    >>> gpunmf.match_components([[0, 6, 2], [2, 0, 4]], catalogue).round(2)
       a      b  cosine
    0  0  water     1.0
    1  1   soil     1.0
    """
    spellings = itertools.product(_spellings(A, "A"), _spellings(B, "B"))
    a, b = max(itertools.starmap(_face_to_face, spellings), key=_overlap)
    left, right = map(_unit_rows, _shared_columns(a, b))
    cosines = np.clip(left @ right.T, -1, 1)
    rows, columns = linear_sum_assignment(cosines, maximize=True)
    return pd.DataFrame(
        {
            "a": [a.labels[i] for i in rows],
            "b": [b.labels[j] for j in columns],
            "cosine": cosines[rows, columns],
        }
    )
