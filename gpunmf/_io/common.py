"""What all readers take and return, and their guards against sizes that cannot be real."""

import gzip
import itertools
import math
import re
import shlex
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.machine import free_memory
from gpunmf._backends.memory import size_text
from gpunmf._backends.sparse_check import checked_sparse
from gpunmf._backends.types import HostArray

LONGEST_SIDE = 2**31 - 1
BYTES_PER_LINE = 32
"""Allowed for each row and column of a sparse matrix, however few its entries."""
PARSED_BYTES = 12
"""What a library that parses text into Python's objects takes for each byte."""
KEEP_ALL = "To keep every number, pass drop=[] (--drop with no name)."
CELLS_AND_GENES = ("the cells", "the genes")
GRAPHS = ("edge list", "graph file")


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
    _feature_types: list[str] | None = None
    _image: tuple[int, int] | None = None
    _obs: Any = None
    _var: Any = None
    """Data frames of what an AnnData knows of the rows and of the columns."""


@dataclass
class Reading:
    """A file, the options of `read_matrix`, and what is to be said once it has been read.

    `purpose` is what the command needs, and `wanted` has names that are known to be data. With
    `may_stream`, a large X is left on disk, and with `should_stream` any is. `exact` asks for
    correctly rounded numbers however large the file.
    """

    path: Path
    key: str | None = None
    format: str | None = None
    header: bool | None = None
    row_names: bool | str | None = None
    encoding: str | None = None
    decimal: str | None = None
    drop: Sequence[str] | None = None
    columns: Sequence[str | re.Pattern[str]] | None = None
    missing: Sequence[str] | None = None
    feature_type: str | None = None
    purpose: Literal["matrix", "graph", "genes"] | None = None
    wanted: Collection[str] = ()
    may_stream: bool = False
    should_stream: bool = False
    exact: bool = False
    guessed_encoding: bool = False
    notes: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    """What is not in the matrix, and why. Only what may surprise is among the `notes` too."""
    dropped: set[str] = field(default_factory=set)
    has_chosen: bool = False
    """Whether the reader has dealt with `columns`."""

    @property
    def keeps_all(self) -> bool:
        return self.drop is not None and not self.drop

    @property
    def missing_words(self) -> list[str]:
        """The codes that are no numbers."""
        return [
            code for code in self.missing or () if not re.fullmatch(r"[-+]?[.,]?\d[-+.,\de]*", code)
        ]

    def leave_out(self, what: str) -> None:
        self.left_out.append(what)
        self.notes.append(f"left out {what}")

    def drops(self, name: str) -> bool:
        """Whether the user asked to leave this name out; it then counts as found."""
        if name not in (self.drop or ()):
            return False
        self.dropped.add(name)
        return True

    def streams(self, size: float) -> bool:
        return self.should_stream or (self.may_stream and size > free_memory() / 4)


def _as_word(value: str | float) -> str:
    """In a flag that takes names between commas."""
    if not isinstance(value, str):
        return f"{value:.15g}"
    return '"{}"'.format(value.replace('"', '""')) if set(value) & set(',"') else value


def hint(option: str, value: str | Sequence[str | float] = "...") -> str:
    """An option as it is spelled in Python and on the command line."""
    flag = "--" + option.replace("_", "-")
    if value in ("True", "False"):
        return f"{option}={value} ({flag} {'yes' if value == 'True' else 'no'})"
    entries = [value] if isinstance(value, str) else list(value)
    entries = [int(e) if isinstance(e, float) and e.is_integer() else e for e in entries]
    listing = option in ("drop", "columns", "missing")
    word = ",".join(map(_as_word if listing else str, entries))
    like_a_flag = word.startswith("-") and not re.fullmatch(r"-\d+(\.\d+)?", word)
    python = entries if option == "drop" or len(entries) > 1 else entries[0]
    return f"{option}={python!r} ({flag}{'=' if like_a_flag else ' '}{shlex.quote(word)})"


def listed(names: Iterable[Any], most: int = 8) -> str:
    quoted = [repr(str(name)[:40]) for name in names]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" * (len(quoted) > most))


def is_gzipped(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(2) == b"\x1f\x8b"


def open_bytes(path: Path) -> IO[bytes]:
    """The file's bytes, unzipped if it is gzipped, whatever its name."""
    return gzip.open(path) if is_gzipped(path) else open(path, "rb")  # type: ignore[return-value]


def require_room(size: float, what: str) -> None:
    if size > (free := free_memory()):
        raise ValueError(
            f"{what} would take {size_text(size)}, and {size_text(free)} is free. If that size is "
            "right, use a larger machine, or a .npy file, which is read from disk as needed."
        )


def require_room_to_parse(path: Path) -> None:
    """Before any of it is kept, since a small gzipped file may hold any amount."""
    size = 0
    with open_bytes(path) as file:
        while chunk := file.read(1 << 20):
            size += len(chunk)
            require_room(PARSED_BYTES * size, f"parsing its first {size:,} bytes")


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
    require_shape(matrix.shape, checked_sparse(matrix, "It").nnz)
    return sp.csr_array(matrix)


def choose(shapes: dict[str, tuple[int, ...]], reading: Reading) -> str:
    """The matrix or cube to read. Vectors are passed over unless there is nothing else."""
    key, sides = reading.key, (3,) if reading.format == "cube" else (2, 3)
    arrays = {name: shape for name, shape in shapes.items() if len(shape) in sides}
    proper = [name for name, shape in arrays.items() if min(shape) > 1] or list(arrays)
    cubes = [name for name in proper if len(arrays[name]) == 3]
    proper = [name for name in proper if name not in cubes] or proper
    if key is None and len(proper) == 1 and cubes and proper != cubes:
        reading.notes.append(
            f"its matrix {proper[0]!r} is read. For the cube beside it, pass "
            f"{hint('key', cubes[0])}."
        )
    if key in arrays or (key is None and len(proper) == 1):
        return key or proper[0]
    if not arrays:
        raise ValueError(f"it holds no array of numbers with {sides[0]} dimensions.")
    sizes = ", ".join(f"{name!r} ({' x '.join(map(str, arrays[name]))})" for name in arrays)
    problem = "it holds several matrices" if key is None else f"it has no matrix {key!r}, only"
    largest = max(proper, key=lambda name: math.prod(arrays[name]))
    raise ValueError(f"{problem}: {sizes}. Pick one, such as {hint('key', largest)}.")


def keeping(matrix: Matrix, rows: HostArray | None, columns: HostArray | None) -> Matrix:
    """With the rows and columns that are marked True; None keeps all."""

    def kept(names: list[str] | None, marks: HostArray) -> list[str] | None:
        return names and list(itertools.compress(names, marks))

    if rows is not None and not rows.all():
        X = matrix.X[np.flatnonzero(rows)]
        obs = None if matrix._obs is None else matrix._obs[rows]
        matrix = replace(matrix, X=X, row_names=kept(matrix.row_names, rows), _image=None, _obs=obs)
    if columns is not None and not columns.all():
        matrix = replace(
            matrix,
            X=matrix.X[:, np.flatnonzero(columns)],
            column_names=kept(matrix.column_names, columns),
            _feature_types=kept(matrix._feature_types, columns),
            _var=None if matrix._var is None else matrix._var[columns],
        )
    return matrix


def texts(values: Iterable[Any]) -> list[str]:
    return [
        value.decode("utf-8", "backslashreplace") if isinstance(value, bytes) else str(value)
        for value in values
    ]
