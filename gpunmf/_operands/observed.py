"""On the host: which entries of a matrix are observed, and how much each weighs."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.protocol import Backend
from gpunmf._backends.records import Mask
from gpunmf._backends.types import FloatType, HostArray
from gpunmf._operands.weighting import Weighting


class Lines(NamedTuple):
    """A number for each of this rank's rows, and for each column."""

    rows: HostArray
    columns: HostArray


class Observed:
    """`marks` is a boolean array, or a sparse list of the observed or of the hidden entries.

    Observed entries weigh 1, or their row's weight times their column's, or what a CSR matrix of
    just those entries says.
    """

    def __init__(self, marks: Any, lists_hidden: bool = False, weights: Any = None) -> None:
        self.marks = sp.csr_array(marks) if sp.issparse(marks) else marks
        self.lists_hidden = lists_hidden
        self.weights: Lines | sp.csr_array | None = weights

    @functools.cached_property
    def count(self) -> int:
        return int(self.per_row().sum())

    @functools.cached_property
    def T(self) -> "Observed":
        weights = self.weights
        if weights is not None:
            weights = Lines(*weights[::-1]) if isinstance(weights, Lines) else weights.T.tocsr()
        return Observed(self.marks.T, self.lists_hidden, weights)

    def per_row(self) -> HostArray:
        marks = self.marks
        listed = np.diff(marks.indptr) if sp.issparse(marks) else np.count_nonzero(marks, axis=1)
        return marks.shape[1] - listed if self.lists_hidden else listed

    def row_weights(self) -> HostArray:
        """Each row's total."""
        if self.weights is None:
            return self.per_row().astype(float)
        if not isinstance(self.weights, Lines):
            return np.asarray(self.weights.sum(axis=1))
        rows, columns = self.weights
        listed = self.marks @ columns
        return rows * np.maximum(columns.sum() - listed if self.lists_hidden else listed, 0)

    def weights_at(self, X: Any) -> HostArray:
        """Of a dense matrix's entries, or a CSR matrix's stored ones, where they are observed."""
        weights = self.weights
        assert weights is not None
        if not sp.issparse(X):
            return np.outer(*weights) if isinstance(weights, Lines) else weights.toarray()
        rows = np.repeat(np.arange(X.shape[0]), np.diff(X.indptr))
        if isinstance(weights, Lines):
            return weights.rows[rows] * weights.columns[X.indices]
        return weights[rows, X.indices] if X.nnz else np.empty(0)

    def _shorter_lists(self) -> tuple[Any, HostArray]:
        """For each row its observed entries as 1, or else its hidden ones as -1; and which."""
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
        listed.data = np.repeat(np.where(complement, -1.0, 1.0), np.diff(listed.indptr))
        return listed, complement.astype(float)

    def on(self, ops: Backend, dtype: FloatType) -> Weighting:
        weights, across = self.weights, None
        if weights is None or isinstance(weights, Lines):
            pattern, complement = self._shorter_lists()
        else:
            pattern, complement = weights, np.zeros(weights.shape[0])
        if isinstance(weights, Lines):
            pattern.data *= np.repeat(weights.rows, np.diff(pattern.indptr))
            complement *= weights.rows
            across = ops.asarray(weights.columns[None, :, None], dtype)
        pattern = sp.csr_array(
            (pattern.data.astype(dtype, copy=False), pattern.indices, pattern.indptr), pattern.shape
        )
        mask = Mask(ops.as_csr(pattern), ops.asarray(complement, dtype))
        return Weighting(mask, across)
