"""Columns that describe the rows, in the layouts of known tools.

A layout is a run of headings, with values that bear it out. One heading alone proves nothing.
"""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

FURTHEST = 8
"""The column by which a layout must have begun."""


class Described(NamedTuple):
    what: str
    places: list[int]


class Layout(NamedTuple):
    """`headings` are patterns, of which the `more` may follow in any order. `holds` is asked of a
    row's cells under the `headings`."""

    what: str
    headings: tuple[str, ...]
    holds: Callable[[list[str]], bool]
    more: str = ""


def _first(cell: str) -> float:
    """featureCounts lists the places of all a gene's exons."""
    return float(re.split("[;,]", cell)[0])


def _is_code(cell: str) -> bool:
    return cell.lstrip("-").isdigit() or cell.lower() in ("", "na")


_CHROMOSOME = r"#?(chr|chrom|chromosome|seqnames?)([._ ]?name)?"
_OF_A_GENE = r"(gene|transcript|tx|exon|chrom)?[._ ]?"
LAYOUTS = (
    Layout(
        "places in a genome",
        (_CHROMOSOME, f"{_OF_A_GENE}start", f"{_OF_A_GENE}(end|stop)"),
        lambda cells: _first(cells[1]) <= _first(cells[2]),
        f"strand|width|{_OF_A_GENE}len(gth)?",
    ),
    Layout("places in a genome", (_CHROMOSOME, "pos(ition)?"), lambda cells: cells[1].isdigit()),
    Layout(
        "transcript lengths",
        ("length", "eff(ective)?[._ ]?len(gth)?"),
        lambda cells: _first(cells[1]) >= 0 and _first(cells[0]) >= 0,
    ),
    Layout("gene numbers", ("hugo_symbol", "entrez_gene_id"), lambda cells: _is_code(cells[1])),
    Layout(
        "gene numbers",
        ("gene symbol", "(locus|gene) id", "cytoband"),
        lambda cells: _is_code(cells[1]),
    ),
    Layout(
        "XCMS's description of each peak",
        ("mz(med)?", "mzmin", "mzmax", "rt(med)?", "rtmin", "rtmax"),
        lambda cells: _first(cells[1]) <= _first(cells[0]) <= _first(cells[2]),
        "npeaks",
    ),
    Layout("mothur's count of OTUs", ("label", "group", "numotus"), lambda c: c[2].isdigit()),
)
_MZMINE = ["row ID", "row m/z", "row retention time"]


def _borne_out(layout: Layout, rows: list[list[str]], start: int) -> bool:
    stop = start + len(layout.headings)
    verdicts = []
    for cells in (row[start:stop] for row in rows if len(row) >= stop):
        try:
            verdicts.append(layout.holds(cells))
        except ValueError:
            verdicts.append(False)
    return sum(verdicts) > 0.8 * len(verdicts)


def described_columns(labels: list[str], rows: list[list[str]]) -> Iterator[Described]:
    """`rows` are the first of the table."""
    peaks = [label.endswith((" Peak area", " Peak height")) for label in labels]
    if labels[:3] == _MZMINE and any(peaks):
        others = [j for j, is_peak in enumerate(peaks) if not is_peak]
        yield Described("MZmine's description of each peak", others)
    for layout in LAYOUTS:
        for start in range(min(FURTHEST, len(labels) - len(layout.headings))):
            pairs = zip(layout.headings, labels[start:], strict=False)
            if all(re.fullmatch(a, b, re.I) for a, b in pairs) and _borne_out(layout, rows, start):
                stop = start + len(layout.headings)
                while stop < len(labels) - 1 and re.fullmatch(layout.more, labels[stop], re.I):
                    stop += 1
                yield Described(layout.what, list(range(start, stop)))
