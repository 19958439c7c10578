"""The files of `--weights` and `--uncertainty`, as weights for the data's entries."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.stats import rankdata

from gpunmf._backends.types import HostArray
from gpunmf._cli.command import Command, missing_values, transposed
from gpunmf._cli.side_files import read_beside
from gpunmf._findings.records import named
from gpunmf._io.common import Matrix
from gpunmf._operands.labels import covers, places_of
from gpunmf._operands.on_disk import by_blocks, in_memory
from gpunmf._warnings import warn

ALIKE = 0.7
"""The rank correlation with the data above which weights look like uncertainties."""
_LAYOUT = ("header", "row_names", "decimal", "encoding")


def _matched(command: Command, data: Matrix, path: str, **layout: Any) -> Any:
    """Laid out like the data's file, or as one line for the samples or the features."""
    table = read_beside(command, path, **layout)
    table = transposed(table) if command.args.transpose else table
    n, m = data.X.shape
    shape = table.X.shape
    turned = [(table.row_names, data.column_names), (table.column_names, data.row_names)]
    crosswise = any(covers(*pair) for pair in turned)
    facing = covers(table.row_names, data.row_names) or covers(
        table.column_names, data.column_names
    )
    if (crosswise and (1 in shape or not facing)) or (n != m and shape in ((m, 1), (1, n))):
        table = transposed(table)
    X = sp.csr_array(table.X) if sp.issparse(table.X) else table.X
    if X.shape[0] > 1 and data.row_names and table.row_names:
        X = X[places_of(data.row_names, table.row_names, "the samples", path)]
    if X.shape[1] > 1 and data.column_names and table.column_names:
        X = X[:, places_of(data.column_names, table.column_names, "the features", path)]
    if X.shape not in ((n, m), (n, 1), (1, m)):
        raise ValueError(
            f"{path} is {X.shape[0]} x {X.shape[1]}. It needs the data's shape, {n} x {m}, or "
            "one number for each sample or each feature."
        )
    return X


def _numbers(command: Command, data: Matrix, path: str) -> Any:
    """The flags that the data's file needed are tried first, since this one has none."""
    layout = {name: getattr(command.args, name) for name in _LAYOUT}
    if any(value is not None for value in layout.values()):
        with contextlib.suppress(ValueError):
            return _matched(command, data, path, **layout)
    return _matched(command, data, path)


def _dense(X: Any) -> HostArray:
    return np.asarray(X.toarray() if sp.issparse(X) else X, float)


def _grow_with(weights: Any, X: Any) -> bool:
    if weights.shape != X.shape or sp.issparse(weights) or sp.issparse(X):
        return False
    values = _dense(next(by_blocks(X[: max(1, 100_000 // X.shape[1])]))[1])
    own = weights[: len(values)]
    both = (own > 0) & np.isfinite(values)
    if both.sum() < 10 or not np.ptp(values[both]) or not np.ptp(own[both]):
        return False
    return bool(np.corrcoef(rankdata(values[both]), rankdata(own[both]))[0, 1] > ALIKE)


def _as_weights(command: Command, data: Matrix, path: str) -> Any:
    weights = _numbers(command, data, path)
    command.note(
        f"Taking the numbers in {path} as weights: the larger one is, the more its entry counts. "
        "For standard deviations, use --uncertainty."
    )
    if _grow_with(weights, data.X):
        warn(
            f"The weights in {path} grow with the data, as uncertainties do. If that is what they "
            "are, the fit will be far off: pass the file as --uncertainty."
        )
    return weights


def _unknown(command: Command, data: Matrix) -> HostArray:
    X = _dense(in_memory(data.X, None))
    return np.asarray(X == 0 if missing_values(command.args) == 0 else np.isnan(X))


def _from_uncertainties(command: Command, data: Matrix, path: str) -> HostArray:
    sigma = _dense(_numbers(command, data, path))
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        weights = sigma**-2
    unusable = ~((sigma > 0) & np.isfinite(weights))
    if unusable.any() and (needed := unusable & ~_unknown(command, data)).any():
        i, j = np.argwhere(needed)[0]
        raise ValueError(
            f"{path} has {np.broadcast_to(sigma, needed.shape)[i, j]:g} for the sample "
            f"{named(data.row_names, i)!r} and the feature {named(data.column_names, j)!r}. An "
            f"uncertainty must be above 0, and {needed.sum():,} are not. Correct them, or write "
            "inf to leave an entry out."
        )
    command.note(f"Taking the numbers in {path} as standard deviations σ, for weights of 1/σ².")
    return np.where(unusable, 0, weights)


def refuse_unsuited_to_uncertainty(loss: str | float | None, steps: Sequence[str]) -> None:
    if loss not in (None, "frobenius", 2):
        raise ValueError(
            f"--uncertainty is for least squares, not the loss {loss}. Fit without --loss, or give "
            "--weights."
        )
    if changing := [step for step in steps if step != "clip"]:
        raise ValueError(
            f"--uncertainty is in the file's units, which {changing[0]} changes. Fit without that "
            "step: the uncertainties already put all features on one scale."
        )


def given_weights(command: Command, data: Matrix, own_rows: bool = False) -> Any:
    """For `data`, or with `own_rows` for this MPI rank's share of it; None without either flag."""
    args = command.args
    with command.comm.agreeing():
        if args.uncertainty:
            weights = _from_uncertainties(command, data, args.uncertainty)
        elif args.weights:
            weights = _as_weights(command, data, args.weights)
        else:
            return None
    return command.own_rows(weights) if own_rows and weights.shape[0] > 1 else weights
