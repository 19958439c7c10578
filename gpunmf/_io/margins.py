"""Numbers in a table that are not its data: names, axes, annotations and totals."""

import re
from collections.abc import Iterator

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._io.common import Matrix, Reading, hint, keeping, listed
from gpunmf._io.layout import IDENTIFIER, SUBJECT, as_floats, either, is_ordered, is_regular
from gpunmf._io.text import is_number, is_text, is_word

PLACE = re.compile(
    r"(?i)(gene|transcript|tx|eff|effective|exon|chrom)?[._ ]?(length|len|start|end|stop|pos)"
    r"|position"
)
CHROMOSOME = re.compile(r"(?i)#?(chr|chrom|chromosome|seqnames?|strand)")
_TOTAL = re.compile(
    r"(?i)(.*[\W_])?((sub|row|col)?totale?s?|(row|col)?sums?|summe|gesamt\w*|somme|suma|totaal"
    r"|all|mean|average|итого|[合总総]计|[合総]計)([\W_].*)?"
)
_COUNTER = re.compile(r"__\w+|N_(unmapped|multimapping|noFeature|ambiguous)")
"""Reads that HTSeq or STAR gave to no gene."""
LEAST_GENE_LENGTH = 100


def _is_whole(values: HostArray) -> bool:
    return bool((values == np.floor(values))[np.isfinite(values)].all())


def _moves_together(X: HostArray) -> bool:
    return all(is_ordered(column) for column in X.T[:5])


def names_rows(
    reading: Reading, first: list[str], headings: list[str] | None, X: HostArray
) -> bool:
    """Whether the first column, which has few words if any, names the rows of the others, X."""
    corner, values = headings[0] if headings else None, as_floats(first)
    if not X.size or corner in reading.wanted:
        return False
    if corner is not None and IDENTIFIER.fullmatch(corner):
        return True
    if headings and is_word(headings[0]) and all(map(is_number, headings[1:])) and len(X.T) > 1:
        return True
    whole, distinct = all(map(str.isdigit, first)), len(set(first)) == len(first)
    keep = f"If it is data, pass {hint('row_names', 'False')}."
    if corner is not None and SUBJECT.fullmatch(corner):
        counts = whole and _is_whole(X[:, :5]) and values.max() <= 2 * np.nanmax(X, initial=0)
        if counts and not distinct and "0" in first:
            return False
        if not distinct or (counts and not is_regular(values)):
            reading.notes.append(f"the column {corner!r} is taken as row names. {keep}")
        return True
    if len(values) == 0 and (word := next(filter(is_text, first), None)):
        raise either(
            "row_names",
            f"the first column holds numbers but row {first.index(word) + 1} has {word!r}, so it "
            "may be names or faulty data",
        )
    if len(first) < 3 or not distinct:
        return False
    even = is_regular(values) and not all(is_regular(column) for column in X.T[:5])
    if even and not whole and (len(first) > 4 or corner is not None):
        reading.notes.append(
            f"the column {corner or '1'!r} runs in even steps, so it is taken as an axis that "
            f"names the rows. {keep}"
        )
        return True
    ordered = is_ordered(values) and not _moves_together(X)
    unlike = not _is_whole(X[:, :5]) or (
        len(first) >= 20 and len(np.unique(X[:, 0])) < 0.9 * len(first)
    )
    if whole and (unlike or ((ordered or even) and (len(first) > 4 or first[0] in "01"))):
        raise either(
            "row_names",
            "the first column holds distinct whole numbers, which may be row names or data",
        )
    if ordered and len(first) >= 8:
        reading.notes.append(
            f"the column {corner or '1'!r} is in order, as an axis would be, and is kept as data. "
            f"If it names the rows, pass {hint('row_names', 'True')}."
        )
    return False


def _annotations(names: list[str], lines: HostArray) -> Iterator[int]:
    """The leading lines that describe the others: identifiers, places in a genome and axes."""
    for j, (name, line) in enumerate(zip(names[:-1], lines, strict=False)):
        known = line[np.isfinite(line)]
        is_place = PLACE.fullmatch(name) and len(known) and np.median(known) >= LEAST_GENE_LENGTH
        labelled = (name and IDENTIFIER.fullmatch(name)) or CHROMOSOME.fullmatch(name)
        is_code = labelled and _is_whole(line) and 2 * np.count_nonzero(known) > len(known)
        is_axis = len(line) >= 8 and is_regular(line) and not is_ordered(lines[-1])
        if not (is_place or is_code or is_axis):
            return
        yield j


def _matches(line: HostArray, expected: HostArray, tolerance: float) -> bool:
    return bool(np.allclose(np.nan_to_num(line), expected, rtol=tolerance, atol=0))


def _sum(lines: HostArray, among: HostArray) -> HostArray:
    return np.sum(lines, axis=0, where=among[:, None] & ~np.isnan(lines))


def _totals(names: list[str], lines: HostArray, among: HostArray) -> Iterator[int]:
    """Lines that add up the others: at an end whatever their name, and anywhere if it says so."""
    labelled = [j for j, name in enumerate(names) if _TOTAL.fullmatch(name) and among[j]][-200:]
    plain = among.copy()
    plain[labelled] = False
    if not plain.any():
        return
    sample = lines[:, :: max(1, lines.shape[1] // 64)]  # which rules out most lines at once
    for j, before in zip(labelled, [-1, *labelled], strict=False):
        group = plain & (before < np.arange(len(names))) & (np.arange(len(names)) < j)
        sums = _sum(sample, plain), _sum(sample, group), _sum(sample, plain) / plain.sum()
        adds_up = sample[j].any() and any(_matches(sample[j], total, 1e-2) for total in sums)
        if adds_up or names[j].lower() == "grand total":
            yield j
    for j in sorted({*np.flatnonzero(plain)[[0, -1]].tolist()}):
        others = plain & (np.arange(len(names)) != j)
        telling = others.sum() > 1 and others.sum() * np.count_nonzero(lines[j]) >= 9
        if telling and _matches(sample[j], _sum(sample, others), 1e-5):
            copied = any(_matches(line, sample[j], 0) for line in sample[others][:50])
            yield from [j] * (not copied and _matches(lines[j], _sum(lines, others), 1e-5))


def _odd_ones(names: list[str], lines: HostArray, kept: HostArray) -> Iterator[int]:
    """Kept lines that look unlike data: a total that does not add up, or one with no zeros."""
    first, *others = np.flatnonzero(kept).tolist()
    if len(others) >= 2 and lines.shape[1] >= 20 and (lines[first] > 0).all():
        yield from [first] * all((lines[j] == 0).mean() > 0.1 for j in others[:50])
    if len(others) >= 2 and _TOTAL.fullmatch(names[last := others[-1]]):
        yield from [last] * all((lines[last] >= lines[j]).all() for j in [first, *others[:-1]][:50])


def without_margins(reading: Reading, table: Matrix) -> Matrix:
    """Each line that is left out is named. An empty `drop` keeps them all."""
    if reading.drop is not None and not reading.drop:
        return table
    for side in ("row", "column"):
        names = table.row_names if side == "row" else table.column_names
        if not names:
            continue
        lines, kept = table.X if side == "row" else table.X.T, np.ones(len(names), bool)
        counters = [j for j, name in enumerate(names) if _COUNTER.fullmatch(name)]
        described = [*_annotations(names, lines), *counters * (len(counters) < len(names))]
        described = [j for j in described if names[j] not in reading.wanted]
        kept[described] = False
        totals = [j for j in _totals(names, lines, kept) if names[j] not in reading.wanted]
        kept[totals] = False
        for places, what in ((described, "annotations"), (totals, "totals")):
            if places:
                reading.notes.append(
                    f"left out as {what}: the {side}{'s' * (len(places) > 1)} "
                    f"{listed(names[j] for j in places)}. To keep every number, pass drop=[] "
                    "(--drop with no name)."
                )
        reading.notes += [
            f"the {side} {names[j]!r} looks unlike the others, and is kept. If it is not data, "
            f"pass {hint('drop', names[j])}."
            for j in (_odd_ones(names, lines, kept) if kept.any() else ())
        ]
        table = keeping(table, kept, None) if side == "row" else keeping(table, None, kept)
    return table
