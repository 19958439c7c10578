"""Warnings that point at the caller's line, however deep the library is."""

import inspect
import warnings

_ON_THE_WAY = frozenset({"gpunmf", "sklearn", "joblib", "contextlib"})
"""Packages whose frames lie between the caller and the warning."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _ON_THE_WAY:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
