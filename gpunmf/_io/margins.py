"""Rows and columns that arithmetic, or a tool's own mark, shows not to be data."""

import collections
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._io.common import KEEP_ALL, Matrix, Reading, keeping, listed
from gpunmf._io.layout import is_ordered, is_regular
from gpunmf._io.row_names import is_whole

_TOTAL = re.compile(
    r"(?i)(.*[\W_])?((sub|row|col)?totale?s?|(row|col)?sums?|summe|gesamt\w*|somme|suma|totaal"
    r"|all|mean|average|итого|[合总総]计|[合総]計)([\W_].*)?"
)
_COUNTER = re.compile(
    r"(__|N_)(no_?[fF]eature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique|unmapped"
    r"|multimapping)"
)
"""Reads that HTSeq or STAR gave to no gene."""


def _axes(lines: HostArray, side: str) -> Iterator[int]:
    """Leading lines in even steps. A column of whole ones may be a dose or a count."""
    for j, line in enumerate(lines[:-1]):
        if len(line) < 8 or not is_regular(line) or is_ordered(lines[-1]):
            return
        if side == "column" and is_whole(line):
            return
        yield j


def _spread(headings: list[str]) -> Iterator[str]:
    """A merged cell has its heading only once."""
    return itertools.accumulate(headings, lambda last, heading: heading or last)


def _numbers_repeats(headings: list[str], row: HostArray) -> bool:
    """As a second header row does, with 1, 2 and 3 under each heading that stands three times."""
    turns: collections.Counter[str] = collections.Counter()
    for group, value in zip(_spread(headings), row, strict=True):
        turns[group] += 1
        if value != turns[group]:
            return False
    return max(turns.values()) > 1 and len(headings) > 3


def _with_second_header(reading: Reading, table: Matrix) -> Matrix:
    headings = table.column_names
    if not headings or len(table.X) < 2 or not _numbers_repeats(headings, table.X[0]):
        return table
    reading.leave_out(f"as part of the header: the first row, which numbers replicates. {KEEP_ALL}")
    groups = _spread(headings)
    names = [f"{group} {turn:g}" for group, turn in zip(groups, table.X[0], strict=True)]
    return replace(keeping(table, np.arange(len(table.X)) > 0, None), column_names=names)


def _matches(line: HostArray, expected: HostArray, tolerance: float) -> bool:
    return bool(np.allclose(np.nan_to_num(line), expected, rtol=tolerance, atol=0))


def _sum(lines: HostArray, among: HostArray) -> HostArray:
    return np.sum(lines, axis=0, where=among[:, None] & ~np.isnan(lines))


def _summarises(line: HostArray, others: HostArray) -> bool:
    """A pivot table's margin may be a mean, a largest value or a count of distinct ones."""
    others = np.nan_to_num(others)
    return bool(((others.min(axis=0) <= line) & (line <= 1.01 * others.sum(axis=0))).all())


def _totals(names: list[str], lines: HostArray, among: HostArray) -> Iterator[int]:
    """Lines that add up the others: at an end whatever their name, and anywhere if it says so."""
    labelled = [j for j, name in enumerate(names) if _TOTAL.fullmatch(name) and among[j]][-200:]
    plain = among.copy()
    plain[labelled] = False
    if not plain.any():
        return
    sample = lines[:, :: max(1, lines.shape[1] // 64)]
    for j, before in zip(labelled, [-1, *labelled], strict=False):
        group = plain & (before < np.arange(len(names))) & (np.arange(len(names)) < j)
        sums = _sum(sample, plain), _sum(sample, group), _sum(sample, plain) / plain.sum()
        adds_up = sample[j].any() and any(_matches(sample[j], total, 1e-2) for total in sums)
        if adds_up or (names[j].lower() == "grand total" and _summarises(sample[j], sample[plain])):
            yield j
    glimpse = sample[:, :4]  # which rules out most lines at once
    for j in sorted({*np.flatnonzero(plain)[[0, -1]].tolist()}):
        others = plain & (np.arange(len(names)) != j)
        telling = others.sum() > 1 and others.sum() * np.count_nonzero(lines[j]) >= 9
        if telling and _matches(glimpse[j], _sum(glimpse, others), 1e-5):
            copied = any(_matches(line, sample[j], 0) for line in sample[others][:50])
            if not copied and _matches(lines[j], _sum(lines, others), 1e-5):
                yield j


def _kept(reading: Reading, names: list[str], lines: HostArray, side: str) -> HostArray:
    kept = np.ones(len(names), bool)

    def leave_out(found: Iterable[int], what: str) -> None:
        places = [j for j in found if names[j] not in reading.wanted]
        if 0 < len(places) < kept.sum():
            kept[places] = False
            named = f"the {side}{'s' * (len(places) > 1)} {listed(names[j] for j in places)}"
            reading.leave_out(f"as {what}: {named}. {KEEP_ALL}")

    leave_out(_axes(lines, side), "axes, which run in even steps")
    leave_out((j for j, name in enumerate(names) if _COUNTER.fullmatch(name)), "reads of no gene")
    leave_out(_totals(names, lines, kept), "totals")
    return kept


def without_margins(reading: Reading, table: Matrix) -> tuple[Matrix, HostArray]:
    """With marks of the columns that stay. Each line that is left out is named."""
    columns = np.ones(table.X.shape[1], bool)
    if reading.keeps_all:
        return table, columns
    table = _with_second_header(reading, table)
    if table.row_names:
        table = keeping(table, _kept(reading, table.row_names, table.X, "row"), None)
    if table.column_names and not reading.has_chosen:
        columns = _kept(reading, table.column_names, table.X.T, "column")
    return keeping(table, None, columns), columns
