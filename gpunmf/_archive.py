"""The `.npz` container of models and checkpoints: a JSON header and plain arrays, no pickles.

The format is described in docs/formats.md. Files of every released version must keep opening.
"""

import contextlib
import errno
import json
import math
import os
import stat
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.memory import to_host
from gpunmf._backends.sparse_check import checked_sparse

FORMAT = "gpunmf"
VERSION = 3
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
PathLike = str | os.PathLike[str]


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut. Windows, and some file systems, offer no way to."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path that takes the place of `path` only once it is whole and on disk.

    An earlier file's permissions and group are kept, and until then only the owner can read it.
    """
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it first.")
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    earlier = target.stat() if target.exists() else None
    try:
        temporary.touch(0o600 if earlier else 0o666)
        yield temporary
        with open(temporary, "r+b") as file:
            os.fsync(file.fileno())
        if earlier:
            with contextlib.suppress(AttributeError, OSError):  # Windows; not one of our groups
                os.chown(temporary, -1, earlier.st_gid)
            with contextlib.suppress(OSError):  # a file system without permissions
                temporary.chmod(stat.S_IMODE(earlier.st_mode))
        os.replace(temporary, target)
        _sync_folder(target.parent)
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        cause = f"{os.strerror(error.errno)}. Make room, or write elsewhere"
        raise OSError(error.errno, cause, os.fspath(path)) from error
    finally:
        temporary.unlink(missing_ok=True)


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    value = to_host(value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if sp.issparse(value):
        csr = value.tocsr()
        return {"csr": _encode([csr.data, csr.indices, csr.indptr, csr.shape], arrays)}
    array = np.asarray(value)
    if array.dtype == object:
        if array.ndim != 1 or not all(isinstance(item, str) for item in array):
            raise TypeError(
                f"A {type(value).__name__} cannot be saved: only arrays, numbers and text can."
            )
        return {"names": array.tolist()}
    name = f"array_{len(arrays)}"
    arrays[name] = array
    return {"array": name}


def _names(names: list[Any]) -> Any:
    if not all(isinstance(name, str) for name in names):
        raise TypeError("a name is not text")
    return np.array(names, object)


def _decode(value: Any, arrays: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, inner),) = value.items()
    if tag == "dict":
        return {key: _decode(item, arrays) for key, item in inner.items()}
    if tag == "csr":
        data, indices, indptr, shape = _decode(inner, arrays)
        return checked_sparse(
            sp.csr_array((data, indices, indptr), shape=tuple(shape)), "its graph"
        )
    readers = {
        "float": float,
        "names": _names,
        "array": arrays.__getitem__,
    }
    return readers[tag](inner)


def write(path: PathLike, kind: str, content: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "kind": kind,
        "content": _encode(content, arrays),
    }
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with replacing(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, **arrays)


class _Unusable(ValueError):
    pass


def _content(file: Any, path: PathLike, kind: str) -> dict[str, Any]:
    foreign = _Unusable(f"{path} is not a gpunmf {kind} file. Pass a file that gpunmf wrote.")
    if file.read(2) != b"PK":
        raise foreign
    file.seek(0)
    with np.load(file, allow_pickle=False) as arrays:
        header = json.loads(arrays["header"].tobytes()) if "header" in arrays else None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise foreign
        if header["version"] > VERSION:
            raise _Unusable(
                f"{path} has format version {header['version']}, and this gpunmf reads up to "
                f"version {VERSION}. Upgrade gpunmf."
            )
        if header["kind"] != kind:
            raise _Unusable(f"{path} is a gpunmf {header['kind']} file, not a {kind} file.")
        return {"version": header["version"]} | _decode(header["content"], arrays)


def read(path: PathLike, kind: str) -> dict[str, Any]:
    """The content, with the file's "version" added."""
    with open(path, "rb") as file:
        try:
            return _content(file, path, kind)
        except _Unusable as error:
            raise ValueError(str(error)) from None
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            LookupError,
            AttributeError,
            OverflowError,
            TypeError,
            ValueError,
            RuntimeError,
            MemoryError,
        ) as error:
            raise ValueError(
                f"{path} is truncated or damaged ({error}). Copy or save it again."
            ) from error


def holds(path: PathLike, kind: str) -> bool:
    """Whether this is such a file, and whole."""
    try:
        return bool(read(path, kind))
    except (OSError, ValueError):
        return False
