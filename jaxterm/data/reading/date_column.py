"""Finding the dates in a grid, and turning it so that they run down one column."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import takewhile

import numpy as np

from jaxterm.data.dates import DateFields, split_date
from jaxterm.data.frames import Dates
from jaxterm.data.reading.account import Account, listed, shown, spell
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
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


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


def parse_dates(cells: Sequence[str], place: Callable[[int], str], account: Account) -> Dates:
    """Cells that are all spelled like dates, as `datetime64[D]`."""
    fields = {text: found for text in dict.fromkeys(cells) if (found := split_date(text))}
    unordered = [text for text, found in fields.items() if found.kind == "unordered"]
    given = account.options.date_order
    orders = list(_ORDERS) if unordered and given is None else [given or "dmy"]
    readings = {o: {text: found.date(o) for text, found in fields.items()} for o in orders}
    valid = {o: np.array([*r.values()], "M8[D]") for o, r in readings.items() if all(r.values())}
    if not valid:
        best = max(orders, key=lambda o: sum(map(bool, readings[o].values())))
        text = next(text for text, date in readings[best].items() if date is None)
        how = f" when read {_ORDERS[best]}" if text in unordered else ""
        remedy = "correct it" if not how else "correct it, or check date_order= (--date-order)"
        raise InputError(
            f"{shown(text)} on {place(cells.index(text))} is not a date{how}; {remedy}."
        )
    chosen = _settle_order({order: np.unique(days) for order, days in valid.items()}, account)
    if chosen is None:
        text = max(unordered, key=lambda text: len({readings[o][text] for o in valid}))
        meanings = " or ".join(f"{readings[o][text]} ({_ORDERS[o]})" for o in valid)
        raise InputError(
            f"The dates are ambiguous: {shown(text)} on {place(cells.index(text))} could be "
            f"{meanings}. Pass {spell('date_order', *valid)}."
        )
    if unordered:
        account.facts["Order"] = _ORDERS[chosen]
    _check_counts_of_days(fields, valid[chosen], account)
    positions = {text: position for position, text in enumerate(fields)}
    return valid[chosen][[positions[text] for text in cells]]


def _settle_order(days: dict[str, Dates], account: Account) -> str | None:
    """The only credible one of the readings that give valid dates."""
    spans = {order: dates[-1] - dates[0] for order, dates in days.items()}
    # Year first is rare with two-digit years, so it must draw the dates closer to be a rival.
    if "ymd" in days and any(spans["ymd"] >= span for o, span in spans.items() if o != "ymd"):
        del days["ymd"]
    if len(days) == 1:
        return next(iter(days))
    for order, dates in days.items():
        # The other reading would be the first twelve days of one month in each year.
        if len(dates) > 12 and (np.diff(dates.astype("datetime64[M]")).astype(int) == 1).all():
            account.warn(
                f"The dates were read {_ORDERS[order]}, which makes them monthly. To confirm "
                f"or change that, pass {spell('date_order', order)} or another order."
            )
            return order
    return None


def _check_counts_of_days(fields: dict[str, DateFields], days: Dates, account: Account) -> None:
    """Stata, R and Python count days too, each from its own day zero."""
    text, first = next(iter(fields.items()))
    if first.kind == "MATLAB" and all(
        (other := split_date(f"19{digits}")) and other.date() for digits in fields
    ):
        raise InputError(
            f"The date {shown(text)} could be {days[0]}, as MATLAB counts days, or a year, month "
            "and day; write the dates as in 2024-01-31."
        )
    if first.is_plain_number and first.day:
        account.facts["Order"] = reading = f"days as {first.kind} dates, so {text} is {days[0]}"
        month_ends = (days + np.timedelta64(1, "D")).astype("M8[M]") > days.astype("M8[M]")
        if not (np.is_busday(days) | month_ends | (days == days.astype("M8[M]"))).all():
            account.warn(f"Read the counts of {reading}. Some fall on weekends; check them.")
