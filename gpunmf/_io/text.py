"""Decoding a text file and splitting it into rows of cells.

The standard library's `csv` splits the rows, because pandas pads short rows without a word and
cannot say on which line a value stands.
"""

import codecs
import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from gpunmf._io.common import hint, open_bytes

Row = tuple[int, list[str]]
"""A line number and its cells."""

MISSING = frozenset({"", "na", "nan", "n/a", "#n/a", "null", "none"})
LONGEST_LINE = 1 << 26
_NUMBER = re.compile(r"[-+−]?(?:(?:\d[\d.,'’\s]*|[.,]\d+)(?:[eE][-+]?\d+)?|[iI]nf(?:inity)?)")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    return not is_number(cell) and cell.lower() not in MISSING


def usual_width(rows: list[list[str]]) -> int:
    """The commonest number of cells, and the larger in a tie."""
    counts = collections.Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _encoding(path: Path, given: str | None) -> str:
    with open_bytes(path) as file:
        head = file.read(4096)
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if given is not None:
        try:
            "a".encode(given)
        except LookupError:
            raise ValueError(
                f"the encoding {given!r} is unknown. Use a name such as 'cp1252'."
            ) from None
        return given
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and min(even, odd) <= len(head) // 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        raise ValueError("it is not text. If it is a spreadsheet, save it as CSV.")
    return "utf-8"


class Text:
    """A delimited file. `delimiter` is " " for runs of white space."""

    def __init__(self, path: Path, encoding: str | None, delimiter: str | None = None) -> None:
        self.path, self.encoding = path, _encoding(path, encoding)
        self.head = list(itertools.islice((line for line in self.lines() if line.strip()), 60))
        if not self.head:
            raise ValueError("it is empty.")
        declared = re.fullmatch(r'"?sep=(.)"?', self.head[0].rstrip("\r\n"))
        self.delimiter = delimiter or (declared[1] if declared else max("\t;,| ", key=self._score))

    def lines(self) -> Iterator[str]:
        with io.TextIOWrapper(
            open_bytes(self.path), self.encoding, "surrogateescape", newline=""
        ) as file:
            for number, line in enumerate(iter(lambda: file.readline(LONGEST_LINE), ""), 1):
                if len(line) >= LONGEST_LINE:
                    raise ValueError(f"line {number} is over {LONGEST_LINE:,} characters long.")
                if not line.isascii() and re.search("[\udc80-\udcff]", line):
                    raise ValueError(
                        f"line {number} is not {self.encoding} text, and a file does not name its "
                        f"code page. Give it, such as {hint('encoding', 'cp1252')}."
                    )
                yield line

    @staticmethod
    def _reader(lines: Iterator[str], delimiter: str, strict: bool) -> Iterator[list[str]]:
        if delimiter == " ":
            lines = (line.replace("\t", " ").strip() for line in lines)
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)

    def _score(self, delimiter: str) -> tuple[bool, bool, float]:
        """The right delimiter gives rows of one width, made mostly of numbers."""
        lines = [line[:20000] for line in self.head if not line.startswith(("#", "%"))][-30:]
        rows = list(self._reader(iter(lines), delimiter, strict=False))
        cells = [cell.strip() for row in rows for cell in row if cell.strip()]
        width = usual_width(rows)
        share = sum(map(is_number, cells)) / max(1, len(cells))
        return width > 1, width > 1 and share > 0 and delimiter in "\t;", share

    def rows(self) -> Iterator[Row]:
        """The rows that hold anything, with their cells trimmed."""
        reader = self._reader(self.lines(), self.delimiter, strict=True)
        line = 0
        try:
            for cells in reader:
                cells, first, line = [cell.strip() for cell in cells], line + 1, reader.line_num  # type: ignore[attr-defined]
                if any(cells):
                    yield first, cells
        except csv.Error as error:
            raise ValueError(
                f"line {line + 1} cannot be split ({error}). Check its quotes."
            ) from None
