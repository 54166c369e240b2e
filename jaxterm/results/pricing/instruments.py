"""Prices of bonds and options, for a face value of 1."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxterm._runtime.compiling import cached_jit, in_batches
from jaxterm.checks import as_floats, as_key, require_choice, require_count
from jaxterm.errors import InputError
from jaxterm.inference.driver import key_stream
from jaxterm.models import Model, Params
from jaxterm.results import inputs
from jaxterm.results.by_draw import bounds_by_draw, curve_by_draw, is_affine
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.inputs import Day, Span, Spans, Times, as_span, require_bond_prices
from jaxterm.results.posterior import Labels, Posterior
from jaxterm.results.pricing.options import OptionPrices, bond_option, simulated_option
from jaxterm.shapes import Array, Elements, Line, Seed, Table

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
) -> Posterior:
    """The prices of bonds, (maturity,), accrued interest included.

    Args:
        coupon: the yearly rate, of either sign, paid in `frequency` parts.
        date: one of the panel's dates or rows; by default the last.
    """
    require_bond_prices(fit, "bond prices")
    years = inputs.as_years(maturities, "maturities")
    flows = [_cash_flows(maturity, coupon, frequency) for maturity in years]
    row = inputs.date_row(fit, date)
    times = np.unique(np.concatenate([due for due, _ in flows]))
    level, bounds = inputs.pooled(fit, row)[1], bounds_by_draw(fit)
    yields = curve_by_draw(fit, times, Model.zero_yields)(level[:, None], bounds[:, [row]])[:, 0]
    with np.errstate(over="ignore"):
        zeros = np.exp(-times * yields)
    prices = np.stack([zeros[:, times.searchsorted(due)] @ sizes for due, sizes in flows], axis=1)
    return _checked(fit, "bond prices", {"maturity": years}, prices)


@cached_jit
def _price_batch(
    model: Model, params: Params, states: Float[Array, "draws factors"], terms: tuple[Elements, ...]
) -> OptionPrices:
    return jax.vmap(lambda one, state: bond_option(model, one, state, *terms))(params, states)


_simulate_batch = cached_jit(jax.vmap(simulated_option, (0, None, 0, 0, 0, None, None, None, None)))


def _option_pricer(
    fit: FitDraws, side: str, date: Day | None, draws: int, key: Seed
) -> Callable[..., Priced]:
    """From options' terms to their prices at about `draws` draws, evenly spaced in each chain.

    The terms are the expiry, the payments' times, and for each option its payments and strike.
    """
    (chains, length), row = fit.states.shape[:2], inputs.date_row(fit, date)
    each = min(length, math.ceil(require_count(draws, "draws") / chains))
    picks = inputs.evenly_in_chains(fit, each)
    batches, keys = in_batches(picks, _BATCH), key_stream(as_key(key))
    given = [inputs.pooled(fit, row, some) for some in batches]

    def exactly(expiry: float, times: Times, payments: Table, strikes: Line) -> Priced:
        columns = []
        for option in zip(payments, strikes, strict=True):
            terms = tuple(np.asarray(term, dtype=float) for term in (expiry, times, *option))
            found = [getattr(_price_batch(fit.model, *batch, terms), side) for batch in given]
            columns.append(np.concatenate(found)[: len(picks)])
        return np.stack(columns, axis=1)[None]

    def by_simulation(*terms: Any) -> Priced:
        bounds, arrays = bounds_by_draw(fit)[:, row], [np.asarray(x, float) for x in terms]
        found = [
            _simulate_batch(jax.random.split(key, _BATCH), fit.model, *batch, bounds[some], *arrays)
            for some, batch, key in zip(batches, given, keys, strict=False)
        ]
        return np.concatenate(found)[: len(picks), :, int(side == "put")].swapaxes(0, 1)

    maturities = np.asarray(fit.panel.maturities)
    return exactly if is_affine(fit, maturities, Model.zero_yields) else by_simulation


def _checked(
    fit: FitDraws, name: str, axis: Labels, prices: Table, variances: Table | None = None
) -> Posterior:
    ((label, values),) = axis.items()
    for value, failed in zip(values, (~np.isfinite(prices)).sum(0), strict=True):
        if failed:
            raise InputError(
                f"At the {label} {value:g}, {failed} of {len(prices)} draws give no finite price "
                "or no accurate one. Rates may explode in this model; use a shorter maturity."
            )
    result = inputs.posterior(fit, name, axis, np.asarray(prices))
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
    draws: int = 1000,
    key: Seed = 0,
) -> Posterior:
    """The prices of a European `"call"` or `"put"` on a bond, (strike,).

    Args:
        expiry, maturity: of the option and of the bond, both counted from `date`.
        strikes: cash prices for the payments that fall after the expiry.
        coupon, frequency, date: as in `bond_price`.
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
    price = _option_pricer(fit, kind, date, draws, key)
    found = price(expiry, times, np.tile(sizes, (len(strikes), 1)), strikes)
    return _checked(fit, f"{kind} prices", {"strike": strikes}, *found)


def cap_price(
    fit: FitDraws,
    kind: str,
    maturity: Span,
    strikes: ArrayLike,
    *,
    frequency: int = 4,
    start: Span | None = None,
    date: Day | None = None,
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
        date, draws, key: as in `option_price`.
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
    price = _option_pricer(fit, side, date, draws, key)
    # A caplet is a put, at strike 1, on the payment of 1 + rate * period one period later.
    terms = (1 + strikes[:, None] * period, np.ones(len(strikes)))
    found = np.sum([price(reset, np.array([reset + period]), *terms) for reset in resets], axis=0)
    return _checked(fit, f"{kind} prices", {"strike": strikes}, *found)
