"""CSV, TSV and GCT. Where a layout can be read in two ways, the reader asks instead of guessing."""

import array
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._io.common import Matrix, hint, require_room
from gpunmf._io.numbers import decimal_mark, numbers
from gpunmf._io.text import Row, Text, is_text, usual_width
from gpunmf._warnings import warn

_LABEL = re.compile(
    r"(?i:|#|no\.?|nr|index|key|label|(row[._ ]?)?names?|row|unnamed: 0|barcode|cell|doc"
    r"|document|entrez|feature|gene|node|patient|probe|sample|subject|term"
    r"|(.*[._ ]|gene|cell|doc|sample|user|item|row)?id)|.*[a-z](Id|ID)"
)
"""Headings that mark a column as names."""
_CHECK_EVERY = 1 << 27


def _filled(cells: list[str]) -> int:
    """The width without trailing empty cells."""
    return next(i for i in range(len(cells), 0, -1) if cells[i - 1])


def _top(text: Text) -> tuple[list[Row], int]:
    """The first rows after any title or comment, and the table's width."""
    rows = [row for row in itertools.islice(text.rows(), 300) if not row[1][0].startswith("sep=")]
    plain = [cells for _, cells in rows if not cells[0].startswith(("#", "%"))] or [
        cells for _, cells in rows
    ]
    if not plain:
        raise ValueError("it holds no table.")
    common = usual_width(plain)
    width = max(_filled(cells) for cells in plain if len(cells) == common)

    def is_title(row: Row) -> bool:
        cells = row[1]
        return is_text(cells[0]) and (_filled(cells) < width - 1 or _filled(cells) == 1 < width)

    def is_comment(place: int) -> bool:
        following = rows[place + 1][1] if place + 1 < len(rows) else []
        is_header = len(rows[place][1]) == common and not any(map(is_text, following[1:]))
        return rows[place][1][0].startswith(("#", "%")) and (
            not is_header or following[:1] == ["#"]
        )

    skipped = next(
        (i for i, row in enumerate(rows) if not is_title(row) and not is_comment(i)), len(rows)
    )
    if skipped == len(rows):
        raise ValueError("it holds no table of numbers.")
    return rows[skipped:], width


def _either(option: str, problem: str) -> ValueError:
    return ValueError(f"{problem}. Say which: {hint(option, 'True')} or {hint(option, 'False')}.")


def _is_ordered(cells: Iterable[str]) -> bool:
    try:
        steps = np.diff([float(cell.replace(",", ".")) for cell in cells])
    except ValueError:
        return False
    return len(steps) >= 2 and bool((steps > 0).all() or (steps < 0).all())


def _has_header(top: list[Row], width: int) -> bool:
    (line, first), below = top[0], [cells for _, cells in top[1:]]
    if (
        not below
        or any(map(is_text, first[1:]))
        or (len(first) == width - 1 and _filled(first) == width - 1)
    ):
        return any(map(is_text, first[1:])) or bool(below) or is_text(first[0])
    named = sum(is_text(cells[0]) for cells in below) > len(below) / 2
    axis = _is_ordered(first[1:width]) and not any(
        _is_ordered(cells[1:width]) for cells in below[:2]
    )
    counts_up = width > 2 and first[:width] == [str(j) for j in range(width)]  # as pandas writes
    if first[0] == "":  # a corner, unless it is a missing value in a table without names
        if named or axis or first[1:3] == ["0", "1"] or _is_ordered(cells[0] for cells in below):
            return True
    elif is_text(first[0]):
        if not named or _LABEL.fullmatch(first[0]):
            return True
        pattern = re.sub(r"\d+", "0", first[0])
        alike = pattern != first[0] and pattern == re.sub(r"\d+", "0", below[0][0])
        if alike or not (axis or all(cell.isdigit() for cell in first[1:width])):
            return False
    elif not counts_up and not (width > 5 and axis and _is_ordered(first[:width])):
        return False
    raise _either("header", f"line {line} holds numbers that may be column names or data")


def _is_names(first: list[str], corner: str | None, rest: HostArray, lines: list[int]) -> bool:
    """Whether the first column, headed by `corner`, names the rows."""
    words = [i for i, cell in enumerate(first) if is_text(cell)]
    if len(words) > len(first) / 2 or (
        corner is not None and rest.size and _LABEL.fullmatch(corner)
    ):
        return True
    if words:
        raise _either(
            "row_names",
            f"the first column holds numbers but line {lines[words[0]]} has {first[words[0]]!r}, "
            "so it may be names or faulty data",
        )
    if (
        len(first) < 3
        or not rest.size
        or len(set(first)) < len(first)
        or not all(cell.isdigit() for cell in first)
    ):
        return False
    rising = (np.diff(rest, axis=0) > 0).all() or (np.diff(rest, axis=0) < 0).all()
    unlike = (rest[:, :5] % 1 != 0).any() or (
        len(first) >= 20 and len(np.unique(rest[:, 0])) < 0.9 * len(first)
    )
    if unlike or (_is_ordered(first) and not rising and (len(first) > 4 or first[0] in "01")):
        raise _either(
            "row_names",
            "the first column holds distinct whole numbers, which may be row names or data",
        )
    return False


def _body(
    rows: Iterator[Row], width: int, lead: int, mark: str
) -> tuple[list[str], list[int], HostArray]:
    """Each row's first cell and line, and the numbers that follow its `lead` cells."""
    first, lines, values, checked = [], [], array.array("d"), 0
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            if cells[0].startswith("#"):
                continue
            raise ValueError(
                f"line {line} has {len(cells)} cells, and the table has {width} columns. "
                "Correct or remove that line."
            )
        first.append(cells[0])
        lines.append(line)
        values.frombytes(numbers(cells[lead:width], mark, line).tobytes())
        if (size := 8 * len(values) + 128 * len(first)) > checked + _CHECK_EVERY:
            require_room(checked := size, f"reading on from line {line}")
    if not first:
        raise ValueError("it has no rows of numbers.")
    return first, lines, np.frombuffer(values).reshape(len(first), width - lead)


def _ends_in_totals(names: list[str], X: HostArray) -> bool:
    labelled = re.fullmatch(r"(?i)(grand |sub)?(totals?|totale|sum|summe|gesamt):?", names[-1])
    return bool(labelled) and np.allclose(X[-1], np.nansum(X[:-1], axis=0), rtol=1e-3, atol=0)


def read_table(
    text: Text, header: bool | None, row_names: bool | None, decimal: str | None
) -> Matrix:
    top, width = _top(text)
    header = _has_header(top, width) if header is None else header
    headings: Any = top[0][1] if header else None
    if headings is not None:
        short = len(headings) == width - 1 or (
            _filled(headings) == width - 1 and len(top) > 1 and len(headings) < len(top[1][1])
        )
        headings = ["", *headings] if short else headings  # as R writes it
        if len(headings) < width or _filled(headings) > max(
            len(cells) for _, cells in top[1:] or top
        ):
            raise ValueError(
                f"line {top[0][0]} has {len(headings)} headings for {width} columns. Correct it."
            )
        width = max(width, _filled(headings))

    def rows() -> Iterator[Row]:
        return (row for row in text.rows() if row[0] >= top[0][0] + header)

    lead = int(
        any(is_text(cells[0]) for _, cells in top[header:]) if row_names is None else row_names
    )
    mark = decimal or decimal_mark(((line, cells[lead:]) for line, cells in rows()), text.delimiter)
    first, lines, X = _body(rows(), width, 1, mark)
    if row_names is None:
        row_names = _is_names(first, headings and headings[0], X, lines)
    if not row_names:
        X = np.column_stack(
            [[numbers([cell], mark, line)[0] for cell, line in zip(first, lines, strict=True)], X]
        )
    if X.shape[1] == 0:
        raise ValueError(
            "it holds no numbers. Columns must be split by commas, semicolons, tabs or spaces."
        )
    if row_names and _ends_in_totals(first, X):
        message = f"{text.path}: line {lines[-1]} holds the columns' totals, and is left out."
        warn(message)
        first, X = first[:-1], X[:-1]
    has = ["with" if present else "without" for present in (header, row_names)]
    kind = f"table {has[0]} a header and {has[1]} row names"
    return Matrix(X, first if row_names else None, headings and headings[row_names:width], kind)


def read_gct(text: Text, decimal: str | None) -> Matrix:
    """Versions 1.2 and 1.3. The file has genes in rows, so it is transposed."""
    top = [cells[: _filled(cells)] for _, cells in itertools.islice(text.rows(), 3)]
    if (
        len(top) < 3
        or top[0][0] not in ("#1.2", "#1.3")
        or len(top[1]) not in (2, 4)
        or not all(map(str.isdigit, top[1]))
    ):
        raise ValueError(
            "a GCT file starts with '#1.2' or '#1.3', and then the numbers of rows and columns."
        )
    genes, samples, row_fields, column_fields = (*map(int, top[1]), 1, 0)[:4]
    if len(top[2]) != 1 + row_fields + samples:
        raise ValueError(
            f"it declares {samples} samples, and its header names {len(top[2]) - 1 - row_fields}."
        )

    def rows() -> Iterator[Row]:
        return itertools.islice(text.rows(), min(3 + column_fields, 2**31), None)

    mark = decimal or decimal_mark(
        ((line, cells[1 + row_fields :]) for line, cells in rows()), "\t"
    )
    names, _, X = _body(rows(), len(top[2]), 1 + row_fields, mark)
    if len(names) != genes:
        raise ValueError(
            f"it declares {genes} rows and has {len(names)}. It may be cut short; "
            "if not, correct line 2."
        )
    return Matrix(
        X.T,
        top[2][1 + row_fields :],
        names,
        "GCT file",
        ("the file's columns", "the file's rows"),
    )
