"""What rates, maturities and steps can be: the one rule behind panels, files and conditions.

Each function names a contradiction, or returns None. Its caller adds the remedy.
"""

import numpy as np

from jaxterm.data.frames import Dates, Rates, Vector
from jaxterm.data.timeline import DAYS_IN_YEAR, slack_days

# A rate beyond these is far more often a percentage than a decimal.
LOWEST_USUAL_RATE, HIGHEST_USUAL_RATE = -0.05, 0.5
# No market has quoted a yield beyond these.
LOWEST_RATE, HIGHEST_RATE = -0.1, 1.5
LONGEST_YEARS = 100
# Percentages near zero pass for decimals above this, but have wider slopes and steps than those.
_HIGH_RATE, _WIDE_SLOPE, _WIDE_STEP = 0.1, 0.08, 0.015
# An even step of this many years is a count of days, or of periods in a year.
_LONGEST_STEP = 7
# Between trading days a market may close for this long, and time is usually not counted then.
_LONGEST_CLOSURE_DAYS = 12
# The steps together may differ from the calendar by this share.
_DRIFT = 0.2


def typical_size(values: Rates | Vector) -> float:
    """The median of the absolute values that are not NaN, or 0 if there are none."""
    sizes = np.abs(values[~np.isnan(values)])
    return float(np.median(sizes)) if sizes.size else 0.0


def typical_slope(rates: Rates) -> float:
    """The usual distance between a date's highest and lowest rate."""
    return typical_size(np.fmax.reduce(rates, axis=1) - np.fmin.reduce(rates, axis=1))


def are_multiples(values: Vector, unit: float) -> bool:
    """Whether each value is a whole number of units."""
    return bool(np.allclose(values / unit, np.round(values / unit), rtol=0, atol=1e-9))


def sign_of_percent(yields: Rates) -> str | None:
    """Why yields that are meant as decimals seem to be percentages."""
    values = yields[~np.isnan(yields)]
    low, high = values.min(), values.max()
    is_often_low = np.mean(values < LOWEST_USUAL_RATE) > 0.1
    if high > HIGHEST_USUAL_RATE or low < LOWEST_RATE or is_often_low:
        extreme = high if high > HIGHEST_USUAL_RATE else low
        row, column = np.argwhere(yields == extreme)[0]
        return f"yields[{row}, {column}] is {extreme:g}"
    if high <= _HIGH_RATE:
        return None
    if (slope := typical_slope(yields)) > _WIDE_SLOPE:
        return f"The yields of one date usually differ by {slope:.2g}"
    if (step := typical_size(np.diff(yields, axis=0))) > _WIDE_STEP and high > 2 * _HIGH_RATE:
        return f"The yields usually move by {step:.2g} from one date to the next"
    if len(np.unique(values)) >= 20 and are_multiples(values, 0.001):
        return f"The yields reach {high:g} and have only three decimal places"
    return None


def other_maturity_unit(maturities: Vector) -> str | None:
    """The unit that maturities seem to have, if that is not years."""
    amounts, longest = set(maturities.tolist()), maturities.max()
    if longest in (90, 91) and not amounts & {2, 5, 10}:
        return "days"
    if longest in (26, 52, 104) and 13 in amounts and 10 not in amounts:
        return "weeks"
    if longest > LONGEST_YEARS:
        is_monthly = longest % 12 == 0 and bool(amounts & {3, 6, 12, 24, 36, 60, 120})
        return "months" if is_monthly or len(amounts) == 1 else "days"
    if not are_multiples(maturities[maturities > 12], 3) or not are_multiples(maturities, 1):
        return None
    if longest in (12, 18):
        return "months" if {3, 6} <= amounts and not amounts & {5, 7, 10} else None
    # Ten years is on nearly every curve, and ten months only beside nine.
    is_monthly = longest > 12 and longest % 12 == 0 and (10 not in amounts or 9 in amounts)
    return "months" if is_monthly else None


def step_conflict(dt: Vector | np.ndarray, dates: Dates | None) -> str | None:
    """Where the steps, in years, contradict the dates; or without dates, are no years at all."""
    if dates is None:
        is_count = dt.ndim == 0 and dt >= _LONGEST_STEP
        return (
            f"dt is {float(dt):g}, but it is in years, as in 1/12 for months" if is_count else None
        )
    gaps = np.diff(dates).astype(float)
    steps = DAYS_IN_YEAR * dt + np.zeros(len(gaps))
    allowed = np.where(steps < 2, _LONGEST_CLOSURE_DAYS, slack_days(steps))
    if (wrong := np.flatnonzero(np.abs(gaps - steps) > allowed)).size:
        row = wrong[0]
        return (
            f"The dates {dates[row]} and {dates[row + 1]} are {gaps[row]:.0f} days apart, but dt "
            f"makes that step {steps[row]:.3g} days"
        )
    if abs(gaps.sum() - steps.sum()) > _DRIFT * steps.sum() + allowed.max(initial=0):
        return (
            f"The dates from {dates[0]} to {dates[-1]} span {gaps.sum():.0f} days, but the steps "
            f"in dt add up to {steps.sum():.0f}"
        )
    return None
