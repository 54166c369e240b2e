"""The rows of a panel that the values of a dated series go to. A value that has none gets -1."""

import numpy as np

from jaxterm.data.frames import Dates, Indices

# A value dated on a weekend or a holiday is this near to a trading day.
_NEAR_DAYS = 4
_SHORTEST_MONTH_DAYS, _MONTH_DAYS = 28, 30.4
_DAY = np.timedelta64(1, "D")


def _usual_gap(dates: Dates) -> float:
    return float(np.median(np.diff(dates).astype(int))) if len(dates) > 1 else 1.0


def by_period(days: Dates, dates: Dates) -> Indices:
    """The row that ends each day's calendar period; in a panel finer than months, the nearest."""
    step = _usual_gap(dates)
    if step >= _SHORTEST_MONTH_DAYS:
        months, ends = days.astype("M8[M]"), dates.astype("M8[M]")
        rows = np.minimum(ends.searchsorted(months), len(dates) - 1)
        wait = (ends[rows] - months).astype(int)
        return np.where((wait >= 0) & (wait < round(step / _MONTH_DAYS)), rows, -1)
    numbers = days.astype(int)
    rows = np.interp(numbers, dates.astype(int), np.arange(len(dates))).round().astype(int)
    distance = np.abs(dates[rows].astype(int) - numbers)
    return np.where(distance <= max(_NEAR_DAYS, step / 2), rows, -1)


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
    step = _usual_gap(dates)
    if step >= _SHORTEST_MONTH_DAYS and period_months(days + _DAY):
        # If any month ends after the panel's date in it, all wait, so that the delay is even.
        is_late = np.isin(days.astype("M8[M]"), dates.astype("M8[M]")) & ~np.isin(days, dates)
        days = days + _DAY if is_late.any() else days
    rows = dates.searchsorted(days)
    wait = (dates[np.minimum(rows, len(dates) - 1)] - days).astype(int)
    near = (wait >= 0) & (wait <= step + _NEAR_DAYS)
    if _usual_gap(days) >= 0.9 * step > _NEAR_DAYS:
        places = np.arange(near.sum())
        rows[near] = np.maximum.accumulate(rows[near] - places) + places
    return np.where(near & (rows < len(dates)), rows, -1)
