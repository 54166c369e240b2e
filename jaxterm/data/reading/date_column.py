"""Finding the dates in a grid, and turning it so that they run down one column."""

import re
from collections.abc import Iterable
from itertools import takewhile

from jaxterm.data.dates import DateFields, split_date
from jaxterm.data.reading.account import Account, listed, spell
from jaxterm.data.reading.grid import Grid, cell
from jaxterm.data.reading.maturities import names_maturities
from jaxterm.data.reading.rearranging import HEAD_ROWS, is_date_name, join_blocks, join_date_parts
from jaxterm.errors import InputError

# Dates are looked for in this many columns from either side.
_EDGE_COLUMNS = 40
_SEVERAL_DATES = (
    "Several columns of one name hold different dates; join the series on a single column of dates."
)
_DatesByColumn = dict[int, dict[int, DateFields]]


class NoDatesError(InputError):
    """A grid has no dates, so it is not a table of yields."""


def locate_dates(grid: Grid, account: Account) -> tuple[Grid, int]:
    """The grid arranged with its dates down one column, and that column."""
    if not grid.rows:
        raise NoDatesError("The file is empty; download or save it again.")
    if joined := join_blocks(grid):
        account.facts["Joined"] = "series that each have their own dates"
        return joined, 0
    if (name := account.options.date_column) is not None:
        return grid, _named_column(grid, name)
    found = _dates_by_column(grid)
    down = max((len(set(dates.values())) for dates in found.values()), default=0)
    across = max(len(_written(map(split_date, row[:HEAD_ROWS]))) for row in grid.rows[:30])
    undated = across <= 1 and all(len(_written(dates.values())) <= 1 for dates in found.values())
    if undated and (joined := join_date_parts(grid) or join_date_parts(grid.transposed())):
        return joined, 0
    if across > max(down, 1):
        account.facts["Direction"] = "dates run across the page"
        grid = grid.transposed()
        if joined := join_blocks(grid):
            return joined, 0
        found = _dates_by_column(grid)
    if not found:
        mark = re.match(r"\d[\d/.-]{5,9}([^\w\s./:,-])", grid.rows[-1][0])
        remedy = f"Pass {spell('separator', mark[1])}" if mark else "Without dates, use jt.Panel"
        raise NoDatesError(
            f"No dates were found; the last row starts {listed(grid.rows[-1][:3])}. A table needs "
            f"dates such as 2024-01-31, in cells of their own. {remedy}."
        )
    return grid, _best_column(grid, found)


def _written(dates: Iterable[DateFields | None]) -> set[DateFields]:
    return {date for date in dates if date and not date.is_plain_number}


def _dates_by_column(grid: Grid) -> _DatesByColumn:
    """The dates in a sample of the rows, by column and row."""
    count, width = len(grid.rows), max(map(len, grid.rows))
    rows = range(count - 1, -1, -(count // HEAD_ROWS + 1))
    found = {}
    for column in (c for c in range(width) if min(c, width - 1 - c) < _EDGE_COLUMNS):
        dates = {row: date for row in rows if (date := split_date(cell(grid.rows[row], column)))}
        if column > 0 and not _has_date_name(grid, column):
            dates = {row: date for row, date in dates.items() if not date.is_plain_number}
        if dates:
            found[column] = dates
    return found


def _has_date_name(grid: Grid, column: int) -> bool:
    return any(is_date_name(cell(row, column)) for row in grid.rows[:HEAD_ROWS])


def _best_column(grid: Grid, found: _DatesByColumn) -> int:
    most = max(map(len, found.values()))

    def merit(column: int) -> tuple[bool, bool, bool, bool]:
        dates, named = found[column].values(), _has_date_name(grid, column)
        return len(dates) > most / 2, len(set(dates)) > 1, bool(_written(dates)), named

    best = max(map(merit, found))
    rivals = [column for column in found if merit(column) == best]
    finest = max(len(set(found[column].values())) for column in rivals)
    rivals = [column for column in rivals if len(set(found[column].values())) > finest / 2]
    # A column of months beside one of days only repeats it.
    rivals = [c for c in rivals if all(date.day for date in found[c].values())] or rivals
    if any(found[column] != found[rivals[0]] for column in rivals):
        names = [_name_above(grid, column) for column in rivals]
        if len(set(names)) == 1 and names[0]:
            raise InputError(_SEVERAL_DATES)
        names = [
            name if name and names.count(name) == 1 else f"column {column + 1}"
            for name, column in zip(names, rivals, strict=True)
        ]
        choices = [name for name in names if not names_maturities(name)] or names
        raise InputError(
            f"The columns {listed(names)} all hold dates. Choose the one that dates every yield: "
            f"{spell('date_column', *choices[:3])}."
        )
    return rivals[0]


def _name_above(grid: Grid, column: int) -> str:
    cells = (cell(row, column) for row in grid.rows)
    return ["", *takewhile(lambda text: not split_date(text), cells)][-1]


def _named_column(grid: Grid, name: str) -> int:
    for at, row in enumerate(grid.rows[:HEAD_ROWS]):
        columns = [i for i, text in enumerate(row) if text.casefold() == name.strip().casefold()]
        if any(cell(r, i) != cell(r, columns[0]) for i in columns[1:] for r in grid.rows[at:]):
            raise InputError(_SEVERAL_DATES)
        if columns:
            return columns[0]
    if numbered := re.fullmatch(r"(?i)column ([1-9]\d*)", name.strip()):
        return int(numbered[1]) - 1
    raise NoDatesError(f"No column is called {name!r}; check date_column= (--date-column).")
