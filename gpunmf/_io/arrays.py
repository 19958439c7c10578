"""NumPy's and SciPy's own files."""

import math
import zipfile
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.machine import free_memory
from gpunmf._io.common import (
    Matrix,
    Reading,
    as_csr,
    choose,
    open_bytes,
    require_room,
    require_shape,
)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (
        np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    )(file)
    return shape, dtype


def read_npy(reading: Reading) -> Matrix:
    """A file that would crowd the memory is mapped, and then streamed by the fit."""
    path = reading.path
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
            if reading.should_stream or size > free_memory() / 4:
                return Matrix(np.load(path, mmap_mode="r"), _kind="NumPy array, mapped")
        require_shape(shape, itemsize=dtype.itemsize)
        file.seek(0)
        return Matrix(np.lib.format.read_array(file), _kind="NumPy array")


def read_npz(reading: Reading) -> Matrix:
    path, headers = reading.path, {}
    with zipfile.ZipFile(path) as archive:
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(name) as member:
                headers[name.removesuffix(".npy")] = _header(member)
    if "header" in headers and "array_0" in headers:
        raise ValueError(
            "it is a gpunmf model or checkpoint, not data. Open a model with gpunmf.load."
        )
    if {"format", "shape", "data"} <= headers.keys() and reading.key is None:
        require_room(
            3 * sum(math.prod(shape) * dtype.itemsize for shape, dtype in headers.values()),
            "its arrays",
        )
        return Matrix(as_csr(sp.load_npz(path)), _kind="SciPy sparse matrix")
    name = choose(
        {name: shape for name, (shape, dtype) in headers.items() if dtype.kind in "biufc"}, reading
    )
    require_shape(headers[name][0], itemsize=headers[name][1].itemsize)
    with np.load(path) as arrays:
        return Matrix(arrays[name], _kind=f"NumPy array {name!r}")
