"""The squared error of a fit, by sample and by feature, over the known entries."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.types import HostArray
from gpunmf._operands.comm import Comm
from gpunmf._operands.on_disk import by_blocks

DENSE_ENTRIES = 1 << 20


class Sums(NamedTuple):
    """For each row or column: Σ v x², Σ v (x − fit)², and the number of its known entries."""

    size: HostArray
    miss: HostArray
    entries: HostArray


class Misfit(NamedTuple):
    """Of X divided by `unit`, so that its squares stay in range."""

    samples: Sums
    features: Sums
    unit: float = 1.0

    @property
    def error(self) -> float:
        return math.sqrt(self.features.miss.sum()) * self.unit

    @property
    def relative_error(self) -> float:
        return math.sqrt(self.features.miss.sum() / (self.features.size.sum() or 1))

    @property
    def entries(self) -> int:
        return int(self.features.entries.sum())


def _along_both(size: Any, miss: Any, count: Any) -> Misfit:
    parts = (size, miss, count)
    samples, features = (Sums(*(part.sum(axis, dtype=float) for part in parts)) for axis in (1, 0))
    return Misfit(samples, features)


def of_sparse(X: Any, W: HostArray, H: HostArray) -> Misfit:
    """With every entry known. W H is not formed."""
    n, m = X.shape
    squares = X * X

    def along(axis: int, cross: HostArray, own: HostArray, other: HostArray, count: int) -> Sums:
        size = squares.sum(axis)
        miss = size + ((own @ (other.T @ other) - 2 * cross) * own).sum(axis=1)
        return Sums(size, np.maximum(miss, 0), np.full(len(own), float(count)))

    return Misfit(along(1, X @ H.T, W, H.T, m), along(0, X.T @ W, H.T, W, n))


def _of_stored(X: Any, W: HostArray, H: HostArray) -> Misfit:
    """Where only the nonzeros are known."""
    stored = X.tocoo()
    stored.eliminate_zeros()
    fit = sum(w[stored.row] * h[stored.col] for w, h in zip(W.T, H, strict=True))
    parts = stored.data**2, (stored.data - fit) ** 2, np.ones(stored.nnz)
    return _along_both(*(sp.csr_array((part, stored.coords), shape=X.shape) for part in parts))


def _dense_rows(matrix: Any, rows: slice) -> HostArray:
    """A single row stands for all."""
    part = matrix if matrix.shape[0] == 1 else matrix[rows]
    return np.asarray(part.toarray() if sp.issparse(part) else part, float)


def _of_dense(X: HostArray, fit: HostArray, weights: Any, marker: float | None) -> Misfit:
    weights = weights * ~(X == 0 if marker == 0 else np.isnan(X))
    known = weights > 0
    X = np.where(known, X, 0)
    return _along_both(weights * X**2, weights * (X - fit) ** 2, known)


def joined(parts: Iterable[Misfit]) -> Misfit:
    """Of blocks of rows."""
    samples = []
    features: Any = 0
    for part in parts:
        samples.append(np.array(part.samples))
        features = features + np.array(part.features)
    return Misfit(Sums(*np.concatenate(samples, axis=1)), Sums(*features))


def misfit_of(
    X: Any, W: HostArray, H: HostArray, weights: list[Any], marker: float | None, comm: Comm
) -> Misfit:
    """Of all ranks' rows. `weights` multiply each other, and `marker` is `missing_values`."""
    largest = W.max(axis=0, initial=0).astype(float) @ H.max(axis=1)
    unit = float(max(comm.gather(largest))) or 1.0
    H = H.astype(float) / unit
    weights = [sp.csr_array(each) if sp.issparse(each) else each for each in weights]
    step = max(1, DENSE_ENTRIES // X.shape[1])

    def parts() -> Iterator[Misfit]:
        for rows, block in by_blocks(X):
            if sp.issparse(block) and not weights and not np.isnan(block.data).any():
                of_block = _of_stored if marker == 0 else of_sparse
                yield of_block(block.astype(float) / unit, W[rows].astype(float), H)
                continue
            for low in range(0, max(1, block.shape[0]), step):
                high = min(low + step, block.shape[0])
                own = slice(rows.start + low, rows.start + high)
                weight = math.prod(_dense_rows(each, own) for each in weights)
                values = _dense_rows(block, slice(low, high)) / unit
                yield _of_dense(values, W[own] @ H, weight, marker)

    return joined(comm.gather(joined(parts())))._replace(unit=unit)
