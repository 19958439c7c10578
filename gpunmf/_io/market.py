"""Matrix Market files and the lists of names beside them, as in a 10x folder."""

import io
import re
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from gpunmf._io.common import (
    CELLS_AND_GENES,
    Matrix,
    Reading,
    as_csr,
    is_gzipped,
    listed,
    open_bytes,
    require_shape,
)
from gpunmf._io.text import open_text

DEFLATE_RATIO = 1032
"""The most that gzip can compress."""
LONGEST_COMMENT = 1 << 26
_LIST = r"(?i)(.*?)(?:{})\.(?:tsv|txt|csv|bed)(?:\.gz)?"
_CELLS = re.compile(_LIST.format("barcodes|cells"))
_FEATURES = re.compile(_LIST.format("features|genes|peaks"))


class _ForSciPy(io.RawIOBase):
    """A file as SciPy can read it: that crashes on a line that ends in NUL or not at all, and
    under the banner "integer" it reads 1e+05 as 1."""

    def __init__(self, file: IO[bytes]) -> None:
        banner = re.sub(rb"(?i)(unsigned-)?integer", b"real", file.readline(1000))
        self.parts = [io.BytesIO(banner), file, io.BytesIO(b"\n")]

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        chunk = next(filter(None, (part.read(len(buffer)) for part in self.parts)), b"")
        if b"\0" in chunk:
            raise ValueError("it holds a NUL byte, so it is damaged. Copy it again.")
        buffer[: len(chunk)] = chunk
        return len(chunk)


def _header(path: Path) -> IO[bytes]:
    """The banner and the line of sizes."""
    with open_bytes(path) as file:
        lines = iter(lambda: file.readline(LONGEST_COMMENT), b"")
        banner = next(lines, b"")
        sizes = next((line for line in lines if line.strip()[:1] not in (b"", b"%")), b"")
    return io.BytesIO(banner + sizes + b"\n")


def _matrix_market(path: Path) -> Any:
    rows, columns, entries, layout, field, _ = scipy.io.mminfo(_header(path))
    most = path.stat().st_size * (DEFLATE_RATIO if is_gzipped(path) else 1)
    require_shape((rows, columns), entries if layout == "coordinate" else None)
    if entries > most:
        raise ValueError(
            f"it declares {entries:,} entries, and is too short for that. Copy it again."
        )
    with open_bytes(path) as file:
        matrix = scipy.io.mmread(io.BufferedReader(_ForSciPy(file), 1 << 20), spmatrix=False)
    if "integer" in field:
        values = matrix.data if sp.issparse(matrix) else matrix
        if (values == np.floor(values)).all() and abs(values).max(initial=0) < 2**63:
            matrix = matrix.astype(np.int64)
    return as_csr(matrix) if sp.issparse(matrix) else matrix


def _beside(path: Path, pattern: re.Pattern[str]) -> Path | None:
    """The list whose name shares the longest prefix with the matrix's."""
    found = [
        (len(match[1]), "features" in file.name, file.suffix != ".gz", file)
        for file in path.parent.iterdir()
        if (match := pattern.fullmatch(file.name)) and path.name.startswith(match[1].rstrip("._"))
    ]
    return max(found)[-1] if found else None


def _rows(reading: Reading, path: Path) -> list[list[str]]:
    with open_text(reading, path) as file:
        delimiter = "," if ".csv" in path.name else "\t"
        lines = [line.rstrip("\n").split(delimiter) for line in file]
    while lines and lines[-1] == [""]:
        lines.pop()
    return lines


def _cells_by_features(reading: Reading, X: Any, cells: Path, features: Path) -> Matrix | None:
    barcodes, described = _rows(reading, cells), _rows(reading, features)
    standard = reading.path.name.rpartition(".mtx")[0].endswith("matrix")
    lengths = len(described), len(barcodes)
    if X.shape == lengths or (standard and X.shape != lengths[::-1]):
        X = X.T
    elif X.shape != lengths[::-1]:
        return None
    if ".bed" in features.name:
        names, types = ["{}:{}-{}".format(*row) for row in described], None
    else:
        names = [row[min(1, len(row) - 1)] for row in described]
        typed = all(len(row) > 2 for row in described)
        types = [row[2] for row in described] if typed else None
    sides = ("the cells", "the peaks") if ".bed" in features.name else CELLS_AND_GENES
    cell_names = [row[0] for row in barcodes]
    return Matrix(sp.csr_array(X), cell_names, names, "10x folder", sides, _feature_types=types)


def read_mtx(reading: Reading) -> Matrix:
    """With lists of cells and features, cells by features; with `.terms` and `.docs`, as it is."""
    path = reading.path
    X, stem = _matrix_market(path), path.name.rpartition(".mtx")[0]
    cells, features = _beside(path, _CELLS), _beside(path, _FEATURES)
    if cells and features and (found := _cells_by_features(reading, X, cells, features)):
        return found

    def names(suffix: str) -> list[str] | None:
        files = (path.with_name(f"{stem}.{suffix}{end}") for end in ("", ".gz"))
        file = next(filter(Path.is_file, files), None)
        return [row[0] for row in _rows(reading, file)] if file else None

    terms, documents = names("terms"), names("docs")
    if (terms and len(terms) != X.shape[0]) or (documents and len(documents) != X.shape[1]):
        terms, documents = documents, terms
    if (unused := [file.name for file in (cells, features) if file]) and not (terms or documents):
        reading.notes.append(
            f"it is read as stored, without the names in {listed(unused)}. That takes a list of "
            "barcodes and one of features, as long as its sides and with no header."
        )
    return Matrix(X, terms or None, documents or None, "Matrix Market file")


def read_folder(reading: Reading) -> Matrix:
    names = sorted(file.name for file in reading.path.iterdir())
    found = [name for name in names if name.endswith((".mtx", ".mtx.gz"))]
    if len({name.removesuffix(".gz") for name in found}) != 1:
        raise ValueError(
            f"a folder must be a zarr store or hold one .mtx file, and this has {found or 'none'}. "
            "Give the path of the file."
        )
    return read_mtx(replace(reading, path=reading.path / found[0]))
