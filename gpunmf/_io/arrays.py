"""NumPy, Matrix Market and MATLAB files, and 10x folders."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from gpunmf._backends.machine import free_memory
from gpunmf._io.common import Matrix, as_csr, choose, open_bytes, require_room, require_shape, texts
from gpunmf._io.text import Text

CELLS_AND_GENES = ("the cells", "the genes")
DEFLATE_RATIO = 1032
"""The most that gzip can compress."""


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (
        np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    )(file)
    return shape, dtype


def read_npy(path: Path, may_map: bool) -> Matrix:
    """A file that would crowd the memory is mapped, and then streamed by the fit."""
    with open_bytes(path) as file:
        shape, dtype = _header(file)
        size, offset = math.prod(shape) * dtype.itemsize, file.tell()
        if dtype.hasobject:
            raise ValueError(
                "it holds pickled objects, which are not safe to open. Save an array of numbers."
            )
        if path.suffix.lower() != ".gz":
            if offset + size > path.stat().st_size:
                raise ValueError(
                    f"it declares the shape {shape}, and is too short for that. Copy it again."
                )
            if may_map or size > free_memory() / 4:
                return Matrix(np.load(path, mmap_mode="r"), _kind="NumPy array, mapped")
        require_shape(shape, itemsize=dtype.itemsize)
        file.seek(0)
        return Matrix(np.lib.format.read_array(file), _kind="NumPy array")


def read_npz(path: Path, key: str | None) -> Matrix:
    headers = {}
    with zipfile.ZipFile(path) as archive:
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(name) as member:
                headers[name.removesuffix(".npy")] = _header(member)
    if "header" in headers and "array_0" in headers:
        raise ValueError(
            "it is a gpunmf model or checkpoint, not data. Open a model with gpunmf.load."
        )
    if {"format", "shape", "data"} <= headers.keys() and key is None:
        require_room(
            3 * sum(math.prod(shape) * dtype.itemsize for shape, dtype in headers.values()),
            "its arrays",
        )
        return Matrix(as_csr(sp.load_npz(path)), _kind="SciPy sparse matrix")
    name = choose(
        {name: shape for name, (shape, dtype) in headers.items() if dtype.kind in "biufc"}, key
    )
    require_shape(headers[name][0], itemsize=headers[name][1].itemsize)
    with np.load(path) as arrays:
        return Matrix(arrays[name], _kind=f"NumPy array {name!r}")


def _matrix_market(path: Path) -> Any:
    rows, columns, entries, layout, *_ = scipy.io.mminfo(path)
    most = path.stat().st_size * (DEFLATE_RATIO if path.suffix == ".gz" else 1)
    require_shape((rows, columns), entries if layout == "coordinate" else None)
    if entries > most:
        raise ValueError(
            f"it declares {entries:,} entries, and is too short for that. Copy it again."
        )
    matrix = scipy.io.mmread(path, spmatrix=False)
    return as_csr(matrix) if sp.issparse(matrix) else matrix


def _beside(folder: Path, *names: str) -> Path | None:
    return next(
        (
            path
            for name in names
            for end in ("", ".gz")
            if (path := folder / (name + end)).is_file()
        ),
        None,
    )


def _listed(path: Path, column: int, encoding: str | None) -> list[str]:
    lines = [line.rstrip("\r\n").split("\t") for line in Text(path, encoding, "\t").lines()]
    while lines and lines[-1] == [""]:
        lines.pop()
    return [cells[min(column, len(cells) - 1)] for cells in lines]


def read_mtx(path: Path, encoding: str | None) -> Matrix:
    """With 10x's lists beside it, cells by genes; with `.terms` and `.docs`, named as it is."""
    X, stem = _matrix_market(path), path.name.rpartition(".mtx")[0]
    prefix = stem.removesuffix("matrix")
    cells = _beside(path.parent, f"{prefix}barcodes.tsv")
    genes = _beside(path.parent, f"{prefix}features.tsv", f"{prefix}genes.tsv")
    if stem.endswith("matrix") and cells and genes:
        X = sp.csr_array(X.T)
        return Matrix(
            X,
            _listed(cells, 0, encoding),
            _listed(genes, 1, encoding),
            "10x folder",
            CELLS_AND_GENES,
        )
    terms, documents = (
        found and _listed(found, 0, encoding)
        for end in ("terms", "docs")
        for found in [_beside(path.parent, f"{stem}.{end}")]
    )
    if (terms and len(terms) != X.shape[0]) or (documents and len(documents) != X.shape[1]):
        terms, documents = documents, terms
    return Matrix(X, terms or None, documents or None, "Matrix Market file")


def read_folder(path: Path, encoding: str | None) -> Matrix:
    found = sorted(file.name for file in path.iterdir() if file.name.endswith((".mtx", ".mtx.gz")))
    if len({name.removesuffix(".gz") for name in found}) != 1:
        raise ValueError(
            f"a folder must hold one .mtx file, and this has {found or 'none'}. "
            "Give the path of the file."
        )
    return read_mtx(path / found[0], encoding)


def read_mat(path: Path, key: str | None) -> Matrix:
    """A cell array of text names a side if it alone has that side's length."""
    with open_bytes(path) as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            raise ValueError("it is a MATLAB 7.3 file. Save it again with save(..., '-v7').")
        listed = scipy.io.whosmat(file)
        numeric = {
            name: (shape, kind)
            for name, shape, kind in listed
            if kind not in ("cell", "char", "struct", "object")
        }
        name = choose({name: shape for name, (shape, _) in numeric.items()}, key)
        shape, kind = numeric[name]
        require_shape(shape, 0 if kind in ("sparse", "logical") else None)
        lists = [
            other for other, size, kind in listed if kind == "cell" and math.prod(size) in shape
        ]
        file.seek(0)
        loaded = scipy.io.loadmat(file, variable_names=[name, *lists], spmatrix=False)
    X, sides = loaded[name], []
    words = [loaded[other].ravel() for other in lists]
    words = [
        cells for cells in words if all(cell.dtype.kind == "U" and cell.size == 1 for cell in cells)
    ]
    for length in shape:
        fitting = [cells for cells in words if len(cells) == length]
        sides.append(
            texts(cell.item() for cell in fitting[0])
            if len(fitting) == 1 and shape[0] != shape[1]
            else None
        )
    return Matrix(
        as_csr(X) if sp.issparse(X) else X, sides[0], sides[1], f"MATLAB variable {name!r}"
    )
