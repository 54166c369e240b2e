"""Forecasts and the time until lift-off, which carry a fit's draws forward."""

import dataclasses
import math

import jax
import numpy as np

from jaxterm.checks import as_floats
from jaxterm.errors import InputError
from jaxterm.keys import as_key
from jaxterm.results import inputs
from jaxterm.results.by_draw import bounds_by_draw
from jaxterm.results.display import of_curve
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.forecasts import economy
from jaxterm.results.forecasts.conditional_paths import Conditioned, conditioned
from jaxterm.results.forecasts.conditions import Conditions
from jaxterm.results.forecasts.economy import future_yields
from jaxterm.results.inputs import Span, Spans, Times
from jaxterm.results.posterior import Posterior
from jaxterm.results.rows import Day
from jaxterm.shapes import Key, Seed

MOST_NUMBERS = 250_000_000
_STEPS_PER_YEAR, _LARGEST_MARGIN = 12, 0.05


def check_request(fit: FitDraws, paths: int, times: int, years: Times, noise: bool) -> None:
    """Refuse more numbers than the limit, and errors where their size is unknown."""
    maturities, start = len(years), economy.on_date(fit, np.zeros(1, int))
    if paths * times * (maturities + start.numbers) > MOST_NUMBERS:
        raise InputError(
            f"{paths:,} paths of {times:,} times and {maturities} maturities exceed the limit of "
            f"{MOST_NUMBERS:,} numbers; ask for fewer at a time."
        )
    remedy = (
        "The measurement error differs by maturity, so it is unknown there. Pass noise=False "
        "(--no-noise) to forecast the curve itself."
    )
    for maturity in years if noise and fit.model.noise != "common" else ():
        inputs.panel_column(fit.panel, maturity, remedy)


def futures(
    key: Key,
    fit: FitDraws,
    given: Conditions | None,
    count: int,
    times: Times,
    measure: str,
    discounted: bool,
) -> Conditioned:
    """Paths from draws that are spread evenly over the fit, or weighted by any conditions."""
    if given is None:
        picks = np.arange(count) * math.prod(fit.states.shape[:2]) // count
        return Conditioned(picks, economy.simulate(key, fit, picks, times, measure, discounted), ())
    if measure != "physical":
        raise InputError('Conditions are on what may happen; use them with measure="physical".')
    return conditioned(key, fit, given, count, times, discounted)


def forecast(
    fit: FitDraws,
    horizons: Spans,
    maturities: Spans | None = None,
    *,
    key: Seed = 0,
    noise: bool = True,
    given: Conditions | None = None,
    curve: str | None = None,
) -> Posterior:
    """The predictive distribution of yields, (horizon, maturity).

    Each draw of the parameters and the last factors is carried forward along one random path.

    Args:
        horizons: years after the last date, or labels such as "6M".
        maturities: by default the panel's.
        noise: whether to add measurement error, as in a yield that will be observed.
        given: one `jt.Condition` or several, on future rates. They are met exactly by Gaussian
            models, and by weighted simulation otherwise.
        curve: the name of a further curve, to forecast in place of the panel's own yields.

    Warns:
        ApproximationWarning: if the conditions are so unlikely that few draws carry them.
    """
    ahead, count = inputs.as_years(horizons, "horizons"), math.prod(fit.states.shape[:2])
    years = inputs.chosen_maturities(fit, maturities, curve)
    check_request(fit, count, len(ahead), years, noise and curve is None)
    path_key, noise_key = jax.random.split(as_key(key))
    times, order = np.unique(ahead, return_inverse=True)
    picks, paths, doubts = futures(path_key, fit, given, count, times, "physical", False)
    where = times, years, np.asarray(paths.level), paths.past, curve
    yields = future_yields(noise_key if noise else None, fit, picks, *where)
    axes = {"horizon": ahead, "maturity": years}
    found = inputs.posterior(fit, of_curve("future yields", curve), axes, yields[:, order])
    return dataclasses.replace(found, problems=found.problems + doubts)


def lift_off(
    fit: FitDraws,
    date: Day | None = None,
    *,
    margin: float = 0.0,
    horizon: Span = 30.0,
    key: Seed = 0,
) -> Posterior:
    """The years until the short rate is first above its lower bound, (date,).

    Each draw is carried along one random path, and is looked at month by month. The law has a long
    tail, so read the median and the band, not the mean.

    Args:
        date: one of the panel's dates or rows; by default the last.
        margin: how far above the bound the rate must be, such as 0.0025.
        horizon: where paths end. One that is still at the bound counts as lifting off then.
    """
    fit.model.bound.require("the time until lift-off")
    row, years = inputs.date_row(fit, date), inputs.as_span(horizon, "horizon")
    if np.ndim(margin) or not 0 <= as_floats(margin, "margin") <= _LARGEST_MARGIN:
        raise InputError(f"margin is {margin!r}; give a decimal from 0 to {_LARGEST_MARGIN}.")
    bounds = bounds_by_draw(fit)[:, row, None]
    times = np.linspace(0.0, years, math.ceil(years * _STEPS_PER_YEAR) + 1)
    picks = np.arange(len(bounds))
    paths = economy.simulate(as_key(key), fit, picks, times, "physical", False, row)
    waits = np.where(paths.short_rate > bounds + margin, times, years).min(1, keepdims=True)
    day = np.array([row]) if fit.panel.dates is None else fit.panel.dates[[row]]
    return inputs.posterior(fit, "the years until lift-off", {"date": day}, waits)
