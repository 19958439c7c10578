"""Which genes are factorized, and which may name a programme."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpunmf._backends.types import HostArray
from gpunmf._operands.labels import is_pattern, matching
from gpunmf._programs.counts import Counts, column_of
from gpunmf._programs.genes import Survey, overdispersed
from gpunmf._warnings import warn


class Wishes(NamedTuple):
    """Marks of the genes that the user gave, if any, and of those that are not excluded."""

    given: HostArray | None
    allowed: HostArray


class Selection(NamedTuple):
    """The places of the genes to factorize, and marks of those that may be listed."""

    genes: HostArray
    listed: HostArray


def _as_marks(values: Any, argument: str, count: int) -> HostArray:
    marks = pd.Series(values, dtype=object)
    if pd.api.types.infer_dtype(marks) != "boolean" or len(marks) != count:
        raise ValueError(
            f"{argument} must be names of genes, or True or False for each of the {count} genes."
        )
    return np.asarray(marks.isin([True]), bool)


def _marked(counts: Counts, symbols: list[str], given: Any, argument: str) -> HostArray:
    """By a column of `var`, marks, or names and patterns. A gene answers to either of its names."""
    count = len(symbols)
    spellings = [pd.Index(counts.gene_names), pd.Index(symbols)]
    known = {*counts.gene_names, *symbols}
    if isinstance(given, str) and given not in known and not is_pattern(given):
        if argument == "genes" or given in counts.var:
            return _as_marks(column_of(counts.var, given, argument, "var"), argument, count)
        given = re.compile(re.escape(given))
    entries = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not all(isinstance(entry, str | re.Pattern) for entry in entries):
        return _as_marks(entries, argument, count)

    marks = np.logical_or(*(names.isin(known.intersection(entries)) for names in spellings))
    lacking = []
    for entry in (entry for entry in entries if entry not in known):
        found = is_pattern(entry) and np.logical_or(*(matching(entry, s) for s in spellings))
        marks |= found
        if not np.any(found):
            lacking.append(getattr(entry, "pattern", entry))
    if lacking:
        problem = (
            f"{len(lacking)} of the {len(entries)} in {argument} match no gene, such as "
            f"{lacking[0]!r}; the genes' names begin {symbols[0]!r}."
        )
        cure = "If var has their symbols in a column, name it as gene_symbols."
        if argument == "genes" and not marks.any():
            raise ValueError(f"{problem} {cure}")
        warn(problem if marks.any() else f"{problem} {cure}")
    return np.asarray(marks)


def wishes(counts: Counts, symbols: list[str], genes: Any, exclude: Any) -> Wishes:
    allowed = np.ones(len(symbols), bool) if counts.offered is None else counts.offered
    if exclude is not None:
        allowed = allowed & ~_marked(counts, symbols, exclude, "exclude")
    return Wishes(None if genes is None else _marked(counts, symbols, genes, "genes"), allowed)


def select(found: Survey, wished: Wishes, n_genes: int, min_cells: int) -> Selection:
    listed = wished.allowed & (found.seen_in >= min_cells)
    if wished.given is None:
        if constant := int((listed & ~found.varying).sum()):
            warn(f"{constant} gene(s) are constant or never seen, and cannot be selected.")
        return Selection(overdispersed(found, n_genes, listed), listed)
    usable = wished.given & listed & found.varying
    if useless := int((wished.given & wished.allowed & ~usable).sum()):
        warn(
            f"{useless} of the given genes are constant, or seen in fewer than "
            f"min_cells={min_cells} cells, and are left out."
        )
    return Selection(np.flatnonzero(usable), listed)
