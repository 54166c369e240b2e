"""Whether rates are percentages, decimals or basis points, and whether they are credible."""

from collections.abc import Callable

import numpy as np

from jaxterm.data.frames import Mask, Rates, Vector
from jaxterm.data.plausibility import (
    HIGHEST_RATE,
    HIGHEST_USUAL_RATE,
    LOWEST_RATE,
    LOWEST_USUAL_RATE,
    are_multiples,
    typical_size,
    typical_slope,
)
from jaxterm.data.reading.account import Account, spell
from jaxterm.data.typos import change_of_units, find_typos
from jaxterm.errors import InputError

# Decimals are assumed only below this level, with steps and slopes that are usually smaller.
_USUAL_LEVEL, _USUAL_STEP, _USUAL_SLOPE = 0.25, 0.005, 0.05
# A jump away and back is suspect beyond this size, and this many times the usual step.
_SPIKE, _SPIKE_STEPS = 0.03, 30
# A jump at either end never comes back, so it takes this many steps to know it for an unusual one.
_FEWEST_STEPS = 10


def infer_units(rates: Rates, account: Account) -> str:
    """The units of (dates, maturities) rates that the file does not state, from their size."""
    values = rates[~np.isnan(rates)]
    large = np.median(np.abs(values)) > 60
    if _looks_like_prices(rates / (100 if large else 1)):
        raise InputError(
            f"The values fall from near {100 if large else 1} as the maturity grows, like discount "
            f"factors. Pass {spell('quote', 'price')} or, for yields, give units= (--units)."
        )
    if large:
        possible = ["bp", "percent"] if values.max() <= 100 * HIGHEST_RATE else ["bp"]
        raise InputError(
            f"The typical value is {np.median(values):g}, which is large for percent and suggests "
            f"basis points. Pass {spell('units', *possible)}."
        )
    extreme = (values > HIGHEST_USUAL_RATE) | (values < LOWEST_USUAL_RATE)
    # A few stray large values in a file of decimals must not rescale all the others.
    strays = extreme.mean() < 0.5 and looks_like_decimals(np.where(rates > 1, np.nan, rates))
    if extreme.any() and not strays:
        if np.abs(values).max() <= 1:
            account.warn(_assumed("percent", values))
        return "percent"
    if not extreme.any() and looks_like_decimals(rates):
        account.warn(_assumed("decimal", values))
        return "decimal"
    raise InputError(
        f"The values run from {values.min():g} to {values.max():g} and the file does not state its "
        f"units, so they could be percent or decimals. Pass {spell('units', 'percent', 'decimal')}."
    )


def _assumed(units: str, values: Vector) -> str:
    example = values[np.abs(values).argmax()]
    meaning = example * (100 if units == "decimal" else 1)
    return (
        f"The file does not state its units; {example:g} was read as {meaning:g}%. To confirm or "
        f"change that, pass {spell('units', 'percent', 'decimal')}."
    )


def looks_like_decimals(rates: Rates) -> bool:
    """Whether rates have the size, digits and smoothness of decimals, not of percent near zero."""
    values = rates[~np.isnan(rates)]
    if values.size == 0 or values.max() > _USUAL_LEVEL or values.min() < LOWEST_USUAL_RATE:
        return False
    # Nobody quotes many yields to no better than ten basis points.
    if are_multiples(values, 0.001 if values.size >= 30 else 0.01):
        return False
    step = typical_size(np.diff(rates, axis=0))
    return step <= _USUAL_STEP and typical_slope(rates) <= _USUAL_SLOPE


def _looks_like_prices(rates: Rates) -> bool:
    slopes = np.diff(rates, axis=1)
    slopes = slopes[~np.isnan(slopes)]
    if slopes.size == 0 or np.nanmin(rates) <= 0 or np.nanmax(rates) > 1.1:
        return False
    return typical_size(rates[:, 0]) > 0.85 and bool(np.mean(slopes < 0) > 0.6)


def check_credible(rates: Rates, describe: Callable[[int, int], str], account: Account) -> Mask:
    """Refuse decimal rates that no market has seen, and point out changes that few have.

    Returns the typos that the user has asked to drop.
    """
    typos, choice = find_typos(rates), account.options.typos
    others = np.where(typos, np.nan, rates)
    # A zero may be a true quote, or may mark a missing one.
    zeros = typos & (rates == 0) & (choice is None)
    for row, column in np.argwhere(zeros)[:1]:
        account.warn(
            f"{describe(row, column)} is far from the yields beside it. If it marks a missing "
            f"value, pass {spell('typos', 'drop')}."
        )
    cells = [describe(row, column) for row, column in np.argwhere(typos & ~zeros)]
    _check_sizes(rates if choice is None else others, describe, account)
    if cells and choice is None:
        more = f" So are {len(cells) - 1} more." if cells[1:] else ""
        raise InputError(
            f"{cells[0]} is out by a power of ten from the yields beside it, as if its decimal "
            f"point had slipped.{more} Correct the file, or pass {spell('typos', 'drop', 'keep')}."
        )
    if choice == "drop":
        account.leave_out("yields out by a power of ten", *cells)
    if spike := _largest_spike(others):
        account.warn(
            f"{describe(*spike[1:])} is {100 * spike[0]:.1f} points from the dates beside it. "
            "Check it; if it marks a missing value, list it in missing= (--missing)."
        )
    return typos & (choice == "drop")


def _check_sizes(rates: Rates, describe: Callable[[int, int], str], account: Account) -> None:
    for row, column in np.argwhere((rates < LOWEST_RATE) | (rates > HIGHEST_RATE))[:1]:
        message = (
            f"{describe(row, column)} reads as a yield of {100 * rates[row, column]:g}%. Correct "
            "it, or list it in missing= (--missing) if it marks a missing value, or check units= "
            "(--units)."
        )
        if account.options.units is None:
            raise InputError(message)
        account.warn(message)
    if switch := change_of_units(rates):
        raise InputError(
            f"The yields change a hundredfold at {describe(*switch)}, as if the file mixed percent "
            "and decimals. Use the same units throughout, or read one part with start= or end= "
            "(--start, --end) and units= (--units)."
        )


def _largest_spike(rates: Rates) -> tuple[float, int, int] | None:
    """The size, row and column of the largest suspect jump away and back, or at either end."""
    spikes = []
    for column, series in enumerate(rates.T):
        rows = np.flatnonzero(~np.isnan(series))
        steps = np.diff(series[rows])
        if len(steps) < 2:
            continue
        inner = np.minimum(np.abs(steps[:-1]), np.abs(steps[1:])) * (steps[:-1] * steps[1:] < 0)
        ends = np.abs(steps[[0, -1]]) - np.abs(steps[[1, -2]])
        first, last = ends if len(steps) >= _FEWEST_STEPS else (0.0, 0.0)
        jumps = np.r_[first, inner, last]
        if jumps.max() > max(_SPIKE, _SPIKE_STEPS * typical_size(steps)):
            spikes.append((jumps.max(), rows[jumps.argmax()], column))
    return max(spikes, default=None)
