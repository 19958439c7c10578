"""Rows, columns and values that are unlike the rest of a table. They are kept, and named.

A `lines` array has a row for each of the table's columns, or for each of its rows.
"""

import collections
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._io.common import Matrix, Reading, hint, listed
from gpunmf._io.layout import IDENTIFIER, as_floats, is_ordered

SAMPLE_CELLS = 1 << 19
LEAST_ENTRIES = 5
"""Of a line, for its values to show anything."""
FAR = 20
"""Times another's size. A line so much larger decides a least-squares fit alone."""
MOST_NAMED = 8
END_ROWS = 3
_NUMERAL = re.compile(r"\d+(?:[.,]\d+)?")
_BAND = re.compile(r"(?i)(x|[-+]|)0\s?(nm|um|µm|cm-0|ppm|k?ev|)")
"""A heading that is just a place on an axis, once its numerals are 0. R puts an X in front."""
_DESCRIPTOR = re.compile(
    r"(?i)(gene|transcript|tx|exon)?[._ ]?(length|len|start|end|stop|pos|position)"
    r"|chr|chrom|chromosome|strand|time|(uhr)?zeit|date|year"
)
_TOTAL = re.compile(r"(?i)(.*[\W_])?(totale?s?|sums?|summe|gesamt)([\W_].*)?")
_NINES = re.compile(r"-?9{2,}(\.9+)?")


@dataclass
class Lines:
    names: list[str]
    values: HostArray

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def size(self) -> HostArray:
        return np.nan_to_num(np.sqrt(np.nanmean(self.values**2, axis=1)))

    @cached_property
    def whole(self) -> HostArray:
        return np.asarray(
            ~(self.values != np.floor(self.values)).any(1, where=~np.isnan(self.values))
        )

    @cached_property
    def varies(self) -> HostArray:
        return np.asarray(np.nanmax(self.values, axis=1) > np.nanmin(self.values, axis=1))

    @cached_property
    def zeros(self) -> HostArray:
        return np.asarray((self.values == 0).mean(axis=1))

    def known(self, j: int) -> HostArray:
        return np.asarray(self.values[j][~np.isnan(self.values[j])])

    def but(self, places: list[int]) -> HostArray:
        """Marks the other lines that are not all 0."""
        return np.asarray(~np.isin(np.arange(len(self)), places) & (self.size > 0))


def _is_smooth(values: HostArray) -> bool:
    """Whether each line is much like the next, as neighbouring bands are."""
    centred = np.nan_to_num(values - np.nanmean(values, axis=1, keepdims=True))
    return bool((centred[1:] * centred[:-1]).sum() > 0.9 * (centred**2).sum())


def _among_bands(lines: Lines) -> Iterator[int]:
    shapes = [_NUMERAL.sub("0", name).removeprefix("-") for name in lines.names]
    shape, count = collections.Counter(shapes).most_common(1)[0]
    if "0" not in shape or count < LEAST_ENTRIES or not len(lines) / 2 < count < len(lines):
        return
    bands = [j for j, each in enumerate(shapes) if each == shape]
    numerals = (re.search(r"-?\d+(?:[.,]\d+)?", lines.names[j]) for j in bands)
    if not is_ordered(as_floats(found[0] for found in numerals if found)):
        return
    others = [j for j, each in enumerate(shapes) if each != shape and not _BAND.fullmatch(each)]
    if _BAND.fullmatch(shape):
        yield from others
        return
    values = lines.values[bands]
    smooth = count >= FAR and _is_smooth(values)
    for j in (j for j in others if not lines.names[j].startswith(shape.partition("0")[0] or "0")):
        apart = not np.nanmin(values) <= np.nanmedian(lines.values[j]) <= np.nanmax(values)
        if smooth or apart:
            yield j


def _empty(lines: Lines) -> Iterator[int]:
    empty = np.isnan(lines.values).all(axis=1)
    if np.isnan(lines.values[~empty]).mean() < 0.5:
        yield from np.flatnonzero(empty).tolist()


def _constant(lines: Lines) -> Iterator[int]:
    """Zeros are usual, and so is a 1 throughout a table of 0 and 1."""
    filled = (~np.isnan(lines.values)).sum(axis=1) >= LEAST_ENTRIES
    constant = np.flatnonzero(~lines.varies & (lines.size > 0) & filled)
    if 0 < len(constant) <= min(3, len(lines) / 3):
        others = lines.values[lines.varies]
        if len(np.unique(others[~np.isnan(others)])) > LEAST_ENTRIES:
            yield from constant.tolist()


def _counters(lines: Lines) -> Iterator[int]:
    steps = np.diff(lines.values, axis=1)
    even = lines.varies & (steps == steps[:, :1]).all(axis=1)
    if even.sum() <= len(lines) / 3:
        yield from np.flatnonzero(even & lines.whole).tolist()


def _classes(lines: Lines) -> Iterator[int]:
    whole = np.flatnonzero(lines.whole & lines.varies)
    if len(whole) > lines.varies.sum() / 3:
        return
    for j in whole.tolist():
        known = lines.known(j)
        counts = np.sort(np.unique(known, return_counts=True)[1])
        if len(counts) <= min(len(known) / 2, max(3, min(20, len(known) / 4))) and counts[-2] > 1:
            yield j


def _huge(lines: Lines) -> Iterator[int]:
    order = np.argsort(-lines.size)
    for count in range(1, min(3, (len(lines) - 1) // 2) + 1):
        typical = np.nanmedian(abs(lines.values[order[:count]]), axis=1).min()
        squares = lines.size[order] ** 2
        outweighs = (
            len(lines) >= FAR and typical > 0 and 0 < squares[count:].sum() < squares.sum() / FAR**2
        )
        if outweighs or typical >= FAR * lines.size[order[count]] > 0:
            yield from order[:count].tolist()
            return


def _small_in_front(lines: Lines) -> Iterator[int]:
    """Such as a mass and a retention time before intensities, which are all of one size."""
    for count in range(min(4, len(lines) - 3), 0, -1):
        rest = lines.size[count:]
        front = lines.values[:count]
        if rest.max() < 10 * rest.min() and 0 < front.min() <= front.max() < rest.min() / FAR:
            yield from range(count)
            return


def _described(lines: Lines) -> Iterator[int]:
    """Leading lines whose values bear out a heading such as `length` or `id`."""
    for j, name in enumerate(lines.names[: min(4, len(lines) - 2)]):
        rest = lines.but(list(range(j + 1)))
        is_code = bool(IDENTIFIER.fullmatch(name))
        if not (is_code or _DESCRIPTOR.fullmatch(name)) or not rest.any():
            return
        sizes = lines.size[rest]
        alike = sizes.max() < 3 * sizes.min()
        among = sizes.min() / 2 < lines.size[j] < 2 * sizes.max()
        apart = (alike and not among) or lines.size[j] > FAR * sizes.max()
        distinct = len(np.unique(lines.known(j))) > 0.9 * len(lines.known(j))
        unlike = apart or (is_code and distinct) or (distinct and not lines.whole[rest].any())
        if lines.whole[j] and lines.zeros[j] < 0.1 and unlike:
            yield j


def _never_zero(lines: Lines) -> Iterator[int]:
    zeros = lines.zeros[1:50]
    often = (zeros > 0.1).all() and zeros.mean() > 0.2
    if often and lines.values.shape[1] >= FAR and (lines.values[0] > 0).all():
        yield 0


def _false_total(lines: Lines) -> Iterator[int]:
    if _TOTAL.fullmatch(lines.names[-1]) and (lines.values[-1] >= lines.values[:-1]).all():
        yield len(lines) - 1


Test = Callable[[Lines], Iterator[int]]
_OF_ANY_LENGTH: dict[str, Test] = {
    "not on the axis that the other headings form": _among_bands,
    "a description, by its heading and its values": _described,
    "headed as a total, but not the sum": _false_total,
}
_OF_ROWS: dict[str, Test] = {
    "few whole values among measurements": _classes,
    "so large that it would take over the fit": _huge,
    "never 0, where the others often are": _never_zero,
}
_OF_COLUMNS: dict[str, Test] = {
    "empty": _empty,
    "constant": _constant,
    "a counter": _counters,
    **_OF_ROWS,
    "far smaller than those after it": _small_in_front,
}


def _odd(names: list[str], values: HostArray, tests: dict[str, Test]) -> dict[int, str]:
    """Each odd line's reason. One may hide another, so the rest are judged again without it."""
    step = max(1, values.shape[1] // max(50, SAMPLE_CELLS // len(names)))
    values = np.array(values[:, ::step], float)
    values[np.isinf(values)] = np.nan
    tests = _OF_ANY_LENGTH | (tests if values.shape[1] >= LEAST_ENTRIES else {})
    reasons: dict[int, str] = {}
    for _ in range(3):
        places = np.delete(np.arange(len(names)), list(reasons))
        if len(places) < 3:
            break
        lines = Lines([names[j] for j in places], values[places])
        before = len(reasons)
        for reason, test in tests.items():
            for j in test(lines):
                reasons.setdefault(int(places[j]), reason)
        if len(reasons) == before:
            break
    return dict(sorted(reasons.items())) if len(reasons) < len(names) else {}


def _cure(labels: list[str], odd: list[int], side: str) -> str:
    rest = [j for j in range(len(labels)) if j not in set(odd)]
    names = [labels[j] for j in odd]
    together = side == "column" and rest[-1] - rest[0] + 1 == len(rest)
    if together and (len(odd) > MOST_NAMED or not set(names).isdisjoint(labels[j] for j in rest)):
        return hint("columns", f"{labels[rest[0]]}:{labels[rest[-1]]}")
    return hint("drop", names)


def _say(reading: Reading, labels: list[str], reasons: dict[int, str], side: str) -> None:
    if not reasons:
        return
    by_reason = collections.defaultdict(list)
    for j, reason in reasons.items():
        by_reason[reason].append(labels[j])
    named = "; ".join(f"{listed(names)} ({reason})" for reason, names in by_reason.items())
    one = len(reasons) == 1
    reading.notes.append(
        f"{f'a {side} looks' if one else f'{len(reasons)} {side}s look'} unlike the others, and "
        f"{'is' if one else 'are'} kept: {named}. If that is not data, pass "
        f"{_cure(labels, list(reasons), side)}."
    )


def _codes(X: HostArray) -> list[float]:
    """Repeated values far from all the others, as codes for unknown are."""
    codes = []
    if np.nanmin(X) < 0 and np.count_nonzero(X < 0) < 0.9 * X.size:
        values, counts = np.unique(X[X < 0], return_counts=True)
        nines = np.array([bool(_NINES.fullmatch(f"{value:.15g}")) for value in values[:3]])
        likely = nines | ((counts[:3] > 1) & (values[:3] == np.floor(values[:3])))
        varied = len(np.unique(X[X > 0][:1000])) > LEAST_ENTRIES
        for count in range(len(likely), 0, -1):
            alone = count == len(values) and (count == 1 or values[-1] <= -9)
            far = count < len(values) and values[count - 1] < 10 * min(values[count], -1)
            if likely[:count].all() and (alone or far) and (varied or nines[:count].all()):
                codes = values[:count].tolist()
                break
    most = np.nanmax(X)
    if most >= 999 and _NINES.fullmatch(f"{most:.15g}") and np.count_nonzero(most == X) > 1:
        codes += [float(most)] if np.nanmax(X, where=most > X, initial=0) < most / 5 else []
    return [code for code in codes if np.isfinite(code)]


def note_oddities(reading: Reading, table: Matrix, labels: list[str]) -> None:
    """Options that choose the data, and names that are known to be data, settle the matter."""
    X = table.X
    if reading.keeps_all or not X.size:
        return
    with warnings.catch_warnings(action="ignore"):  # NumPy's, on lines that are all NaN
        if reading.missing is None and (codes := _codes(X)):
            texts = [f"{code:.15g}" for code in codes]
            reading.notes.append(
                f"it has {' and '.join(texts)} in {np.isin(X, codes).sum():,} cell(s), kept as "
                f"numbers. If that stands for unknown, pass {hint('missing', codes)}."
            )
            X = np.where(np.isin(X, codes), np.nan, X)
        if reading.wanted:
            return
        columns = {} if reading.has_chosen else _odd(labels, X.T, _OF_COLUMNS)
        _say(reading, labels, columns, "column")
        if names := table.row_names:
            X = np.delete(X, list(columns), axis=1) if columns else X
            ends = sorted({*range(min(len(X), 200)), *range(max(0, len(X) - 200), len(X))})
            rows = _odd([names[i] for i in ends], X[ends], _OF_ROWS)
            rows = {ends[i]: why for i, why in rows.items() if i < END_ROWS or i == len(ends) - 1}
            if len(rows) < END_ROWS and all(names.count(names[i]) == 1 for i in rows):
                _say(reading, names, rows, "row")
