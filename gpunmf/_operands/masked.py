"""A matrix with unknown entries: its known values, zero elsewhere, and where they are."""

import functools
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.protocol import Backend, Csr, Mask
from gpunmf._backends.types import Factor, FloatType, HostArray, Matrix
from gpunmf._operands.base import Resident, Summary, digest_of


class Observed:
    """Which entries are known: a boolean array, or a sparse list of the known or hidden ones."""

    def __init__(self, marks: Any, lists_hidden: bool = False) -> None:
        self.marks = sp.csr_array(marks) if sp.issparse(marks) else marks
        self.lists_hidden = lists_hidden

    @functools.cached_property
    def count(self) -> int:
        return int(self.per_row().sum())

    @functools.cached_property
    def T(self) -> "Observed":
        return Observed(self.marks.T, self.lists_hidden)

    def per_row(self) -> HostArray:
        marks = self.marks
        listed = np.diff(marks.indptr) if sp.issparse(marks) else np.count_nonzero(marks, axis=1)
        return marks.shape[1] - listed if self.lists_hidden else listed

    def as_mask(self, ops: Backend, dtype: FloatType) -> Mask:
        """For each row the shorter list: of its observed entries, or of its hidden ones."""
        complement = 2 * self.per_row() > self.marks.shape[1]
        flip = complement != self.lists_hidden
        if sp.issparse(self.marks):
            # A flipped row is over half full, so making it dense takes no more room.
            rows, columns = np.nonzero(~self.marks[flip].astype(bool).toarray())
            kept = self.marks.tocoo()
            stay = ~flip[kept.row]
            where = (
                np.r_[kept.row[stay], np.flatnonzero(flip)[rows]],
                np.r_[kept.col[stay], columns],
            )
            listed = sp.csr_array((np.ones(len(where[0]), bool), where), shape=self.marks.shape)
        else:
            listed = sp.csr_array(self.marks != flip[:, None])
        signs = np.repeat(np.where(complement, -1, 1).astype(dtype), np.diff(listed.indptr))
        pattern = sp.csr_array((signs, listed.indices, listed.indptr), shape=listed.shape)
        return Mask(ops.as_csr(pattern), ops.asarray(complement, dtype))


class Masked(Resident):
    mask: Mask
    column_mask: Mask

    def __init__(self, values: Resident, mask: Mask, column_mask: Mask, entries: Observed) -> None:
        self.values = values
        self.mask = mask
        self.column_mask = column_mask
        self.observed_entries = entries
        self.ops, self.shape, self.dtype = values.ops, values.shape, values.dtype

    @classmethod
    def of(cls, values: Resident, observed: Observed) -> "Masked":
        rows, columns = (o.as_mask(values.ops, values.dtype) for o in (observed, observed.T))
        return cls(values, rows, columns, observed)

    @property
    def observed(self) -> int:
        return self.observed_entries.count

    def _summarise(self) -> Summary:
        return self.values.summary

    def _transpose(self) -> "Masked":
        return Masked(self.values.T, self.column_mask, self.mask, self.observed_entries.T)

    def times(self, H: Factor) -> Factor:
        return self.values.times(H)

    def observed_sums(self, other: Factor) -> Factor:
        whole = self.mask.complement[:, None] * super().observed_sums(other)
        return self.ops.xp.maximum(whole + self.ops.sparse_product(self.mask.pattern, other), 0.0)

    @property
    def stored(self) -> Matrix | Csr:
        return self.values.stored

    def scaled(self, rows: HostArray, columns: HostArray) -> "Masked":
        values = self.values.scaled(rows, columns)
        return Masked(values, self.mask, self.column_mask, self.observed_entries)

    def widened(self) -> "Masked":
        xp, (old, complement) = self.ops.xp, self.mask
        pattern = Csr(xp.astype(old.data, xp.float64), old.indices, old.indptr, old.shape)
        mask = Mask(pattern, xp.astype(complement, xp.float64))
        return Masked(self.values.widened(), mask, self.column_mask, self.observed_entries)

    def digest(self) -> str:
        parts = (self.mask.pattern.indices, self.mask.pattern.indptr, self.mask.complement)
        return digest_of(
            [self.values.digest(), *(self.ops.to_host(p).astype(np.int64) for p in parts)]
        )
