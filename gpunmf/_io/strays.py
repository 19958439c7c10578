"""Lines that are no full rows of a table: trimmed rows, remarks, and notes underneath."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from gpunmf._io.common import listed
from gpunmf._io.text import Block, Row, Text, is_number, is_text, is_word

_FEW_GAPS = 5


def shape_of(name: str) -> str:
    """What names of one kind share, as `s1` and `tumour22` do."""
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", name)).replace("a0", "a")


def wrong_width(row: Row, width: int) -> ValueError:
    return ValueError(
        f"line {row.line} has {len(row.cells)} cells, where {width} are expected. Correct or "
        "remove that line."
    )


@dataclass
class Strays:
    """Of the table that begins on `line`. A block may be gone through more than once."""

    text: Text
    line: int
    width: int
    values: Sequence[int]
    end: int | None = None
    """The line on which the notes under the table begin."""
    trimmed: dict[int, int] = field(default_factory=dict)
    remarks: dict[int, str] = field(default_factory=dict)
    _table_until: int = 0

    def may_be_in(self, block: Block, rows: int) -> bool:
        """Notes follow a blank line, which is not among the `rows`, and can pass for rows."""
        if self.end is not None:
            return True
        if rows == block.lines:
            return False
        content = block.content.rstrip("\n")
        return content.startswith("\n") or 0 < content.count("\n\n") <= _FEW_GAPS

    @cached_property
    def _shapes(self) -> set[str]:
        rows = (row.cells for row in self.text.top if row.line >= self.line)
        return {
            shape_of(cells[0])
            for cells in rows
            if any(map(is_number, cells[1:]))
            and (self._is_data(cells) or not self._has_words(cells))
        }

    def _has_words(self, cells: list[str]) -> bool:
        return any(is_word(cells[j]) for j in self.values if 0 < j < len(cells))

    def _is_data(self, cells: list[str]) -> bool:
        numbers = sum(is_number(cells[j]) for j in self.values if j < len(cells))
        first = next(row for row in self.text.top if row.line >= self.line).cells[0]
        alike = is_text(cells[0]) == is_text(first)
        return alike and 2 * numbers >= max(1, len(self.values)) and not any(cells[self.width :])

    def _begins_notes(self, line: int) -> bool:
        """If no row of data follows, and some line could not be one at all."""
        if line < self._table_until or line == self.line:
            return False
        foreign = False
        for block in self.text.blocks(line, 1 << 16):
            for place, cells in self.text.rows(block):
                if self._is_data(cells):
                    self._table_until = place
                    return False
                foreign = foreign or shape_of(cells[0]) not in self._shapes
        return foreign

    def _fitted(self, row: Row) -> Row | None:
        line, cells = row
        if len(cells) >= self.width and not any(cells[self.width :]):
            return Row(line, cells[: self.width])
        if cells[0].startswith("#"):
            return None
        named_only = not any(map(is_text, cells[1:])) and shape_of(cells[0]) in self._shapes
        if not any(map(is_number, cells)) and not named_only:
            self.remarks[line] = " ".join(filter(None, cells))
            return None
        if len(cells) > self.width or self.text.delimiter == " ":  # where a gap has no place
            raise wrong_width(row, self.width)
        self.trimmed[line] = len(cells)
        return Row(line, cells + [""] * (self.width - len(cells)))

    def rows(self, block: Block) -> Iterator[Row]:
        expected = block.line
        for row in self.text.rows(block):
            after_gap = row.line > expected
            expected = row.line + 1
            if self.end is None and after_gap and not self._is_data(row.cells):
                self.end = row.line if self._begins_notes(row.line) else None
            if self.end is not None and row.line >= self.end:
                return
            if (fitted := self._fitted(row)) is not None:
                yield fitted

    def report(self) -> None:
        reading = self.text.reading
        if self.remarks:
            reading.leave_out(f"as lines with no numbers: {listed(self.remarks.values(), 3)}.")
        if self.end is not None:
            reading.leave_out(
                f"as notes under the table: all from line {self.end} on. If that is data, save "
                "it as a file of its own."
            )
        if self.trimmed:
            line, cells = min(self.trimmed.items())
            reading.notes.append(
                f"{len(self.trimmed)} row(s) are short, and their last cells are taken as empty: "
                f"line {line} has {cells} cells of {self.width}. If a cell was lost elsewhere in "
                "a row, correct the file."
            )
