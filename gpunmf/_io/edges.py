"""Edge lists. Nodes are numbered as they are found, so their own numbers may be of any size."""

import itertools
import re
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from gpunmf._extras import require
from gpunmf._io.common import Matrix, hint, require_room
from gpunmf._io.numbers import decimal_mark, numbers
from gpunmf._io.text import Row, Text, is_text

_HEADER = re.compile(r"(?i)(source|src|from|node_?[1a]|u)\w* (target|dst|to|node_?[2b]|v)\w*")
_RUN = 1 << 18


def _is_edge(row: Row) -> bool:
    return not row[1][0].startswith(("#", "%"))


def _is_header(cells: list[str]) -> bool:
    return (
        _HEADER.fullmatch(" ".join(cells[:2])) is not None
        and all(map(is_text, cells))
        and len(cells) <= 3
    )


def looks_like_edges(text: Text, may_lack_header: bool) -> bool:
    rows = [cells for _, cells in itertools.islice(filter(_is_edge, text.rows()), 200)]
    if not rows or _is_header(rows[0]):
        return bool(rows)
    if not may_lack_header or {len(cells) for cells in rows} not in ({2}, {3}):
        return False
    ends = [cell for cells in rows for cell in cells[:2]]
    if not all(map(str.isdigit, ends)):
        return all(map(is_text, ends))
    described = any(re.match("(?i)[#%].*(node|edge|graph)", line) for line in text.head)
    if len(rows[0]) == 3 and not described and all(cells[2].isdigit() for cells in rows):
        raise ValueError(
            "three columns of whole numbers may be weighted edges or a table. "
            f"Say which: {hint('format', 'edges')} or {hint('format', 'table')}."
        )
    return True


def read_edges(text: Text, header: bool | None, decimal: str | None) -> Matrix:
    """Entry (i, j) is the edge from i to j: 1, or the sum of its weights."""
    line, first = next(filter(_is_edge, text.rows()), (0, []))
    if len(first) not in (2, 3):
        raise ValueError(
            f"line {line} has {len(first)} cells, and an edge has two nodes and perhaps a weight."
        )
    skip, weighted = int(_is_header(first) if header is None else header), len(first) == 3

    def rows() -> Iterator[Row]:
        return itertools.islice(filter(_is_edge, text.rows()), skip, None)

    mark = decimal or (
        decimal_mark(((n, cells[2:]) for n, cells in rows()), text.delimiter) if weighted else "."
    )
    nodes: dict[str, int] = {}
    ends, weights, remaining = [], [], rows()
    while run := list(itertools.islice(remaining, _RUN)):
        for line, cells in run:
            if len(cells) != len(first) or not all(cells):
                raise ValueError(
                    f"line {line} has {sum(map(bool, cells))} cells, and the first edge has "
                    f"{len(first)}."
                )
        codes, names = require("pandas", "io").factorize(
            np.array([cell for _, cells in run for cell in cells[:2]], object)
        )
        ends.append(
            np.array([nodes.setdefault(name, len(nodes)) for name in names], np.int32)[codes]
        )
        weights.append(
            np.concatenate([numbers(c[2:], mark, n) for n, c in run])
            if weighted
            else np.ones(len(run))
        )
        require_room(48 * _RUN * (len(ends) - 1), f"reading on from line {line}")
    if not nodes:
        raise ValueError("it has no edges.")
    names, pairs = list(nodes), np.concatenate(ends)
    if all(map(str.isdigit, names)):
        order = sorted(range(len(names)), key=lambda i: (len(names[i]), names[i]))
        names, pairs = [names[i] for i in order], np.argsort(order).astype(np.int32)[pairs]
    A = sp.csr_array(
        (np.concatenate(weights), (pairs[0::2], pairs[1::2])), shape=(len(names), len(names))
    )
    if not weighted:
        A.data[:] = 1
    return Matrix(A, names, names, "edge list", ("the edges' sources", "the edges' targets"))
