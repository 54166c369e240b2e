"""Calendar dates as model time: finding their frequency, filling skipped periods, resampling."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxterm.checks import is_traced
from jaxterm.data.frames import Dates, Indices, Mask, Vector, as_numbers
from jaxterm.errors import InputError

# The length of one period in years. A holiday is a row too, so a year has 261 daily ones.
STEPS = {"daily": 1 / 261, "weekly": 1 / 52, "monthly": 1 / 12, "quarterly": 1 / 4, "annual": 1.0}
_MONTHS_IN = {"monthly": 1, "quarterly": 3, "annual": 12}
DAYS_IN_YEAR = 365.25
# Weekends and holidays move the last trading day of a month by less than this.
_MONTHLY_SLACK_DAYS = 6
# Beyond this many periods per observed date, empty rows cost more than uneven steps do.
_MOST_PERIODS_PER_DATE = 10
_A_MONDAY = np.datetime64("1970-01-05")
_DAY, _WEEK, _MONTH = np.timedelta64(1, "D"), np.timedelta64(7, "D"), np.timedelta64(1, "M")


class Timeline(NamedTuple):
    """The rows of a panel: their dates, and where the observed ones go."""

    dates: Dates
    observed_rows: Indices
    dt: float | Float[np.ndarray, "..."]
    frequency: str


def infer_timeline(dates: Dates) -> Timeline:
    """Even steps with a row for each skipped period if the sorted dates allow, else uneven ones."""
    for regular in (_months, _weeks, _days):
        timeline = regular(dates)
        if timeline is not None and len(timeline.dates) <= _MOST_PERIODS_PER_DATE * len(dates):
            return timeline
    steps = np.diff(dates).astype(float) / DAYS_IN_YEAR
    return Timeline(dates, np.arange(len(dates)), steps, "irregular")


def timeline_at(dates: Dates, frequency: str) -> Timeline:
    """One row per period, for dates of which no two share a period."""
    periods = period_numbers(dates, frequency)
    every = np.arange(periods[0], periods[-1] + 1)
    if frequency == "daily":
        labels = np.busday_offset(_A_MONDAY, every)
    elif frequency == "weekly":
        labels = _A_MONDAY + every * _WEEK + 4 * _DAY
    else:
        labels = _month_end(((every + 1) * _MONTHS_IN[frequency] - 1).astype("datetime64[M]"))
    return _filled(dates, periods - periods[0], labels, STEPS[frequency], frequency)


def is_weekday_step(dt: float) -> bool:
    """Whether a step is one of the usual lengths of a trading day, such as 1/252 or 1/261."""
    return 1 / 270 < dt < 1 / 240


def slack_days(step_days: Vector | float) -> Vector | float:
    """How far weekends, holidays and the lengths of months may move a date from its step."""
    return np.clip(step_days / 3, 5, 31)


def unfinished(timeline: Timeline) -> Mask:
    """Which observed dates come so early in their period that they cannot stand for it."""
    rows = timeline.observed_rows
    if np.ndim(timeline.dt) or len(rows) < 2 or timeline.dt < STEPS["weekly"]:
        return np.zeros(len(rows), bool)
    step = float(timeline.dt) * (364 if "week" in timeline.frequency else DAYS_IN_YEAR)
    # By how many days each gap between dates is shorter than the steps that it counts for.
    short = np.diff(rows) * step - np.diff(timeline.dates[rows]).astype(float)
    early = np.minimum(np.r_[np.inf, short], np.r_[-short, np.inf])
    # Only a holiday shortens other periods, but a file may end on any day of its last one.
    slack = np.r_[np.full(len(short), slack_days(step)), min(step / 5, slack_days(step))]
    return early > slack


def _month_end(months: Dates) -> Dates:
    """The last day of each `datetime64[M]`."""
    return (months + _MONTH).astype("datetime64[D]") - _DAY


def period_numbers(dates: Dates, frequency: str) -> Indices:
    """The number of the weekday, week, month, quarter or year that each date falls in."""
    if frequency == "daily":
        return np.busday_count(_A_MONDAY, np.busday_offset(dates, 0, roll="backward"))
    if frequency == "weekly":
        return (dates - _A_MONDAY).astype(int) // 7
    return dates.astype("datetime64[M]").astype(int) // _MONTHS_IN[frequency]


def _filled(dates: Dates, rows: Indices, labels: Dates, dt: float, frequency: str) -> Timeline:
    labels[rows] = dates
    return Timeline(labels, rows, dt, frequency)


def _months(dates: Dates) -> Timeline | None:
    months = dates.astype("datetime64[M]")
    gaps = np.diff(months).astype(int)
    slack = np.diff(dates).astype(int) - gaps * DAYS_IN_YEAR / 12
    # A file often ends part of the way through its last month.
    inner = slack[:-1] if len(slack) > 2 else slack
    if gaps.min() < 1 or np.abs(inner).max() > _MONTHLY_SLACK_DAYS:
        return None
    stride = int(np.gcd.reduce(gaps))
    every = np.arange(months[0], months[-1] + _MONTH, stride * _MONTH)
    day = int(np.median((dates - months).astype(int)))
    labels = _month_end(every) if day >= 24 else every.astype("datetime64[D]") + day * _DAY
    names = {count: name for name, count in _MONTHS_IN.items()}
    rows = (months - months[0]).astype(int) // stride
    return _filled(dates, rows, labels, stride / 12, names.get(stride, f"every {stride} months"))


def _weeks(dates: Dates) -> Timeline | None:
    days = (dates - _A_MONDAY).astype(int)
    usual_weekday = np.bincount(days % 7).argmax()
    weeks = (days - usual_weekday + 3) // 7
    gaps = np.diff(weeks)
    if gaps.min() < 1 or np.mean(days % 7 == usual_weekday) < 2 / 3:
        return None
    stride = int(np.gcd.reduce(gaps))
    labels = _A_MONDAY + np.arange(weeks[0], weeks[-1] + 1, stride) * _WEEK + usual_weekday * _DAY
    name = "weekly" if stride == 1 else f"every {stride} weeks"
    return _filled(dates, (weeks - weeks[0]) // stride, labels, stride / 52, name)


def _days(dates: Dates) -> Timeline | None:
    counts = np.bincount((dates - _A_MONDAY).astype(int) % 7, minlength=7)
    if not counts[5:].any():
        open_days, dt, name = "1111100", STEPS["daily"], "daily"
    elif not counts[4:6].any():
        open_days, dt, name = "1111001", STEPS["daily"], "daily, Sunday to Thursday"
    elif counts[5:].min() >= counts.max() / 2:
        open_days, dt, name = "1111111", 1 / 365, "every calendar day"
    else:
        return None
    rows = np.busday_count(dates[0], dates, weekmask=open_days)
    if np.mean(np.diff(rows) == 1) < 0.5:
        return None
    labels = np.busday_offset(dates[0], np.arange(rows[-1] + 1), weekmask=open_days)
    return _filled(dates, rows, labels, dt, name)


def as_steps(dt: object, dates: int) -> Float[Any, "..."]:
    """Time steps as a scalar if they are even, else one per gap between dates."""
    if dt is None:
        raise InputError(
            "dt, the time between dates in years, is missing. Pass dt=1/12 for monthly data, "
            "1/52 for weekly or 1/252 for business days, or let jt.read_yields infer it."
        )
    years = as_numbers(dt, "dt", DAYS_IN_YEAR)
    if years.shape == (dates,):
        years = years[1:] if dates > 1 else years[0]
    elif years.shape not in {(), (dates - 1,)}:
        raise InputError(
            f"dt has shape {years.shape} for {dates} dates; pass one number, or {dates - 1} steps."
        )
    if is_traced(years):
        return years
    steps = np.atleast_1d(years)
    if len(wrong := steps[~(np.isfinite(steps) & (steps > 0))]):
        raise InputError(f"dt holds {wrong[0]}; every step must be a positive number of years.")
    return years.reshape(-1)[:1].reshape(()) if np.unique(steps).size == 1 else years
