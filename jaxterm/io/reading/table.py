"""Cutting a grid into its header, its dated rows and the notes around them."""

import re
from dataclasses import dataclass
from functools import cache

import numpy as np

from jaxterm.errors import InputError
from jaxterm.io.reading.account import Account
from jaxterm.io.reading.date_column import NoDatesError, is_date_name, locate_dates
from jaxterm.io.reading.dates import parse_dates, split_date
from jaxterm.io.reading.grid import Grid, by_column, cell
from jaxterm.io.reading.maturities import stated_maturity
from jaxterm.io.reading.numbers import is_missing, is_number
from jaxterm.io.reading.options import Options, shown

_SUMMARY = re.compile(
    r"(?i)\W*(grand |sub)?(totals?|sum(me)?|average|avg|mean|median|min\w*|max\w*|std.*|count)\b.*"
)


@dataclass(frozen=True)
class Column:
    """A column other than the dates: its cell in each header row, and in each dated row."""

    labels: tuple[str, ...]
    cells: tuple[str, ...]
    name: str
    numeric: bool


@dataclass(frozen=True)
class Table:
    """The dated rows of a grid.

    Attributes:
        dates: one for each row, in the file's order.
        columns: all but the dates.
        corner: what each header row says above the dates.
        notes: the text above the header and below the data.
        grid, rows: the grid, and which of its rows these are.
    """

    dates: np.ndarray
    columns: list[Column]
    corner: tuple[str, ...]
    notes: list[str]
    grid: Grid
    rows: list[int]

    def place(self, row: int) -> str:
        """Where a dated row is, in the user's terms."""
        return self.grid.place(self.rows[row])


def find_table(grid: Grid, options: Options, account: Account) -> Table:
    """The table in a grid. A row that may be data but has no readable date is an error."""
    grid, at = locate_dates(grid, options, account)
    is_date = cache(lambda text: split_date(text) is not None)
    dated = [number for number, row in enumerate(grid.rows) if is_date(cell(row, at))]
    first = _first_data_row(grid, dated, at)
    rows = [number for number in dated if number >= first]
    cells = by_column([grid.rows[number] for number in rows])
    numeric = [i != at and any(map(is_number, texts)) for i, texts in enumerate(cells)]
    header, notes = _split_header(grid.rows[:first], numeric, at)
    if not header:
        raise InputError(
            f"There is no header above the first date, on {grid.place(first)}. Add a row that "
            "names the maturities, such as date,3M,1Y,10Y."
        )
    if _holds_data(header[-1], at) and len(header) > 1 and re.search(r"\d", cell(header[-1], at)):
        raise _undated(grid, grid.rows.index(header[-1]), at)
    notes += _check_other_rows(grid, rows, header, at, account)
    _check_row_lengths(grid, rows, header, account)
    width = max(len(cells), *map(len, header))
    cells += [("",) * len(rows)] * (width - len(cells))
    columns = []
    for index, texts in enumerate(cells):
        labels = tuple(cell(row, index) for row in header)
        if index != at and (any(labels) or any(texts)):
            name = next(filter(None, labels[::-1]), f"column {index + 1}")
            columns.append(Column(labels, texts, name, index < len(numeric) and numeric[index]))
    dates = parse_dates(cells[at], options.date_order, lambda i: grid.place(rows[i]), account)
    account.facts["Data"] = f"{grid.noun}s {grid.numbers[rows[0]]} to {grid.numbers[rows[-1]]}"
    return Table(dates, columns, tuple(cell(row, at) for row in header), notes, grid, rows)


def _others(row: list[str], at: int) -> list[str]:
    return row[:at] + row[at + 1 :]


def _holds_data(row: list[str], at: int) -> bool:
    """Whether a row has numbers, and no more words than numbers."""
    texts = [text for text in _others(row, at) if not is_missing(text)]
    return bool(texts) and 2 * sum(map(is_number, texts)) >= len(texts)


def _first_data_row(grid: Grid, dated: list[int], at: int) -> int:
    """The start of the first run of dated rows that has a number, so not a date in a title."""
    with_numbers = (n for n in dated if any(map(is_number, _others(grid.rows[n], at))))
    first = next(with_numbers, None)
    if first is None:
        raise NoDatesError(
            "No row has both a date and a number, so there are no yields to read; check that the "
            "download is complete, and that a workbook's formulas were calculated."
        )
    is_dated = set(dated)
    while first - 1 in is_dated and not _is_header(grid.rows[first - 1], at):
        first -= 1
    return first


def _split_header(
    above: list[list[str]], numeric: list[bool], at: int
) -> tuple[list[list[str]], list[str]]:
    """The rows that label the columns, and the rest as notes."""
    values = [column for column, is_numeric in enumerate(numeric) if is_numeric]
    header: list[list[str]] = []
    notes: list[str] = []
    for row in reversed(above):
        if all(re.fullmatch(r"[-=:+_ ]*", text) for text in row):
            continue
        if not header and _lacks_corner(row, len(numeric), at):
            row = ["", *row]
        labelled = sum(bool(cell(row, column)) for column in values)
        # Prose that the separator happened to cut has a different length from the header.
        fits = not header or len(row) >= min(len(header[-1]), values[-1] + 1)
        is_prose = sum(map(bool, row)) == 1 and bool(row[0]) and (len(values) > 1 or bool(header))
        if 2 * labelled > len(values) and fits and not is_prose and not row[0].startswith("# "):
            header.insert(0, row)
        elif header and not notes and _is_grouping(row, at):
            header.insert(0, _spread(row, len(numeric), at))
        elif not header and labelled and not is_prose:
            header.insert(0, row)
        else:
            notes.insert(0, " ".join(filter(None, row)))
    if (
        len(header) > 1
        and not all(cell(header[0], c) for c in values)
        and _is_grouping(header[0], at)
    ):
        header[0] = _spread(header[0], len(numeric), at)
    return header, notes


def _lacks_corner(row: list[str], width: int, at: int) -> bool:
    """Whether a header is one cell short because, as in R, the first column has no name."""
    if len(row) != width - 1:
        return False
    return is_date_name(row[at - 1]) if at else bool(stated_maturity(row[0]) or is_number(row[0]))


def _is_grouping(row: list[str], at: int) -> bool:
    """Whether a row names groups of columns, as merged cells do."""
    named = [column for column, text in enumerate(row) if text and column != at]
    return len(named) > 1 and named[-1] - named[0] >= len(named)


def _spread(row: list[str], width: int, at: int) -> list[str]:
    spread, last = [], ""
    for column in range(max(width, len(row))):
        last = last if column == at else cell(row, column) or last
        spread.append(cell(row, at) if column == at else last)
    return spread


def _undated(grid: Grid, number: int, at: int) -> InputError:
    text = cell(grid.rows[number], at)
    fault = f"{shown(text)} is not a date" if text else "no date"
    return InputError(
        f"There are values on {grid.place(number)}, but {fault}; write the date as in 2024-01-31, "
        f"or delete the {grid.noun}."
    )


def _check_other_rows(
    grid: Grid, rows: list[int], header: list[list[str]], at: int, account: Account
) -> list[str]:
    """The text of the undated rows among and below the data, if none of them matters."""
    notes = []
    for number in sorted(set(range(rows[0], len(grid.rows))).difference(rows)):
        row = grid.rows[number]
        label = cell(row, at)
        if row in header or ["", *row] in header:
            account.leave_out(grid.place(number), "repeats of the header")
        elif any(_SUMMARY.fullmatch(text) for text in (label, row[0])):
            account.leave_out(grid.place(number), "totals and averages")
        elif number < rows[-1] and _is_header(row, at):
            raise InputError(
                f"A second, different header starts on {grid.place(number)}; save each table in a "
                "file of its own."
            )
        elif any(map(is_number, _others(row, at))) and (
            number < rows[-1] or (_holds_data(row, at) and not re.search(r"[^\W\d]{4}", label))
        ):
            raise _undated(grid, number, at)
        else:
            notes.append(" ".join(filter(None, row)))
            account.leave_out(grid.place(number), "text with no date")
            if (len(row) > 2 and _holds_data(row, at)) or re.match(
                r"\S*\d\S*[,;\t ]+-?\d+[.,]\d", label
            ):
                account.warn(f"Left out {grid.place(number)}, {shown(notes[-1])}: it has no date.")
    return notes


def _is_header(row: list[str], at: int) -> bool:
    labels = sum(stated_maturity(text) is not None for text in _others(row, at))
    return labels > 1 or (is_date_name(cell(row, at)) and any(_others(row, at)))


def _check_row_lengths(
    grid: Grid, rows: list[int], header: list[list[str]], account: Account
) -> None:
    """In delimited text, a row longer or shorter than the others may have shifted its values."""
    if grid.noun != "line":
        return
    width = max(map(len, header))
    named = max(column + 1 for row in header for column, text in enumerate(row) if text)
    lengths = [len(grid.rows[number]) for number in rows]
    for number, length in zip(rows, lengths, strict=True):
        if length > width and any(map(is_number, grid.rows[number][named:])):
            raise InputError(
                f"There are {length} cells on {grid.place(number)} but {width} in the header. "
                "Remove the extra ones; if they come from decimal commas, save the file with "
                "semicolons between the cells."
            )
    short = [number for number, length in zip(rows, lengths, strict=True) if 1 < length < named]
    if short:
        account.warn(
            f"{len(short)} rows have fewer cells than the header, first {grid.place(short[0])}; "
            "their last columns were read as missing. Check that the file is complete."
        )
