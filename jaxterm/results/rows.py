"""The rows of a result that a date, or a range of dates, stands for."""

import datetime
import numbers
from typing import TypeAlias

import numpy as np

from jaxterm.data.dates import calendar_day
from jaxterm.data.frames import Dates
from jaxterm.errors import InputError

# A date, a month ("2020-03") or a year ("2020"); or the number of a row.
Day: TypeAlias = int | np.integer | str | datetime.date | np.datetime64


def _period(date: Day, name: str, dates: Dates) -> tuple[np.datetime64, np.datetime64]:
    """Its first and its last day."""
    # NumPy would move a time with a zone to UTC, and so perhaps to another day.
    text = str(date).partition("T")[0].partition(" ")[0]
    first, last = calendar_day(text), calendar_day(text, last=True)
    if first is None or last is None:
        raise InputError(f"{name} is {date!r}; write it like '{dates[-1]}'.")
    return np.datetime64(first), np.datetime64(last)


def row_of(date: Day, dates: Dates | None, count: int, name: str = "date") -> int:
    """One of `count` rows. A month or a year stands for the last of the `dates` within it."""
    if isinstance(date, numbers.Integral) and -count <= int(date) < count:
        return int(date) % count
    if dates is None or isinstance(date, numbers.Number):
        raise InputError(f"{name} is {date!r}; give a row, from 0 to {count - 1}, or -1.")
    first, last = _period(date, name, dates)
    if not len(within := np.flatnonzero((dates >= first) & (dates <= last))):
        nearest = dates[np.abs(dates - first).argmin()]
        raise InputError(f"{date} is not in the panel; the nearest date is {nearest}.")
    return int(within[-1])


def rows_between(start: Day | None, end: Day | None, dates: Dates | None, count: int) -> slice:
    """From the first day of `start` to the last of `end`. Neither need be one of the `dates`."""

    def edge(day: Day, name: str, is_end: bool) -> int:
        if dates is None or isinstance(day, numbers.Number):
            return row_of(day, dates, count, name) + is_end
        first, last = _period(day, name, dates)
        return int(np.sum(dates <= last if is_end else dates < first))

    first = 0 if start is None else edge(start, "start", False)
    stop = count if end is None else edge(end, "end", True)
    if first >= stop:
        span = "" if dates is None else f"; the dates run from {dates[0]} to {dates[-1]}"
        raise InputError(f"Nothing lies from start={start!r} to end={end!r}{span}.")
    return slice(first, stop)
