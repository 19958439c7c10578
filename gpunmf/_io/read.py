"""`read_matrix`: picks the reader, and checks what it returns."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gpunmf._io import arrays, edges, hdf5, tables
from gpunmf._io.common import Matrix, hint
from gpunmf._io.text import Text

_SUFFIXES = {
    ".npy": "npy",
    ".npz": "npz",
    ".mtx": "mtx",
    ".mat": "mat",
    ".gct": "gct",
    ".h5": "h5",
    ".hdf5": "h5",
    ".h5ad": "h5ad",
    ".edges": "edges",
    ".edgelist": "edges",
    ".el": "edges",
    ".csv": "csv",
    ".tsv": "csv",
    ".tab": "csv",
    ".txt": "txt",
    ".dat": "txt",
}
_TEXT = ("header", "row_names", "encoding", "decimal")
_OPTIONS: dict[str, tuple[str, ...]] = {
    "table": _TEXT,
    "csv": _TEXT,
    "txt": _TEXT,
    "edges": ("header", "encoding", "decimal"),
    "gct": ("encoding", "decimal"),
    "mtx": ("encoding",),
    "folder": ("encoding",),
    "npy": (),
    "npz": ("key",),
    "mat": ("key",),
    "h5": ("key",),
    "h5ad": ("key",),
}
FORMATS = ("table", "edges", "gct", "mtx", "npy", "npz", "mat", "h5", "h5ad")


def _read_text(
    path: Path, kind: str, header: Any, row_names: Any, encoding: Any, decimal: Any
) -> Matrix:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal={decimal!r} must be '.' or ','.")
    text = Text(path, encoding, "\t" if kind == "gct" else None)
    if kind == "gct":
        return tables.read_gct(text, decimal)
    if kind == "edges" or (
        kind != "table" and row_names is None and edges.looks_like_edges(text, kind == "txt")
    ):
        return edges.read_edges(text, header, decimal)
    return tables.read_table(text, header, row_names, decimal)


def read_any(
    path: Path, format: str | None, options: dict[str, Any], may_map: bool = False
) -> Matrix:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check the path.")
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    kind = "folder" if path.is_dir() else format or _SUFFIXES.get(suffix)
    readers: dict[str | None, Callable[..., Matrix]] = {
        "folder": arrays.read_folder,
        "mtx": arrays.read_mtx,
        "npz": arrays.read_npz,
        "mat": arrays.read_mat,
        "npy": lambda path: arrays.read_npy(path, may_map),
        "h5": hdf5.read_h5,
        "h5ad": hdf5.read_h5ad,
    }
    try:
        if kind is None or format not in (None, *FORMATS):
            raise ValueError(
                "its format is unknown. "
                f"Name one of {', '.join(FORMATS)}, such as {hint('format', 'table')}."
            )
        for name, value in options.items():
            if value is not None and name not in _OPTIONS[kind]:
                raise ValueError(
                    f"the option {name} does not apply to this kind of file. Leave it out."
                )
        if kind in readers:
            found = readers[kind](path, *(options[name] for name in _OPTIONS[kind]))
        else:
            found = _read_text(path, kind, *(options[name] for name in _TEXT))
        if len(found.X.shape) != 2 or found.X.dtype.kind not in "biufc":
            raise ValueError(
                f"it holds an array of {found.X.dtype} with shape {found.X.shape}, not a matrix of "
                "numbers."
            )
        for names, length in zip((found.row_names, found.column_names), found.X.shape, strict=True):
            if names is not None and len(names) != length:
                raise ValueError(
                    f"it has {len(names)} names for a side of length {length}. "
                    "Check that its parts belong together."
                )
        return found
    except (ImportError, PermissionError):
        raise
    except MemoryError as error:
        raise ValueError(
            f"Cannot read {path}: it does not fit in memory, or declares a false size."
        ) from error
    except Exception as error:  # each library has its own errors for a damaged file
        detail = (
            error
            if type(error) is ValueError
            else f"it is damaged, or not a {kind} file ({error})."
        )
        raise ValueError(f"Cannot read {path}: {detail}") from error


def read_matrix(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    format: str | None = None,
    header: bool | None = None,
    row_names: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Matrix:
    """Read a data file, keeping its names, and keeping sparse data sparse.

    10x, AnnData and GCT data come with cells or samples in rows, and all else as it is stored.
    The options are needed only when the file is ambiguous, and the error then names the one.

    Parameters
    ----------
    path : str or path-like
        ``.npy``, ``.npz``, ``.mtx``, ``.csv``, ``.tsv``, ``.gct``, ``.mat``, ``.h5``, ``.h5ad``,
        an edge list or a 10x folder. Text, ``.npy`` and ``.mat`` files may be gzipped.
    key : str, optional
        Which of several matrices. In an ``.h5ad`` file: "X", "raw" or a layer.
    format : {"table", "edges", "gct", "mtx", "npy", "npz", "mat", "h5", "h5ad"}, optional
    header, row_names : bool, optional
        Whether a table's first row, or first column, holds names.
    encoding : str, optional
        The code page of text that is not Unicode.
    decimal : {".", ","}, optional

    Returns
    -------
    matrix : object with `X`, `row_names` and `column_names`
        Empty cells are NaN. Names are lists of str, or None.
    """
    options = {
        "key": key,
        "header": header,
        "row_names": row_names,
        "encoding": encoding,
        "decimal": decimal,
    }
    return read_any(Path(path), format, options)
