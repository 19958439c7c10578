"""Tables and GCT files."""

import array
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._io import layout
from gpunmf._io.body import Body
from gpunmf._io.common import Matrix, Reading, listed, require_room
from gpunmf._io.margins import CHROMOSOME, PLACE, names_rows, without_margins
from gpunmf._io.numbers import decimal_mark, number
from gpunmf._io.text import Row, Text, is_word

_CHECK_EVERY = 1 << 27
GCT_MISSING = -666


class Cells(NamedTuple):
    """A table's leading columns, as text, and its numbers."""

    leading: list[list[str]]
    X: HostArray


def _read_cells(body: Body, leading: Sequence[int], drops_rows: bool = False) -> Cells:
    reading, values, checked, wordy = body.text.reading, array.array("d"), 0, []
    names: list[list[str]] = [[] for _ in leading]
    for block in body.blocks():
        if (frame := body.frame(block)) is None:
            continue
        frame = body.frame(block) if body.settle_mark(block, frame) else frame
        unwanted = frame[0].map(reading.drops).to_numpy() if drops_rows else False
        words = body.wordy_rows(frame) & ~np.asarray(unwanted)
        if (words | unwanted).any():
            wordy += frame[0][words].tolist()
            frame = frame[~(words | unwanted)].copy()
        values.frombytes(body.numbers(block, frame, body.values).tobytes())
        for column, j in zip(names, leading, strict=True):
            column += frame[j].tolist()
        if (size := 8 * len(values) + 128 * len(names[0])) > checked + _CHECK_EVERY:
            require_room(checked := size, f"reading on from line {block.line}")
    if not names[0]:
        raise ValueError("it has no rows of numbers.")
    if wordy:
        reading.notes.append(f"left out as text: the row{'s' * (len(wordy) > 1)} {listed(wordy)}.")
    return Cells(names, np.frombuffer(values).reshape(len(names[0]), len(body.values)))


def _headings(top: layout.Top) -> list[str]:
    """One for each column."""
    (line, headings), below, width = top.rows[0], top.rows[1:], top.width
    short = len(headings) == width - 1 or (
        layout.filled(headings) == width - 1 and bool(below) and len(headings) < len(below[0].cells)
    )
    headings = ["", *headings] if short else headings  # as R writes it
    longest = max(len(row.cells) for row in below or top.rows)
    if len(headings) < width or layout.filled(headings) > longest:
        raise ValueError(
            f"line {line} has {len(headings)} headings for {width} columns. Correct it."
        )
    return headings[: max(width, layout.filled(headings))]


def named_by(reading: Reading, leading: list[list[str]], labels: Sequence[str]) -> list[str]:
    """The first column's text; or, where that names groups, what tells the rows apart."""
    first = leading[0]
    if len(leading) > 1 and len(set(first)) <= 0.75 * len(first):
        joined = [f"{one} {other}" for one, other in zip(first, leading[1], strict=True)]
        if len(set(joined)) == len(joined):
            reading.notes.append(f"rows are named by {labels[0]!r} and {labels[1]!r} together.")
            return joined
    return first


def note_text_columns(reading: Reading, labels: Sequence[str]) -> None:
    if labels:
        reading.notes.append(
            f"left out as text: the column{'s' * (len(labels) > 1)} {listed(labels)}."
        )


def _first_as_numbers(body: Body, first: list[str]) -> HostArray:
    rows = (Row(body.line + i, [cell]) for i, cell in enumerate(first))
    mark = body.mark or decimal_mark(rows, body.text.delimiter) or "."
    try:
        if mark == "." and "_" not in "".join(first):
            return np.array(first, float)
    except ValueError:
        pass
    found = [number(cell, mark) for cell in first]
    if None in found:
        cell = first[found.index(None)]
        raise body.fault(next(b for b in body.blocks() if cell in b.content), 0, cell)
    return np.array(found)


def read_table(text: Text) -> Matrix:
    reading, top = text.reading, layout.top_of(text)
    header = layout.has_header(top) if reading.header is None else reading.header
    headings, below = _headings(top) if header else None, top.rows[header:]
    if not below:
        raise ValueError("it has no rows of numbers.")
    labels = headings or [str(j + 1) for j in range(top.width)]
    unwanted = {j for j, label in enumerate(labels) if reading.drops(label)}
    wordy = set(layout.text_columns(below, len(labels))) | {
        j
        for j, label in enumerate(labels[:8])
        if CHROMOSOME.fullmatch(label) or PLACE.fullmatch(label)
        if any(is_word(row.cells[j]) for row in below if len(row.cells) > j)
    }
    texts = wordy | unwanted | {0}
    values = [j for j in range(len(labels)) if j not in texts]
    body = Body(text, below[0].line, labels, sorted(texts), values)
    if not reading.row_names and 0 not in wordy | unwanted:
        body.telling = [0, *values]
    leading, X = _read_cells(body, [0, 1] if 1 in wordy - unwanted else [0], bool(reading.drop))

    named = reading.row_names
    kept = headings and [labels[j] for j in (0, *values)]
    if 0 in unwanted:
        named, leading = named is not False and len(leading) > 1, leading[1:]
        wordy -= {1} if named else set()
    elif named is None:
        named = 0 in wordy or names_rows(reading, leading[0], kept, X)
    if not named and 0 not in unwanted | wordy:
        X, values = np.column_stack([_first_as_numbers(body, leading[0]), X]), [0, *values]
    if X.shape[1] == 0:
        raise ValueError(
            "it holds no numbers. Columns must be split by commas, semicolons, tabs or spaces."
        )
    note_text_columns(reading, [labels[j] for j in sorted(wordy - unwanted) if j or not named])
    if text.is_series_matrix:
        reading.notes.append("left out as annotations: the lines that start with '!'.")
    has = ["with" if present else "without" for present in (header, named)]
    table = Matrix(
        X,
        named_by(reading, leading, labels) if named else None,
        headings and [labels[j] for j in values],
        f"table {has[0]} a header and {has[1]} row names",
    )
    return without_margins(reading, table)


def read_gct(reading: Reading) -> Matrix:
    """Versions 1.2 and 1.3. The file has genes in rows, so it is transposed."""
    text = Text(reading, "\t", quoted=False)
    rows = list(itertools.islice(text.rows(), 3))
    top = [[cell.strip('"') for cell in cells[: layout.filled(cells)]] for _, cells in rows]
    if (
        len(top) < 3
        or top[0][0] not in ("#1.2", "#1.3")
        or len(top[1]) not in (2, 4)
        or not all(map(str.isdigit, top[1]))
    ):
        raise ValueError(
            "a GCT file starts with '#1.2' or '#1.3', and then the numbers of rows and columns."
        )
    (version, *_), sizes, labels = top
    genes, samples, row_fields, column_fields = (*map(int, sizes), 1, 0)[:4]
    lead = 1 + row_fields
    if len(labels) != lead + samples:
        raise ValueError(
            f"it declares {samples} samples, and its header names {len(labels) - lead}."
        )
    first = next(itertools.islice(text.rows(), min(3 + column_fields, 2**31), None), None)
    if first is None:
        raise ValueError("it has no rows of numbers.")
    values = [j for j in range(lead, len(labels)) if not reading.drops(labels[j])]
    body = Body(text, first.line, labels, range(lead), values, also_missing=("#VALUE!",))
    (names,), X = _read_cells(body, [0])
    if len(names) != genes:
        raise ValueError(
            f"it declares {genes} rows and has {len(names)}. It may be cut short; "
            "if not, correct line 2."
        )
    if version == "#1.3" and (unknown := X == GCT_MISSING).any():
        reading.notes.append(f"{GCT_MISSING}, which GCT 1.3 uses for unknown, is read as NaN.")
        X[unknown] = np.nan
    sides = "the file's columns", "the file's rows"
    names = [name.strip('"') for name in names]
    return Matrix(X.T, [labels[j] for j in values], names, "GCT file", sides)
