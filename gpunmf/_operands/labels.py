"""Matching the names of rows and columns, which some fields spell in more than one way."""

import fnmatch
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gpunmf._backends.types import HostArray

_MUTATION = re.compile(r"([ACGT])>([ACGT])[ _:,.\t]+([ACGT])\1([ACGT])")
"""A substitution and then its three bases, as in `C>A ACA`."""
_CELL = r"(^|[;\t\r\n])"
_RUNS = r"(?=\s*[\"']*[-+=@＝＋－＠])(?!-?\d+(\.\d+)?$)"
_FORMULA = re.compile(_CELL + _RUNS)
_ESCAPED = re.compile(f"{_CELL}'{_RUNS}")
_OF_EXPRESSIONS = re.compile(r"[\^$|\\\[(]|\.[*+]")
"""Signs that a regular expression has, and a name with wildcards does not."""


def is_pattern(text: str | re.Pattern[str]) -> bool:
    return not isinstance(text, str) or bool(_OF_EXPRESSIONS.search(text) or set(text) & set("*?"))


def matching(pattern: str | re.Pattern[str], names: Iterable[Any]) -> HostArray:
    """Marks the names that fit wildcards, as in `MT-*`, or that hold a regular expression."""
    if isinstance(pattern, str) and not _OF_EXPRESSIONS.search(pattern):
        pattern = "^" + fnmatch.translate(pattern)
    try:
        search = re.compile(pattern).search
    except re.error:  # a name with a stray bracket, which the caller reports as unknown
        search = re.compile(f"^{re.escape(str(pattern))}$").search
    return np.array([search(str(name)) is not None for name in names], bool)


def escaped(name: Any) -> str:
    """A name that no spreadsheet runs: an apostrophe goes before anything that starts a formula.

    That includes after a semicolon or a tab, where some spreadsheets start a new cell.
    """
    return _FORMULA.sub(r"\1'", str(name))


def unescaped(name: str) -> str:
    while "'" in name and (shorter := _ESCAPED.sub(r"\1", name)) != name:
        name = shorter
    return name


def spelt_alike(labels: Iterable[Any]) -> list[Any]:
    """In one spelling for each thing: a mutation type becomes `A[C>A]A`, without escapes."""

    def usual(label: Any) -> Any:
        if not isinstance(label, str):
            return label
        found = ">" in label and _MUTATION.fullmatch(label)
        return found.expand(r"\3[\1>\2]\4") if found else unescaped(label)

    return [usual(label) for label in labels]


def are_names(labels: Sequence[Any] | None) -> bool:
    """Numbers only count."""
    return bool(labels) and all(isinstance(label, str) for label in labels or ())


def covers(names: Sequence[Any] | None, wanted: Sequence[Any] | None) -> bool:
    return bool(names and wanted) and set(spelt_alike(wanted or ())) <= set(
        spelt_alike(names or ())
    )


def places_of(wanted: Sequence[Any], names: Sequence[Any], whose: str, source: str) -> list[int]:
    """Where each wanted name is among those of the `source`."""
    keys = spelt_alike(wanted)
    given = spelt_alike(names)
    if keys == given:
        return list(range(len(given)))
    places = {key: place for place, key in enumerate(given)}
    if lacking := [name for name, key in zip(wanted, keys, strict=True) if key not in places]:
        raise ValueError(
            f"{source} lacks {len(lacking)} of {whose}, such as {lacking[0]!r}. Use the same names."
        )
    needed = set(keys)
    if len(needed) < len(keys) or sum(key in needed for key in given) > len(needed):
        raise ValueError(
            f"Names repeat among {whose}, so they cannot be matched. Give {source} exactly those, "
            "in the same order."
        )
    return [places[key] for key in keys]


def are_places(labels: list[Any]) -> bool:
    return labels == list(range(len(labels)))


def order_of(
    given: list[Any] | None, wanted: list[Any] | None, source: str | None
) -> list[int] | None:
    """Where each wanted label is among the given ones, or None to go by position.

    Labels that differ raise an error on the `source`, unless there is none or either side only
    counts.
    """
    if given is None or wanted is None or given == wanted or len(given) != len(wanted):
        return None
    try:
        return places_of(wanted, given, "X's", source or "")
    except ValueError:
        if source is None or are_places(given) or are_places(wanted):
            return None
        raise
