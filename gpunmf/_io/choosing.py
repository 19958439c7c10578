"""What the options `columns`, `missing` and `drop` take out of any matrix."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpunmf._io.common import Matrix, Reading, keeping, listed
from gpunmf._operands.labels import is_pattern, matching
from gpunmf._operands.on_disk import OnDisk


def labels_of(headings: Sequence[str] | None, width: int) -> list[str]:
    """What options call each column: its heading, or else its number from 1."""
    return [heading or str(j + 1) for j, heading in enumerate(headings or [""] * width)]


def _as_number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return np.nan


def _range(entry: str, labels: list[str]) -> list[int]:
    """`first:last`, with both included. An end may be empty, or fall between numbered headings."""
    for colon in (place for place, sign in enumerate(entry) if sign == ":"):
        first, last = entry[:colon].strip(), entry[colon + 1 :].strip()
        if {first, last} <= {*labels, ""}:
            start = labels.index(first) if first else 0
            stop = len(labels) - 1 - (labels[::-1].index(last) if last else 0)
            return list(range(min(start, stop), max(start, stop) + 1))
        ends = np.sort([_as_number(first or "-inf"), _as_number(last or "inf")])
        if not np.isnan(ends).any():
            return [j for j, label in enumerate(labels) if ends[0] <= _as_number(label) <= ends[1]]
    return []


def chosen_places(reading: Reading, labels: list[str]) -> list[int] | None:
    """Those that `columns` names, in its order. The option then counts as dealt with."""
    if reading.columns is None:
        return None
    by_label: dict[str, list[int]] = {}
    for place, label in enumerate(labels):
        by_label.setdefault(label, []).append(place)
    places = []
    for entry in reading.columns:
        found = (by_label.get(entry) or _range(entry, labels)) if isinstance(entry, str) else []
        if not found and is_pattern(entry):
            found = np.flatnonzero(matching(entry, labels)).tolist()
        if not found:
            raise ValueError(
                f"it has no column {getattr(entry, 'pattern', entry)!r}, only {listed(labels)}. "
                "Give names, a range such as first:last, or a pattern such as 'band*'."
            )
        places += found
    reading.has_chosen = True
    places = list(dict.fromkeys(places))
    if others := [labels[j] for j in sorted(set(range(len(labels))).difference(places))]:
        reading.left_out.append(f"not among the chosen columns: {listed(others)}.")
    return places


def with_chosen_columns(reading: Reading, found: Matrix) -> Matrix:
    if reading.has_chosen or reading.columns is None:
        return found
    width = found.X.shape[1]
    places = chosen_places(reading, labels_of(found.column_names, width))
    return keeping(found, None, np.isin(np.arange(width), places or []))


def without_dropped_rows(reading: Reading, table: Matrix) -> Matrix:
    """Before a table is judged, where the reader could not pass over them."""
    if not (reading.drop and table.row_names):
        return table
    return keeping(table, np.array([not reading.drops(name) for name in table.row_names]), None)


def without_dropped(reading: Reading, found: Matrix) -> Matrix:
    """Of the names that the reader has not dealt with."""
    if reading.drop:
        reading.left_out.append(f"dropped by name: {listed(reading.drop)}.")
    if not (pending := set(reading.drop or ()) - reading.dropped):
        return found
    sides = found.row_names, found.column_names
    if unknown := sorted(pending.difference(*filter(None, sides))):
        raise ValueError(f"it has no row or column {listed(unknown)} to drop. Check the spelling.")
    rows, columns = (np.array([n not in pending for n in side]) if side else None for side in sides)
    return keeping(found, rows, columns)


def with_gaps_at(X: Any, codes: Sequence[float]) -> Any:
    """With NaN for each of the codes. X is not written to."""
    dtype = np.result_type(X.dtype, np.float32 if X.dtype.kind == "f" else float)
    if isinstance(X, OnDisk):
        return X.mapped(lambda block: with_gaps_at(block, codes), dtype)
    if sp.issparse(X):
        if 0 in codes:
            raise ValueError(
                "it is sparse, so its zeros cannot become NaN. Read it as it is, and fit it with "
                "NMF(missing_values=0)."
            )
        return sp.csr_array((with_gaps_at(X.data, codes), X.indices, X.indptr), shape=X.shape)
    return np.where(np.isin(X, np.array(codes, dtype)), np.nan, X).astype(dtype, copy=False)


def with_gaps(reading: Reading, found: Matrix) -> Matrix:
    codes = [code for code in map(_as_number, reading.missing or ()) if not np.isnan(code)]
    return replace(found, X=with_gaps_at(found.X, codes)) if codes else found
