"""Yields whose decimal point has slipped, as in 107 or 0.0107 for 1.07."""

import numpy as np

from jaxterm.data.frames import Mask, Rates, Vector
from jaxterm.data.plausibility import typical_size

# A slip of one place makes a yield at least this many times its neighbours, or as many times less.
_ONE_PLACE = 7
# A cut to zero does that to the first or the last date, so there it takes more to be sure.
_TWO_PLACES = 40
# With its point put back, a small yield is within this power of ten of its neighbours: 40%.
_NEAR_POWER = 0.15
# The jump is at least this large, upwards and downwards, and at least this many usual steps.
_LEAST_RISE, _LEAST_FALL, _LEAST_STEPS = 0.01, 0.0025, 7
# The usual step is that of this many dates on either side.
_NEARBY = 15
# A jump is the market's if another maturity has made this share of it.
_SHARED = 0.5
# No curve dips tenfold from yields above this. One of negative yields may well rise to zero.
_CLEAR_OF_ZERO = 0.01
# At its long end a curve may rise a hundredfold, but not to above this.
_STEEPEST_RISE = 0.1
# It takes this many dates to show that one maturity's steps follow another's.
_FEWEST_DATES = 12
# Their gap is then below this share of the other's level, and moves less than that yield does.
_NEAR_LEVEL, _NEAR_STEPS = 0.5, 0.9


def find_typos(yields: Rates) -> Mask:
    """The decimal yields that are out by a power of ten from the nearest dates or maturities.

    The columns must be in the order of their maturities.
    """
    return _out_of_their_series(yields) | _out_of_their_curve(yields)


def change_of_units(yields: Rates) -> tuple[int, int] | None:
    """The first cell of a row whose yields are all about 100 times, or 1/100 of, those before."""
    with np.errstate(all="ignore"):
        orders = np.abs(np.log10(yields[1:] / yields[:-1]))
    compared = ~np.isnan(yields[1:] + yields[:-1])
    hundredfold = (np.abs(orders - 2) < 0.1) & (np.fmax(yields[1:], yields[:-1]) > 0.005)
    rows = (hundredfold == compared).all(axis=1) & (compared.sum(axis=1) > 1)
    return next(((int(row) + 1, int(compared[row].argmax())) for row in np.flatnonzero(rows)), None)


def _out_of_their_curve(yields: Rates) -> Mask:
    """Yields of another order of size than their date's two nearest maturities.

    This finds what the dates cannot: several slips in a row, or a whole column in other units.
    """
    typos, last = np.zeros(yields.shape, bool), yields.shape[1] - 1
    if last < 2:
        return typos
    for column, values in enumerate(yields.T):
        beside = [column - 1 if column > 0 else 2, column + 1 if column < last else last - 2]
        # Both are NaN where either maturity is missing.
        smaller, larger = yields[:, beside].min(axis=1), np.abs(yields[:, beside]).max(axis=1)
        sizes = np.abs(values)
        is_small = (_ONE_PLACE * sizes < smaller) & (smaller > _CLEAR_OF_ZERO) & (values >= 0)
        is_large = (sizes > _TWO_PLACES * larger) & (sizes > _STEEPEST_RISE)
        # The shortest yield may truly rest at zero while the others are high.
        if column == 0 and is_small.any() and not _is_hundredth_of(values, yields[:, 1]):
            is_small[:] = False
        if (suspect := is_small | is_large).any():
            gaps = np.where(is_small, smaller - sizes, sizes - larger)
            step = min(_usual_step(yields, other) for other in beside)
            typos[:, column] = suspect & (gaps > _LEAST_STEPS * step)
    return typos


def _is_hundredth_of(values: Vector, others: Vector) -> bool:
    """Whether 100 times the values lie near the others, and move with them."""
    gaps = 100 * values - others
    if np.count_nonzero(~np.isnan(gaps)) < _FEWEST_DATES:
        return False
    is_near = typical_size(gaps) < _NEAR_LEVEL * typical_size(others)
    return is_near and typical_size(np.diff(gaps)) < _NEAR_STEPS * typical_size(np.diff(others))


def _out_of_their_series(yields: Rates) -> Mask:
    """Yields of another order of size than their two nearest dates, unless the market moved so."""
    moves = np.zeros(yields.shape)
    suspect = np.zeros(yields.shape, bool)
    for column, series in enumerate(yields.T):
        rows = np.flatnonzero(~np.isnan(series))
        if len(rows) < 3:
            continue
        moves[rows, column], slipped = _against_neighbours(series[rows])
        for at in np.flatnonzero(slipped):
            nearby = rows[max(at - _NEARBY, 0) : at + _NEARBY + 1]
            step = _usual_step(yields[nearby[nearby != rows[at]]], column)
            suspect[rows[at], column] = abs(moves[rows[at], column]) > _LEAST_STEPS * step
    typos = suspect.copy()
    for row, column in np.argwhere(suspect):
        shares = moves[row, ~suspect[row]] / moves[row, column]
        typos[row, column] = shares.max(initial=0) < _SHARED
    return typos


def _against_neighbours(values: Vector) -> tuple[Vector, Mask]:
    """Each value's distance from its two nearest, and whether it is of another order of size."""
    before, after = np.r_[values[2], values[:-1]], np.r_[values[1:], values[-3]]
    moves, sizes = values - (before + after) / 2, np.abs(values)
    smaller, larger = np.sort(np.abs([before, after]), axis=0)
    ratios = np.r_[_TWO_PLACES, np.full(len(values) - 2, _ONE_PLACE), _TWO_PLACES]
    is_large = (sizes > _ONE_PLACE * larger) & (np.abs(moves) > _LEAST_RISE)
    is_small = (ratios * sizes < smaller) & (smaller > _LEAST_FALL) & (before * after > 0)
    # Noise may bring a yield near zero, but seldom to just a tenth or a hundredth of the others.
    with np.errstate(all="ignore"):
        places = np.log10(values / (values - moves))
        is_shifted = (np.abs(places - np.round(places)) < _NEAR_POWER) | (values == 0)
    is_huge = is_large & (sizes > ratios * larger)
    return moves, is_huge | ((is_large | is_small) & is_shifted)


def _usual_step(yields: Rates, column: int) -> float:
    """That of one column or, if it is steadier, of its spread to a maturity beside it."""
    steps = np.diff(yields, axis=0)
    own = steps[:, column]
    beside = [other for other in (column - 1, column + 1) if 0 <= other < yields.shape[1]]
    spreads = [typical_size(own - steps[:, other]) for other in beside]
    # Rounded quotes often stand still, which says nothing of how far they move when they do.
    usual = typical_size(own[own != 0])
    # A spread that is only a little steadier is so by chance.
    return min([usual, *(spread for spread in spreads if 0 < spread < 0.6 * usual)])
