"""A matrix whose entries are weighted, or unknown, which is a weight of 0."""

import functools
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import xlogy

from gpunmf._backends.memory import to_host
from gpunmf._backends.records import Csr
from gpunmf._backends.types import Array, Factor, HostArray, Matrix
from gpunmf._operands.base import Resident, Summary, digest_of
from gpunmf._operands.observed import Lines, Observed
from gpunmf._operands.resident import resident
from gpunmf._operands.weighting import Weighting


class Masked(Resident):
    """`plain` has the observed values and zeros. Products use `values`, which are weighted."""

    def __init__(self, plain: Resident, entries: Observed) -> None:
        self.plain = plain
        self.observed_entries = entries
        self.ops, self.shape, self.dtype = plain.ops, plain.shape, plain.dtype

    @functools.cached_property
    def _weighted(self) -> tuple[Resident, Summary]:
        ops, stored = self.ops, self.plain.stored
        if self.observed_entries.weights is None:
            return self.plain, self.plain.summary
        X: Any = to_host(ops.native(stored)) if isinstance(stored, Csr) else ops.to_host(stored)
        x = X.data if sp.issparse(X) else X
        weights = self.observed_entries.weights_at(X)
        product = weights * x
        summary = self.plain.summary._replace(
            total=float(product.sum()),
            log_weights=float(xlogy(product, weights, out=weights).sum()),
            square=float(np.multiply(product, x, out=weights).sum()),
        )
        del weights
        if sp.issparse(X):
            product = sp.csr_array((product, X.indices, X.indptr), shape=X.shape)
        return resident(ops, product.astype(self.dtype, copy=False)), summary

    @property
    def values(self) -> Resident:
        return self._weighted[0]

    def _summarise(self) -> Summary:
        return self._weighted[1]

    @functools.cached_property
    def weighting(self) -> Weighting:  # type: ignore[override]
        return self.observed_entries.on(self.ops, self.dtype)

    @property
    def column_weighting(self) -> Weighting | None:  # type: ignore[override]
        return self.T.weighting

    @property
    def observed(self) -> int:
        return self.observed_entries.count

    @property
    def listed(self) -> int:  # type: ignore[override]
        return int(self.weighting.mask.pattern.data.shape[0])

    def _transpose(self) -> "Masked":
        return Masked(self.plain.T, self.observed_entries.T)

    def times(self, H: Factor) -> Factor:
        return self.values.times(H)

    def row_squares(self) -> Array:
        return self.plain.row_squares()

    def observed_sums(self, other: Factor) -> Factor:
        return self.weighting.sums(self.ops, other)

    @property
    def stored(self) -> Matrix | Csr:
        return self.values.stored

    def scaled(self, rows: HostArray, columns: HostArray) -> "Masked":
        return Masked(self.plain.scaled(rows, columns), self.observed_entries)

    def widened(self) -> "Masked":
        return Masked(self.plain.widened(), self.observed_entries)

    def digest(self) -> str:
        (pattern, complement), weights = self.weighting.mask, self.observed_entries.weights
        places = (pattern.indices, pattern.indptr, complement)
        parts: list[Any] = [
            self.plain.digest(),
            *(self.ops.to_host(p).astype(np.int64) for p in places),
        ]
        if weights is not None:
            parts += list(weights) if isinstance(weights, Lines) else [weights.data]
        return digest_of(parts)
