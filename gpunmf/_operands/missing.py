"""Which entries a mask or a marker hides."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.memory import to_host
from gpunmf._operands.inputs import clean, float_type, tidy
from gpunmf._operands.observed import Observed
from gpunmf._operands.on_disk import in_memory


def observed_by_mask(mask: Any, shape: tuple[int, int]) -> Any:
    mask = to_host(clean(mask, "mask", least_rows=0))
    values = mask.data if sp.issparse(mask) else mask
    if mask.shape != shape:
        raise ValueError(f"mask has shape {mask.shape} and X has {shape}. Make them the same.")
    if values.dtype != bool and not ((values == 0) | (values == 1)).all():
        raise ValueError(
            "mask must be True where X is observed and False elsewhere. Pass weights as weights=."
        )
    return sp.csr_array(mask, dtype=bool) if sp.issparse(mask) else mask.astype(bool, copy=False)


def split_missing(X: Any, missing_values: float | None, mask: Any) -> tuple[Any, Observed]:
    """X on the host with zeros at its unknown entries, and which entries are observed."""
    X = tidy(to_host(in_memory(X, "A fit with unknown entries or full weights")))
    marks = None if mask is None else observed_by_mask(mask, X.shape)
    values = X.data if sp.issparse(X) else X
    marker = np.isnan(values) if missing_values != 0 else values == 0
    marker &= missing_values is not None
    if not sp.issparse(X):
        marks = (
            ~marker
            if marks is None
            else ~marker & (marks.toarray() if sp.issparse(marks) else marks)
        )
        X = X if marks.all() else np.where(marks, X, 0)
        return X.astype(float_type(X), copy=False), Observed(marks)
    entries = X.tocoo()

    def subset(keep: Any, data: Any) -> Any:
        return sp.csr_array((data[keep], (entries.row[keep], entries.col[keep])), shape=X.shape)

    true, keep = np.ones(entries.nnz, bool), ~marker
    if marks is not None and entries.nnz:
        keep &= marks[entries.row, entries.col]
    if missing_values == 0:
        observed = Observed(subset(keep, true))
    elif marks is None:
        observed = Observed(subset(marker, true), lists_hidden=True)
    else:
        observed = Observed(sp.csr_array(marks) > subset(marker, true))
    return subset(keep, entries.data), observed
