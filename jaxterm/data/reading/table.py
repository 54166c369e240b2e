"""Cutting a grid into its header, its dated rows and the notes around them."""

import re
from functools import cache
from typing import NamedTuple

from jaxterm.data.dates import split_date
from jaxterm.data.frames import Dates
from jaxterm.data.reading.account import Account, shown
from jaxterm.data.reading.date_column import NoDatesError, locate_dates, parse_dates
from jaxterm.data.reading.grid import Grid, Rows, by_column, cell, require_size
from jaxterm.data.reading.maturities import names_maturities, stated_maturity
from jaxterm.data.reading.numbers import is_missing, is_number
from jaxterm.data.reading.rearranging import is_date_name
from jaxterm.errors import InputError

_SUMMARY = re.compile(
    r"(?i)\W*(grand |sub)?(totals?|sum(me)?|average|avg|mean|median|min\w*|max\w*|std.*|count)\b.*"
)


class Column(NamedTuple):
    """A column other than the dates: its cell in each header row, and in each dated row."""

    labels: tuple[str, ...]
    cells: tuple[str, ...]
    name: str
    numeric: bool


class Table(NamedTuple):
    """The dated rows of a grid.

    Attributes:
        dates: one for each row, in the file's order.
        columns: all but the dates.
        corner: what each header row says above the dates.
        notes: the text above the header and below the data.
        grid, rows: the grid, and which of its rows these are.
    """

    dates: Dates
    columns: list[Column]
    corner: tuple[str, ...]
    notes: list[str]
    grid: Grid
    rows: list[int]

    def place(self, row: int) -> str:
        """Where a dated row is, in the user's terms."""
        return self.grid.place(self.rows[row])


def find_table(grid: Grid, account: Account) -> Table:
    """The table in a grid. A row that may be data but has no readable date is an error."""
    grid, at = locate_dates(grid, account)
    is_date = cache(lambda text: split_date(text) is not None)
    dated = [number for number, row in enumerate(grid.rows) if is_date(cell(row, at))]
    while len(dated) > 1 and _is_sentence(grid.rows[dated[-1]], grid.rows[dated[0]], at):
        dated.pop()
    first = _first_data_row(grid, dated, at)
    rows = [number for number in dated if number >= first]
    cells = by_column([grid.rows[number] for number in rows])
    numeric = [i != at and any(map(is_number, texts)) for i, texts in enumerate(cells)]
    require_size(sum(numeric), "maturities")
    header, notes = _split_header(grid.rows[:first], numeric, at)
    if not header:
        raise InputError(
            f"There is no header above the first date, on {grid.place(first)}. Add a row that "
            "names the maturities, such as date,3M,1Y,10Y."
        )
    if _ends_with_data(header, at):
        raise _undated(grid, first - 1, at)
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
    if grid.noun == "column":
        # Turning the grid made its titles and footers into empty columns.
        notes += [column.name for column in columns if not any(column.cells)]
    dates = parse_dates(cells[at], lambda i: grid.place(rows[i]), account)
    account.facts["Data"] = f"{grid.noun}s {grid.numbers[rows[0]]} to {grid.numbers[rows[-1]]}"
    return Table(dates, columns, tuple(cell(row, at) for row in header), notes, grid, rows)


def _others(row: list[str], at: int) -> list[str]:
    return row[:at] + row[at + 1 :]


def _is_sentence(row: list[str], data: list[str], at: int) -> bool:
    """Whether a row is a note, such as "Source: us, 2024", that the separator happened to cut."""
    return at > 0 and len(row) < len(data) and re.search(r"[^\W\d]{3}:? \S", row[0]) is not None


def _holds_data(row: list[str], at: int) -> bool:
    """Whether a row has numbers, and no more words than numbers."""
    texts = [text for text in _others(row, at) if not is_missing(text)]
    return bool(texts) and 2 * sum(map(is_number, texts)) >= len(texts)


def _ends_with_data(header: Rows, at: int) -> bool:
    """Whether what passed for the last row of a header is a first row of data with a bad date."""
    label, last = cell(header[-1], at), _others(header[-1], at)
    if len(header) == 1 or not _holds_data(header[-1], at) or names_maturities(label):
        return False
    has_fractions = any(re.search(r"\d[.,]\d", text) for text in last)
    below_names = any(_is_header(row, at) for row in header[:-1])
    return re.search(r"\d", label) is not None or (has_fractions and below_names)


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


def _split_header(above: Rows, numeric: list[bool], at: int) -> tuple[Rows, list[str]]:
    """The rows that label the columns, and the rest as notes."""
    values = [column for column, is_numeric in enumerate(numeric) if is_numeric]
    header: Rows = []
    notes: list[str] = []
    above = _with_legend_as_header(above, at)
    for row in reversed(above):
        if all(re.fullmatch(r"[-=:+_ ]*", text) for text in row):
            continue
        if not header and _lacks_corner(row, len(numeric), at):
            row = ["", *row]
        labelled = sum(bool(cell(row, column)) for column in values)
        # Prose that the separator happened to cut has a different length from the header.
        fits = not header or len(row) >= min(len(header[-1]), values[-1] + 1)
        fits = fits and not (header and any(row[max(len(header[-1]), len(numeric)) :]))
        is_prose = sum(map(bool, row)) == 1 and bool(row[0]) and (len(values) > 1 or bool(header))
        if 2 * labelled > len(values) and fits and not is_prose and not row[0].startswith("# "):
            header.insert(0, row)
        elif header and not notes and _is_grouping(row, at):
            header.insert(0, _spread(row, len(numeric), at))
        elif not header and labelled and not is_prose:
            header.insert(0, row)
        else:
            notes.insert(0, " ".join(filter(None, row)))
    if header[1:] and not all(cell(header[0], c) for c in values) and _is_grouping(header[0], at):
        header[0] = _spread(header[0], len(numeric), at)
    return header, notes


def _with_legend_as_header(above: Rows, at: int) -> Rows:
    """Turn rows that each describe one column, as in "V1, 2-year yield", into a header row."""
    names = above[-1] if above else []
    codes = set(filter(None, _others(names, at))) - set(names[:1])
    legend = {row[0]: row for row in above[:-1] if row[0] in codes and any(row[1:])}
    if not legend:
        return above
    start = min(above.index(row) for row in legend.values())
    titles = [[" ".join(row)] for row in above[:start]]
    return [*titles, [" ".join(legend.get(name, [])[1:]) or name for name in names], names]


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
    grid: Grid, rows: list[int], header: Rows, at: int, account: Account
) -> list[str]:
    """The text of the undated rows among and below the data, if none of them matters."""
    notes = []
    for number in sorted(set(range(rows[0], len(grid.rows))).difference(rows)):
        row = grid.rows[number]
        label = cell(row, at)
        if row in header or ["", *row] in header:
            account.leave_out("repeats of the header", grid.place(number))
        elif any(_SUMMARY.fullmatch(text) for text in (label, row[0])):
            account.leave_out("totals and averages", grid.place(number))
        elif number < rows[-1] and _is_header(row, at):
            raise InputError(
                f"A second, different header starts on {grid.place(number)}; save each table in a "
                "file of its own."
            )
        elif _needs_a_date(row, grid.rows[rows[0]], at, among_data=number < rows[-1]):
            raise _undated(grid, number, at)
        else:
            notes.append(" ".join(filter(None, row)))
            account.leave_out("text with no date", grid.place(number))
            digits, letters = (sum(map(kind, notes[-1])) for kind in (str.isdigit, str.isalpha))
            if (len(row) > 2 and _holds_data(row, at)) or digits > letters:
                account.warn(f"Left out {grid.place(number)}, {shown(notes[-1])}: it has no date.")
    return notes


def _needs_a_date(row: list[str], data: list[str], at: int, among_data: bool) -> bool:
    """Whether an undated row has numbers that may be yields. Below the data, a word excuses it."""
    if not any(map(is_number, row)) or _is_sentence(row, data, at):
        return False
    return among_data or (_holds_data(row, at) and not re.search(r"[^\W\d]{4}", cell(row, at)))


def _is_header(row: list[str], at: int) -> bool:
    labels = sum(stated_maturity(text) is not None for text in _others(row, at))
    return labels > 1 or (is_date_name(cell(row, at)) and any(_others(row, at)))


def _check_row_lengths(grid: Grid, rows: list[int], header: Rows, account: Account) -> None:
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
