"""ENVI cubes and spectral libraries: a header of text beside a file of raw numbers."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._extras import require
from gpunmf._io.choosing import with_gaps_at
from gpunmf._io.common import Matrix, Reading, require_room_to_parse, require_shape

_SUFFIXES = ("", ".raw", ".img", ".dat", ".bil", ".bip", ".bsq", ".sli", ".bin")
_AXES = {"bsq": "bls", "bil": "lbs", "bip": "lsb"}
"""The order of the bands, lines and samples in the file."""


def _is_header(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return file.read(4) == b"ENVI"


def header_of(path: Path) -> Path | None:
    beside = (
        Path(f"{stem}{end}") for stem in (path, path.with_suffix("")) for end in (".hdr", ".HDR")
    )
    return next(filter(_is_header, (path, *beside)), None)


def _data_of(header: Path) -> Path:
    stem = header.with_suffix("")
    files = (Path(f"{stem}{end}") for suffix in _SUFFIXES for end in (suffix, suffix.upper()))
    if (found := next((f for f in files if f != header and f.is_file()), None)) is None:
        raise ValueError(
            f"its numbers are not beside it, as {stem.name}.raw. Give that file's path."
        )
    return found


def _whole(fields: dict[str, Any], name: str, default: str | None = None) -> int:
    value = fields.get(name, default)
    if not isinstance(value, str) or not value.isdecimal():
        raise ValueError(f"its header has no whole number for {name!r}. Add it.")
    return int(value)


def _unknown(fields: dict[str, Any]) -> np.float64:
    """As the file's numbers would hold it, if they are float32."""
    try:
        value = np.float64(float(fields.get("data ignore value", "nan")))
    except (ValueError, TypeError):
        raise ValueError("its header's 'data ignore value' is no number. Correct it.") from None
    with np.errstate(over="ignore"):
        return np.float64(np.float32(value)) if fields["data type"] == "4" else value


def _names(fields: dict[str, Any], count: int, *keys: str) -> list[str] | None:
    lists = (list(filter(None, fields[key])) for key in keys if isinstance(fields.get(key), list))
    return next((names for names in lists if len(names) == count), None)


def _roughness(spectra: HostArray) -> float:
    with np.errstate(all="ignore"):
        values = np.nan_to_num(spectra.astype(float))
        return float(abs(np.diff(values)).sum() / abs(values).sum())


def _pixels(data: Path, fields: dict[str, Any], dtype: Any, sides: dict[str, int]) -> HostArray:
    if (axes := _AXES.get(str(fields.get("interleave", "bsq")).lower())) is None:
        raise ValueError("its header's interleave is not bsq, bil or bip. Correct it.")
    shape = [sides[axis] for axis in axes]
    require_shape(shape, itemsize=2 * dtype.itemsize)
    offset = _whole(fields, "header offset", "0")
    if offset + math.prod(shape) * dtype.itemsize > data.stat().st_size:
        raise ValueError(f"{data.name} is too short for the size in its header. Copy it again.")
    cube = np.fromfile(data, dtype, math.prod(shape), offset=offset).reshape(shape)
    cube = cube.transpose([axes.index(axis) for axis in "lsb"])
    return np.ascontiguousarray(cube, dtype.newbyteorder("=")).reshape(-1, sides["b"])


def read_envi(reading: Reading) -> Matrix:
    """From either file. Spectral Python parses the header."""
    if (header := header_of(reading.path)) is None:
        raise ValueError("it has no ENVI header beside it. Give the path of the .hdr file.")
    envi = require("spectral.io.envi", "io")
    require_room_to_parse(header)
    with warnings.catch_warnings(action="ignore"):  # on keys in capitals
        fields = envi.read_envi_header(str(header))
    if (code := envi.envi_to_dtype.get(str(_whole(fields, "data type")))) is None:
        raise ValueError(f"its data type {fields['data type']} is not one of ENVI's. Correct it.")
    dtype = np.dtype(code).newbyteorder(">" if _whole(fields, "byte order", "0") else "<")
    sides = {name[0]: _whole(fields, name) for name in ("lines", "samples", "bands")}
    if 0 in sides.values():
        raise ValueError("its header declares no numbers. Correct its lines, samples and bands.")
    X = _pixels(_data_of(header) if header == reading.path else reading.path, fields, dtype, sides)
    if "byte order" not in fields and 2 * _roughness(X[:999].byteswap()) < _roughness(X[:999]):
        reading.notes.append(
            "its header gives no byte order, and the usual one gives rough spectra. If they are "
            "wrong, add the line 'byte order = 1'."
        )
    if not reading.keeps_all and np.any((unknown := _unknown(fields)) == X):
        reading.notes.append(f"{unknown:g}, which its header gives for unknown, is read as NaN.")
        X = with_gaps_at(X, [unknown])
    if "spectral library" in str(fields.get("file type")).lower():
        X = X.reshape(sides["l"], -1)
        names = _names(fields, len(X), "spectra names"), _names(fields, X.shape[1], "wavelength")
        return Matrix(X, *names, "ENVI spectral library", ("the spectra", "the bands"))
    bands = _names(fields, sides["b"], "wavelength", "band names")
    image = sides["l"], sides["s"]
    return Matrix(X, None, bands, "ENVI cube", ("the pixels", "the bands"), _image=image)
