"""Cells by genes with what is known of each, and the errors for data that are not counts."""

import collections
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._operands.comm import Comm, everywhere
from gpunmf._operands.on_disk import by_blocks
from gpunmf._programs.genes import Survey
from gpunmf._warnings import warn

LARGEST_LOG = 25
FIRST_CELLS = 100
Key = TypeVar("Key")


@dataclass(frozen=True)
class Counts:
    """`cure` says where the counts are, should these not be they. `obs` and `var` have a column of
    values for the cells or the genes by each name."""

    X: Any
    gene_names: Sequence[str]
    name: str
    cure: Callable[[], str]
    obs: Mapping[str, Any] = field(default_factory=dict)
    var: Mapping[str, Any] = field(default_factory=dict)
    offered: HostArray | None = None
    """Marks the genes that the results may name. The others only count towards a cell's total."""

    def own_cells(self, comm: Comm) -> tuple[slice, Any]:
        """This MPI rank's share of the cells, and their counts stored by rows."""
        X = self.X.tocsr() if hasattr(self.X, "tocsr") else self.X
        rows = comm.my_share(X.shape[0])
        return rows, X if comm.size == 1 else X[rows]

    def symbols(self, column: str | None) -> list[str]:
        """What the genes are called. One that the column leaves empty keeps its own name."""
        if column is None:
            return list(self.gene_names)
        values = column_of(self.var, column, "gene_symbols", "var")
        named = zip(values, self.gene_names, strict=True)
        return [symbol if isinstance(symbol, str) and symbol else own for symbol, own in named]


def column_of(table: Mapping[str, Any], name: str, argument: str, kind: str) -> Any:
    if name not in table:
        others = f"Use one of {list(table)}" if len(table.keys()) else "It has none, so add one"
        raise ValueError(f"{argument}={name!r} is no column of {kind}. {others}.")
    return table[name]


def _first_counts(X: Any) -> float:
    """The sum of the first cells' values, if those are counts, and else 0."""
    _, block = next(by_blocks(X[:FIRST_CELLS]))
    values = block.data if hasattr(block, "nnz") else block
    return float(values.sum()) if (values == np.abs(np.rint(values))).all() else 0.0


def likeliest_counts(keys: Iterable[Key], matrix_of: Callable[[Key], Any]) -> list[Key]:
    """The one whose matrix holds the most counts, if any does. Others are often parts of it."""
    sums = {}
    for key in keys:
        try:
            sums[key] = _first_counts(matrix_of(key))
        except (ValueError, KeyError, AttributeError):  # unreadable, so no advice
            continue
    ranked = sorted(sums, key=lambda key: -sums[key])
    return [key for key in ranked if sums[key] > 0][:1]


def check_counts(counts: Counts, found: Survey) -> None:
    if found.least < 0:
        message = f"{counts.name} has negative values, so it has been scaled, and programmes need "
        raise everywhere(ValueError(f"{message}raw counts. {counts.cure()}"))
    if found.whole:
        return
    if found.even_depths:
        warn(f"{counts.name} is not whole counts, and has been normalised. {counts.cure()}")
        return
    doubt = (
        f"{counts.name} is not whole counts. That is fine if they were estimated, or corrected "
        "for ambient RNA, but not if they were "
    )
    if found.most < LARGEST_LOG:
        warn(f"{doubt}logged. {counts.cure()}")
    else:
        warn(f"{doubt}normalised. In that case: {counts.cure()}")


def check_names(counts: Counts) -> None:
    repeated = [name for name, count in collections.Counter(counts.gene_names).items() if count > 1]
    if repeated:
        warn(
            f"{len(repeated)} gene name(s) are repeated, such as {repeated[0]!r}. Each column is "
            "kept as a gene of its own."
        )
