"""Weka's ARFF files, dense or sparse, read by the liac-arff package."""

import re
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.types import HostArray
from gpunmf._extras import require
from gpunmf._io.choosing import chosen_places, with_gaps, without_dropped_rows
from gpunmf._io.common import (
    KEEP_ALL,
    Matrix,
    Reading,
    listed,
    require_room_to_parse,
    require_shape,
)
from gpunmf._io.layout import as_floats
from gpunmf._io.oddities import note_oddities
from gpunmf._io.text import open_text

_DATE = re.compile(r"""(?im)^(@attribute\s+(?:'[^']*'|"[^"]*"|\S+)\s+)date\b.*""")
"""The package has no such type."""


def _kept(reading: Reading, attributes: list[Any]) -> list[int]:
    """Classes that are named by numbers are data only if most attributes are such, or if asked."""
    labels = [name for name, _ in attributes]
    numeric = {
        j for j, (_, kind) in enumerate(attributes) if kind in ("NUMERIC", "REAL", "INTEGER")
    }
    coded = {j for j, (_, kind) in enumerate(attributes) if len(_levels(kind))}
    chosen = chosen_places(reading, labels)
    wanted = [j for j in sorted(chosen or range(len(labels))) if not reading.drops(labels[j])]
    if chosen or reading.keeps_all or len(coded) > len(numeric):
        numeric |= coded
    if others := [j for j in wanted if j not in numeric]:
        cure = f" {KEEP_ALL}" if coded.intersection(others) else ""
        reading.leave_out(f"as not declared numeric: {listed(labels[j] for j in others)}.{cure}")
    if not numeric.intersection(wanted):
        raise ValueError("it has no numeric attribute.")
    return [j for j in wanted if j in numeric]


def _levels(kind: Any) -> HostArray:
    return as_floats(map(str, kind) if isinstance(kind, list) else ())


def _sparse(rows: list[dict[int, Any]], attributes: list[Any], kept: list[int]) -> Any:
    """A nominal attribute that a row does not list has its first value."""
    first = {j: levels[0] for j in kept if len(levels := _levels(attributes[j][1]))}
    unlisted = {j: value for j, value in first.items() if value}
    require_shape((len(rows), len(kept)), len(rows) * len(unlisted))
    place = {j: column for column, j in enumerate(kept)}
    entries = [
        (i, place[j], value)
        for i, row in enumerate(rows)
        for j, value in (unlisted | row).items()
        if j in place
    ]
    found = np.array(entries, float).reshape(-1, 3)
    return sp.csr_array((found[:, 2], found[:, :2].T.astype(int)), shape=(len(rows), len(kept)))


def read_arff(reading: Reading) -> Matrix:
    arff = require("arff", "io")
    require_room_to_parse(reading.path)
    with open_text(reading, reading.path) as file:
        content = _DATE.sub(r"\1string", file.read())
    is_sparse = re.search(r"(?im)^@data\s*(%.*\s*)*+\{", content) is not None
    require_shape((content.count("\n"), 1 if is_sparse else content.lower().count("@attribute")))
    found = arff.loads(content, return_type=arff.LOD if is_sparse else arff.DENSE)
    attributes, rows = found["attributes"], found["data"]
    if not rows:
        raise ValueError("it has no rows of numbers.")
    kept = _kept(reading, attributes)
    labels = [attributes[j][0] for j in kept]
    if is_sparse:
        return Matrix(_sparse(rows, attributes, kept), None, labels, "ARFF file")
    cells = np.array(rows, object)
    strings = (cells[:, j] for j, (_, kind) in enumerate(attributes) if kind == "STRING")
    names = next((list(map(str, each)) for each in strings if len(set(each)) == len(rows)), None)
    table = Matrix(cells[:, kept].astype(float), names, labels, "ARFF file")
    table = with_gaps(reading, without_dropped_rows(reading, table))
    note_oddities(reading, table, labels)
    return table
