"""Numbers as people write them: with decimal commas, digit grouping and missing values."""

import re
from collections.abc import Iterable

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._io.common import hint
from gpunmf._io.text import MISSING, Row, is_number

_COULD_GROUP = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{group}'’\s]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, group in (".,", ",.")
}


def decimal_mark(rows: Iterable[Row], delimiter: str) -> str:
    """What the numbers themselves show. 1,234 alone shows nothing, nor 1.234 among semicolons."""
    doubt = None
    for line, cells in rows:
        joined = "".join(cells)
        if "," not in joined and "." not in joined:
            continue
        for cell in filter(is_number, cells):
            marks = re.findall("[.,]", cell)
            if len(marks) > 1:
                return marks[-1] if marks[-1] != marks[0] else ",."[marks[0] == ","]
            if marks and not _COULD_GROUP.fullmatch(cell):
                return str(marks[0])
            if marks and (marks[0] == "," or delimiter == ";"):
                doubt = doubt or (line, cell)
    if doubt:
        raise ValueError(
            f"line {doubt[0]} has {doubt[1]!r}, whose mark may be a decimal or group thousands. "
            f"Name the decimal mark: {hint('decimal', '.')} or {hint('decimal', ',')}."
        )
    return "."


def _number(cell: str, mark: str, line: int) -> float:
    if cell.lower() in MISSING:
        return np.nan
    text, other = cell.replace("−", "-"), ",."[mark == ","]
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^-+\d{mark}]", "", text)
    try:
        if other in text or "_" in text:
            raise ValueError
        return float(text.replace(mark, "."))
    except ValueError:
        style = f" with {mark!r} as the decimal mark" if is_number(cell) else ""
        raise ValueError(
            f"line {line} has {cell[:40]!r}, which is not a number{style}. Only the first row and "
            "column may hold names: correct the value, or remove its column."
        ) from None


def numbers(cells: list[str], mark: str, line: int) -> HostArray:
    """Empty cells and NA become NaN."""
    joined = "".join(cells)
    if "_" not in joined and (mark == "." or "." not in joined):
        try:
            return np.array(
                cells if mark == "." else [cell.replace(",", ".") for cell in cells], float
            )
        except ValueError:
            pass
    return np.array([_number(cell, mark, line) for cell in cells])
