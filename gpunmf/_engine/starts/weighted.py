"""Starts for weighted entries, drawn from the unweighted X in units in which the weights of all
rows and columns are alike."""

from collections.abc import Callable, Sequence

import numpy as np

from gpunmf._engine.loop import Starts
from gpunmf._engine.starts.adjusting import unscaled
from gpunmf._operands.base import Operand
from gpunmf._operands.masked import Masked
from gpunmf._operands.observed import Lines, Observed
from gpunmf._operands.sharded import RowSharded, local_part
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair


def even_units(X: Operand) -> Lines | None:
    """The scales of X's lines that lead to those units; None if its entries have no weights."""
    local = local_part(X)
    if not isinstance(local, Masked) or (weights := local.observed_entries.weights) is None:
        return None
    totals = X.comm.total(local.observed_entries.T.row_weights())
    columns = np.where(totals > 0, totals / totals.mean(), 1.0)
    if isinstance(weights, Lines):
        rows = weights.rows
    else:
        level = Lines(np.ones(X.local_rows), 1 / columns)
        rows = Observed(weights, weights=level).row_weights() / X.shape[1]
    return Lines(np.sqrt(np.where(rows > 0, rows, 1.0)), np.sqrt(columns))


def _unweighted(p: Problem, scales: Lines) -> Problem:
    local = local_part(p.X)
    assert isinstance(local, Masked)
    observed = Observed(local.observed_entries.marks, local.observed_entries.lists_hidden)
    X: Operand = Masked(local.plain.scaled(*scales), observed)
    if p.comm.size > 1:
        X = RowSharded(X, p.comm)
    known = p.known
    if known is not None:
        known = known * p.ops.asarray(scales.columns[:, None], X.dtype)
    return Problem(X, loss=p.loss, known=known)


def weighted_starts(
    p: Problem, scales: Lines, starts_of: Callable[[Problem], Starts[Pair]]
) -> Starts[Pair]:
    drawn = starts_of(_unweighted(p, scales))

    def starts(chosen: Sequence[int]) -> Pair:
        found = unscaled(p, drawn(chosen), scales)
        return Pair(found.W, p.holding(found.H))

    return starts
