"""BIOM tables, in JSON (version 1) and HDF5 (version 2), read by the biom-format package."""

import json
from typing import Any

import scipy.sparse as sp

from gpunmf._extras import require
from gpunmf._io.common import (
    Matrix,
    Reading,
    as_csr,
    open_bytes,
    require_room_to_parse,
    require_shape,
    texts,
)
from gpunmf._io.stores import require_room_for

PARTS = ("observation/ids", "sample/ids", "observation/matrix/data", "sample/matrix/data")


def _as_matrix(table: Any) -> Matrix:
    """The file has samples in columns."""
    samples, observations = (texts(table.ids(axis)) for axis in ("sample", "observation"))
    sides = "the samples", "the observations"
    return Matrix(as_csr(table.matrix_data.T), samples, observations, "BIOM table", sides)


def of_hdf5(items: dict[str, Any]) -> Matrix:
    """The package trusts the file's sizes and indices, so those are checked first."""
    require_room_for(items[""])
    shape = len(items["sample/ids"]), len(items["observation/ids"])
    parts = (items[f"sample/matrix/{part}"][()] for part in ("data", "indices", "indptr"))
    as_csr(sp.csr_array(tuple(parts), shape=shape))
    if tuple(items[""].attrs["shape"]) != shape[::-1]:
        raise ValueError("its shape is not that of its names. Write it again.")
    return _as_matrix(require("biom", "io").Table.from_hdf5(items[""], axis="sample"))


def read_json(reading: Reading) -> Matrix:
    require_room_to_parse(reading.path)
    with open_bytes(reading.path) as file:
        content = json.load(file)
    parts = ("rows", "columns", "data")
    if not isinstance(content, dict) or not all(isinstance(content.get(p), list) for p in parts):
        raise ValueError("it is JSON, but no BIOM table, which has rows, columns and data.")
    require_shape((len(content["rows"]), len(content["columns"])), len(content["data"]))
    optional = {"type": None, "generated_by": "", "date": "", "matrix_element_type": "float"}
    return _as_matrix(require("biom", "io").Table.from_json(optional | content))
