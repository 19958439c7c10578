"""`gpunmf inspect`."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gpunmf._cli.command import Command
from gpunmf._io.common import Matrix
from gpunmf._operands.comm import Comm
from gpunmf._operands.on_disk import by_blocks

CORNER = 5
LONGEST_NAME = 14


def _corner(data: Matrix) -> str:
    _, block = next(by_blocks(data.X[:CORNER]))
    block = block[:, :CORNER]
    block = block.toarray() if sp.issparse(block) else block

    def shown(names: list[str] | None, count: int) -> list[str]:
        whole = [" ".join(name.split()) for name in (names or [])[:count]] or map(str, range(count))
        return [n if len(n) <= LONGEST_NAME else n[: LONGEST_NAME - 3] + "..." for n in whole]

    sides = shown(data.row_names, len(block)), shown(data.column_names, block.shape[1])
    return str(pd.DataFrame(block, *sides).to_string(float_format="{:.5g}".format))


def _values(X: Any) -> str:
    size = X.shape[0] * X.shape[1]
    least, most = np.inf, -np.inf
    nonzeros = gaps = negative = 0
    whole = True
    for _, block in by_blocks(X):
        stored = (block.data if sp.issparse(block) else block).real.astype(float)
        known = stored[~np.isnan(stored)]
        least = min(least, known.min(initial=np.inf))
        most = max(most, known.max(initial=-np.inf))
        nonzeros += int(np.count_nonzero(stored))
        gaps += stored.size - known.size
        negative += int(np.count_nonzero(known < 0))
        whole = whole and bool((known == np.floor(known)).all())
    if gaps == size:
        return "Values: none is known."
    if nonzeros < size:
        least, most = min(least, 0), max(most, 0)
    return (
        f"Values: {'whole numbers ' if whole else ''}from {least:.6g} to {most:.6g}.\n"
        f"Zeros: {size - nonzeros:,} ({1 - nonzeros / size:.1%}). "
        f"Gaps: {gaps:,} ({gaps / size:.1%}). Negative: {negative:,}."
    )


def inspect(args: Namespace, comm: Comm) -> None:
    with warnings.catch_warnings(action="ignore"):  # they are the findings, and are printed below
        command = Command(args, comm, [])
    data = command.data
    reading = command.reading
    if min(data.X.shape):
        command.say(f"\n{_corner(data)}\n\n{_values(data.X)}")
    if data._other_keys:
        command.say(f"With --key, the file also gives: {', '.join(data._other_keys)}.")
    odd = [note for note in reading.notes if note.removeprefix("left out ") not in reading.left_out]
    for title, findings in (("Left out", reading.left_out), ("Looks odd", odd)):
        command.say(f"{title}:" if findings else f"{title}: nothing.")
        for finding in findings:
            command.say(f"  - {finding[0].upper()}{finding[1:]}")
