"""The part that each column of a table plays, and the matrix that they make together."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._io.choosing import chosen_places, labels_of, with_gaps, without_dropped_rows
from gpunmf._io.common import KEEP_ALL, Matrix, Reading, hint, listed
from gpunmf._io.long_form import unfolded
from gpunmf._io.margins import without_margins
from gpunmf._io.oddities import note_oddities
from gpunmf._io.row_names import names_rows
from gpunmf._io.text import is_word
from gpunmf._io.tools import described_columns


@dataclass
class Roles:
    """Columns by their places. The first is read as text, since only all of it shows its part."""

    headings: list[str] | None
    labels: list[str]
    wordy: set[int]
    dropped: set[int]
    unchosen: set[int]
    """By `columns`, or by a tool's layout. Such a column may still name the rows."""
    namer: int | None = None
    """The column that `row_names` gives."""
    values: list[int] = field(default_factory=list)

    @property
    def first_may_be_data(self) -> bool:
        return 0 not in self.wordy | self.dropped | self.unchosen and self.namer != 0

    @property
    def naming(self) -> list[int]:
        """Those that may name the rows, with the likeliest first."""
        worded = sorted(self.wordy - self.dropped)[:3]
        return list(dict.fromkeys([self.namer or 0, 0, *worded]))


def _columns(count: int) -> str:
    return "the column" + "s" * (count > 1)


def _of_tools(reading: Reading, roles: Roles, rows: list[list[str]]) -> None:
    for what, places in described_columns(roles.labels, rows):
        roles.wordy |= {j for j in places if any(is_word(r[j]) for r in rows if j < len(r))}
        if reading.keeps_all or reading.has_chosen:
            continue
        places = [j for j in places if roles.labels[j] not in reading.wanted]
        numeric = set(places) - roles.wordy - roles.dropped - roles.unchosen - {0, roles.namer}
        roles.unchosen |= set(places) - roles.wordy
        if names := [roles.labels[j] for j in sorted(numeric)]:
            reading.leave_out(f"as {what}: {_columns(len(names))} {listed(names, 12)}. {KEEP_ALL}")


def _is_second_index(headings: list[str] | None, rows: list[list[str]]) -> bool:
    """Two columns with no heading, that only together tell the rows apart, as on a map."""
    if headings is None or any(headings[:2]) or len(headings) < 3 or not all(headings[2:]):
        return False
    return len({row[0] for row in rows}) < len({tuple(row[:2]) for row in rows}) == len(rows)


def roles_of(
    reading: Reading, headings: list[str] | None, width: int, rows: list[list[str]], wordy: set[int]
) -> Roles:
    """`rows` are the first under the header, and `wordy` the columns of text."""
    labels = labels_of(headings, width)
    called = zip(labels, headings or labels, strict=True)
    dropped = {j for j, names in enumerate(called) if any(map(reading.drops, names))}
    chosen = chosen_places(reading, labels)
    unchosen = set() if chosen is None else set(range(width)).difference(chosen)
    roles = Roles(headings, labels, wordy, dropped, unchosen)
    if isinstance(reading.row_names, str):
        if reading.row_names not in labels:
            raise ValueError(
                f"it has no column {reading.row_names!r} to name the rows, only {listed(labels)}."
            )
        roles.namer = labels.index(reading.row_names)
    elif reading.row_names is None and not reading.keeps_all and _is_second_index(headings, rows):
        roles.wordy |= {0, 1}
    if headings is not None:
        _of_tools(reading, roles, rows)
    others = roles.wordy | roles.dropped | roles.unchosen | {roles.namer}
    roles.values = [j for j in range(1, width) if j not in others]
    return roles


def _namer(reading: Reading, roles: Roles, texts: dict[int, list[str]], X: HostArray) -> int | None:
    if roles.namer is not None or reading.row_names is False:
        return roles.namer
    if 0 in roles.dropped:
        if 1 in texts:
            return 1
    elif reading.row_names or 0 in roles.wordy:
        return 0
    distinct = (j for j, names in texts.items() if j and len(set(names)) == len(names) > 1)
    other = next(distinct, None)
    if 0 in roles.dropped or (reading.has_chosen and 0 not in roles.unchosen):
        return other
    headings = roles.headings and [roles.headings[j] for j in (0, *roles.values)]
    if 0 in roles.unchosen:  # it is no data in any case, so there is nothing to say or to ask
        return 0 if other is None and len(set(texts[0])) == len(texts[0]) else other
    return 0 if names_rows(reading, texts[0], headings, X, asks=other is None) else other


def _row_names(
    reading: Reading, roles: Roles, texts: dict[int, list[str]], namer: int
) -> tuple[list[str], set[int]]:
    """And the columns that they come from: two, where the first only names groups."""
    first = texts[namer]
    if roles.namer is None and namer == 0 and 1 in texts and len(set(first)) <= 0.75 * len(first):
        joined = [f"{one} {other}" for one, other in zip(first, texts[1], strict=True)]
        if len(set(joined)) == len(joined):
            one, other = roles.labels[:2]
            reading.notes.append(
                f"rows are named by the columns {one!r} and {other!r} together. For one of them, "
                f"pass {hint('row_names', other)}."
            )
            return joined, {0, 1}
    return first, {namer}


def assembled(
    reading: Reading,
    roles: Roles,
    texts: dict[int, list[str]],
    X: HostArray,
    as_numbers: Callable[[list[str]], HostArray],
) -> Matrix:
    """X has the `values`, and `texts` the `naming` columns. `as_numbers` reads the first."""
    values = roles.values
    if roles.first_may_be_data and reading.missing:
        texts[0] = ["NA" if cell in reading.missing_words else cell for cell in texts[0]]
    namer = _namer(reading, roles, texts, X)
    if namer != 0 and roles.first_may_be_data:
        X = np.column_stack([as_numbers(texts[0]), X])
        values = [0, *values]
    if not values:
        raise ValueError(
            "it holds no numbers. Columns must be split by commas, semicolons, tabs or spaces."
        )
    names, used = (None, set()) if namer is None else _row_names(reading, roles, texts, namer)
    if worded := sorted(roles.wordy - roles.dropped - roles.unchosen - used):
        named = listed(roles.labels[j] for j in worded)
        reading.leave_out(f"as text: {_columns(len(worded))} {named}.")
    has = ["without" if part is None else "with" for part in (roles.headings, names)]
    headings = roles.headings and [roles.headings[j] for j in values]
    table = Matrix(X, names, headings, f"table {has[0]} a header and {has[1]} row names")
    table = with_gaps(reading, without_dropped_rows(reading, table))
    if (spectra := unfolded(reading, table)) is not None:
        return spectra
    table, kept = without_margins(reading, table)
    note_oddities(reading, table, [roles.labels[j] for j in itertools.compress(values, kept)])
    return table
