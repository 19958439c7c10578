"""What is done to the data before a fit, learnt once and repeated on new samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.memory import is_mapped
from gpunmf._backends.types import HostArray
from gpunmf._operands.comm import Comm
from gpunmf._operands.inputs import float_type, tidy
from gpunmf._operands.on_disk import Block, OnDisk, by_blocks, stacked


def _entries(block: Block) -> HostArray:
    return block.data if sp.issparse(block) else block


def _with_entries(block: Block, entries: HostArray) -> Block:
    if sp.issparse(block):
        return sp.csr_array((entries, block.indices, block.indptr), shape=block.shape)
    return entries


def _sums(block: Block, entries: HostArray, axis: int) -> HostArray:
    """In float64, with NaN as 0."""
    present = np.where(np.isnan(entries), 0.0, entries).astype(float)
    return np.asarray(_with_entries(block, present).sum(axis=axis))


def _times_columns(block: Block, by: HostArray) -> Block:
    by = by.astype(block.dtype)
    return _with_entries(block, _entries(block) * (by[block.indices] if sp.issparse(block) else by))


def _unit_rows(block: Block) -> Block:
    lengths = np.sqrt(_sums(block, _entries(block).astype(float) ** 2, axis=1))
    lengths = np.where(lengths > 0, lengths, 1).astype(block.dtype)
    by = np.repeat(lengths, np.diff(block.indptr)) if sp.issparse(block) else lengths[:, None]
    return _with_entries(block, _entries(block) / by)


@dataclass(frozen=True)
class Step:
    """`weights` multiply the columns, for "tfidf" and "unit-variance"."""

    name: str
    weights: HostArray | None = None

    def __call__(self, block: Block) -> Block:
        block = tidy(block.astype(float_type(block), copy=False))
        if self.name == "clip":
            return tidy(_with_entries(block, np.maximum(_entries(block), 0)))
        if self.name == "log1p":
            if (_entries(block) <= -1).any():
                raise ValueError("log1p needs values above -1. Put clip before it.")
            return _with_entries(block, np.log1p(_entries(block)))
        assert self.weights is not None
        block = _times_columns(block, self.weights)
        return _unit_rows(block) if self.name == "tfidf" else block


def _idf(X: Any, comm: Comm) -> HostArray:
    """scikit-learn's smoothed form: 1 + log((1 + n) / (1 + the documents that have the term))."""
    mine: Any = sum(_sums(block, (_entries(block) > 0) * 1.0, axis=0) for _, block in by_blocks(X))
    return 1 + np.log((1 + sum(comm.gather(X.shape[0]))) / (1 + comm.total(mine)))


def _inverse_deviations(X: Any, comm: Comm, zeros_observed: bool) -> HostArray:
    """Of the observed entries. A column that is constant keeps its scale."""
    mine = np.zeros((3, X.shape[1]))
    for _, block in by_blocks(X):
        block = tidy(block)
        entries = _entries(block).astype(float)
        if zeros_observed:
            count = block.shape[0] - _sums(block, np.isnan(entries) * 1.0, axis=0)
        else:
            count = _sums(block, (entries != 0) * 1.0, axis=0)
        mine += [count, _sums(block, entries, axis=0), _sums(block, entries**2, axis=0)]
    count, total, square = comm.total(mine)
    mean, mean_square = total / np.maximum(count, 1), square / np.maximum(count, 1)
    variance = mean_square - mean**2
    return 1 / np.sqrt(np.where(variance > 1e-13 * mean_square, variance, 1))


def prepared(X: Any, steps: Sequence[Step]) -> Any:
    """A matrix on disk stays there, and is prepared as it is read."""
    if steps and is_mapped(X):
        n, m = (mapped := X).shape
        X = OnDisk(
            lambda low, high: np.asarray(mapped[low:high]), np.arange(n), m, X.dtype, False, m
        )
    for step in steps:
        if isinstance(X, OnDisk):
            X = X.mapped(step, float_type(X))
        else:
            X = stacked([step(block) for _, block in by_blocks(X)])
    return X


def learn(X: Any, names: Sequence[str], comm: Comm, zeros_observed: bool) -> tuple[Any, list[Step]]:
    """This rank's rows prepared, and the steps, which rest on all ranks' rows."""
    steps = []
    for name in names:
        if name == "unit-variance":
            steps.append(Step(name, _inverse_deviations(X, comm, zeros_observed)))
        else:
            steps.append(Step(name, _idf(X, comm) if name == "tfidf" else None))
        with comm.agreeing():
            X = prepared(X, steps[-1:])
    return X, steps
