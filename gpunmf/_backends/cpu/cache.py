"""The disk cache of compiled kernels.

Numba's own is keyed on a kernel's file alone, and keeps an index that two processes can cross.
Here each signature has one file, which appears whole or not at all, so there is nothing to lock.
Its name holds a hash of every source file that the kernel can draw on.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_ROOT = Path(__file__).parents[3]
_IMPORT = re.compile(r"^from (gpunmf[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_CHECKSUM_BYTES = 32


@functools.cache
def _source(module: str) -> str:
    """Empty for a package, or for a name that is not a module."""
    path = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    return path.read_text("utf-8") if path.is_file() else ""


@functools.cache
def _fingerprint(module: str) -> str:
    """Of the compilers' versions, the module, and all that it imports of this package."""
    reached, waiting = set(), [module]
    while waiting:
        if (name := waiting.pop()) not in reached:
            reached.add(name)
            for home, names in _IMPORT.findall(_source(name)):
                waiting += [home, *(f"{home}.{item}" for item in re.findall(r"\w+", names))]
    parts = [numba.__version__, llvmlite.__version__, *map(_source, sorted(reached))]
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:12]


class _Files:
    """Takes the place of Numba's index and data files. A key is a signature and a processor."""

    def __init__(self, folder: Path, stem: str, fingerprint: str) -> None:
        self.folder = folder
        self.stem = stem
        self.fingerprint = fingerprint

    def _path(self, key: Any) -> Path:
        name = hashlib.sha256(repr(key).encode()).hexdigest()[:12]
        return self.folder / f"{self.stem}.{self.fingerprint}.{name}.nbc"

    def load(self, key: Any) -> Any:
        """None if the file is absent or damaged, and then the kernel is compiled again."""
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if hashlib.sha256(payload).digest() != checksum:
            return None
        saved_key, code = pickle.loads(payload)
        return code if saved_key == key else None

    def save(self, key: Any, code: Any) -> None:
        payload, draft = dumps((key, code)), self.folder / f"{uuid.uuid4().hex[:16]}.partial"
        try:
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            os.replace(draft, self._path(key))
        finally:
            draft.unlink(missing_ok=True)
        for path in self.folder.glob(f"{self.stem}.*.nbc"):
            if self.fingerprint not in path.name:
                path.unlink(missing_ok=True)


class _KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        module, python = function.__module__, self._impl.filename_base.rpartition(".")[2]
        stem = f"{module.rpartition('.')[2]}.{function.__name__}.{python}"
        self._cache_file = _Files(Path(self.cache_path), stem, _fingerprint(module))

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(OSError):  # such as a full disk: the fit goes on uncached
            super().save_overload(signature, result)


def attach(dispatcher: Any) -> None:
    """Cache a Numba function, if its source can be read and some cache folder is writable."""
    if _source(dispatcher.py_func.__module__):
        with contextlib.suppress(RuntimeError):
            dispatcher._cache = _KernelCache(dispatcher.py_func)
