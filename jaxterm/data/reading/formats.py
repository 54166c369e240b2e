"""Workbooks, Parquet, Stata, MATLAB and JSON as grids of text, each through its own library."""

import io
import json
import os
import re
import struct
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from jaxterm.data.dates import split_date
from jaxterm.data.frames import as_text, column_texts
from jaxterm.data.reading import grid
from jaxterm.data.reading.account import Account, listed
from jaxterm.data.reading.grid import Grid, require_size
from jaxterm.data.reading.maturities import names_maturities, stated_maturity
from jaxterm.data.reading.publishers import look_up
from jaxterm.deferred import pd
from jaxterm.errors import InputError

# Sheets are loaded only once they are chosen. A file that has no sheets has one named "".
Sheets = dict[str, Callable[[], Grid]]
_EARLIEST_YEAR = 1700
_COMPRESSED_VARIABLE = 15


def count_unpacked(size: int, account: Account) -> None:
    """Refuse a file whose parts together unpack to more than the limit."""
    account.unpacked += size
    require_size(account.unpacked, "bytes")


def _grid(header: list[list[str]], body: Iterable[list[str]], title: str = "") -> Grid:
    rows, cells = [(0, row) for row in header], 0
    for number, row in enumerate(body, 1):
        require_size(cells := cells + len(row), "cells")
        rows.append((number, row))
    return replace(Grid.of(rows, "row"), title=title)


def frame_grid(frame: Any, *notes: object) -> Grid:
    """A pandas frame or series, under some notes."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    require_size(frame.size, "cells")
    index, names = frame.index, frame.columns
    header = [column_texts(names.get_level_values(i)) for i in range(names.nlevels)]
    columns = [column_texts(values) for _, values in frame.items()]
    # An index of integers may be years or 199001; smaller ones only count the rows.
    if index.dtype.kind not in "iu" or index.min() >= _EARLIEST_YEAR or index.name is not None:
        columns[:0] = [column_texts(index.get_level_values(i)) for i in range(index.nlevels)]
        header = [[*map(as_text, index.names), *row] for row in header]
    above = [[as_text(note)] for note in (*notes, *names.names)]
    return _grid(above + header, map(list, zip(*columns, strict=True)))


def _shown_in_excel(value: object, style: str) -> str:
    """A cell's text. One that Excel shows as 5% holds 0.05; a quoted % sign scales nothing."""
    if type(value) in (int, float) and "%" in style and not re.search(r'["\\] ?%', style):
        return f"{Decimal(str(value)).scaleb(2):f}%"
    return as_text(value)


def _visible(sheets: Sheets, hidden: list[str], account: Account) -> Sheets:
    if account.options.sheet is not None:
        return sheets
    account.leave_out("hidden sheets", *hidden)
    return {name: load for name, load in sheets.items() if name not in hidden}


def xlsx(content: bytes, account: Account) -> Sheets:
    """The sheets of an Excel workbook."""
    from openpyxl.reader.excel import ExcelReader

    class CellReader(ExcelReader):
        """Skips the author, times and custom properties, which programs such as SAS misspell."""

        def read_properties(self) -> None: ...

        def read_custom(self) -> None: ...

    # Its warnings are about styles and extensions, which do not affect the values.
    def load(sheet: Any) -> Grid:
        # Many programs write a wrong size into the sheet, which would cut the table short.
        sheet.reset_dimensions()
        rows = ([_shown_in_excel(c.value, c.number_format) for c in row] for row in sheet.rows)
        with warnings.catch_warnings(action="ignore"):
            return _grid([], rows, sheet.title)

    with warnings.catch_warnings(action="ignore"):
        reader = CellReader(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        reader.read()
    book = reader.wb
    hidden = [sheet.title for sheet in book.worksheets if sheet.sheet_state != "visible"]
    return _visible({s.title: partial(load, s) for s in book.worksheets}, hidden, account)


def xls(content: bytes, name: str, account: Account) -> Sheets:
    """The sheets of an Excel 97-2003 workbook."""
    import xlrd

    source = {"file_contents": content, "logfile": io.StringIO()}
    book = xlrd.open_workbook(**source, formatting_info=True, ragged_rows=True)

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return as_text(xlrd.xldate_as_datetime(cell.value, book.datemode))
        # Errors and truth values are stored as small numbers.
        if cell.ctype in (xlrd.XL_CELL_ERROR, xlrd.XL_CELL_BOOLEAN):
            error = cell.ctype == xlrd.XL_CELL_ERROR
            return xlrd.error_text_from_code[cell.value] if error else str(bool(cell.value))
        style = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
        return _shown_in_excel(cell.value, style or "").removesuffix(".0")

    def load(sheet: Any) -> Grid:
        return _grid([], (list(map(text, row)) for row in sheet.get_rows()), sheet.name)

    hidden = [sheet.name for sheet in book.sheets() if sheet.visibility]
    return _visible({sheet.name: partial(load, sheet) for sheet in book.sheets()}, hidden, account)


def parquet(content: bytes, name: str, account: Account) -> Sheets:
    """A Parquet file, whose size is known from its footer."""
    import pyarrow.parquet as pq

    footer = pq.read_metadata(io.BytesIO(content))
    groups = [footer.row_group(number) for number in range(footer.num_row_groups)]
    cells = sum(g.column(i).num_values for g in groups for i in range(footer.num_columns))
    require_size(cells, "cells")
    count_unpacked(max(8 * cells, sum(group.total_byte_size for group in groups)), account)
    # A long text that every row repeats is held only once.
    file = pq.ParquetFile(io.BytesIO(content), read_dictionary=range(footer.num_columns))
    return {"": lambda: frame_grid(file.read(use_threads=False).to_pandas())}


def stata(content: bytes, name: str, account: Account) -> Sheets:
    """A Stata data set, with its variables' labels as a header above their names."""
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        labels = reader.variable_labels()
        frame, title = reader.read(grid.MOST_CELLS // len(labels) + 1), reader.data_label
    frame.columns = pd.MultiIndex.from_arrays([[labels[name] for name in frame], frame.columns])
    return {"": partial(frame_grid, frame, title)}


def records(content: bytes, name: str, account: Account) -> Sheets:
    """JSON with a list of records, alone or as `observations`, as FRED sends it."""
    require_size(content.count(b","), "cells")
    data = json.loads(content)
    rows = data.get("observations", data.get("data")) if isinstance(data, dict) else data
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise InputError("This JSON has no list of observations; save the table as CSV or .xlsx.")
    keys = [key for key in {key: 0 for row in rows for key in row} if "realtime_" not in key]
    header = [list(map(as_text, keys))]
    if "realtime_start" in data:
        if "lin" not in as_text(data.get("units", "lin")).lower():
            raise InputError("FRED has transformed these values; download them with units=lin.")
        # FRED's reply does not name its series, so only the file's name can.
        words = re.split(r"[\W_]", os.path.basename(name))
        code = next((word for word in words if look_up(word) or stated_maturity(word)), "")
        header[:0] = [["Percent"], [code if key == "value" else "" for key in keys]]

    def text(value: object) -> str:
        return as_text(value.get("v") if isinstance(value, dict) else value)

    return {"": partial(_grid, header, ([text(row.get(key)) for key in keys] for row in rows))}


def matlab(content: bytes, name: str, account: Account) -> Sheets:
    """A sheet for each matrix that has a row or column per date, and one for such vectors."""
    from scipy.io import loadmat

    at, order = 128, "<" if content[126:128] == b"IM" else ">"
    while at < len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        packed, at = content[at + 8 : at + 8 + size], at + 8 + size
        if kind == _COMPRESSED_VARIABLE:
            count_unpacked(
                len(zlib.decompressobj().decompress(packed, grid.MOST_BYTES + 1)), account
            )
    arrays = dict(_variables(loadmat(io.BytesIO(content), simplify_cells=True)))
    require_size(sum(array.size for array in arrays.values()), "cells")
    vectors = {key: list(map(as_text, array)) for key, array in arrays.items() if array.ndim == 1}
    dated = {key: v for key, v in vectors.items() if v and all(map(split_date, (v[0], v[-1])))}
    lengths = {len(dates) for dates in dated.values()}
    sheets: Sheets = {}

    def add(title: str, labels: list[str], columns: list[list[str]]) -> None:
        sheets[title] = partial(_grid, [labels], map(list, zip(*columns, strict=True)), title)

    for key, matrix in ((key, array) for key, array in arrays.items() if array.ndim == 2):
        matrix = matrix.T if matrix.shape[1] in lengths and len(matrix) not in lengths else matrix
        columns = [list(map(as_text, column)) for column in matrix.T]
        columns[:0] = [dates for dates in dated.values() if len(dates) == len(matrix)][:1]
        fitting = [k for k, v in vectors.items() if len(v) == len(columns) - 1 and k not in dated]
        fitting = list(filter(names_maturities, fitting)) or fitting
        if len(fitting) == 1:
            add(key, [fitting[0], *vectors[fitting[0]]], columns)
    for length in () if sheets else lengths:
        keys = sorted(
            (k for k in vectors if len(vectors[k]) == length), key=lambda k: k not in dated
        )
        add(keys[0], keys, [vectors[key] for key in keys])
    if not sheets:
        raise InputError(
            f"The variables {listed(arrays)} are not a vector of dates, a matrix of yields and a "
            "vector of maturities. Save those three, with the dates as datenum, not datetime."
        )
    return sheets


def _variables(variables: dict[str, object]) -> Iterator[tuple[str, np.ndarray]]:
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from ((f"{name}.{key}", array) for key, array in _variables(value))
        elif isinstance(value, np.ndarray):
            yield name, value
