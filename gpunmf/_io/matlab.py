"""MATLAB files, through SciPy or, from version 7.3, h5py. A struct's field is `struct.field`."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from gpunmf._extras import require
from gpunmf._io.common import (
    Matrix,
    Reading,
    as_csr,
    choose,
    hint,
    open_bytes,
    require_shape,
    texts,
)
from gpunmf._io.stores import items_of, require_room_for

_NOT_NUMBERS = ("cell", "char", "struct", "object", "string", "function_handle")
SUITESPARSE = "Problem.A"


def _named(X: Any, name: str, lists: list[list[str]]) -> Matrix:
    """A list of text names a side if it alone has that side's length."""
    sides = []
    for length in X.shape[:2]:
        fitting = [names for names in lists if len(names) == length]
        sides.append(fitting[0] if len(fitting) == 1 and X.ndim == len(set(X.shape)) == 2 else None)
    rows, columns = sides
    return Matrix(as_csr(X) if sp.issparse(X) else X, rows, columns, f"MATLAB variable {name!r}")


def _chosen(shapes: dict[str, tuple[int, ...]], reading: Reading) -> str:
    return SUITESPARSE if SUITESPARSE in shapes and reading.key is None else choose(shapes, reading)


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if not hasattr(value, "dtype"):
        return
    if not value.dtype.names:
        yield name, value
    elif value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())


def _read_with_scipy(reading: Reading, file: Any) -> Matrix:
    declared = scipy.io.whosmat(file)
    shapes = {name: shape for name, shape, kind in declared if kind not in _NOT_NUMBERS}
    structs = [name for name, shape, kind in declared if kind == "struct" and math.prod(shape) == 1]
    has_matrix = any(min(shape) > 1 for shape in shapes.values())

    def load(names: list[str]) -> dict[str, Any]:
        for name, shape, kind in declared:
            if name in names:
                require_shape(shape, 0 if kind in ("sparse", "logical") else None)
        file.seek(0)
        loaded = scipy.io.loadmat(file, variable_names=names, spmatrix=False) if names else {}
        return dict(field for name in names for field in _fields(name, loaded[name]))

    found = load(structs if reading.key not in shapes and (reading.key or not has_matrix) else [])
    shapes |= {name: value.shape for name, value in found.items() if value.dtype.kind in "biufc"}
    name = _chosen(shapes, reading)
    if structs and not found and reading.key is None:
        reading.notes.append(
            f"{name!r} is read. For a matrix in a struct, pass {hint('key', structs[0] + '.NAME')}."
        )
    lists = [o for o, size, kind in declared if kind == "cell" and math.prod(size) in shapes[name]]
    found |= load([name] * (name not in found) + lists)
    words = [
        texts(cell.item() for cell in value.flat)
        for value in found.values()
        if value.dtype == object and all(c.dtype.kind == "U" and c.size == 1 for c in value.flat)
    ]
    return _named(found[name], name, words)


def _class(item: Any) -> str:
    return texts([item.attrs.get("MATLAB_class", "struct")])[0]


def _shape(item: Any) -> tuple[int, ...]:
    if "MATLAB_sparse" in item.attrs:
        return int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
    return () if "MATLAB_empty" in item.attrs else getattr(item, "shape", ())[::-1]


def _words(file: Any, cell: Any) -> list[str]:
    require_room_for(cell)
    entries = [file[reference] for reference in cell[()].ravel()]
    if not all(_class(entry) == "char" for entry in entries):
        return []
    require_room_for(*entries)
    return [entry[()].astype("<u2").tobytes().decode("utf-16-le") for entry in entries]


def _read_with_h5py(reading: Reading) -> Matrix:
    """MATLAB stores by columns, so HDF5 shows each array transposed."""
    with require("h5py", "io").File(reading.path, "r") as file:
        items = {
            name.replace("/", "."): item
            for name, item in items_of(file).items()
            if not name.startswith("#")
        }
        shapes = {
            name: _shape(item) for name, item in items.items() if _class(item) not in _NOT_NUMBERS
        }
        item, shape = items[name := _chosen(shapes, reading)], shapes[name]
        require_shape(shape, 0 if "MATLAB_sparse" in item.attrs else None)
        require_room_for(item)
        if "MATLAB_sparse" in item.attrs:
            data, rows = (
                item[part][()] if part in item else np.empty(0) for part in ("data", "ir")
            )
            parts = data, rows.astype(np.int64), item["jc"][()].astype(np.int64)
            X = sp.csc_array(parts, shape=shape)
        else:
            X = item[()].T
        cells = [item for item in items.values() if _class(item) == "cell" and item.size in shape]
        return _named(X, name, [_words(file, cell) for cell in cells])


def read_mat(reading: Reading) -> Matrix:
    with open_bytes(reading.path) as file:
        if scipy.io.matlab.matfile_version(file)[0] < 2:
            return _read_with_scipy(reading, file)
    return _read_with_h5py(reading)
