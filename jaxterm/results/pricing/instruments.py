"""Prices of bonds and options, for a face value of 1."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from jaxterm._runtime.compiling import cached_jit, in_batches
from jaxterm.checks import as_floats, require_choice, require_count
from jaxterm.errors import InputError
from jaxterm.inference.driver import key_stream
from jaxterm.keys import as_key
from jaxterm.models import Model, Params
from jaxterm.results import inputs
from jaxterm.results.by_draw import bounds_by_draw, is_affine
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.inputs import Picks, Span, Spans, Times, as_span, require_bond_prices
from jaxterm.results.posterior import Labels, Posterior
from jaxterm.results.pricing.options import OptionPrices, bond_option, simulated_option
from jaxterm.results.rows import Day
from jaxterm.results.shift import Shift
from jaxterm.shapes import Line, Scalar, Seed, Table

Priced = Float[np.ndarray, "_ pooled options"]  # prices, and their variances if they are simulated
_LARGEST_PLAUSIBLE_RATE = 0.5
# Times closer than this share of a period, such as 0.3 and 3 * 0.1, are the same.
_SAME_PERIOD = 1e-6
# Draws are priced this many at a time, so that one shape is compiled whatever their number.
_BATCH = 25


def _as_numbers(values: ArrayLike, name: str) -> Float[np.ndarray, " values"]:
    numbers = np.atleast_1d(as_floats(values, name))
    if numbers.ndim > 1 or not numbers.size or not np.isfinite(numbers).all():
        raise InputError(f"{name} is {values!r}; give a finite number, or a flat list of them.")
    return numbers


def _as_rates(values: ArrayLike, name: str) -> Float[np.ndarray, " values"]:
    rates = _as_numbers(values, name)
    if len(wrong := rates[np.abs(rates) > _LARGEST_PLAUSIBLE_RATE]):
        raise InputError(f"{name} is {wrong[0]:g}, which looks like percent; write 5% as 0.05.")
    return rates


def _frequency(frequency: int) -> int:
    if require_count(frequency, "frequency") > 52:
        raise InputError(f"frequency is {frequency}; give the payments in a year, at most 52.")
    return int(frequency)


def _cash_flows(
    maturity: float, coupon: float, frequency: int, after: float = 0.0
) -> tuple[Times, Times]:
    """The times and sizes of a bond's payments after some time, counted back from maturity."""
    rates, frequency = _as_rates(coupon, "coupon"), _frequency(frequency)
    if len(rates) > 1:
        raise InputError(f"coupon is {coupon!r}; give one yearly rate.")
    count = max(1, math.ceil((maturity - after) * frequency - _SAME_PERIOD)) if rates[0] else 1
    periods_left = np.arange(count)[::-1]
    return maturity - periods_left / frequency, rates[0] / frequency + (periods_left == 0)


def bond_price(
    fit: FitDraws,
    maturities: Spans,
    *,
    coupon: float = 0.0,
    frequency: int = 2,
    date: Day | None = None,
    curve: object = None,
) -> Posterior:
    """The prices of bonds, (maturity,), accrued interest included.

    Args:
        coupon: the yearly rate, of either sign, paid in `frequency` parts.
        date: one of the panel's dates or rows; by default the last.
        curve: a `jt.MarketCurve` or its source, which each draw is shifted to reprice.
    """
    require_bond_prices(fit, "bond prices")
    years = inputs.as_years(maturities, "maturities")
    flows = [_cash_flows(maturity, coupon, frequency) for maturity in years]
    shift = Shift.of(fit, curve, inputs.date_row(fit, date))
    times = np.unique(np.concatenate([due for due, _ in flows]))
    with np.errstate(over="ignore"):
        zeros = np.exp(shift.log_prices(times))
    prices = np.stack([zeros[:, times.searchsorted(due)] @ sizes for due, sizes in flows], axis=1)
    return _checked(shift, years, "bond prices", {"maturity": years}, prices)


@cached_jit
def _price_batch(
    model: Model, params: Params, states: Table, expiry: Scalar, times: Line, terms: PyTree
) -> OptionPrices:
    price = jax.vmap(bond_option, (None, 0, 0, None, None, 0, 0))
    return price(model, params, states, expiry, times, *terms)


_simulate_batch = cached_jit(jax.vmap(simulated_option, (0, None, 0, 0, 0, None, None, 0, 0)))


def option_pricer(shift: Shift, side: str, picks: Picks, key: Seed) -> Callable[..., Priced]:
    """From options' terms to their prices at these draws.

    The terms are the expiry, the payments' times, and for each option its payments and strike. A
    shift of the short rate discounts each of those sums by a known amount, and does no more.
    """
    (fit, row, _), keys = shift, key_stream(as_key(key))
    batches = in_batches(picks, _BATCH)
    given = [inputs.pooled(fit, row, some) for some in batches]
    bounds, maturities = bounds_by_draw(fit)[:, row], np.asarray(fit.panel.maturities)

    def exactly(batch: PyTree, some: Picks, expiry: Scalar, times: Line, *sums: Any) -> Priced:
        options = zip(*(x.swapaxes(0, 1) for x in sums), strict=True)
        found = [_price_batch(fit.model, *batch, expiry, times, terms) for terms in options]
        return np.stack([getattr(one, side) for one in found], axis=1)[None]

    def by_simulation(batch: PyTree, some: Picks, *terms: Any) -> Priced:
        own_keys = jax.random.split(next(keys), _BATCH)
        found = np.asarray(_simulate_batch(own_keys, fit.model, *batch, bounds[some], *terms))
        return found[:, :, int(side == "put")].swapaxes(0, 1)

    method = exactly if is_affine(fit, maturities, Model.zero_yields) else by_simulation

    def price(expiry: float, times: Times, payments: Table, strikes: Line) -> Priced:
        kept, when = np.exp(-shift.integral(np.append(times, expiry))), np.asarray(expiry, float)
        found = [
            method(
                x, some, when, times, payments * kept[some, None, :-1], strikes * kept[some, -1:]
            )
            for x, some in zip(given, batches, strict=True)
        ]
        return np.concatenate(found, axis=1)[:, : len(picks)]

    return price


def _some_draws(fit: FitDraws, draws: int) -> Picks:
    """About this many, evenly spaced in each chain."""
    chains, length = fit.states.shape[:2]
    return inputs.evenly_in_chains(
        fit, min(length, math.ceil(require_count(draws, "draws") / chains))
    )


def _checked(
    shift: Shift, ends: Line, name: str, axis: Labels, prices: Table, variances: Table | None = None
) -> Posterior:
    """Prices of contracts that end at these times."""
    ((label, values),) = axis.items()
    for value, failed in zip(values, (~np.isfinite(prices)).sum(0), strict=True):
        if failed:
            raise InputError(
                f"At the {label} {value:g}, {failed} of {len(prices)} draws give no finite price "
                "or no accurate one. Rates may explode in this model; use a shorter maturity."
            )
    if shift.curve is None:
        result = inputs.posterior(shift.fit, name, axis, np.asarray(prices))
    else:
        result = inputs.posterior(shift.fit, f"{name} on {shift.curve}", axis, np.asarray(prices))
        result = dataclasses.replace(result, extrapolated=shift.extrapolates(np.asarray(ends)))
    if variances is None:
        return result
    return dataclasses.replace(result, simulation_error=np.sqrt(variances.mean(0)))


def option_price(
    fit: FitDraws,
    kind: str,
    expiry: Span,
    maturity: Span,
    strikes: ArrayLike,
    *,
    coupon: float = 0.0,
    frequency: int = 2,
    date: Day | None = None,
    curve: object = None,
    draws: int = 1000,
    key: Seed = 0,
) -> Posterior:
    """The prices of a European `"call"` or `"put"` on a bond, (strike,).

    Args:
        expiry, maturity: of the option and of the bond, both counted from `date`.
        strikes: cash prices for the payments that fall after the expiry.
        coupon, frequency, date, curve: as in `bond_price`.
        draws: how many of the fit's draws to price, at most.
        key: for a model with a lower bound, whose prices are simulated. See `simulation_error`.
    """
    require_bond_prices(fit, "option prices")
    require_choice(kind, "kind", ("call", "put"))
    expiry, maturity = as_span(expiry, "expiry"), as_span(maturity, "maturity")
    if maturity <= expiry:
        raise InputError(
            f"The bond matures at {maturity:g} years and the option expires at {expiry:g}; count "
            "both from today, with the maturity later."
        )
    times, sizes = _cash_flows(maturity, coupon, frequency, after=expiry)
    strikes = _as_numbers(strikes, "strikes")
    if len(wrong := strikes[(strikes <= 0) | (strikes > 3 * np.abs(sizes).sum())]):
        strike = wrong[0]
        raise InputError(
            f"A strike is {strike:g}; give a positive price for a face value of 1, such as 0.95."
        )
    shift = Shift.of(fit, curve, inputs.date_row(fit, date))
    price = option_pricer(shift, kind, _some_draws(fit, draws), key)
    found = price(expiry, times, np.tile(sizes, (len(strikes), 1)), strikes)
    return _checked(shift, maturity + 0 * strikes, f"{kind} prices", {"strike": strikes}, *found)


def cap_price(
    fit: FitDraws,
    kind: str,
    maturity: Span,
    strikes: ArrayLike,
    *,
    frequency: int = 4,
    start: Span | None = None,
    date: Day | None = None,
    curve: object = None,
    draws: int = 1000,
    key: Seed = 0,
) -> Posterior:
    """The prices of a `"cap"` or `"floor"` on the simple rate for each period, (strike,).

    Args:
        maturity: the time of the last payment.
        strikes: yearly simple rates.
        frequency: periods in a year.
        start: when the first rate is fixed. By default that is after one period, because today's
            rate is known; 0 includes it.
        date, curve, draws, key: as in `option_price`.
    """
    require_bond_prices(fit, "cap or floor prices")
    side = "put" if require_choice(kind, "kind", ("cap", "floor")) == "cap" else "call"
    maturity, period = as_span(maturity, "maturity"), 1 / _frequency(frequency)
    start = period if start is None else as_span(start, "start")
    count = (maturity - start) / period
    if round(count) < 1 or abs(count - round(count)) > _SAME_PERIOD:
        raise InputError(
            f"From the start at {start:g} years to the maturity at {maturity:g} there are "
            f"{count:g} periods; choose start, maturity and frequency to give 1, 2, 3 or more."
        )
    strikes, resets = _as_rates(strikes, "strikes"), start + period * np.arange(round(count))
    shift = Shift.of(fit, curve, inputs.date_row(fit, date))
    price = option_pricer(shift, side, _some_draws(fit, draws), key)
    # A caplet is a put, at strike 1, on the payment of 1 + rate * period one period later.
    terms = (1 + strikes[:, None] * period, np.ones(len(strikes)))
    found = np.sum([price(reset, np.array([reset + period]), *terms) for reset in resets], axis=0)
    return _checked(shift, maturity + 0 * strikes, f"{kind} prices", {"strike": strikes}, *found)
