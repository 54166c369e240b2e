"""The martingale test of a scenario set: mean discounted payoffs beside today's prices."""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxterm.deferred import DataFrame, pd
from jaxterm.errors import ApproximationWarning, InputError, warn
from jaxterm.results.inputs import Picks, Times, require_bond_prices
from jaxterm.results.pricing.instruments import option_pricer
from jaxterm.results.scenarios.chunks import Chunk, Chunks
from jaxterm.results.scenarios.deflator import why_no_deflator

ByDraw = Float[np.ndarray, "draws _tests"]
# A row passes within this many standard errors, or if rounding explains its gap.
LIMIT, _ROUNDING = 4.0, 1e-12
_YEARS = (1, 2, 3, 5, 7, 10, 15, 20, 25, 30, 40, 50, 60, 80, 100)
# The life of the bond that is sold, or on which an option is written, at each time.
_TENOR = 10.0
# Yields under a lower bound are approximate, and their standard error is taken to be this.
_BOUNDED_YIELD_ERROR = 1e-4
# Options are priced at no more of the draws than this.
_PRICED_DRAWS = 500
# A mean is far from normal if in effect fewer paths carry it than the first, and than this share.
_FEWEST_EFFECTIVE, _LEAST_SHARE = 1000, 0.01
_TINY, _LARGEST_LOG = np.finfo(float).tiny, 600.0


def usual_rows(times: Times, years: tuple[float, ...] = _YEARS) -> Picks:
    """The rows of the times that are nearest to these years, and of the last; never the first."""
    wanted = np.array([*(x for x in years if x < times[-1]), times[-1]])
    return np.unique(np.abs(times[1:] - wanted[:, None]).argmin(1) + 1)


class _Calls(NamedTuple):
    """At-the-money calls on the bond, one for each time."""

    strikes: Times
    prices: ByDraw  # in each of the fit's draws; their mean for one that was not priced
    variance: Times  # of the mean price, from the draws that were not priced and any simulation


def _calls(chunks: Chunks, times: Times, strikes: Times) -> _Calls:
    factors = chunks.factors
    draws, groups = math.prod(factors.fit.states.shape[:2]), -(-factors.count // factors.members)
    used = min(draws, groups)
    picks = factors.draws(np.arange(min(used, _PRICED_DRAWS)) * factors.members)
    price = option_pricer(chunks.shift, "call", picks, factors.key)
    terms = zip(times, strikes, strict=True)
    found = [price(t, np.array([t + _TENOR]), np.ones((1, 1)), np.array([k])) for t, k in terms]
    own, *simulated = np.concatenate(found, axis=-1)
    prices = np.tile(own.mean(0), (draws, 1))
    prices[picks] = own
    variance = own.var(0) * (1 / len(picks) - 1 / used) + sum(x.mean(0) for x in simulated) / len(
        picks
    )
    return _Calls(strikes, prices, variance)


def martingale(chunks: Chunks) -> DataFrame:
    """The table of `Scenarios.martingale`."""
    factors = chunks.factors
    require_bond_prices(factors.fit, "martingale test")
    is_physical = factors.measure == "physical"
    if is_physical and (reason := why_no_deflator(factors)):
        raise InputError(f"A martingale test of physical paths needs a deflator. {reason}")
    if factors.count <= factors.members:
        raise InputError("A martingale test needs more paths; ask for a thousand or more.")
    rows = usual_rows(factors.times)
    times = factors.times[rows]
    near, far = np.split(np.exp(chunks.shift.log_prices(np.r_[times, times + _TENOR])), 2, axis=1)
    calls = _calls(chunks, times, far.mean(0) / near.mean(0))
    prices, along = np.c_[near, far, calls.prices], chunks.zero_yields(times, np.array([_TENOR]))

    def sums(chunk: Chunk) -> Float[np.ndarray, "6 tests"]:
        picks, level = chunk.picks[: chunk.used], np.asarray(chunk.economy.level)[:, rows]
        weights = (chunks.deflator if is_physical else chunks.discount)(chunk)[: chunk.used, rows]
        bonds = np.exp(-_TENOR * along(chunk.picks, level)[: chunk.used, :, 0])
        payoffs = np.c_[weights, weights * bonds, weights * np.maximum(bonds - calls.strikes, 0.0)]
        # Antithetic paths are not independent, but their pairs are.
        gaps = np.add.reduceat(payoffs - prices[picks], np.arange(0, len(picks), factors.members))
        logs = np.tile(np.log(np.maximum(weights, _TINY)), 3)
        terms = prices[picks], payoffs, gaps, gaps**2, logs, logs**2
        return np.stack([x.sum(0) for x in terms])

    count, groups = factors.count, -(-factors.count // factors.members)
    totals = functools.reduce(np.add, chunks.map("Testing scenarios", sums))
    price, payoff, gap, squares, log, log_square = totals / count
    variance = np.maximum(squares / count - gap**2 / groups, 0.0) * groups / (groups - 1)
    variance += np.pad(calls.variance, (2 * len(times), 0))
    ends = np.r_[times, times + _TENOR, times + _TENOR]
    if factors.fit.model.lower_bound is not None:
        variance += (_BOUNDED_YIELD_ERROR * ends * price) ** 2
    # Where rare paths carry the mean, a sample misses them, and so understates its own error. The
    # discount factors are then taken to be lognormal.
    effective = count * np.exp(-np.minimum(log_square - log**2, _LARGEST_LOG))
    is_rare = effective < min(_FEWEST_EFFECTIVE, _LEAST_SHARE * count)
    se = np.sqrt(np.maximum(variance, is_rare * price**2 / effective))
    z = gap / np.maximum(se, _ROUNDING)
    names = np.repeat(["bond", "bond sold", "call"], len(times))
    columns = {"maturity": ends, "strike": np.r_[np.nan * times, np.nan * times, calls.strikes]}
    columns |= {"price": price, "simulated": payoff, "se": se, "z": z}
    columns |= {"passed": np.abs(z) < LIMIT, "effective_paths": effective}
    if chunks.shift.curve is not None:
        columns["extrapolated"] = chunks.shift.extrapolates(ends)
    if is_rare.any():
        remedy = 'Value under measure="pricing".' if is_physical else "Ask for more paths."
        warn(
            ApproximationWarning(
                f"From {np.tile(times, 3)[is_rare].min():g} years on, a few rare paths carry the "
                f"means, so prices from this set and its martingale test say little. {remedy}"
            )
        )
    index = pd.MultiIndex.from_arrays([names, np.tile(times, 3)], names=["instrument", "time"])
    return pd.DataFrame(columns, index)
