"""Forecasts of the inflation that will be realised."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Float

from jaxterm.errors import InputError
from jaxterm.keys import as_key
from jaxterm.models.families import indexation
from jaxterm.results import inputs
from jaxterm.results.by_draw import loadings_by_draw
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.forecasts.conditions import Conditions, on_grid
from jaxterm.results.forecasts.forecast import check_request, futures
from jaxterm.results.inflation import require_prices
from jaxterm.results.inputs import Picks, Span, Spans, Times
from jaxterm.results.posterior import Posterior
from jaxterm.shapes import Key, Seed

_STEPS_PER_YEAR = 12


def _log_prices(
    key: Key, fit: FitDraws, picks: Picks, times: Times, level: Float[np.ndarray, "paths times _"]
) -> Float[np.ndarray, "paths times"]:
    """The log price level along paths that begin at time 0, by the trapezoidal rule."""
    today = loadings_by_draw(fit, np.zeros(1), indexation.expected_inflation)
    intercept, slope = (x[picks] for x in today)
    rate, steps = intercept + (level @ slope.mT)[..., 0], np.diff(times)
    sigma = inputs.pooled(fit, picks=picks)[0].inflation_sigma[:, None]
    shocks = sigma * np.sqrt(steps) * np.asarray(jax.random.normal(key, (len(picks), len(steps))))
    changes = (rate[:, 1:] + rate[:, :-1]) / 2 * steps + shocks
    return np.pad(changes.cumsum(1), ((0, 0), (1, 0)))


def inflation_forecast(
    fit: FitDraws,
    horizons: Spans,
    *,
    span: Span | None = None,
    key: Seed = 0,
    given: Conditions | None = None,
) -> Posterior:
    """The predictive distribution of the change in the log price level, per year, (horizon,).

    It allows for future shocks to the factors and to prices, which `expected_inflation` does not.

    Args:
        span: the length of the period that ends at each horizon, such as "1Y". By default each
            period begins on the last date.
        given: as in `forecast`.
    """
    require_prices(fit, "forecasts of inflation")
    ends = inputs.as_years(horizons, "horizons")
    starts = 0 * ends if span is None else on_grid(ends - inputs.as_span(span, "span"))
    if np.any(starts < 0) or np.any(starts >= on_grid(ends)):
        raise InputError(
            f"horizons are {horizons!r} and span is {span!r}, but each period must lie in the "
            "future; give horizons above 0, and no shorter than any span."
        )
    months = np.arange(_STEPS_PER_YEAR * ends.max()) / _STEPS_PER_YEAR
    times, count = np.unique(on_grid(np.r_[months, starts, ends])), math.prod(fit.states.shape[:2])
    check_request(fit, count, len(times), np.zeros(1), False)
    path_key, price_key = jax.random.split(as_key(key))
    picks, paths, doubts = futures(path_key, fit, given, count, times, "physical", False)
    logs = _log_prices(price_key, fit, picks, times, np.asarray(paths.level))
    first, last = (logs[:, times.searchsorted(on_grid(x))] for x in (starts, ends))
    rates = (last - first) / (ends - starts)
    found = inputs.posterior(fit, "future inflation", {"horizon": ends}, rates)
    return dataclasses.replace(found, problems=found.problems + doubts)
