"""Tables of text, and GCT files."""

import array
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._io import layout
from gpunmf._io.body import Body
from gpunmf._io.choosing import labels_of
from gpunmf._io.columns import Roles, assembled, roles_of
from gpunmf._io.common import Matrix, Reading, listed, require_room
from gpunmf._io.numbers import decimal_mark, note_thousands_points, number
from gpunmf._io.strays import Strays, shape_of
from gpunmf._io.text import Row, Text, is_number, is_text

_CHECK_EVERY = 1 << 27
GCT_MISSING = -666


class Cells(NamedTuple):
    """Some of a table's columns as text, by their places, and its numbers."""

    texts: dict[int, list[str]]
    X: HostArray


def _read_cells(body: Body, wanted: Sequence[int], drops_rows: bool = False) -> Cells:
    """The first of the `wanted` columns names the rows in options and messages."""
    reading = body.text.reading
    values = array.array("d")
    checked = 0
    wordy = []
    texts: dict[int, list[str]] = {j: [] for j in wanted}
    names = texts[wanted[0]]
    for block in body.blocks():
        if (frame := body.frame(block)) is None:
            continue
        frame = body.frame(block) if body.settle_mark(block, frame) else frame
        unwanted = frame[wanted[0]].map(reading.drops).to_numpy() if drops_rows else False
        words = body.wordy_rows(frame) & ~np.asarray(unwanted)
        if (words | unwanted).any():
            wordy += frame[wanted[0]][words].tolist()
            frame = frame[~(words | unwanted)].copy()
        values.frombytes(body.numbers(block, frame, body.values).tobytes())
        for j, column in texts.items():
            column += frame[j].tolist()
        if (size := 8 * len(values) + 128 * len(names)) > checked + _CHECK_EVERY:
            require_room(checked := size, f"reading on from line {block.line}")
    if not names:
        raise ValueError("it has no rows of numbers.")
    if wordy:
        reading.leave_out(f"as text: the row{'s' * (len(wordy) > 1)} {listed(wordy)}.")
    return Cells(texts, np.frombuffer(values).reshape(len(names), len(body.values)))


def _without_remarks(reading: Reading, cells: Cells) -> Cells:
    """An empty row is a sample that was not measured, unless its name is of another kind."""
    first = cells.texts[0]
    X = cells.X
    if reading.keeps_all or not X.size:
        return cells
    empty = {i for i in np.flatnonzero(np.isnan(X[:, 0])).tolist() if np.isnan(X[i]).all()}
    if not empty or len(empty) == len(X):
        return cells
    shapes = {shape_of(name) for i, name in enumerate(first[:2000]) if i not in empty}
    lettered = any("a" in shape for shape in shapes)
    spaced = any(" " in shape for shape in shapes)

    def is_remark(name: str) -> bool:
        sentence = not lettered or (" " in name and not spaced) or name.endswith(":")
        return is_text(name) and "a" in shape_of(name) and shape_of(name) not in shapes and sentence

    if not (remarks := sorted(i for i in empty if is_remark(first[i]))):
        return cells
    reading.leave_out(f"as lines with no numbers: {listed((first[i] for i in remarks), 3)}.")
    kept = ~np.isin(np.arange(len(X)), remarks)
    return Cells({j: [*itertools.compress(t, kept)] for j, t in cells.texts.items()}, X[kept])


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


def _body(text: Text, line: int, roles: Roles) -> Body:
    width = len(roles.labels)
    texts = sorted(set(range(width)).difference(roles.values))
    body = Body(text, line, roles.labels, texts, roles.values)
    body.strays = Strays(text, line, width, roles.values)
    if roles.first_may_be_data and text.reading.row_names is not True:
        body.telling = [0, *roles.values]
    return body


def read_table(text: Text) -> Matrix:
    reading = text.reading
    top = layout.top_of(text)
    header = layout.has_header(top) if reading.header is None else reading.header
    headings = _headings(top) if header else None
    if not (below := top.rows[header:]):
        raise ValueError("it has no rows of numbers.")
    width = len(labels_of(headings, top.width))
    rows = [row.cells for row in below]
    roles = roles_of(reading, headings, width, rows, set(layout.text_columns(below, width)))
    body = _body(text, below[0].line, roles)
    cells = _read_cells(body, roles.naming, bool(reading.drop))
    assert body.strays is not None
    body.strays.report()
    texts, X = _without_remarks(reading, cells)
    if body.mark is None:
        columns = ([row[j] for row in rows if j < len(row)] for j in roles.values)
        note_thousands_points(reading, (list(filter(is_number, column)) for column in columns))
    if text.is_series_matrix:
        reading.leave_out("as annotations: the lines that start with '!'.")
    return assembled(reading, roles, texts, X, lambda first: _first_as_numbers(body, first))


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
    texts, X = _read_cells(body, [0])
    names = texts[0]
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
