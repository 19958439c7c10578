"""Numbers as people write them: with decimal commas, digit grouping and missing values.

pandas reads the plain ones, and hands the rest over as text.
"""

import math
import re
from collections.abc import Iterable

from gpunmf._io.common import Reading, hint
from gpunmf._io.text import MISSING, Row, is_number

_COULD_GROUP = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{group}'’\s]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, group in (".,", ",.")
}


def decimal_mark(rows: Iterable[Row], delimiter: str) -> str | None:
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
    return None


def note_thousands_points(reading: Reading, columns: Iterable[list[str]]) -> None:
    """Where every point has three digits after it, among whole numbers that all are under 1000."""
    example = None
    for cells in columns:
        dotted = [cell for cell in cells if "." in cell]
        whole = [cell for cell in cells if cell.isdecimal()]
        if not all(map(_COULD_GROUP.fullmatch, dotted)) or any(len(cell) > 3 for cell in whole):
            return
        if dotted and set(whole) - {"0"}:
            example = example or dotted[0]
    if example is not None:
        reading.notes.append(
            f"{example!r} stands among whole numbers, and its point is read as a decimal mark. If "
            f"it groups thousands, pass {hint('decimal', ',')}."
        )


def number(cell: str, mark: str) -> float | None:
    """NaN for an empty cell or NA, and None for what is not a number."""
    if (word := cell.lower()) in MISSING or word in ("true", "false"):
        return math.nan if word in MISSING else float(word == "true")
    text, other = cell.replace("−", "-"), ",."[mark == ","]
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^-+\d{mark}]", "", text)
    try:
        return None if other in text or "_" in text else float(text.replace(mark, "."))
    except ValueError:
        return None
