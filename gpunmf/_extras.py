"""Importing an optional dependency."""

import importlib
from typing import Any


def install_hint(extra: str) -> str:
    return f'pip install ".[{extra}]" in a clone of gpunmf'


def require(module: str, extra: str) -> Any:
    """The module, or an error that names the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        message = f"{module} is needed and did not import ({error}). Run {install_hint(extra)}."
        raise ImportError(message) from error
