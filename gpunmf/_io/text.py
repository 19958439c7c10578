"""Decoding a text file, and splitting the few rows that show its layout or hold a fault."""

import codecs
import collections
import contextlib
import csv
import functools
import io
import itertools
import re
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import charset_normalizer

from gpunmf._io.common import Reading, open_bytes

MISSING = frozenset({"", "na", "nan", "n/a", "#n/a", "null", "none"})
LONGEST_LINE = 1 << 26
TOP_ROWS, TOP_CELLS, LEAST_TOP_ROWS = 300, 30_000, 8
"""How much of a file its layout is judged by."""
_NUMBER = re.compile(
    r"(?![^.]*\.\s?\d\d?\.)"  # a date or a time, such as 02.05.2022
    r"[-+−]?(?:(?:\d[\d.,'’\s]*|[.,]\d+)(?:[eE][-+]?\d+)?|[iI]nf(?:inity)?)|True|TRUE|true"
    r"|False|FALSE|false"
)
_FLAG = re.compile(r"(?i)[<>≤≥].*|#.*[!?]|n\.?d\.?|b\.?d\.?l\.?|lod|[-–?.*]+")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]


class Row(NamedTuple):
    line: int
    cells: list[str]


class Block(NamedTuple):
    """Whole rows of a file, of which the first is on `line`."""

    line: int
    content: str
    lines: int


def is_number(cell: str) -> bool:
    return cell.isdecimal() or _NUMBER.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    return not is_number(cell) and cell.lower() not in MISSING


def is_word(cell: str) -> bool:
    """Text other than what stands in for a measurement, such as <LOD."""
    return is_text(cell) and not _FLAG.fullmatch(cell)


def usual_width(rows: list[list[str]]) -> int:
    """The commonest number of cells, and the larger in a tie."""
    counts = collections.Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width), default=0)


def guessed_code_page(error: UnicodeDecodeError) -> str:
    """Western, unless letters beyond ASCII come in runs, as they do in other scripts."""
    sample = b" ".join(re.findall(rb"[^\s,;]*[\x80-\xff][^\s,;]*", error.object)[:2000])
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding


def _unicode_form(head: bytes, given: str | None) -> str | None:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if given is not None or not (even or odd):
        return None
    if max(even, odd) > len(head) // 4 and min(even, odd) <= len(head) // 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    raise ValueError("it is not text. If it is a spreadsheet, give it the suffix .xlsx.")


def open_text(reading: Reading, path: Path) -> io.TextIOWrapper:
    """Reading from it may raise UnicodeDecodeError, unless the code page has been guessed."""
    with open_bytes(path) as file:
        marked = _unicode_form(file.read(4096), reading.encoding)
    errors = "replace" if reading.guessed_encoding else "strict"
    return io.TextIOWrapper(open_bytes(path), marked or reading.encoding or "utf-8", errors)


class Text:
    """A delimited file, or `content` in its place. `delimiter` is " " for runs of white space."""

    def __init__(
        self,
        reading: Reading,
        delimiter: str | None = None,
        content: bytes | None = None,
        quoted: bool = True,
    ) -> None:
        self.reading = reading
        self.content = content
        self.quoting: Any = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
        with contextlib.closing(self.lines()) as every:
            lines = (line[:20000] for line in every if line.strip())
            first = next(lines, None)
            if first is None:
                raise ValueError("it is empty.")
            self.is_series_matrix = first.startswith("!Series_")
            self.head = [first, *itertools.islice(filter(self._is_read, lines), 60)]
        declared = re.fullmatch(r'"?sep=([\t !#-~])"?', first.rstrip("\n"))
        self.delimiter = delimiter or (declared[1] if declared else max("\t;,| ", key=self._score))

    def _is_read(self, line: str) -> bool:
        return not (self.is_series_matrix and line.startswith("!"))

    def _open(self) -> io.TextIOWrapper:
        if self.content is not None:
            return io.TextIOWrapper(io.BytesIO(self.content), "utf-8")
        return open_text(self.reading, self.reading.path)

    @staticmethod
    def _line(file: io.TextIOWrapper) -> str:
        if len(line := file.readline(LONGEST_LINE)) >= LONGEST_LINE:
            raise ValueError(f"a line is over {LONGEST_LINE:,} characters long.")
        return line

    def lines(self) -> Generator[str]:
        with self._open() as file:
            yield from iter(lambda: self._line(file), "")

    def blocks(self, line: int, characters: int) -> Iterator[Block]:
        """From that line on. A block does not end within quotes, unless they never close."""
        with self._open() as file:
            for _ in range(line - 1):
                self._line(file)
            while content := file.read(characters) + self._line(file):
                if '"' in content and content.count('"') % 2:
                    for more in itertools.islice(iter(lambda: self._line(file), ""), 100):
                        content += more
                        if more.count('"') % 2:
                            break
                lines = content.count("\n") + (not content.endswith("\n"))
                yield Block(line, content, lines)
                line += lines

    def _reader(self, lines: Iterable[str], delimiter: str, strict: bool) -> Iterator[list[str]]:
        lines = (line if self._is_read(line) else "" for line in lines)
        if delimiter == " ":
            lines = (line.replace("\t", " ").strip() for line in lines)
        return csv.reader(
            lines, delimiter=delimiter, skipinitialspace=True, strict=strict, quoting=self.quoting
        )

    def _score(self, delimiter: str) -> tuple[bool, bool, float]:
        """The right delimiter gives rows of one width, made mostly of numbers."""
        lines = [line for line in self.head if not line.startswith(("#", "%"))]
        numeric = [line for line in lines if 3 * sum(map(str.isdigit, line[:99])) > len(line[:99])]
        lines = (numeric if len(numeric) > 4 else lines)[-30:]  # not the notes around a table
        rows = list(self._reader((line[:2000] for line in lines), delimiter, strict=False))
        cells = [cell.strip() for row in rows for cell in row if cell.strip()]
        splits = usual_width(rows) > 1
        share = sum(map(is_number, cells)) / max(1, len(cells))
        return splits, splits and share > 0 and delimiter in "\t;", share

    def rows(self, block: Block | None = None) -> Iterator[Row]:
        """The rows of the file or a block that hold anything, with their cells trimmed."""
        lines = self.lines() if block is None else io.StringIO(block.content)
        reader = self._reader(lines, self.delimiter, strict=True)
        start = line = 1 if block is None else block.line
        try:
            for cells in reader:
                if any(cells := [cell.strip() for cell in cells]):
                    yield Row(line, cells)
                line = start + reader.line_num  # type: ignore[attr-defined]
        except csv.Error as error:
            raise ValueError(f"line {line} cannot be split ({error}). Check its quotes.") from None

    @functools.cached_property
    def top(self) -> list[Row]:
        """The first rows."""
        found, cells = [], 0
        for row in itertools.islice(self.rows(), TOP_ROWS):
            found.append(row)
            cells += len(row.cells)
            if cells > TOP_CELLS and len(found) >= LEAST_TOP_ROWS:
                break
        if codes := set(self.reading.missing_words):
            found = [Row(line, ["NA" if c in codes else c for c in cells]) for line, cells in found]
        return [row for row in found if not row.cells[0].startswith("sep=")]
