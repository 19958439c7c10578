"""`read_matrix`: calls the reader, and checks and finishes what it returns."""

import codecs
import collections
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpunmf._io.choosing import with_chosen_columns, with_gaps, without_dropped
from gpunmf._io.common import (
    CELLS_AND_GENES,
    GRAPHS,
    Matrix,
    Reading,
    hint,
    is_gzipped,
    keeping,
    listed,
)
from gpunmf._io.formats import Format, format_of
from gpunmf._io.text import guessed_code_page
from gpunmf._warnings import warn

GENES = "Gene Expression"
LISTS = (*GRAPHS, "list of entries")


def _check_options(reading: Reading, kind: Format) -> None:
    for name in ("key", "header", "row_names", "encoding", "decimal"):
        if getattr(reading, name) is not None and name not in kind.options:
            raise ValueError(
                f"the option {name} does not apply to this kind of file. Leave it out."
            )
    if reading.columns is not None and not reading.columns:
        raise ValueError("columns is empty. Name some, or leave it out for all.")
    if reading.decimal not in (None, ".", ","):
        raise ValueError(f"decimal={reading.decimal!r} must be '.' or ','.")
    try:
        codecs.lookup(reading.encoding or "utf-8")
    except LookupError:
        raise ValueError(
            f"the encoding {reading.encoding!r} is unknown. Use a name such as 'cp1252'."
        ) from None
    if not kind.may_be_gzipped and is_gzipped(reading.path):
        raise ValueError("it is gzipped. Unzip it first, with gunzip.")


def _decoded(reading: Reading, kind: Format) -> Matrix:
    """Text that turns out not to be Unicode is read again."""
    try:
        return kind.read(reading)
    except UnicodeDecodeError as error:
        if reading.encoding is not None or "encoding" not in kind.options:
            raise ValueError(
                f"it is not {error.encoding} text. Give its code page, such as "
                f"{hint('encoding', 'cp1252')}."
            ) from None
        reading.encoding, reading.guessed_encoding = guessed_code_page(error), True
    reading.left_out.clear()
    reading.notes[:] = [
        f"it is not Unicode, and is read as {reading.encoding}. The numbers do not depend on that. "
        f"If names look wrong, give the code page: {hint('encoding', 'NAME')}."
    ]
    return kind.read(reading)


def _pixels_by_bands(reading: Reading, found: Matrix) -> Matrix:
    height, width, bands = shape = found.X.shape
    if reading.format != "cube" and reading.key is None:
        raise ValueError(
            f"it holds an array of shape {shape}. If that is an image cube, height x width x "
            f"bands, pass {hint('format', 'cube')}."
        )
    if reading.format != "cube" or height != width == bands:
        reading.notes.append(
            f"its shape {shape} is taken as height x width x bands. If the bands come first, move "
            "them last with numpy.moveaxis."
        )
    X, sides = found.X.reshape(height * width, bands), ("the pixels", "the bands")
    return Matrix(X, None, None, "image cube", sides, _image=(height, width))


def _check_matrix(found: Matrix) -> None:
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


def _of_one_type(reading: Reading, found: Matrix) -> Matrix:
    wanted, kinds = reading.feature_type, set(found._feature_types or ())
    if wanted is None and reading.purpose == "genes" and kinds > {GENES}:
        reading.notes.append(f"only its genes are read, not its {listed(sorted(kinds - {GENES}))}.")
        wanted = GENES
    if wanted is not None and found._feature_types is None and found._sides != CELLS_AND_GENES:
        raise ValueError("the option feature_type does not apply to this file. Leave it out.")
    types = found._feature_types or [GENES] * bool(wanted) * found.X.shape[1]
    counts = collections.Counter(types)
    counted = ", ".join(f"{count:,} {kind!r}" for kind, count in counts.items())
    if wanted is not None:
        if wanted not in counts:
            raise ValueError(f"it has no features of type {wanted!r}, only {counted}.")
        found, counts = (
            keeping(found, None, np.array(types) == wanted),
            collections.Counter([wanted]),
        )
    elif len(counts) > 1:
        reading.notes.append(
            f"its features are of several types, and all are read: {counted}. For one type, pass "
            f"{hint('feature_type', GENES if GENES in counts else types[0])}."
        )
    return (
        replace(found, _sides=("the cells", "the features")) if counts.keys() - {GENES} else found
    )


def _note_spellings(reading: Reading, found: Matrix) -> None:
    """Names that differ only in case or in their Unicode form may be meant as one."""
    for names in (found.row_names, found.column_names) if found._kind in LISTS else ():
        if all(map(str.isdecimal, names or ())):
            continue
        spellings = collections.defaultdict(set)
        for name in names or ():
            spellings[unicodedata.normalize("NFKC", name).casefold()].add(name)
        if twins := [sorted(alike) for alike in spellings.values() if len(alike) > 1]:
            reading.notes.append(
                f"{len(twins)} name(s) are spelt in two ways, such as {twins[0][0]!a} and "
                f"{twins[0][1]!a}, and count as two. If they are one, spell them alike in the file."
            )
            return


def read(reading: Reading) -> Matrix:
    path, name = reading.path, "data"
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check the path.")
    try:
        name, kind = format_of(reading)
        _check_options(reading, kind)
        found = _decoded(reading, kind)
        if len(found.X.shape) == 3:
            found = _pixels_by_bands(reading, found)
        elif reading.format == "cube" and found._image is None:
            raise ValueError(f"it holds an array of shape {found.X.shape}, not a cube.")
        _check_matrix(found)
        found = with_chosen_columns(reading, _of_one_type(reading, found))
        found = with_gaps(reading, without_dropped(reading, found))
        _note_spellings(reading, found)
    except (ImportError, PermissionError):
        raise
    except MemoryError as error:
        raise ValueError(
            f"Cannot read {path}: it does not fit in memory, or declares a false size."
        ) from error
    except Exception as error:  # each library has its own errors for a damaged file
        ours = type(error) is ValueError
        detail = error if ours else f"it is damaged, or not a {name} file ({error})."
        raise ValueError(f"Cannot read {path}: {detail}") from error
    for note in reading.notes:
        warn(f"{path}: {note}")
    return found


def _entries(given: Any) -> list[Any] | None:
    """Of an option that takes one thing or several, as text or patterns."""
    if given is None:
        return None
    several = isinstance(given, Iterable) and not isinstance(given, str)
    entries = given if several else [given]
    return [entry if isinstance(entry, re.Pattern) else str(entry) for entry in entries]


def read_matrix(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    format: str | None = None,
    header: bool | None = None,
    row_names: bool | str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    drop: str | Sequence[str] | None = None,
    feature_type: str | None = None,
    columns: str | re.Pattern[str] | Sequence[str] | None = None,
    missing: str | float | Sequence[str | float] | None = None,
) -> Matrix:
    """Read a data file, keeping its names, and keeping sparse data sparse.

    Single-cell and GCT data come with cells or samples in rows, and all else as it is stored.
    A guess that could change the matrix is said in a warning or asked as an error, and either
    names the option that settles it.

    Parameters
    ----------
    path : str or path-like
        A file of one of the formats, a 10x folder or a zarr store.
    key : str, optional
        Which of several matrices or sheets. In AnnData: "X", "raw" or a layer.
    format : str, optional
        By default the suffix or the content decides.
        "table", "edges" and "triplets" (row, column, value) are
        layouts of text, Excel or Parquet files, and "cube" is an array of height x width x bands.
        The others are "gct", "xlsx", "parquet", "mtx", "npy", "npz", "mat", "h5", "h5ad", "loom",
        "zarr", "gml", "graphml", "pajek", "biom", "envi", "arff", "svmlight", "ldac" and "uci".
    header : bool, optional
        Whether the first row holds names.
    row_names : bool or str, optional
        Whether a table's first column holds names, or the heading of the column that does.
    encoding : str, optional
        The code page of text that is not Unicode.
    decimal : {".", ","}, optional
        The decimal mark.
    drop : str or list of str, optional
        Rows or columns to leave out. Columns without a header are "1", "2" and so on. An empty
        list keeps the totals and annotations that a table would lose.
    feature_type : str, optional
        Keep one type of 10x feature, such as "Gene Expression".
    columns : str or list of str, optional
        The columns to keep, which stay in the file's order: names, a range such as "400:700" with
        both ends included, wildcards such as "band*", or a regular expression. In a list of edges
        or triplets: the weight, or the two ends and perhaps the weight.
    missing : number, str or list of them, optional
        Codes that stand for unknown, such as -999 or "<LOD". They become NaN.

    Returns
    -------
    matrix : object with `X`, `row_names` and `column_names`
        Empty cells are NaN. Names are lists of str, or None.

    Examples
    --------
    >>> import pathlib, gpunmf
    >>> _ = pathlib.Path("counts.csv").write_text("cell;CD4;CD8A\\nA;1,5;0\\nB;0;2\\n")
    >>> table = gpunmf.read_matrix("counts.csv")
    >>> table.X.tolist(), table.column_names
    ([[1.5, 0.0], [0.0, 2.0]], ['CD4', 'CD8A'])
    """
    return read(
        Reading(
            Path(path),
            key=key,
            format=format,
            header=header,
            row_names=row_names,
            encoding=encoding,
            decimal=decimal,
            drop=_entries(drop),
            columns=_entries(columns),
            missing=_entries(missing),
            feature_type=feature_type,
        )
    )
