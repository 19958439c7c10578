"""Whether a sparse matrix's own arrays make sense. SciPy and CuPy convert them without looking."""

from collections.abc import Callable
from typing import Any

import numpy as np


def _are_indices(*arrays: Any) -> bool:
    return all(array.ndim == 1 and array.dtype.kind in "iu" for array in arrays)


def _within(indices: Any, limit: int) -> bool:
    """Seen as unsigned, a negative index is a huge one, which saves a pass."""
    if indices.size == 0:
        return True
    if indices.flags.c_contiguous and indices.dtype.isnative and indices.itemsize >= 4:
        return int(indices.view(f"u{indices.itemsize}").max()) < limit
    return int(indices.min()) >= 0 and int(indices.max()) < limit


def _compressed(matrix: Any) -> bool:
    block = matrix.data.shape[1:] if matrix.format == "bsr" else (1, 1)
    if matrix.data.ndim != (3 if matrix.format == "bsr" else 1) or 0 in block:
        return False
    sides = [divmod(side, size) for side, size in zip(matrix.shape, block, strict=True)]
    (lines, spare_lines), (limit, spare) = sides[::-1] if matrix.format == "csc" else sides
    ends = matrix.indptr.get() if hasattr(matrix.indptr, "get") else matrix.indptr
    if spare_lines or spare or not _are_indices(ends, matrix.indices) or len(ends) != lines + 1:
        return False
    ordered = ends[0] == 0 and (ends[1:] >= ends[:-1]).all()
    stored = ends[-1] <= len(matrix.indices) == len(matrix.data)
    return bool(ordered and stored) and _within(matrix.indices[: ends[-1]], limit)


def _coordinates(matrix: Any) -> bool:
    sides = zip((matrix.row, matrix.col), matrix.shape, strict=True)
    return all(
        _are_indices(indices) and indices.shape == matrix.data.shape and _within(indices, limit)
        for indices, limit in sides
    )


def _diagonals(matrix: Any) -> bool:
    offsets = matrix.offsets
    if not _are_indices(offsets) or matrix.data.ndim != 2:
        return False
    return len(set(offsets.tolist())) == len(offsets) == len(matrix.data)


def _lists(matrix: Any) -> bool:
    n, m = matrix.shape
    return len(matrix.rows) == len(matrix.data) == n and all(
        len(columns) == len(values) and _within(np.array(columns, np.int64), m)
        for columns, values in zip(matrix.rows, matrix.data, strict=True)
    )


def _keys(matrix: Any) -> bool:
    n, m = matrix.shape
    return all(0 <= i < n and 0 <= j < m for i, j in matrix.keys())  # noqa: SIM118


_IS_SOUND: dict[str, Callable[[Any], bool]] = {
    "csr": _compressed,
    "csc": _compressed,
    "bsr": _compressed,
    "coo": _coordinates,
    "dia": _diagonals,
    "lil": _lists,
    "dok": _keys,
}


def checked_sparse(matrix: Any, name: str) -> Any:
    """The same matrix, of any format and on either device. Nothing may touch it before this."""
    if len(matrix.shape) == 2 and not _IS_SOUND[matrix.format](matrix):
        raise ValueError(
            f"{name} is a damaged sparse matrix: it has indices outside its shape "
            f"{matrix.shape}, or that do not match its values. Build it again."
        )
    return matrix
