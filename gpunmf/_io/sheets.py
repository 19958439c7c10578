"""Excel workbooks and Parquet files, which are judged by the same rules as tables of text."""

import contextlib
import csv
import io
import warnings
import zipfile
from typing import Any

import numpy as np
import pandas as pd

from gpunmf._extras import require
from gpunmf._io.common import Matrix, Reading, hint, listed, require_room, require_shape, texts
from gpunmf._io.margins import names_rows, without_margins
from gpunmf._io.tables import named_by, note_text_columns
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
            require_shape((sheet.max_row or 0, sheet.max_column or 0), itemsize=BYTES_PER_CELL)
            sheet.reset_dimensions()  # some programs declare too few
            rows, width = [], 0
            for row in sheet.iter_rows(values_only=True):
                rows.append(tuple(row))
                if len(row) > width or len(rows) % 4096 == 0:
                    width = max(width, len(row))
                    require_shape((len(rows), width), itemsize=BYTES_PER_CELL)
    return [row + (None,) * (width - len(row)) for row in rows]


def sheet_as_text(reading: Reading) -> Text:
    """A formula gives its saved value, or else its own text. Lines are the sheet's rows."""
    with zipfile.ZipFile(reading.path) as archive:
        require_room(4 * sum(item.file_size for item in archive.infolist()), "its declared parts")
    rows = _sheet_rows(reading, computed=False)
    cells = np.array(rows, object)
    if any(isinstance(cell, str) and cell.startswith("=") for cell in cells.flat):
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


def table_of(reading: Reading, frame: Any) -> Matrix:
    frame = frame.loc[:, [not reading.drops(label) for label in frame.columns]]
    labels = list(frame.columns)
    numeric = [pd.api.types.is_numeric_dtype(kind) for kind in frame.dtypes]
    first = texts(frame.iloc[:, 0])

    def numbers(places: list[int]) -> Any:
        part = frame.iloc[:, places]
        narrow = all(kind == np.float32 for kind in part.dtypes)
        return part.to_numpy(np.float32 if narrow else float, na_value=np.nan)

    values = [j for j in range(1, len(labels)) if numeric[j]]
    X, named = numbers(values), reading.row_names
    if named is None:
        named = not numeric[0] or names_rows(reading, first, [labels[j] for j in (0, *values)], X)
    if numeric[0] and not named:
        X = numbers(values := [0, *values])
    if not values:
        raise ValueError("it has no column of numbers.")
    note_text_columns(reading, [labels[j] for j in range(named, len(labels)) if not numeric[j]])
    leading = [first] + ([] if numeric[1:2] != [False] else [texts(frame.iloc[:, 1])])
    names = named_by(reading, leading, labels) if named else None
    return without_margins(reading, Matrix(X, names, [labels[j] for j in values], "Parquet table"))
