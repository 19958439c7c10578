"""Excel workbooks and Parquet files, which are judged by the same rules as tables of text."""

import contextlib
import csv
import io
import warnings
import zipfile
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpunmf._extras import require
from gpunmf._io.columns import assembled, roles_of
from gpunmf._io.common import Matrix, Reading, hint, listed, require_room, require_shape, texts
from gpunmf._io.text import TOP_ROWS, Text

BYTES_PER_CELL = 64


def _sheet_name(reading: Reading, book: Any) -> str:
    used = [
        sheet.title
        for sheet in book.worksheets
        if any(cell is not None for row in sheet.iter_rows(1, 100, 1, 50, True) for cell in row)
    ]
    if reading.key in book.sheetnames or (reading.key is None and len(used) == 1):
        return reading.key or used[0]
    if not used:
        raise ValueError("it is empty.")
    problem = "has several sheets" if reading.key is None else f"has no sheet {reading.key!r}, only"
    raise ValueError(f"it {problem}: {listed(used)}. Pick one, such as {hint('key', used[0])}.")


def _sheet_rows(reading: Reading, computed: bool) -> list[tuple[Any, ...]]:
    with open(reading.path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl remarks on styles
        book = require("openpyxl", "io").load_workbook(file, read_only=True, data_only=computed)
        with contextlib.closing(book):
            sheet = book[_sheet_name(reading, book)]
            sheet.reset_dimensions()  # some programs declare too few, or the whole sheet
            rows, width = [], 0
            for row in sheet.iter_rows(values_only=True):
                rows.append(tuple(row))
                if len(row) > width or len(rows) % 4096 == 0:
                    width = max(width, len(row))
                    require_shape((len(rows), width), itemsize=BYTES_PER_CELL)
    return [row + (None,) * (width - len(row)) for row in rows]


def _is_formula(cell: Any) -> bool:
    """One for an array or a data table is an object with a `ref`."""
    return cell.startswith("=") if isinstance(cell, str) else hasattr(cell, "ref")


def sheet_as_text(reading: Reading) -> Text:
    """A formula gives its saved value, or else its own text. Lines are the sheet's rows."""
    with zipfile.ZipFile(reading.path) as archive:
        require_room(4 * sum(item.file_size for item in archive.infolist()), "its declared parts")
    rows = _sheet_rows(reading, computed=False)
    cells = np.array(rows, object)
    if any(_is_formula(cell) for cell in cells.flat):
        computed = np.array(_sheet_rows(reading, computed=True), object)
        cells = np.where(pd.isna(computed), cells, computed)
    first = int(np.argmax(pd.notna(cells).any(axis=0)))
    content = io.StringIO()
    csv.writer(content, delimiter="\t").writerows(cells[:, first:])
    reading.decimal = reading.decimal or "."
    return Text(reading, "\t", content.getvalue().encode())


def _text_bytes(reading: Reading, schema: Any) -> int:
    """Of a Parquet file, which holds a repeated string once. So does a dictionary array."""
    parquet = require("pyarrow.parquet", "io")
    compute = require("pyarrow.compute", "io")
    names = [column.path for column in schema if column.physical_type == "BYTE_ARRAY"]
    with parquet.ParquetFile(reading.path, read_dictionary=names) as file:
        table = file.read(names)
    chunks = (chunk for column in table.columns for chunk in column.chunks)
    return sum(
        compute.sum(compute.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0
        for chunk in chunks
        if hasattr(chunk, "dictionary")
    )


def parquet_frame(reading: Reading) -> Any:
    """With any index of names as its first columns."""
    with require("pyarrow.parquet", "io").ParquetFile(reading.path) as file:
        declared = file.metadata
        groups = [declared.row_group(i) for i in range(declared.num_row_groups)]
        rows = max(declared.num_rows, sum(group.num_rows for group in groups))
        require_shape((rows, declared.num_columns), itemsize=24)
        require_room(3 * sum(group.total_byte_size for group in groups), "its declared columns")
        require_room(4 * _text_bytes(reading, file.schema), "its text")
        frame = file.read().to_pandas()
    frame.columns = texts(frame.columns)
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name is not None:
        names = [name or "" for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
        reading.row_names = True if reading.row_names is None else reading.row_names
    reading.header, reading.decimal, reading.exact = True, ".", True
    return frame


def frame_as_text(reading: Reading, frame: Any, whole: bool) -> Text:
    rows = frame if whole else frame.iloc[:TOP_ROWS, :30]
    return Text(reading, "\t", rows.to_csv(sep="\t", index=False).encode())


def _without_words(reading: Reading, column: Any) -> Any:
    """As numbers, if the codes for unknown were its only words."""
    with contextlib.suppress(ValueError, TypeError):
        if (coded := column.isin(reading.missing_words)).any():
            return pd.to_numeric(column.mask(coded))
    return column


def table_of(reading: Reading, frame: Any) -> Matrix:
    for j in range(frame.shape[1]) if reading.missing_words else ():
        frame.isetitem(j, _without_words(reading, frame.iloc[:, j]))
    wordy = {j for j, kind in enumerate(frame.dtypes) if not pd.api.types.is_numeric_dtype(kind)}
    rows = [texts(row) for row in frame.iloc[:20].to_numpy(object)]
    roles = roles_of(reading, list(frame.columns), frame.shape[1], rows, wordy)

    def numbers(places: list[int]) -> Any:
        part = frame.iloc[:, places]
        narrow = all(kind == np.float32 for kind in part.dtypes)
        return part.to_numpy(np.float32 if narrow else float, na_value=np.nan)

    if not roles.values and not roles.first_may_be_data:
        raise ValueError("it has no column of numbers.")
    names = {j: texts(frame.iloc[:, j]) for j in roles.naming}
    table = assembled(reading, roles, names, numbers(roles.values), lambda _: numbers([0]))
    return replace(table, _kind="Parquet table")
