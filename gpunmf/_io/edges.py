"""Edge lists and triplets. Names are numbered as they are found, so they may be of any size."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd
import scipy.sparse as sp

from gpunmf._backends.types import HostArray
from gpunmf._io import layout
from gpunmf._io.body import Body
from gpunmf._io.choosing import chosen_places
from gpunmf._io.common import Matrix, hint, listed, require_room
from gpunmf._io.pairs import COMMENTS, NOT_WEIGHT, WEIGHT, Listing, listing
from gpunmf._io.text import Block, Text, is_number, is_text

SOURCES_AND_TARGETS = ("the edges' sources", "the edges' targets")
YEAR_1980 = 3e8
"""In seconds since 1970."""
THREADS = 4


class _Pairs(NamedTuple):
    """`ends` has two columns, of integers or else of text."""

    ends: HostArray
    weights: HostArray | None


class _Numbered(NamedTuple):
    codes: HostArray
    names: list[str]


def _weight_column(text: Text, found: Listing, labels: list[str]) -> int | None:
    """Says which it is, unless there is no choice and no doubt."""
    reading = text.reading
    extra = [j for j in range(len(labels)) if j not in found.ends and not reading.drops(labels[j])]
    numeric = [j for j in extra if sum(map(is_number, found.column(j))) > len(found.rows) / 2]
    named = [j for j in extra if WEIGHT.fullmatch(labels[j])]
    usable = named or [j for j in numeric if not NOT_WEIGHT.fullmatch(labels[j])]
    usable.sort(key=lambda j: (labels[j] != "combined_score", set(found.column(j)) == {"0"}))
    weight = usable[0] if usable else None
    if ignored := [labels[j] for j in extra if j != weight and labels[j]]:
        others = [labels[j] for j in numeric if j != weight and labels[j]]
        cure = others and (
            f" For another weight, pass {hint('columns', others[0])}; for a table, "
            f"{hint('format', 'table')}."
        )
        columns = f"the column{'s' * (len(ignored) > 1)} {listed(ignored)}"
        reading.leave_out(f"as neither nodes nor the weight: {columns}.{cure or ''}")
    if weight is not None:
        values = layout.as_floats(found.column(weight))
        times = not named and len(values) and values.min() > YEAR_1980
        if times or len(usable) > 1:
            reading.notes.append(
                f"column {labels[weight]} is taken as the weight"
                f"{', though it looks like times' if times else ''}. "
                f"To ignore it, pass {hint('drop', labels[weight])}."
            )
    return weight


def _has_padded_numbers(block: Block, delimiter: str) -> bool:
    """Such as 007, which as a name is not 7."""
    signs = np.frombuffer(f"\n{block.content}\n".encode(), np.uint8)
    before = signs[:-2]
    starts = (before <= ord('"')) | (before == ord(delimiter))
    starts &= signs[1:-1] == ord("0")
    return bool((signs[2:][starts] - np.uint8(ord("0")) < 10).any())


def _pairs_in(body: Body, block: Block, ends: tuple[int, int], whole: bool) -> _Pairs | None:
    whole = whole and not _has_padded_numbers(block, body.text.delimiter)
    frame = body.frame(block, []) if whole else None
    if frame is None or any(frame[j].dtype != np.int64 for j in ends):
        frame = body.frame(block, ends)
    if frame is None:
        return None
    if body.values and body.settle_mark(block, frame):
        frame = body.frame(block, ends)
    both = np.column_stack([frame[j].to_numpy() for j in ends])
    weights = body.numbers(block, frame, body.values)[:, 0] if body.values else None
    if (both.dtype == object and not both.all()) or (
        weights is not None and np.isnan(weights).any()
    ):
        for line, cells in body.text.rows(block):
            filled = all(j < len(cells) and cells[j] for j in (*ends, *body.values))
            if not filled and not cells[0].startswith(COMMENTS):
                raise ValueError(f"line {line} has an empty cell. Fill it in, or remove that line.")
    return _Pairs(both, weights)


def _read_pairs(text: Text) -> tuple[Listing, _Pairs]:
    found = listing(text)
    if not found.rows:
        raise ValueError("it has no edges.")
    (line, first), ends = found.rows[0], found.ends
    labels = found.headings or [str(j + 1) for j in range(len(first))]
    labels = labels[: max(2, layout.filled(found.headings or first))]
    if len(first) < 2:
        raise ValueError(f"line {line} has 1 cell, and an edge has two nodes and perhaps a weight.")
    if found.second_header is not None:
        text.reading.leave_out(f"as a second header: line {found.second_header.line}.")
    if (chosen := chosen_places(text.reading, labels)) is None:
        weight = _weight_column(text, found, labels)
    elif len(chosen) > 3 or (len(chosen) == 1 and chosen[0] in ends):
        raise ValueError(
            "it is a list of pairs, so columns must name the weight, or the two ends and perhaps "
            f"the weight. For a table, pass {hint('format', 'table')}."
        )
    else:
        ends = ends if len(chosen) == 1 else (chosen[0], chosen[1])
        weight = None if len(chosen) == 2 else chosen[-1]
    body = Body(text, line, labels, ends, [] if weight is None else [weight], COMMENTS)
    whole = all(cell.isdigit() for j in ends for cell in found.column(j))
    blocks = body.blocks()
    parts = [_pairs_in(body, next(blocks), ends, whole)]  # alone, since it settles the decimal mark

    def tasks() -> Iterator[Any]:
        for count, block in enumerate(blocks, 1):
            require_room(count * 16 * len(block.content) * (count % 64 == 0), "reading on")
            yield joblib.delayed(_pairs_in)(body, block, ends, whole)

    threads = min(THREADS, joblib.cpu_count()) if whole and body.mark_is_settled else 1
    parts += joblib.Parallel(threads, require="sharedmem")(tasks())
    read = [part for part in parts if part is not None]
    if any(part.ends.dtype == object for part in read):
        read = [
            part if part.ends.dtype == object else part._replace(ends=part.ends.astype(str))
            for part in read
        ]
    weights = None if weight is None else np.concatenate([part.weights for part in read])
    return found, _Pairs(np.concatenate([part.ends for part in read]), weights)


def numbered(labels: HostArray) -> _Numbered:
    """In order of size if all are whole numbers, and otherwise as they come."""
    if labels.dtype != object and labels.min() >= 0 and labels.max() < 4 * len(labels):
        present = np.zeros(labels.max() + 1, bool)
        present[labels] = True
        names = list(map(str, np.flatnonzero(present).tolist()))
        places = np.cumsum(present, dtype=np.int32) - 1
        return _Numbered(labels.astype(np.int32) if present.all() else places[labels], names)
    codes, distinct = pd.factorize(labels)
    names = list(map(str, distinct.tolist()))
    if not all(map(str.isdigit, names)):
        return _Numbered(codes.astype(np.int32), names)
    if labels.dtype == object:
        order = np.array(sorted(range(len(names)), key=lambda i: (len(names[i]), names[i])))
    else:
        order = np.argsort(distinct)
    return _Numbered(np.argsort(order).astype(np.int32)[codes], [names[i] for i in order.tolist()])


def _summed(rows: _Numbered, columns: _Numbered, weights: HostArray | None) -> Any:
    """Entry (i, j) is 1 if the pair is listed, or else the sum of its weights."""
    shape = len(rows.names), len(columns.names)
    values = np.ones(len(rows.codes), bool) if weights is None else weights
    X = sp.csr_array((values, (rows.codes, columns.codes)), shape=shape)
    X.data = X.data.astype(float, copy=False)
    return X


def graph_of(ends: HostArray, weights: HostArray | None) -> Matrix:
    codes, names = numbered(ends.ravel())
    A = _summed(_Numbered(codes[0::2], names), _Numbered(codes[1::2], names), weights)
    return Matrix(A, names, names, "edge list", SOURCES_AND_TARGETS)


def read_edges(text: Text) -> Matrix:
    """A two-mode network, which KONECT marks "% bip", numbers its two sides separately."""
    if re.match(r"%\s*bip\b", text.head[0]):
        return read_triplets(text)
    found, (ends, weights) = _read_pairs(text)
    line, first = found.rows[0]
    unsure = text.reading.header is None and found.headings is None and weights is None
    unsure = unsure and len(ends) > 1 and all(map(is_text, first[:2]))
    if unsure and not any((ends[1:] == node).any() for node in first[:2]):
        text.reading.notes.append(
            f"line {line} is taken as an edge, though {listed(first[:2])} are in no other. "
            f"If it is a header, pass {hint('header', 'True')}."
        )
    return graph_of(ends, weights)


def read_triplets(text: Text) -> Matrix:
    _, (ends, weights) = _read_pairs(text)
    rows, columns = (numbered(side) for side in ends.T)
    X = _summed(rows, columns, weights)
    if weights is not None and X.nnz < len(ends):
        text.reading.notes.append(
            f"{len(ends) - X.nnz:,} lines repeat a row and column, and their values are added up."
        )
    sides = "the first column's names", "the second column's names"
    return Matrix(X, rows.names, columns.names, "list of entries", sides)
