"""What all readers return, and their guards against sizes that cannot be real."""

import gzip
import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import scipy.sparse as sp

from gpunmf._backends.machine import free_memory
from gpunmf._backends.memory import size_text

LONGEST_SIDE = 2**31 - 1
BYTES_PER_LINE = 32
"""Allowed for each row and column of a sparse matrix, however few its entries."""


@dataclass(frozen=True, eq=False)
class Matrix:
    """A matrix from a file.

    Attributes
    ----------
    X : array or `scipy.sparse.csr_array`
    row_names, column_names : list of str, or None
    """

    X: Any
    row_names: list[str] | None = None
    column_names: list[str] | None = None
    _kind: str = "matrix"
    _sides: tuple[str, str] = ("the file's rows", "the file's columns")
    _other_keys: tuple[str, ...] = ()


def hint(option: str, value: str = "...") -> str:
    """An option as it is spelled in Python and on the command line."""
    flag = "--" + option.replace("_", "-")
    if value in ("True", "False"):
        return f"{option}={value} ({flag} {'yes' if value == 'True' else 'no'})"
    return f"{option}={value!r} ({flag} {value})"


def open_bytes(path: Path) -> IO[bytes]:
    """The file's bytes, unzipped if it is gzipped, whatever its name."""
    with open(path, "rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if zipped else open(path, "rb")  # type: ignore[return-value]


def require_room(size: float, what: str) -> None:
    if size > (free := free_memory()):
        raise ValueError(
            f"{what} would take {size_text(size)}, and {size_text(free)} is free. If that size is "
            "right, use a larger machine, or a .npy file, which is read from disk as needed."
        )


def require_shape(shape: Iterable[int], entries: int | None = None, itemsize: int = 8) -> None:
    """Refuse a declared size before anything is allocated; `entries` is None if dense."""
    sides = tuple(int(side) for side in shape)
    if any(not 0 <= side <= LONGEST_SIDE for side in sides):
        raise ValueError(
            f"it declares the shape {sides}, and a side must be from 0 to {LONGEST_SIDE:,}."
        )
    size = (
        math.prod(sides) * itemsize
        if entries is None
        else 32 * entries + BYTES_PER_LINE * sum(sides)
    )
    require_room(
        size,
        f"its declared shape {sides}" + ("" if entries is None else f" with {entries:,} entries"),
    )


def as_csr(matrix: Any) -> Any:
    """Checked first, because SciPy's conversions trust the indices."""
    require_shape(matrix.shape, matrix.nnz)
    if hasattr(matrix, "check_format"):
        matrix.check_format()
    return sp.csr_array(matrix)


def choose(shapes: dict[str, tuple[int, ...]], key: str | None) -> str:
    """The matrix to read. Vectors are passed over unless there is nothing else."""
    matrices = {name: shape for name, shape in shapes.items() if len(shape) == 2}
    proper = [name for name, shape in matrices.items() if min(shape) > 1] or list(matrices)
    if key in matrices or (key is None and len(proper) == 1):
        return key or proper[0]
    if not matrices:
        raise ValueError("it holds no two-dimensional array of numbers.")
    listed = ", ".join(f"{name!r} ({shape[0]} x {shape[1]})" for name, shape in matrices.items())
    problem = "it holds several matrices" if key is None else f"it has no matrix {key!r}, only"
    raise ValueError(f"{problem}: {listed}. Pick one, such as {hint('key', proper[0])}.")


def texts(values: Iterable[Any]) -> list[str]:
    return [
        value.decode("utf-8", "backslashreplace") if isinstance(value, bytes) else str(value)
        for value in values
    ]
