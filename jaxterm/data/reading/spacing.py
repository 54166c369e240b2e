"""Laying the dates that were read on a timeline, as `frequency` and `dt` ask."""

from typing import Any

import numpy as np

from jaxterm.data import timeline as calendar
from jaxterm.data.frames import Dates, Indices, Rates, as_numbers
from jaxterm.data.plausibility import step_conflict
from jaxterm.data.reading.account import Account, listed, spell
from jaxterm.data.reading.grid import require_size
from jaxterm.errors import InputError

# A gap is pointed out if it is longer than a year and than this many usual gaps.
_LONG_GAP_STEPS = 10


def resample(dates: Dates, account: Account) -> Indices:
    """The positions of the dates to keep: all, or the last in each period, if that is finished."""
    kept = _last_of_each_period(dates, account)
    if len(kept) < 2 or _has_own_steps(len(kept), account):
        return kept
    early = calendar.unfinished(_calendar(dates[kept], account))
    if early.any():
        days = dates[kept[early]].astype(str).tolist()
        account.leave_out("dates of unfinished periods", *days)
        account.warn(
            f"Left out {listed(days)}: the yields stop there before the period ends, so that date "
            "cannot stand for a whole step."
        )
    return kept[~early]


def _last_of_each_period(dates: Dates, account: Account) -> Indices:
    if (frequency := account.options.frequency) is None:
        return np.arange(len(dates))
    if len(dates) > 2:
        shortest = np.diff(dates).min().astype(int)
        if shortest / 365 > 2.5 * calendar.STEPS[frequency]:
            raise InputError(
                f"The dates are at least {shortest} days apart, so they cannot be made "
                f"{frequency}. Leave out frequency= (--frequency), or choose a lower one."
            )
    kept = np.flatnonzero(np.append(np.diff(calendar.period_numbers(dates, frequency)) != 0, True))
    if len(kept) < len(dates):
        account.facts["Resampled"] = f"the last date of each period, from {len(dates):,} dates"
    return kept


def spaced(yields: Rates, dates: Dates, account: Account) -> tuple[Rates, Dates, np.ndarray]:
    """The yields, dates and steps, with an empty row for each skipped period or uneven steps."""
    timeline = _timeline(dates, account)
    require_size(len(timeline.dates) * yields.shape[1], "cells")
    filled = np.full((len(timeline.dates), yields.shape[1]), np.nan)
    filled[timeline.observed_rows] = yields
    account.facts["Frequency"] = timeline.frequency
    gaps = np.diff(dates).astype(int)
    if gaps.size and gaps.max() > max(366, _LONG_GAP_STEPS * np.median(gaps)):
        before, after = dates[gaps.argmax()], dates[gaps.argmax() + 1]
        account.warn(
            f"There are no yields between {before} and {after}. To read only what follows the gap, "
            f"pass {spell('start', str(after))}."
        )
    steps = np.asarray(calendar.as_steps(timeline.dt, len(filled)))
    if account.options.dt is not None and (conflict := step_conflict(steps, timeline.dates)):
        raise InputError(
            f"{conflict}. Leave out dt= (--dt), which is in years, to have the steps found; to "
            "thin the dates, use frequency= (--frequency)."
        )
    return filled, timeline.dates, steps


def _has_own_steps(dates: int, account: Account) -> bool:
    """Whether `dt` gives a step for each date."""
    dt: Any = account.options.dt
    return np.shape(dt) in {(dates,), (dates - 1,)}


def _calendar(dates: Dates, account: Account) -> calendar.Timeline:
    if (frequency := account.options.frequency) is not None:
        return calendar.timeline_at(dates, frequency)
    if len(dates) == 1:
        raise InputError(
            f"There is only one date, {dates[0]}, so the time step is unknown. Select more dates, "
            "or give frequency= or dt= (--frequency, --dt)."
        )
    return calendar.infer_timeline(dates)


def _timeline(dates: Dates, account: Account) -> calendar.Timeline:
    options = account.options
    dt = (
        None
        if options.dt is None
        else np.asarray(as_numbers(options.dt, "dt", calendar.DAYS_IN_YEAR))
    )
    as_read = calendar.Timeline(
        dates, np.arange(len(dates)), 0.0 if dt is None else dt, "as dt gives"
    )
    if dt is not None and (len(dates) == 1 or _has_own_steps(len(dates), account)):
        return as_read
    timeline = _calendar(dates, account)
    if dt is not None:
        return as_read if dt.ndim else timeline._replace(dt=dt)
    if timeline.frequency == "irregular":
        account.warn(
            "The dates are not evenly spaced, so each step is its own length in calendar days. For "
            f"even steps, resample, as in {spell('frequency', 'monthly')}."
        )
    return timeline
