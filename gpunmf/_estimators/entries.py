"""From `weights`, `mask` and `missing_values` to what is known of each entry of X."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpunmf import _losses
from gpunmf._backends.memory import to_host
from gpunmf._estimators.session import Session
from gpunmf._operands.comm import Comm, everywhere
from gpunmf._operands.containers import Data
from gpunmf._operands.inputs import aligned, check_entries, float_type, tidy
from gpunmf._operands.missing import known_by_mask, split_missing
from gpunmf._operands.observed import Lines, Observed
from gpunmf._operands.on_disk import in_memory
from gpunmf._warnings import warn


@dataclass(frozen=True)
class Entries:
    """`matrix` has zeros where X is unknown. The user's weights are these times `weight`.

    Weights of rows and columns are in `lines` if rescaling X can stand for them.
    """

    matrix: Any
    observed: Observed | None = None
    lines: Lines | None = None
    weight: float = 1.0


def _checked(session: Session, weights: Data) -> Any:
    n, m = session.matrix.shape
    shapes = f"They need X's shape {(n, m)}, or ({n}, 1) for its rows, or (1, {m}) for its columns."
    if len(shape := np.shape(weights)) in (0, 1) and not isinstance(weights, dict | str):
        raise ValueError(f"weights have shape {shape}. {shapes}")
    weights = to_host(aligned(weights, "weights", session.names))
    if weights.shape not in ((n, m), (n, 1), (1, m)):
        raise ValueError(f"weights have shape {weights.shape}. {shapes}")
    check_entries(weights, None, "weights")
    if not sp.issparse(weights):
        return weights.astype(float_type(weights), copy=False)
    return sp.csr_array(weights) if weights.shape == (n, m) else weights.toarray()


def _as_lines(weights: Any, shape: tuple[int, int], comm: Comm) -> Lines | None:
    """If the weights are a row's factor times a column's, which is the same on all ranks."""
    slack, lines = 8 * np.finfo(weights.dtype).eps, None
    if not sp.issparse(weights):
        rows = weights.max(axis=1, initial=0).astype(float)
        columns = weights[rows.argmax()] / rows.max() if rows.any() else np.ones(weights.shape[1])
        if np.allclose(np.outer(rows, columns), weights, rtol=slack, atol=0):
            lines = Lines(rows * np.ones(shape[0]), columns * np.ones(shape[1]))
    found = comm.gather(lines and (lines.rows.any(), lines.columns))
    if lines is None or None in found:
        return None
    first, *others = [columns for weighs, columns in filter(None, found) if weighs] or [
        lines.columns
    ]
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


def _penalises_a_weighted_side(session: Session, lines: Lines) -> bool:
    given = session.parameters
    on_W = given["alpha_W"] or given["alpha_graph"]
    on_H = given["alpha_W"] if given["alpha_H"] == "same" else given["alpha_H"]
    rows = np.concatenate(session.comm.gather(lines.rows))
    return bool(
        (on_W and np.ptp(rows)) or ((on_H or given["alpha_volume"]) and np.ptp(lines.columns))
    )


def _normalised(matrix: Any, observed: Observed, comm: Comm) -> Entries:
    """With weights whose mean over the known entries is 1."""
    total, count = np.sum(comm.gather((observed.row_weights().sum(), observed.count)), axis=0)
    mean, weights = float(total / count) if total else 1.0, observed.weights
    if isinstance(weights, Lines):
        weights = Lines(weights.rows / mean, weights.columns)
    elif weights is not None:
        alike = all(comm.gather(np.allclose(weights.data, mean, rtol=1e-14, atol=0)))
        weights = None if alike else weights / mean
    return Entries(matrix, Observed(observed.marks, observed.lists_hidden, weights), weight=mean)


def _weighted(session: Session, mask: Any, weights: Any) -> Entries:
    X, comm, marker = session.matrix, session.comm, session.parameters["missing_values"]
    if not any(comm.gather(bool(weights.sum()))):
        raise everywhere(ValueError("weights are all zero, so nothing of X is known. Set some."))
    if (lines := _as_lines(weights, X.shape, comm)) is None:
        weights = sp.csr_array(
            weights if sp.issparse(weights) else np.broadcast_to(weights, X.shape)
        )
        known = weights > 0
        X, observed = split_missing(X, marker, known if mask is None else known.multiply(mask))
        observed.weights = tidy(sp.csr_array(weights.multiply(observed.marks), dtype=float))
        return _normalised(X, observed, comm)
    X = _without_empty_lines(X, lines)
    if mask is not None or marker is not None:
        X, observed = split_missing(X, marker, mask)
    elif _penalises_a_weighted_side(session, lines):
        observed = Observed(sp.csr_array(X.shape, dtype=bool), lists_hidden=True)
    else:
        rows, columns = np.concatenate(comm.gather(lines.rows)).mean(), lines.columns.mean()
        lines = Lines(lines.rows / rows, lines.columns / columns)
        return Entries(X, lines=lines, weight=float(rows * columns))
    observed.weights = lines
    return _normalised(X, observed, comm)


def known_entries(
    session: Session, mask: Data | None = None, weights: Data | None = None
) -> Entries:
    X, comm, marker = session.matrix, session.comm, session.parameters.get("missing_values")
    if comm.size > 1:
        given = {"mask": mask, "weights": weights}
        comm.require_same({name: "None" if it is None else "given" for name, it in given.items()})
    if mask is None and weights is None and marker is None:
        return Entries(X)
    with comm.agreeing():
        if not _losses.named(session.parameters["beta_loss"]).takes_masks:
            what = "Missing values" if weights is None else "Weights"
            raise ValueError(f"{what} need the Frobenius or Kullback-Leibler loss.")
        if mask is not None:
            mask = known_by_mask(aligned(mask, "mask", session.names), X.shape)
        if weights is None:
            return Entries(*split_missing(X, marker, mask))
        weights = _checked(session, weights)
    return _weighted(session, mask, weights)


def line_weights(entries: Entries, comm: Comm) -> Lines | None:
    """In proportion to the total weight of each row, and of each column over all ranks."""
    if entries.observed is None:
        return entries.lines
    columns = np.sum(comm.gather(entries.observed.T.row_weights()), axis=0)
    return Lines(entries.observed.row_weights(), columns)


def warn_of_unobserved(totals: Lines, columns_too: bool) -> None:
    for word, weights in (("row", totals.rows), ("column", totals.columns))[: 1 + columns_too]:
        if len(empty := np.flatnonzero(weights == 0)):
            warn(
                f"{len(empty)} {word}(s) of X have nothing observed, first {word} {empty[0]}; "
                "their factors are zero."
            )
