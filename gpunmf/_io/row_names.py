"""Whether a table's first column of numbers names its rows."""

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._io.common import Reading, hint
from gpunmf._io.layout import IDENTIFIER, SUBJECT, as_floats, either, is_ordered, is_regular
from gpunmf._io.text import is_number, is_text, is_word

_OF_AN_INDEX = ("", "unnamed: 0")
"""The headings that pandas and R give to names."""


def is_whole(values: HostArray) -> bool:
    return bool((values == np.floor(values))[np.isfinite(values)].all())


def _moves_together(X: HostArray) -> bool:
    return all(is_ordered(column) for column in X.T[:5])


def _keep() -> str:
    return f"If it is data, pass {hint('row_names', 'False')}."


def _by_heading(
    reading: Reading, first: list[str], headings: list[str], X: HostArray
) -> bool | None:
    """A heading such as `id` or `no` may be a word that was counted, or a gas that was measured.

    So the values must be like names too. None leaves it to them alone.
    """
    corner = headings[0]
    if corner.lower() in _OF_AN_INDEX:
        return True
    values = as_floats(first)
    whole = all(map(str.isdigit, first))
    distinct = len(set(first)) == len(first)
    measured = not is_whole(values) and not is_ordered(values)
    said = f"the column {corner!r} is taken as row names. {_keep()}"
    if is_word(corner) and all(map(is_number, headings[1:])) and len(X.T) > 1:
        reading.notes += [said] if measured or not distinct else []
        return True
    is_identifier = bool(IDENTIFIER.fullmatch(corner))
    if not is_identifier and not SUBJECT.fullmatch(corner):
        return None
    counts = whole and is_whole(X[:, :5]) and values.max() <= 2 * np.nanmax(X, initial=0)
    if counts and not distinct and "0" in first and not (is_identifier and _is_grouped(values)):
        return False
    if measured and not _are_codes(first):
        return False
    if measured or not distinct or (counts and not is_identifier and not is_regular(values)):
        reading.notes.append(said)
    return True


def _is_grouped(values: HostArray) -> bool:
    return bool((np.diff(values) >= 0).all() and values[-1] > values[0])


def _are_codes(first: list[str]) -> bool:
    """Distinct, and long in their whole part, as a versioned or numbered identifier is."""
    return len(set(first)) == len(first) and all(len(cell.partition(".")[0]) > 3 for cell in first)


def names_rows(
    reading: Reading, first: list[str], headings: list[str] | None, X: HostArray, asks: bool
) -> bool:
    """X has the other columns. Unless it `asks`, a column that may be either is data."""
    corner = headings[0] if headings else None
    if not X.size or corner in reading.wanted:
        return False
    if headings and (verdict := _by_heading(reading, first, headings, X)) is not None:
        return verdict
    values = as_floats(first)
    if len(values) == 0 and (word := next(filter(is_text, first), None)):
        raise either(
            "row_names",
            f"the first column holds numbers but row {first.index(word) + 1} has {word!r}, so it "
            "may be names or faulty data",
        )
    if len(first) < 3 or len(set(first)) < len(first):
        return False
    whole = all(map(str.isdigit, first))
    even = is_regular(values) and not all(is_regular(column) for column in X.T[:5])
    if even and not whole and (len(first) > 4 or corner is not None):
        reading.notes.append(
            f"the column {corner or '1'!r} runs in even steps, so it is taken as an axis that "
            f"names the rows. {_keep()}"
        )
        return True
    ordered = is_ordered(values) and not _moves_together(X)
    unlike = not is_whole(X[:, :5]) or (
        len(first) >= 20 and len(np.unique(X[:, 0])) < 0.9 * len(first)
    )
    if asks and whole and (unlike or ((ordered or even) and (len(first) > 4 or first[0] in "01"))):
        raise either(
            "row_names",
            "the first column holds distinct whole numbers, which may be row names or data",
        )
    if ordered and len(first) >= 8:
        reading.notes.append(
            f"the column {corner or '1'!r} is in order, as an axis would be, and is kept as data. "
            f"If it names the rows, pass {hint('row_names', 'True')}."
        )
    return False
