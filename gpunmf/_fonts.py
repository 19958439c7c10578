"""Fonts for names in scripts that Matplotlib's default lacks."""

import contextlib
import functools
from collections.abc import Iterable
from typing import Any

from gpunmf._extras import require
from gpunmf._warnings import warn


@functools.cache
def _characters(path: str) -> frozenset[str]:
    with contextlib.suppress(OSError, RuntimeError):
        return frozenset(
            map(chr, require("matplotlib.ft2font", "plot").FT2Font(path).get_charmap())
        )
    return frozenset()


def font_for(names: Iterable[str]) -> dict[str, Any]:
    """Text properties under which installed fonts fill each other's gaps. Warns if none can."""
    lacking = {sign for name in names if not name.isascii() for sign in name if sign.isprintable()}
    if not lacking:
        return {}
    manager = require("matplotlib.font_manager", "plot")
    default = manager.FontProperties()
    families = list(default.get_family())
    lacking -= _characters(str(manager.findfont(default)))
    for font in manager.fontManager.ttflist:
        usable = font.style == "normal" and not font.name.replace(" ", "").startswith("LastResort")
        if lacking and usable and lacking & _characters(font.fname):
            families.append(font.name)
            lacking -= _characters(font.fname)
    if lacking:
        warn(
            f"No installed font has {''.join(sorted(lacking)[:8])!r}, so names show boxes in the "
            "figure. Install one that does, such as Noto Sans, and clear Matplotlib's font cache."
        )
    return {"fontfamily": families}
