"""Telling edge lists and triplets from tables, by the command's purpose and the first rows."""

import collections
import operator
import re
from typing import Literal, NamedTuple

from gpunmf._io import layout
from gpunmf._io.common import hint
from gpunmf._io.text import TOP_ROWS, Row, Text, is_number, is_text, usual_width

Kind = Literal["table", "edges", "triplets"]
COMMENTS = ("#", "%")
MOST_COLUMNS = 5
"""Beyond these, only the headings can show that a table lists pairs."""
MANY_ROWS = 20
_END = r"(?i)(?:{})(?:[._ ]?(?:node)?[._ ]?(?:id|name)?)?"
_SOURCE = re.compile(_END.format("source|src|from|node_?[1a]|u"))
_TARGET = re.compile(_END.format("target|dst|dest|destination|to|node_?[2b]|v"))
_NODE = re.compile(r"(?i)(.*id|node|vertex|user)[._ ]?")
_INDEX = re.compile(r"(?i)[ij]|col|column|user|item|movie|product|customer|word")
WEIGHT = re.compile(r"(?i)(.*[._ ])?(weight|value|rating|count|score|strength|similarity)s?")
NOT_WEIGHT = re.compile(r"(?i)|.*(time|date|stamp).*|ts|year|(.*[._ ])?id|label|key")


class Listing(NamedTuple):
    """The first rows of a list of pairs, its header if any, and the columns of the two ends."""

    rows: list[Row]
    headings: list[str] | None
    ends: tuple[int, int]
    second_header: Row | None = None

    def column(self, j: int) -> list[str]:
        return [row.cells[j] for row in self.rows if len(row.cells) > j]


def _stem(one: str, other: str) -> str | None:
    """What two headings such as id_1 and id_2 share."""
    twins = one[:-1] == other[:-1] and (one[-1:] + other[-1:]).lower() in ("12", "ab", "01")
    return one[:-1] if twins and is_text(one[:-1]) else None


def _named_ends(cells: list[str]) -> tuple[int, int] | None:
    found = [[j for j, c in enumerate(cells) if end.fullmatch(c)] for end in (_SOURCE, _TARGET)]
    if not all(found) or len(cells) > 20:
        return None
    ends = found[0][0], found[1][0]
    return ends if ends == (0, 1) or len(cells[ends[0]]) > 2 else None


def _is_header(first: list[str], below: list[list[str]]) -> bool:
    if _named_ends(first):
        return True
    if below and _named_ends(below[0]) and not any(map(is_number, first + below[0])):
        return any(is_number(cell) for cells in below[1:2] for cell in cells)
    columns = list(zip(*below[:50], strict=False))
    if any(
        is_text(cell) and any(map(is_number, column)) and not any(map(is_text, column))
        for cell, column in zip(first, columns, strict=False)
    ):
        return True
    stem = _stem(*first[:2])
    nodes = [cell for cells in below for cell in cells[:2]]
    return stem is not None and bool(nodes) and not any(node.startswith(stem) for node in nodes)


def _behind_comment(text: Text, first: Row) -> list[str] | None:
    """A header that is the last comment above the pairs, as STRING and SNAP write it."""
    above = [row.cells for row in text.top if row.line < first.line]
    if text.reading.header is False or not above or not above[-1][0].startswith(COMMENTS):
        return None
    cells = [above[-1][0].lstrip("#% "), *above[-1][1:]]
    cells = cells if cells[0] else cells[1:]
    if len(cells) != len(first.cells) or not all(map(is_text, cells)):
        return None
    return cells if _named_ends(cells) or _stem(*cells[:2]) else None


def listing(text: Text) -> Listing:
    rows = [row for row in text.top if not row.cells[0].startswith(COMMENTS)]
    width = usual_width([row.cells[: layout.filled(row.cells)] for row in rows])

    def is_title(cells: list[str]) -> bool:
        if text.delimiter == " " and len(cells) > width:
            return not is_number(cells[0])
        return is_text(cells[0]) and layout.filled(cells) < min(width, len(cells) + 1, 2)

    def is_long_title(cells: list[str]) -> bool:
        return is_text(cells[0]) and len(cells) < width and is_number(rows[-1].cells[0])

    while len(rows) > 1 and (is_title(rows[0].cells) or is_long_title(rows[0].cells)):
        rows = rows[1:]
    if not rows or len(rows[0].cells) < 2:
        return Listing(rows, None, (0, 1))
    first, header = rows[0].cells, text.reading.header
    if header is None:
        header = _is_header(first, [row.cells for row in rows[1:]])
    if not _named_ends(first) and (commented := _behind_comment(text, rows[0])):
        return Listing(rows, commented, _named_ends(commented) or (0, 1))
    if not header:
        return Listing(rows, None, (0, 1))
    rows = rows[1:]
    second = None
    worded = len(rows) > 2 and not any(map(is_number, rows[0].cells)) and len(rows[0].cells) > 1
    if worded and _is_header(rows[0].cells, [row.cells for row in rows[1:]]):
        second, *rows = rows
        first = second.cells if _named_ends(second.cells) and not _named_ends(first) else first
    indexed = first[0] == "" and len(first) > 2
    return Listing(rows, first, _named_ends(first) or ((1, 2) if indexed else (0, 1)), second)


def _ask(problem: str) -> ValueError:
    return ValueError(
        f"{problem}. Say which: {hint('format', 'edges')} or {hint('format', 'table')}."
    )


def _say(text: Text, kind: Kind, other: Kind) -> Kind:
    words = {"table": "a table", "edges": "a list of edges", "triplets": "row, column and value"}
    text.reading.notes.append(
        f"it is read as {words[kind]}. If it is {words[other]}, pass {hint('format', other)}."
    )
    return kind


class _Ends(NamedTuple):
    """The first rows of the two columns that may name an edge's nodes, or an entry's place."""

    one: list[str]
    other: list[str]

    @property
    def whole(self) -> list[bool]:
        return [all(map(str.isdigit, column)) for column in self]

    @property
    def words(self) -> list[bool]:
        return [2 * sum(map(is_text, column)) > len(column) for column in self]

    @property
    def pairs(self) -> set[tuple[str, str]]:
        return set(zip(self.one, self.other, strict=False))

    @property
    def distinct(self) -> bool:
        return len(self.pairs) >= 0.9 * len(self.one)

    @property
    def variety(self) -> float:
        """The share of distinct names, in the column that has fewer."""
        return min(len(set(column)) for column in self) / len(self.one)

    @property
    def connected(self) -> bool:
        """Whether there are enough pairs to join all the names."""
        return self.distinct and len({*self.one, *self.other}) <= len(self.pairs) + 1

    @property
    def of_one_kind(self) -> bool:
        """Whether the columns share names, other than by repeating them, as an alias does."""
        aliases = sum(a == b for a, b in self.pairs)
        return not set(self.one).isdisjoint(self.other) and 2 * aliases <= len(self.pairs)


def _headed_as_edges(found: Listing, ends: _Ends, width: int) -> bool:
    if found.headings is None:
        return False
    if _named_ends(found.headings):
        measured = any(is_number(cell) and not cell.isdigit() for cell in ends.one + ends.other)
        return not measured and (len(set(ends.whole)) == 1 or width <= 3)
    stem = _stem(*(found.headings[j] for j in found.ends))
    if stem is None or any(cell.startswith(stem) for cell in found.headings[max(found.ends) + 1 :]):
        return False
    return all(ends.words) or (all(ends.whole) and bool(_NODE.fullmatch(stem)))


def _is_usual(label: str) -> bool:
    return bool(WEIGHT.fullmatch(label) or NOT_WEIGHT.fullmatch(label))


def _against_edges(found: Listing, ends: _Ends, width: int) -> int:
    """How many signs there are that whole numbers under `from` and `to` are data like the rest."""
    if not all(ends.whole) or found.headings is None or len(ends.one) < 8:
        return 0
    labels = found.headings[:width]
    extra = [j for j, label in enumerate(labels) if j not in found.ends and not _is_usual(label)]
    others = [values for j in extra if len(values := layout.as_floats(found.column(j)))]
    nodes = collections.Counter([*ends.one, *ends.other])
    largest = max(map(len, nodes))
    alike = [v for v in others if (v == v.round()).all() and len(f"{v.max():.0f}") <= largest + 1]
    loops = sum(a == b for a, b in zip(ends.one, ends.other, strict=False))
    repetitive = loops > 0.1 * len(ends.one) and len(ends.pairs) < 0.7 * len(ends.one)
    chain = len(others) > 1 and max(nodes.values()) <= 2
    return (len(alike) > 1 and len(alike) == len(others)) + repetitive + chain


def _along_an_axis(found: Listing, ends: _Ends) -> bool:
    """Whether each name of the first column has the same run of other numbers, as spectra do."""
    run = ends.other[: ends.one.count(ends.one[0])]
    repeats = all(cell == run[i % len(run)] for i, cell in enumerate(ends.other)) if run else False
    regular = len(run) >= 8 and layout.is_regular(layout.as_floats(run))
    several = len(run) < len(ends.other) or len(run) >= TOP_ROWS - 1
    stepped = regular and (len(run) < len(ends.other) or float(run[0]) >= 100)
    return (
        repeats and stepped and several and set(run).isdisjoint(ends.one) and found.ends == (0, 1)
    )


def _headed_as_triplets(found: Listing) -> bool:
    names = [found.headings[j] for j in found.ends] if found.headings else [""]
    sure = [
        bool(name and (layout.IDENTIFIER.fullmatch(name) or _INDEX.fullmatch(name)))
        for name in names
    ]
    return any(sure) and all(
        is_sure or layout.SUBJECT.fullmatch(name) for is_sure, name in zip(sure, names, strict=True)
    )


def _of_bare_numbers(text: Text, found: Listing, ends: _Ends, width: int) -> Kind | None:
    purpose, many = text.reading.purpose, len(ends.one) >= MANY_ROWS
    if any(re.match("(?i)[#%].*(node|edge|graph|weighted)", line) for line in text.head):
        return "edges"
    if width == 2:
        plain = purpose == "graph" or (purpose is None and ends.connected and many)
        return "edges" if plain else _say(text, "edges", "table")
    if width > 3:
        return None
    if all(map(str.isdigit, found.column(2))) or not (ends.connected or many or purpose == "graph"):
        raise _ask("its three columns may be weighted edges or a table")
    return _say(text, "edges", "table")


def kind_of(text: Text, bare: bool) -> Kind:
    """`bare` is for a .txt or .dat file, in which graphs are usually given without a header."""
    found, wants_graph = listing(text), text.reading.purpose == "graph"
    if not found.rows or len(found.rows[0].cells) < 2:
        return "edges" if found.headings and _named_ends(found.headings) else "table"
    width = max(layout.filled(row.cells) for row in found.rows)
    ends, bare = _Ends(*map(found.column, found.ends)), bare and found.headings is None
    if _headed_as_edges(found, ends, width):
        signs = _against_edges(found, ends, width)
        if signs == 1:
            return "edges" if wants_graph else _say(text, "table", "edges")
        return "table" if signs else "edges"
    if width > MOST_COLUMNS or not ends.other or not all(map(operator.or_, ends.whole, ends.words)):
        return "table"
    if all(ends.words) and ((width == 2 and len(text.top) > 1) or (bare and width <= 3)):
        return "edges"
    if all(ends.words) and ends.of_one_kind:
        return "edges" if wants_graph else _say(text, "edges", "table")
    keyed = _headed_as_triplets(found) or (width == 3 and all(ends.words))
    if keyed and width in (3, 4) and ends.variety < 1 and ends.distinct:
        return _say(text, "triplets", "table")
    if width == 3 and not wants_graph and _along_an_axis(found, ends):
        return "table"
    if all(ends.whole) and bare and (kind := _of_bare_numbers(text, found, ends, width)):
        return kind
    are_coordinates = [cell.lower() for cell in found.headings or ()][:2] == ["x", "y"]
    if all(ends.whole) and wants_graph and not are_coordinates:
        if width <= 3:
            raise _ask("its pairs of whole numbers may be edges, or a table of points")
        return _say(text, "table", "edges")
    if width > 2 and ends.variety < 0.8 and len(ends.pairs) == len(ends.one) >= MANY_ROWS:
        return _say(text, "table", "triplets")
    return "table"
