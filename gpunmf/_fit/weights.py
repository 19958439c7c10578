"""From `weights`, `mask` and `missing_values` to which entries of X count, and how much."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.memory import to_host
from gpunmf._backends.types import HostArray
from gpunmf._fit.context import Context
from gpunmf._fit.options import FactorOptions
from gpunmf._fit.pairings import Feature, features_of, present, weighs_each_entry
from gpunmf._operands.comm import Comm, everywhere
from gpunmf._operands.containers import Data
from gpunmf._operands.inputs import aligned, check_entries, float_type, tidy
from gpunmf._operands.missing import observed_by_mask, split_missing
from gpunmf._operands.observed import Lines, Observed
from gpunmf._operands.on_disk import by_blocks, in_memory
from gpunmf._warnings import warn


class KeptWeights(NamedTuple):
    """What a model remembers of its fit's weights."""

    columns: HostArray | None = None
    others: bool = False
    """Whether W also depended on weights that belong to the fit's own rows."""


@dataclass(frozen=True)
class Observations:
    """`matrix` has zeros where X is not observed. The user's weights are these times `unit`.

    Weights of rows and columns are in `lines` if rescaling X can stand for them.
    """

    matrix: Any
    observed: Observed | None = None
    lines: Lines | None = None
    unit: float = 1.0
    features: frozenset[Feature] = frozenset()
    kept: KeptWeights = KeptWeights()


def _checked(context: Context[FactorOptions], weights: Data) -> Any:
    n, m = context.matrix.shape
    shapes = f"They need X's shape {(n, m)}, or ({n}, 1) for its rows, or (1, {m}) for its columns."
    if len(shape := np.shape(weights)) in (0, 1) and not isinstance(weights, dict | str):
        raise ValueError(f"weights have shape {shape}. {shapes}")
    weights = to_host(aligned(weights, "weights", context.names))
    if weights.shape not in ((n, m), (n, 1), (1, m)):
        raise ValueError(f"weights have shape {weights.shape}. {shapes}")
    check_entries(weights, None, "weights")
    if not sp.issparse(weights):
        return weights.astype(float_type(weights), copy=False)
    return sp.csr_array(weights) if weights.shape == (n, m) else weights.toarray()


def _as_lines(weights: Any, shape: tuple[int, int], comm: Comm) -> Lines | None:
    """If the weights are a row's factor times a column's, which is the same on all ranks."""
    slack = 8 * np.finfo(weights.dtype).eps
    lines = None
    if not sp.issparse(weights):
        rows = weights.max(axis=1, initial=0).astype(float)
        columns = weights[rows.argmax()] / rows.max() if rows.any() else np.ones(weights.shape[1])
        if all(
            np.allclose(np.outer(rows[some], columns), block, rtol=slack, atol=0)
            for some, block in by_blocks(weights)
        ):
            lines = Lines(rows * np.ones(shape[0]), columns * np.ones(shape[1]))
    found = comm.gather(lines and (lines.rows.any(), lines.columns))
    if lines is None or None in found:
        return None
    telling = [columns for weighs, columns in filter(None, found) if weighs]
    first, *others = telling or [lines.columns]
    agree = all(np.allclose(columns, first, rtol=slack, atol=0) for columns in others)
    return Lines(lines.rows, first) if agree else None


def _without_empty_lines(X: Any, lines: Lines) -> Any:
    """Whatever X holds where the weight is 0 must have no effect."""
    if lines.rows.all() and lines.columns.all():
        return X
    X = tidy(to_host(in_memory(X, "A fit with weights of 0")))
    if not sp.issparse(X):
        return np.where(np.outer(lines.rows > 0, lines.columns > 0), X, 0).astype(float_type(X))
    X = X.tocoo(copy=True)
    X.data[(lines.rows[X.row] == 0) | (lines.columns[X.col] == 0)] = 0
    return tidy(X.tocsr())


def _normalised(matrix: Any, observed: Observed, comm: Comm) -> Observations:
    """With weights whose mean over the observed entries is 1."""
    total, count = np.sum(comm.gather((observed.row_weights().sum(), observed.count)), axis=0)
    mean = float(total / count) if total else 1.0
    weights = observed.weights
    if isinstance(weights, Lines):
        weights = Lines(weights.rows / mean, weights.columns)
    elif weights is not None:
        ends = [weights.data.min(initial=mean), weights.data.max(initial=mean)]
        weights.data *= 1 / mean
        weights = None if all(comm.gather(np.allclose(ends, mean, rtol=1e-14, atol=0))) else weights
    return Observations(matrix, Observed(observed.marks, observed.lists_hidden, weights), unit=mean)


def _at(weights: Any, marks: Any) -> sp.csr_array:
    """A new matrix of the marked weights. SciPy's way from a dense one takes several copies."""
    if sp.issparse(weights) or sp.issparse(marks):
        return tidy(sp.csr_array(sp.csr_array(weights).multiply(marks), dtype=float))
    index = np.int32 if marks.size < 2**31 else np.int64
    columns = np.broadcast_to(np.arange(marks.shape[1], dtype=index), marks.shape)[marks]
    ends = np.r_[0, np.cumsum(np.count_nonzero(marks, axis=1))].astype(index)
    return sp.csr_array((weights[marks].astype(float, copy=False), columns, ends), marks.shape)


def _by_entries(context: Context[FactorOptions], mask: Any, weights: Any) -> Observations:
    X = context.matrix
    weights = weights if sp.issparse(weights) else np.broadcast_to(weights, X.shape)
    counted = weights > 0
    if mask is not None:
        counted = sp.csr_array(counted).multiply(mask)
    X, observed = split_missing(X, context.options.missing_values, counted)
    observed.weights = _at(weights, observed.marks)
    found = _normalised(X, observed, context.comm)
    assert found.observed is not None
    return replace(
        found,
        features=frozenset({Feature.WEIGHTS, Feature.ENTRY_WEIGHTS}),
        kept=KeptWeights(others=found.observed.weights is not None),
    )


def _by_lines(context: Context[FactorOptions], mask: Any, lines: Lines) -> Observations:
    options = context.options
    all_rows = np.concatenate(context.comm.gather(lines.rows))
    rows_vary = bool(np.ptp(all_rows))
    columns_vary = bool(np.ptp(lines.columns))
    gappy = mask is not None or options.missing_values is not None
    features = present(
        {
            Feature.WEIGHTS: True,
            Feature.ROW_WEIGHTS: rows_vary,
            Feature.COLUMN_WEIGHTS: columns_vary,
            Feature.MISSING: gappy,
        }
    )
    row_mean = all_rows.mean()
    column_mean = lines.columns.mean()
    # A row's own weight moves its W only against a penalty.
    kept = KeptWeights(
        columns=row_mean * lines.columns if columns_vary or not rows_vary else None,
        others=rows_vary and options.alpha_W > 0,
    )

    X = _without_empty_lines(context.matrix, lines)
    if not weighs_each_entry(features | features_of(options)):
        lines = Lines(lines.rows / row_mean, lines.columns / column_mean)
        return Observations(X, None, lines, float(row_mean * column_mean), features, kept)
    if gappy:
        X, observed = split_missing(X, options.missing_values, mask)
    else:
        observed = Observed(sp.csr_array(X.shape, dtype=bool), lists_hidden=True)
    observed.weights = lines
    return replace(_normalised(X, observed, context.comm), features=features, kept=kept)


def observe(
    context: Context[FactorOptions],
    mask: Data | None = None,
    weights: Data | None = None,
    column_weights: HostArray | None = None,
) -> Observations:
    """`column_weights` are a model's. They hold unless `weights` has a column for each feature."""
    X = context.matrix
    comm = context.comm
    marker = context.options.missing_values
    if comm.size > 1:
        given = {"mask": mask, "weights": weights}
        comm.require_same({name: "None" if it is None else "given" for name, it in given.items()})
    if weights is None and column_weights is not None:
        weights = column_weights[None, :]
    if mask is None and weights is None and marker is None:
        return Observations(X)

    with comm.agreeing():
        if mask is not None:
            mask = observed_by_mask(aligned(mask, "mask", context.names), X.shape)
        if weights is None:
            X, observed = split_missing(X, marker, mask)
            return Observations(X, observed, features=frozenset({Feature.MISSING}))
        weights = _checked(context, weights)
    if not any(comm.gather(bool(weights.sum()))):
        raise everywhere(ValueError("weights are all zero, so nothing of X is known. Set some."))
    if (lines := _as_lines(weights, X.shape, comm)) is None:
        return _by_entries(context, mask, weights)
    if column_weights is not None and weights.shape[1] < X.shape[1]:
        lines = Lines(lines.rows, column_weights)
    return _by_lines(context, mask, lines)


def warn_of_unobserved(
    observations: Observations, context: Context[FactorOptions], columns_too: bool
) -> None:
    comm = context.comm
    totals = observations.lines
    if (observed := observations.observed) is not None:
        totals = Lines(observed.row_weights(), comm.total(observed.T.row_weights()))
    if totals is None:
        return
    sides = {"row": totals.rows, "column": totals.columns} if columns_too else {"row": totals.rows}
    for word, weights in sides.items():
        if len(empty := np.flatnonzero(weights == 0)):
            summed = word == "row" and context.options.sum_to_one
            warn(
                f"{len(empty)} {word}(s) of X have nothing observed, first {word} {empty[0]}; "
                f"their {'fractions mean nothing' if summed else 'factors are zero'}."
            )
