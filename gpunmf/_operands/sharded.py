"""A matrix whose rows are divided between MPI ranks."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.memory import to_host
from gpunmf._backends.types import Factor, HostArray
from gpunmf._operands.base import Found, Operand, Partition, Resident, Summary, joined_fields, like
from gpunmf._operands.comm import Comm
from gpunmf._operands.masked import Masked
from gpunmf._operands.observed import Lines, Observed
from gpunmf._operands.resident import Sparse, resident
from gpunmf._operands.weighting import SharedColumns, Weighting


def bounds_of(comm: Comm, rows: int) -> list[int]:
    """Where each rank's rows begin, and their total."""
    return [0, *np.cumsum(comm.gather(rows)).tolist()]


def exchange_columns(comm: Comm, rows: Any, bounds: list[int]) -> Any:
    """From every rank's rows, the columns between this rank's bounds, transposed."""
    rows, pieces = to_host(rows), {}
    for shift in range(comm.size):
        to, source = (comm.rank + shift) % comm.size, (comm.rank - shift) % comm.size
        pieces[source] = comm.swap(rows[:, bounds[to] : bounds[to + 1]], to, source).T
    ordered = [pieces[rank] for rank in range(comm.size)]
    if any(sp.issparse(piece) for piece in ordered):
        return sp.hstack([sp.csr_array(piece) for piece in ordered], format="csr")
    return np.hstack(ordered)


def _exchange_observed(comm: Comm, mine: Observed, bounds: list[int]) -> Observed:
    """The same for which entries are known, and their weights."""
    marks, weights = mine.marks, mine.weights
    lists_hidden = all(comm.gather(mine.lists_hidden))
    if mine.lists_hidden and not lists_hidden:
        marks = ~marks.toarray()
    if isinstance(weights, Lines):
        columns = weights.columns[bounds[comm.rank] : bounds[comm.rank + 1]]
        weights = Lines(columns, np.concatenate(comm.gather(weights.rows)))
    elif weights is not None:
        weights = exchange_columns(comm, weights, bounds)
    return Observed(exchange_columns(comm, marks, bounds), lists_hidden, weights)


class RowSharded(Operand):
    def __init__(self, local: Operand, comm: Comm) -> None:
        self.local = local
        self.comm = comm
        self.ops, self.dtype = local.ops, local.dtype
        self.bounds = bounds_of(comm, local.shape[0])
        self.shape = self.bounds[-1], local.shape[1]
        self.row_offset = self.bounds[comm.rank]
        self.summary = Summary.merge(comm.gather(local.summary))
        self.weighting = local.weighting
        self._observed, self.listed = map(
            sum, zip(*comm.gather((local.observed, local.listed)), strict=True)
        )
        self._column_bounds = [self.shape[1] * rank // comm.size for rank in range(comm.size + 1)]

    @property
    def observed(self) -> int:
        return self._observed

    @functools.cached_property
    def column_weighting(self) -> Weighting | None:  # type: ignore[override]
        if not isinstance(self.local, Masked):
            return None
        comm, bounds = self.comm, self._column_bounds
        mine = _exchange_observed(comm, self.local.observed_entries, bounds).on(
            self.ops, self.dtype
        )
        counts = np.diff(self.bounds).tolist(), np.diff(bounds).tolist()
        return SharedColumns(mine.mask, mine.across, comm, *counts)

    @property
    def local_rows(self) -> int:
        return self.local.shape[0]

    def scan(self, visit: Callable[..., Found], *by_row: Factor) -> Found:
        found = self.local.scan(visit, *by_row)
        fields = zip(found, joined_fields(type(found)), strict=True)
        return like(found, (a if a is None or joined else self.reduce(a) for a, joined in fields))

    @functools.cached_property
    def _partition(self) -> Partition:
        rows = self.local
        assert isinstance(rows, Resident)
        bounds = self._column_bounds
        mine = self.ops.native(rows.csr) if isinstance(rows, Sparse) else rows.stored
        columns = resident(self.ops, exchange_columns(self.comm, mine, bounds))
        return Partition(rows, columns, self.bounds, bounds)

    def partition(self) -> Partition:
        return self._partition

    def digest(self) -> str:
        return self.local.digest()

    def scaled(self, rows: HostArray, columns: HostArray) -> Operand:
        return RowSharded(self.local.scaled(rows, columns), self.comm)

    def former_digest(self) -> str:
        return self.local.former_digest()

    def make_room(self, needed: int, transposes: bool) -> int:
        return self.local.make_room(needed, transposes)


def local_part(X: Operand) -> Operand:
    """This rank's rows."""
    return X.local if isinstance(X, RowSharded) else X
