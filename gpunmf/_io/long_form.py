"""Spectra in long form: a line for each value, after its sample and its place on the axis."""

import numpy as np
import pandas as pd

from gpunmf._backends.types import HostArray
from gpunmf._io.common import Matrix, Reading, hint
from gpunmf._io.layout import is_ordered

LEAST_POINTS = 6
MOST_COLUMNS = 5
NEARLY_FULL = 0.7


def _names(values: HostArray) -> list[str]:
    return [value if isinstance(value, str) else f"{value:.15g}" for value in values.tolist()]


def unfolded(reading: Reading, table: Matrix) -> Matrix | None:
    """The proof is arithmetic: each sample has each point of an ordered axis exactly once."""
    n, m = table.X.shape
    keys = [] if table.row_names is None else [np.array(table.row_names, object)]
    asked = reading.format is not None or reading.purpose == "graph" or reading.keeps_all
    if asked or not 3 <= m + len(keys) <= MOST_COLUMNS or n < 2 * LEAST_POINTS:
        return None
    columns, axis = pd.factorize(table.X[:, -2])
    if not LEAST_POINTS <= len(axis) <= n // 2 or columns.min() < 0:
        return None
    keys += list(table.X[:, :-2].T)
    rows = pd.DataFrame(dict(enumerate(keys))).groupby([*range(len(keys))], sort=False).ngroup()
    if rows.isna().any() or rows.min() < 0:
        return None
    rows = rows.to_numpy(int)
    size = (rows.max() + 1) * len(axis)
    if NEARLY_FULL * size > n or len(np.unique(rows * len(axis) + columns)) < n:
        return None
    if size > n or not is_ordered(axis):
        if len(keys) == 1 and not any("triplets" in note for note in reading.notes):
            reading.notes.append(
                "it is read as a table. If its lines are row, column and value, pass "
                f"{hint('format', 'triplets')}."
            )
        return None
    X = np.empty((size // len(axis), len(axis)), table.X.dtype)
    X[rows, columns] = table.X[:, -1]
    firsts = np.unique(rows, return_index=True)[1]
    names = map(" ".join, zip(*(_names(key[firsts]) for key in keys), strict=True))
    reading.notes[:] = [note for note in reading.notes if "row_names=" not in note]
    reading.notes.append(
        f"it is read as {len(X)} spectra of {len(axis)} points in long form, because each has "
        f"every point once. If it is a plain table, pass {hint('format', 'table')}."
    )
    sides = "the spectra", "the points of the axis"
    return Matrix(X, list(names), _names(axis), "spectra in long form", sides)
