"""A file's cells and genes, with the flags that say more of them."""

import csv
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from gpunmf._cli.command import Command
from gpunmf._operands.inputs import clean
from gpunmf._operands.labels import unescaped
from gpunmf._programs.counts import Counts

BATCH = "batch"


def _lines(path: str) -> list[list[str]]:
    """Of a small table of text, in cells."""
    lines = Path(path).read_text("utf-8-sig", "replace").splitlines()
    found = re.search("[\t,;]", lines[0] if lines else "")
    rows = csv.reader(lines, delimiter=found[0] if found else "\t")
    return [[unescaped(cell.strip()) for cell in row] for row in rows if any(row)]


def _batches_in(path: str, cells: list[str] | None) -> list[str]:
    """The table has the cells' names first, and then their batches or a column headed "batch"."""
    rows = _lines(path)
    width = len(rows[-1]) if rows else 0
    if width < 2 or (width > 2 and BATCH not in rows[0]) or cells is None:
        raise ValueError(
            f"{path} must have the names of the data's cells in its first column, and their "
            f"batches in the second or in one headed {BATCH!r}."
        )
    column = 1 if width == 2 else rows[0].index(BATCH) + width - len(rows[0])
    batches: dict[str, str] = {}
    for row in (row for row in rows if len(row) == width and row[column]):
        if batches.setdefault(row[0], row[column]) != row[column]:
            raise ValueError(f"{path} has the cell {row[0]!r} in two batches. Make names unique.")
    if lacking := [cell for cell in cells if cell not in batches]:
        raise ValueError(
            f"{path} gives no batch for {len(lacking)} cells, such as {lacking[0]!r}. Add them."
        )
    return [batches[cell] for cell in cells]


def counts_of(command: Command) -> tuple[Counts, str | None]:
    """With the column of their `obs` that holds the batches."""
    data = command.data
    key = command.args.batch_key
    obs = pd.DataFrame() if data._obs is None else data._obs
    if key is not None and key not in obs and Path(key).is_file():
        obs = pd.DataFrame({BATCH: _batches_in(key, data.row_names)})
        key = BATCH
    counts = Counts(
        clean(data.X, untidy=True, on_disk=True),
        data.column_names or list(map(str, range(data.X.shape[1]))),
        f"The {data._kind}",
        command.other_layers if data._other_keys else lambda: "Give a file of raw counts.",
        obs,
        {} if data._var is None else data._var,
    )
    return counts, key


def _genes(values: list[str] | None) -> str | list[str] | None:
    """A file has a name on each line. One word alone may also be a column, or a pattern."""
    if not values or (len(values) == 1 and not Path(values[0]).is_file()):
        return values[0] if values else None
    lists = ([row[0] for row in _lines(v)] if Path(v).is_file() else [v] for v in values)
    return [name for names in lists for name in names]


def gene_options(args: Namespace) -> dict[str, Any]:
    options: dict[str, Any] = {"genes": _genes(args.genes), "exclude": _genes(args.exclude)}
    if isinstance(options["genes"], str) and options["genes"].isdecimal():
        return options | {"genes": None, "n_genes": int(options["genes"])}
    return options
