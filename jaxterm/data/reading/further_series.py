"""`jt.add_series`: surveys and macro series from a file or a frame, lined up with a panel."""

import re
from collections.abc import Iterable

import numpy as np

from jaxterm.data.frames import Dates, Indices, Vector
from jaxterm.data.panel import Panel
from jaxterm.data.reading.account import Account, listed
from jaxterm.data.reading.conventions import units_in
from jaxterm.data.reading.numbers import is_number, parse_numbers
from jaxterm.data.reading.options import UNITS, Options, as_list
from jaxterm.data.reading.sources import load_grids, naming_in_errors
from jaxterm.data.reading.table import Column, Table, find_table
from jaxterm.errors import DataWarning, InputError, warn

# A value dated on a weekend or a holiday is this near to a trading day.
NEAR_DAYS = 4
SHORTEST_MONTH_DAYS, _MONTH_DAYS = 28, 30.4
_DAY = np.timedelta64(1, "D")
_UNIT_ALONE = re.compile(r"(?i)\W*(in )?(%|per ?cent|pct|bps?|basis points|decimals?|index)(\W.*)?")


def usual_gap(dates: Dates) -> float:
    """The median number of days from one date to the next."""
    return float(np.median(np.diff(dates).astype(int))) if len(dates) > 1 else 1.0


def by_period(days: Dates, dates: Dates) -> Indices:
    """The row that ends each day's calendar period; in a panel finer than months, the nearest."""
    step = usual_gap(dates)
    if step >= SHORTEST_MONTH_DAYS:
        months, ends = days.astype("M8[M]"), dates.astype("M8[M]")
        rows = np.minimum(ends.searchsorted(months), len(dates) - 1)
        wait = (ends[rows] - months).astype(int)
        return np.where((wait >= 0) & (wait < round(step / _MONTH_DAYS)), rows, -1)
    numbers = days.astype(int)
    rows = np.interp(numbers, dates.astype(int), np.arange(len(dates))).round().astype(int)
    distance = np.abs(dates[rows].astype(int) - numbers)
    return np.where(distance <= max(NEAR_DAYS, step / 2), rows, -1)


def period_months(days: Dates) -> int:
    """If each day opens a month, quarter, half-year or year, the months in that period; else 0."""
    months = days.astype("M8[M]")
    if not len(days) or np.any(days != months):
        return 0
    return int(np.gcd.reduce(np.diff(months).astype(int), initial=12)) if len(days) > 1 else 1


def in_real_time(days: Dates, dates: Dates) -> Indices:
    """The first row on which each value of ascending days could be known.

    A series that is dated on the first day of its periods, as FRED dates them, is known only at
    their ends. Unless it has more dates than the panel, no two of its values share a row.
    """
    if months := period_months(days):
        days = (days.astype("M8[M]") + np.timedelta64(months, "M")).astype("M8[D]") - _DAY
    step = usual_gap(dates)
    if step >= SHORTEST_MONTH_DAYS and period_months(days + _DAY):
        # If any month ends after the panel's date in it, all wait, so that the delay is even.
        is_late = np.isin(days.astype("M8[M]"), dates.astype("M8[M]")) & ~np.isin(days, dates)
        days = days + _DAY if is_late.any() else days
    rows = dates.searchsorted(days)
    wait = (dates[np.minimum(rows, len(dates) - 1)] - days).astype(int)
    near = (wait >= 0) & (wait <= step + NEAR_DAYS)
    if usual_gap(days) >= 0.9 * step > NEAR_DAYS:
        places = np.arange(near.sum())
        rows[near] = np.maximum.accumulate(rows[near] - places) + places
    return np.where(near & (rows < len(dates)), rows, -1)


class _NoOverlap(Exception):
    """A series has no value on any date of the panel."""


def add_series(
    panel: Panel,
    source: object,
    columns: str | Iterable[str] | None = None,
    *,
    units: str | None = None,
    date_column: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    real_time: bool = False,
) -> Panel:
    """The panel with further series, which a model refers to by name, as in `surveys` or `macro`.

    In a monthly or coarser panel, a value goes to the date that ends its calendar period, and of
    several the last is kept. Otherwise it goes to the nearest date. Other dates get NaN.
    `jt.backtest` places them in real time instead.

    Args:
        source: a table of dates and series, in any form that `read_yields` takes.
        columns: the names of those to add; by default all.
        units: `"percent"`, `"decimal"` or `"bp"`. By default they are those that a column's header
            states, or else percent. A cell with a percent sign is always a percentage.
        date_column, date_order, sheet: as in `read_yields`.
        real_time: whether every use of the panel has the placement of a backtest, in which a
            value goes to the first date when it could be known.
    """
    if not isinstance(panel, Panel) or (dates := panel.dates) is None:
        raise InputError(
            "add_series needs a jt.Panel with dates. Without dates, use jt.Panel(..., series=...)."
        )
    options = Options(units=units, date_column=date_column, date_order=date_order, sheet=sheet)
    account = Account(options)
    with naming_in_errors(source):
        grids = load_grids(source, account)
        if len(grids) != 1:
            raise InputError(f"Choose one of the sheets {listed(grids, 20)} with sheet=.")
        table = find_table(next(iter(grids.values())), account)
        found, later, faults = {}, dict(panel._real_time), []
        for name, column in _chosen(table, columns).items():
            days, values = _dated_values(table, name, column, options)
            known = in_real_time(days, dates)
            rows = known if real_time else by_period(days, dates)
            try:
                _check_placement(name, days, rows, dates, real_time, account)
                found[name], later[name] = (_placed(values, x, len(dates)) for x in (rows, known))
            except _NoOverlap as fault:
                faults.append(fault)
                account.warn(f"{fault} It is left out.")
        # Of a whole table, those series that begin after the panel has ended do no harm.
        if faults and (columns is not None or not found):
            raise InputError(f"{faults[0]} Check its dates.")
    for message in account.warnings:
        warn(DataWarning(message))
    series = panel.series | found
    later = {n: x for n, x in later.items() if not np.array_equal(x, series[n], equal_nan=True)}
    return panel._with(series=series, _real_time=later)


def _names(table: Table) -> list[str]:
    """The columns' names, from the header row that tells most apart and is not codes or units."""

    def merit(row: int) -> tuple[int, int]:
        labels = {column.labels[row] for column in table.columns}
        words = [x for x in labels if x and not is_number(x) and not _UNIT_ALONE.fullmatch(x)]
        return len(words), row

    best = max(range(len(table.corner)), key=merit)
    return [column.labels[best] or column.name for column in table.columns]


def _chosen(table: Table, wanted: object) -> dict[str, Column]:
    """Those wanted, which any of a column's headers may name; by default all that hold numbers."""
    names = _names(table)
    named = list(zip(names, table.columns, strict=True))
    numeric = [name for name, column in named if column.numeric]
    chosen = {}
    for name in numeric if wanted is None else map(str, as_list(wanted)):
        matching = [column for own, column in named if own == name]
        matching = matching or [column for column in table.columns if name in column.labels]
        if len(matching) != 1:
            count = "more than one series" if matching else "no series"
            raise InputError(f"There is {count} {name!r}; the columns are {listed(names, 20)}.")
        chosen[name] = matching[0]
    return chosen


def _dated_values(
    table: Table, name: str, column: Column, options: Options
) -> tuple[Dates, Vector]:
    """A column's distinct days in order, and its values on them in decimals."""
    values, has_percent_sign, unreadable = parse_numbers(column.cells)
    if len(wrong := np.flatnonzero(unreadable)):
        row = int(wrong[0])
        raise InputError(
            f"The series {name!r} has {column.cells[row]!r} on {table.place(row)}; write a number, "
            "or leave the cell empty."
        )
    units = options.units or units_in(column.labels) or "percent"
    values = values / np.where(has_percent_sign, UNITS["percent"], UNITS[units])
    kept = np.flatnonzero(~np.isnan(values))
    kept = kept[np.argsort(table.dates[kept], kind="stable")]
    days, values = table.dates[kept], values[kept]
    if len(wrong := days[1:][(days[1:] == days[:-1]) & (values[1:] != values[:-1])]):
        raise InputError(f"The series {name!r} has two values on {wrong[0]}; keep one.")
    days, firsts = np.unique(days, return_index=True)
    return days, values[firsts]


def _check_placement(
    name: str, days: Dates, rows: Indices, dates: Dates, real_time: bool, account: Account
) -> None:
    if not np.any(rows >= 0):
        span = f"runs from {days[0]} to {days[-1]}" if len(days) else "has no values"
        raise _NoOverlap(
            f"The series {name!r} {span}, and meets none of the panel's dates, {dates[0]} to "
            f"{dates[-1]}."
        )
    # In real time, the last values may simply not be known yet on the panel's last date.
    end = days[rows >= 0][-1] if real_time else dates[-1]
    if len(lost := days[(rows < 0) & (days > dates[0]) & (days < end)]):
        account.warn(
            f"{len(lost)} values of the series {name!r} are left out, first that of {lost[0]}: the "
            "panel has no date near them."
        )
    if not real_time and period_months(days) > 1:
        account.warn(
            f"The series {name!r} is dated on the first day of quarters or years, and is placed "
            "there. If it describes the whole period, date it at the end."
        )


def _placed(values: Vector, rows: Indices, dates: int) -> Vector:
    """Of several values for a row, the last is kept."""
    lined = np.full(dates, np.nan)
    for row, value in zip(rows[rows >= 0], values[rows >= 0], strict=True):
        lined[row] = value
    return lined
