"""What a table's first rows show: titles, a header, and columns of text."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._io.common import hint
from gpunmf._io.text import Row, Text, is_number, is_text, is_word, usual_width

IDENTIFIER = re.compile(
    r"(?i:|#|no\.?|nr|index|(row[._ ]?)?names?|row|unnamed: 0|barcode|entrez|id_ref"
    r"|(.*[._ ]|gene|cell|doc|sample|user|item|movie|row)?id)|.*[a-z](Id|ID)"
)
"""Headings that usually stand over names."""
SUBJECT = re.compile(
    r"(?i)key|label|cell|doc|document|feature|gene|node|patient|probe|sample|subject|term"
)
"""Headings that often do, but are words too."""
_TIME = re.compile(r"([01]?\d|2[0-4])\.[0-5]\d")
_PLAIN_NUMBERS = re.compile(r"(?:-?[0-9]++(?:\.[0-9]++)?(?:e-?[0-9]++)?(?:\0|$))*+")
"""A quick test of a whole column, with its cells joined by NUL."""


class Top(NamedTuple):
    """The first rows after any title or comment, and the table's width."""

    rows: list[Row]
    width: int


def filled(cells: list[str]) -> int:
    """The width without trailing empty cells."""
    return next(i for i in range(len(cells), 0, -1) if cells[i - 1])


def either(option: str, problem: str) -> ValueError:
    return ValueError(f"{problem}. Say which: {hint(option, 'True')} or {hint(option, 'False')}.")


def as_floats(cells: Iterable[str]) -> HostArray:
    """Empty unless all are plain numbers."""
    try:
        return np.array([float(cell.replace(",", ".")) for cell in cells])
    except ValueError:
        return np.empty(0)


def is_ordered(values: HostArray) -> bool:
    return len(values) >= 3 and bool(
        (values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all()
    )


def is_regular(values: HostArray) -> bool:
    """In order, with each step close to the one before, as on an instrument's axis."""
    if not is_ordered(values) or not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    return bool(
        np.allclose(steps[1:], steps[:-1], rtol=0.25 if len(values) >= 10 else 0.02, atol=0)
    )


def _above_notes(rows: list[Row]) -> list[Row]:
    """Without what follows a blank line under nearly all of the numbers, in another shape."""
    gaps = [i for i in range(3, len(rows)) if rows[i].line > rows[i - 1].line + 1]
    if not gaps:
        return rows
    numbers = np.cumsum([sum(map(is_number, row.cells)) for row in rows])
    for gap in gaps:
        last = rows[gap - 1].cells
        alike = any(
            filled(row.cells) == filled(last) and is_number(row.cells[-1]) for row in rows[gap:]
        )
        if numbers[gap - 1] > 0.7 * numbers[-1] and is_number(last[filled(last) - 1]) and not alike:
            return rows[:gap]
    return rows


def top_of(text: Text) -> Top:
    rows = _above_notes(text.top)
    plain = [row.cells for row in rows if not row.cells[0].startswith(("#", "%"))]
    if not (plain := plain or [row.cells for row in rows]):
        raise ValueError("it holds no table.")
    common = usual_width(plain)
    width = max(filled(cells) for cells in plain if len(cells) == common)

    def is_title(place: int) -> bool:
        cells, below = rows[place].cells, rows[place + 1 : place + 2]
        if is_number(cells[0]) or filled(cells) == width:
            return False
        over_header = any(
            filled(row.cells) == width and all(map(is_word, row.cells[1:width])) for row in below
        )
        if over_header and len(cells) >= width > 2 and any(map(is_number, plain[-1])):
            return True
        return is_text(cells[0]) and (filled(cells) < width - 1 or filled(cells) == 1)

    def is_comment(place: int) -> bool:
        following = rows[place + 1].cells if place + 1 < len(rows) else []
        is_header = len(rows[place].cells) == common and not any(map(is_text, following[-1:]))
        return rows[place].cells[0].startswith(("#", "%")) and (
            not is_header or following[:1] == ["#"]
        )

    first = next((i for i in range(len(rows)) if not is_title(i) and not is_comment(i)), None)
    if first is None:
        raise ValueError("it holds no table of numbers.")
    cells = rows[first].cells
    if is_text(cells[0]) and not any(map(is_text, cells[1:])) and not _is_label(cells[0]):
        # With no header in between, a title looks like a named row that has gaps.
        while first and not is_comment(first - 1) and any(map(is_number, rows[first - 1].cells)):
            first -= 1
        if first and not is_comment(first - 1) and len(rows[first - 1].cells) == common:
            line, (title, *_) = rows[first - 1]
            text.reading.notes.append(
                f"line {line}, {title[:40]!r}, has no numbers, and is left out as a title."
            )
    return Top(rows[first:], width)


def _is_label(heading: str) -> bool:
    return bool(IDENTIFIER.fullmatch(heading) or SUBJECT.fullmatch(heading))


def _are_times(column: Sequence[str], among_commas: bool) -> bool:
    """Such as 08.30. A number has no 0 in front, nor a point where the others have commas."""
    padded = any(re.match(r"0\d", cell) for cell in column)
    return (padded or among_commas) and all(map(_TIME.fullmatch, column))


def text_columns(rows: list[Row], width: int) -> list[int]:
    """Those with more words than numbers. Rows with no number at all do not count."""
    full = [row.cells[:width] for row in rows if len(row.cells) >= width]
    found = []
    commas = any("," in cell and is_number(cell) for cells in full[:20] for cell in cells[:20])
    for j, column in enumerate(zip(*[c for c in full if any(map(is_number, c))], strict=True)):
        if j < 3 and _are_times(column, commas):
            found.append(j)
        elif _PLAIN_NUMBERS.fullmatch("\0".join(column)):
            continue
        elif any(map(is_text, distinct := set(column))):
            numbers = sum(map(is_number, column))
            words = sum(map(is_word, column))
            found += [j] * (words > numbers or not any(map(is_number, distinct)))
    return found


def _is_axis(first: list[str], below: list[list[str]]) -> bool:
    """Whether a row of numbers stands out from the next ones as a scale would."""
    top, others = as_floats(first), [as_floats(cells) for cells in below[:3]]
    if is_regular(top) and not any(map(is_regular, others)):
        return len(top) > 3 or all(abs(top).min() > 10 * abs(row).max(initial=0) for row in others)
    return len(top) > 4 and is_ordered(top) and not any(map(is_ordered, others))


def has_header(top: Top) -> bool:
    """Raises where the first row can be read in both ways."""
    (line, first), below, width = top.rows[0], [row.cells for row in top.rows[1:]], top.width
    if not below or len(first) == filled(first) == width - 1:
        return bool(below) or any(map(is_text, first))
    wordy = set(text_columns(top.rows[1:], width))
    places = [j for j in range(1, min(width, len(first))) if j not in wordy]
    corner, cells = first[0], [first[j] for j in places]
    numbers = [cell for cell in [corner][0 in wordy :] + cells if is_number(cell)]
    pattern = re.sub(r"\d+", "0", corner)
    alike = pattern != corner and pattern == re.sub(r"\d+", "0", below[0][0])
    if flagged := [cell for cell in [corner][0 in wordy :] + cells if is_text(cell)]:
        words = sum(map(is_word, flagged))
        if not numbers or _is_label(corner) or words > len(numbers):
            return True
        whole = flagged == [corner] and all(map(str.isdigit, numbers))
        if words and (whole or is_ordered(as_floats(numbers))):
            return True
        raise either(
            "header",
            f"line {line} has {flagged[0][:40]!r} among numbers, so it may be column names or "
            "faulty data",
        )
    others = [[row[j] for j in places] for row in below[:3] if len(row) >= width]
    ordered = is_ordered(as_floats(cells)) and not any(is_ordered(as_floats(o)) for o in others)
    if corner == "":  # a corner, unless it is a missing value in a table without names
        counted = first[1:3] == ["0", "1"] or is_ordered(as_floats(row[0] for row in below))
        if 0 in wordy or ordered or counted:
            return True
    elif is_text(corner):
        if _is_label(corner):
            return True
        if alike or not (ordered or _is_axis(cells, others) or all(map(str.isdigit, cells))):
            return False
    elif not _is_axis(cells, others) and (width < 3 or first[:width] != [*map(str, range(width))]):
        return False
    raise either("header", f"line {line} holds numbers that may be column names or data")
