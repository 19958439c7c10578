"""What users pass, made into a plain matrix; and the errors for what cannot be one."""

import re
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpunmf._backends import foreign
from gpunmf._backends.memory import is_sparse, on_gpu, to_host
from gpunmf._backends.sparse_check import checked_sparse
from gpunmf._backends.types import FloatType
from gpunmf._operands.base import Summary
from gpunmf._operands.containers import Data, Names, names_of, unwrapped
from gpunmf._operands.labels import order_of
from gpunmf._operands.on_disk import OnDisk, by_blocks, in_memory


def float_type(matrix: Any) -> FloatType:
    """float32 stays, and everything else is computed in float64."""
    single = matrix.dtype.kind == "f" and matrix.dtype.itemsize == 4
    return np.dtype(np.float32 if single else np.float64)


def _numbers(array: Any, name: str) -> Any:
    """An array of objects as floats."""
    for place, value in np.ndenumerate(array):
        try:
            if isinstance(value, str | bytes):
                raise ValueError("it is text")
            float(np.nan if value is None else value)
        except (TypeError, ValueError) as error:
            raise (TypeError if isinstance(error, TypeError) else ValueError)(
                f"{name} holds {value!r} at row {place[0]}, column {place[1]}, which is not a "
                f"number ({error}). Convert or drop that column."
            ) from None
    return array.astype(np.float64)


def _compressed(matrix: Any) -> Any:
    """As CSR or CSC, in a float type."""
    dtype = float_type(matrix)
    if matrix.dtype != dtype:  # first, so that duplicates do not add up in a narrow type
        matrix = matrix.astype(dtype)
    return matrix if matrix.format in ("csr", "csc") else matrix.copy().tocsr()


def tidy(matrix: Any) -> Any:
    """A compressed matrix on the host, with sorted indices, no duplicates and no stored zeros.

    It is copied only if needed. A dense matrix is returned as it is.
    """
    if not is_sparse(matrix):
        return matrix
    matrix = to_host(matrix)
    # A new object, because its flags may be stale.
    matrix = type(matrix)((matrix.data, matrix.indices, matrix.indptr), shape=matrix.shape)
    if not matrix.has_canonical_format or not matrix.data.all():
        matrix = matrix.copy()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return matrix


def holds_integers(X: Data) -> bool:
    kinds = X.dtypes if hasattr(X, "columns") else [getattr(getattr(X, "X", X), "dtype", None)]
    return all(re.match(r"u?int|bool|sparse\[u?int", str(kind).lower()) for kind in kinds)


def clean(
    X: Data, name: str = "X", least_rows: int = 1, untidy: bool = False, on_disk: bool = False
) -> Any:
    """A two-dimensional numeric array or tidy sparse matrix. X is never written to.

    All data enters here, so a sparse matrix's structure can be trusted from then on. With
    `untidy`, it stays where it is, for a GPU to tidy. With `on_disk`, so does a matrix in a
    file, whose blocks are checked and tidied as they are read.
    """
    X = foreign.adopted(X) if foreign.is_foreign(X) else X
    if isinstance(X, np.ma.MaskedArray):
        raise ValueError(
            f"{name} is a masked array. Pass its .data, and mask=~{name}.mask to NMF.fit."
        )
    X = unwrapped(X, name)
    X = X if on_disk else in_memory(X, None)
    if not (on_gpu(X) or is_sparse(X) or isinstance(X, OnDisk)):
        X = np.asarray(X)
    if X.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} is complex. Pass abs({name}).")
    if len(X.shape) != 2:
        raise ValueError(
            f"{name} has {len(X.shape)} dimensions and needs 2. Reshape your data so that each "
            "row is a sample: reshape(1, -1) for one sample, reshape(-1, 1) for one feature."
        )
    for count, least, word in zip(X.shape, (least_rows, 1), ("sample", "feature"), strict=True):
        if count < least:
            raise ValueError(
                f"{name} has {count} {word}(s) (shape={X.shape}) while a minimum of {least} is "
                "required."
            )
    if isinstance(X, OnDisk):
        return X.mapped(lambda block: tidy(_compressed(block)), float_type(X)) if X.sparse else X
    if is_sparse(X):
        X = _compressed(checked_sparse(X, name))
        return X if untidy else tidy(X)
    return X if X.dtype.kind in "biuf" else _numbers(X.astype(object), name)


def aligned(given: Data, name: str, like: Names) -> Any:
    """A clean matrix, with any names of its rows and columns in the order of X's.

    Columns whose names differ are refused. Rows are often labelled afresh, so they go by position.
    """
    matrix, own = clean(given, name, least_rows=0), names_of(given)
    if (rows := order_of(own.rows, like.rows, None)) is not None:
        matrix = matrix[rows]
    if (columns := order_of(own.columns, like.columns, name)) is not None:
        matrix = matrix[:, columns]
    return tidy(matrix) if rows or columns else matrix


class _Entry(NamedTuple):
    row: int
    column: int
    value: float


def _first_bad(matrix: Any, signed: bool) -> _Entry | None:
    for rows, found in by_blocks(tidy(matrix)):
        block = sp.coo_array(found if sp.issparse(found) else found.astype(float))
        bad = np.flatnonzero(~np.isfinite(block.data) | (not signed) & (block.data < 0))
        if len(bad):
            first = bad[0]
            return _Entry(
                rows.start + int(block.row[first]), int(block.col[first]), float(block.data[first])
            )
    return None


def check_entries(
    matrix: Any, summary: Summary | None, name: str = "X", signed: bool = False
) -> None:
    """Refuse NaN, infinity and, unless `signed`, negative entries, naming the first.

    A `summary` that shows nothing amiss saves the search.
    """
    fine = summary is not None and np.isfinite(summary.total) and (signed or summary.least >= 0)
    if fine or (found := _first_bad(matrix, signed)) is None:
        return
    place = f"row {found.row}, column {found.column}"
    if np.isnan(found.value):
        unknown = ", or use NMF(missing_values=np.nan) to treat it as unknown"
        cure = f"Fill it in{unknown if name == 'X' else ''}."
        raise ValueError(f"{name} contains NaN, first at {place}. {cure}")
    if np.isinf(found.value):
        raise ValueError(f"{name} contains infinity, first at {place}. Replace it with a number.")
    cure = "Use the values from before any centring or scaling, or clip them at 0."
    if name == "X":
        cure += " If they are noise around 0, use NMF(allow_negative=True)."
    raise ValueError(
        f"Negative values in data: {name} has {found.value:.6g} at {place}, and must be "
        f"nonnegative. {cure}"
    )
