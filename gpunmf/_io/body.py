"""The rows under a header, parsed by pandas a block at a time.

pandas pads short rows without a word and cannot say on which line a value stands. So a block
that is not plainly regular is first split by `Text.rows`, which finds the fault or tidies it.
"""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gpunmf._backends.types import HostArray
from gpunmf._io.common import hint
from gpunmf._io.numbers import decimal_mark, number
from gpunmf._io.strays import Strays, wrong_width
from gpunmf._io.text import MISSING, Block, Row, Text, is_number, is_text, is_word

BLOCK_CHARACTERS, BLOCK_LINES = 1 << 20, 400
"""A block has at least so many of each, since pandas takes time for each column of each."""
EXACT_BYTES = 1 << 23
"""In a larger file, numbers of over 15 digits are not rounded exactly, which is 3 times as slow."""
_NOT_AVAILABLE = [*MISSING, *(word.upper() for word in MISSING), "NaN", "None"]


@dataclass
class Body:
    """The rows from `line` on, of which the columns `texts` are text and `values` are numbers.

    `labels` names the columns in messages. Rows that start with one of `comments` are skipped.
    """

    text: Text
    line: int
    labels: Sequence[str]
    texts: Sequence[int]
    values: Sequence[int]
    comments: tuple[str, ...] = ()
    also_missing: tuple[str, ...] = ()
    mark: str | None = None
    telling: Sequence[int] = ()
    """The columns that may show the decimal mark, if they are not just `values`."""
    strays: Strays | None = None
    """Without it, every line must be a full row."""
    _searched: bool = False
    _all_numbers: bool = True
    """While this holds, pandas need not look up each cell among the words for a gap."""
    _exact: bool = field(init=False)

    def __post_init__(self) -> None:
        reading = self.text.reading
        self.mark = self.mark or reading.decimal
        self.also_missing = (*self.also_missing, *reading.missing_words)
        small = reading.path.stat().st_size < EXACT_BYTES
        # pandas' quick parser stops after 17 digits, leading zeros included.
        tiny = any(re.search("[.,]00000", line) for line in self.text.head)
        self._exact = small or tiny or reading.exact

    @property
    def width(self) -> int:
        return len(self.labels)

    @property
    def mark_is_settled(self) -> bool:
        return bool(self.mark or self._searched or not self.values or self.text.delimiter == ",")

    def blocks(self, line: int = 0) -> Iterator[Block]:
        longest = max(sum(map(len, row.cells)) + len(row.cells) for row in self.text.top[-3:])
        characters = min(max(BLOCK_CHARACTERS, BLOCK_LINES * longest), 1 << 24)
        return self.text.blocks(line or self.line, characters)

    def _rows(self, block: Block) -> Iterator[Row]:
        if self.strays is not None:
            yield from self.strays.rows(block)
            return
        for line, cells in self.text.rows(block):
            if cells[0].startswith(self.comments):
                continue
            if len(cells) >= self.width and not any(cells[self.width :]):
                yield Row(line, cells[: self.width])
            elif not cells[0].startswith("#"):
                raise wrong_width(Row(line, cells), self.width)

    def _parsed(self, content: str, delimiter: str, quoting: Any, texts: Sequence[int]) -> Any:
        if self._all_numbers:
            frame = self._by_pandas(content, delimiter, quoting, texts, na_filter=False)
            others = np.delete(frame.dtypes.to_numpy(), [j for j in texts if j < frame.shape[1]])
            if all(kind.kind in "biuf" for kind in set(others)):
                return frame
            self._all_numbers = False
        gaps = [*_NOT_AVAILABLE, *self.also_missing]
        return self._by_pandas(content, delimiter, quoting, texts, na_values=gaps)

    def _by_pandas(
        self, content: str, delimiter: str, quoting: Any, texts: Sequence[int], **gaps: Any
    ) -> Any:
        return pd.read_csv(
            io.BytesIO(content.encode()),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            converters=dict.fromkeys(texts, str.strip),
            keep_default_na=False,
            skipinitialspace=True,
            quoting=quoting,
            decimal="," if self.mark == "," != delimiter else ".",
            float_precision="round_trip" if self._exact else None,
            low_memory=False,
            **gaps,
        )

    def _is_regular(self, block: Block, frame: Any) -> bool:
        """Whether no row can be short, blank, a comment, or swallowed by a stray quote."""
        content, delimiter, last = block.content, self.text.delimiter, self.width - 1
        if frame.shape[1] < self.width:
            return False
        if self.strays and self.strays.may_be_in(block, len(frame)):
            return False
        if frame.shape[1] > self.width and frame.iloc[:, self.width :].notna().any(axis=None):
            return False
        if any(sign in content and f"\n{sign}" in f"\n{content}" for sign in "#%!"):
            return False
        if '"' in content and len(frame) != content.rstrip("\n").count("\n") + 1:
            return False
        if not (frame[last].isna() | (frame[last].dtype == object and frame[last] == "")).any():
            return True
        whole = content.count(delimiter) == len(frame) * (frame.shape[1] - 1)
        named = frame[0].notna().all() and (frame[0] != "").all()
        return whole and named and delimiter != " " and '"' not in content

    def frame(self, block: Block, texts: Sequence[int] | None = None) -> Any:
        """A data frame whose columns are numbered, or None if the block has no rows."""
        texts = self.texts if texts is None else texts
        if self.mark != "," or self.text.delimiter != ",":
            with contextlib.suppress(pd.errors.ParserError, pd.errors.EmptyDataError, IndexError):
                frame = self._parsed(block.content, self.text.delimiter, self.text.quoting, texts)
                if self._is_regular(block, frame):
                    return frame
        tidy = io.StringIO()
        csv.writer(tidy, delimiter="\t", quoting=csv.QUOTE_ALL).writerows(
            row.cells for row in self._rows(block)
        )
        if not tidy.tell():
            return None
        return self._parsed(tidy.getvalue(), "\t", csv.QUOTE_MINIMAL, texts)

    def settle_mark(self, block: Block, frame: Any) -> bool:
        """Find the decimal mark at the first block in which it matters. True if it is a comma."""
        if self.mark is not None or self._searched:
            return False
        kinds = {kind.kind for kind in set(frame.dtypes.to_numpy()[list(self.values)])}
        if kinds <= set("biu") or (self.text.delimiter == "," and "O" not in kinds):
            return False
        rows = itertools.chain.from_iterable(map(self._rows, self.blocks(block.line)))
        cells = (Row(line, [cells[j] for j in self.telling or self.values]) for line, cells in rows)
        self._searched = True
        self.mark = decimal_mark(cells, self.text.delimiter)
        return self.mark == ","

    def fault(self, block: Block, column: int, cell: str) -> ValueError:
        found = (row.line for row in self._rows(block) if row.cells[column].strip('"') == cell)
        style = f" with {self.mark or '.'!r} as the decimal mark" if is_number(cell) else ""
        codes = [*(self.text.reading.missing or ()), cell]
        unknown = f"If it stands for unknown, pass {hint('missing', codes)}. Otherwise correct it"
        return ValueError(
            f"line {next(found, block.line)} has {cell[:40]!r}, which is not a number{style}. "
            f"{'Correct it' if style else unknown}, or leave out its column: "
            f"{hint('drop', [*(self.text.reading.drop or ()), self.labels[column]])}."
        )

    def numbers(self, block: Block, frame: Any, columns: Sequence[int]) -> HostArray:
        """Empty cells and NA become NaN."""
        kinds = frame.dtypes.to_numpy()
        for j in (j for j in columns if kinds[j].kind not in "biuf"):
            codes, cells = pd.factorize(frame[j])
            cells = [str(cell).strip().strip('"') for cell in cells]
            found = [number("" if c in self.also_missing else c, self.mark or ".") for c in cells]
            if None in found:
                raise self.fault(block, j, cells[found.index(None)])
            frame[j] = np.array([*found, np.nan])[codes]
        return frame.take(columns, axis=1).to_numpy(float)

    def wordy_rows(self, frame: Any) -> HostArray:
        """Those that have words and no number where the numbers stand, such as a row of units.

        Under no name, dashes count as words.
        """
        kinds = frame.dtypes.to_numpy()
        plain = [j for j in self.values if kinds[j].kind != "O"]
        if len(self.values) < 2 or len(plain) == len(self.values):
            return np.zeros(len(frame), bool)
        wordy = np.array(frame.take(plain, axis=1).isna().all(axis=1), bool)
        cells = frame[wordy].take(self.values, axis=1).to_numpy(object, na_value="")
        rows = ([str(cell).strip() for cell in row] for row in cells)
        wordy[wordy] = [
            not any(map(is_number, row)) and any(map(is_word if name else is_text, row))
            for name, row in zip(frame[wordy][0], rows, strict=True)
        ]
        return wordy
