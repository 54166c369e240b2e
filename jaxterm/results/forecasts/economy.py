"""Carrying the factors, the short rate, the bank account and the yields forward from a fit."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxterm._runtime.compiling import cached_jit, in_batches
from jaxterm.data.panel import Panel
from jaxterm.data.timeline import DAYS_IN_YEAR
from jaxterm.deferred import pd
from jaxterm.errors import InputError
from jaxterm.models import Model, Params, State
from jaxterm.models.processes.process import Measure
from jaxterm.results.by_draw import beside_panel, bounds_by_draw, observed_by_draw
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.inputs import Picks, Times, pooled
from jaxterm.results.unrevealed import elapsed_years
from jaxterm.shapes import Array, ByFactor, ByMaturity, Count, Key, Scalar

Gap = tuple[Scalar, Count]  # years, and steps
# The longest step, in years, where the law of a step or the integral over it is approximate.
FINE_STEP = 1 / 52
# Paths are drawn this many at a time, so that one shape is compiled whatever their number.
_BATCH = 250
Years = Float[np.ndarray, " asked"]
Futures = Float[np.ndarray, "paths times _columns"]


class Economy(NamedTuple):
    """Points of paths."""

    level: Float[Array, "*paths factors"]
    short_rate: Float[Array, "*paths"]
    discount: Float[Array, "*paths"]  # exp(-integral of the short rate)


def _advance(
    key: Key,
    model: Model,
    params: Params,
    level: ByFactor,
    bound: Scalar,
    gap: Gap,
    measure: Measure,
) -> Economy:
    """The economy some years after the factors were at `level`, reached in some equal steps.

    The discount factor covers these years, by the trapezoidal rule over the steps.
    """
    years, steps = gap
    process, dt = model.diffusion(params, measure), years / steps

    def short_rate(level: ByFactor) -> Scalar:
        return jnp.maximum(process.shift + process.rate_weights @ level, bound)

    def step(index: Count, now: Economy) -> Economy:
        state = State.from_level(now.level, model.square_root_factors)
        later = model.draw_step(jax.random.fold_in(key, index), params, state, dt, measure)
        rate = short_rate(later.level)
        return Economy(later.level, rate, now.discount * jnp.exp(-dt * (now.short_rate + rate) / 2))

    return jax.lax.fori_loop(0, steps, step, Economy(level, short_rate(level), jnp.ones(())))


_advance_batch = cached_jit(jax.vmap(_advance, (0, None, 0, 0, 0, None, None)), static=(6,))
_batch_keys = cached_jit(
    lambda key, number: jax.random.split(jax.random.fold_in(key, number), _BATCH)
)


def usual_step(fit: FitDraws) -> float:
    """The years between the panel's dates."""
    return float(np.median(fit.panel.dt))


def simulate(
    key: Key,
    fit: FitDraws,
    picks: Picks,
    times: Times,
    measure: str,
    discounted: bool,
    row: int = -1,
) -> Economy:
    """From the draws at `picks` on one date, to the ascending `times`: arrays (path, time, ...)."""
    law = fit.model.transition_law if measure == "physical" else None
    longest = math.inf if law == "exact" and not discounted else FINE_STEP
    # An Euler model, or a user's own law, has been fitted to steps as long as the panel's.
    longest = usual_step(fit) if law in {"euler", "own"} else longest
    gaps = np.diff(times, prepend=0.0)
    steps = np.maximum(np.ceil(gaps / longest - 1e-6), gaps > 0).astype(int)
    batches = in_batches(picks, _BATCH)
    shape = (*batches.shape, len(times))
    paths = Economy(np.empty((*shape, fit.model.factors)), np.empty(shape), np.empty(shape))
    bounds = bounds_by_draw(fit)
    for batch, some in enumerate(batches):
        params, levels = pooled(fit, row, some)
        floors = bounds[some, row]
        for index, gap in enumerate(zip(gaps, steps, strict=True)):
            keys = _batch_keys(key, batch * len(times) + index)
            now = jax.device_get(
                _advance_batch(keys, fit.model, params, levels, floors, gap, measure)
            )
            for whole, part in zip(paths, now, strict=True):
                whole[batch, :, index] = part
            levels = now.level
    paths = paths._replace(discount=paths.discount.cumprod(-1))
    paths = Economy(*(x.reshape(-1, *x.shape[2:])[: len(picks)] for x in paths))
    if len(wrong := times[~np.isfinite(paths.short_rate + paths.discount).all(0)]):
        raise InputError(
            f"Under the {measure} measure some paths explode within {wrong[0]:g} years; choose a "
            "shorter horizon."
        )
    return paths


@cached_jit
def _draw_errors(
    key: Key,
    model: Model,
    params: Params,
    known: Float[Array, "paths dates maturities"],
    panel: Panel,
) -> Float[Array, "paths dates maturities"]:
    draw = jax.vmap(model.measurement.draw_errors, (0, None, 0, 0, None))
    return draw(jax.random.split(key, len(known)), model, params, known, panel)


def _carried_on(panel: Panel, rows: np.ndarray, times: Times, maturities: ByMaturity) -> Panel:
    """Some rows of a panel and then later times, on which each series keeps its last value."""
    elapsed = elapsed_years(panel)
    steps = np.diff(np.append(elapsed[rows], elapsed[-1] + times))
    series = {}
    for name, values in panel.series.items():
        filled = pd.Series(values).ffill().bfill().to_numpy()
        series[name] = np.append(filled[rows], np.full(len(times), filled[-1]))
    if (days := panel.days) is not None:
        days = np.append(days[rows], days[-1] + DAYS_IN_YEAR * times)
    yields = np.zeros((len(steps) + 1, len(maturities)))
    return Panel._of_fields(
        yields=yields, maturities=maturities, dt=steps, _days=days, series=series
    )


def _errors(key: Key, fit: FitDraws, picks: Picks, times: Times, years: Years) -> Futures:
    """Each maturity's error goes on from the last one seen, or starts from its stationary law."""
    model, panel, (params, _) = fit.model, fit.panel, pooled(fit, picks=picks)
    maturities, columns = beside_panel(fit, years)
    seen = ~np.isnan(panel.yields + fit.states[0, 0, :, :1])
    last = len(seen) - 1 - seen[::-1].argmax(0)
    rows, count = np.unique(last), len(last)
    known = np.full((len(picks), len(rows) + len(times), len(maturities)), np.nan)
    points = fit.states[:, :, rows].reshape(-1, len(rows), model.factors)[picks]
    fitted = observed_by_draw(fit, maturities[:count], picks)(
        points, bounds_by_draw(fit)[:, rows][picks]
    )
    known[:, : len(rows), :count] = panel.yields[rows] - fitted
    longer = _carried_on(panel, rows, times, maturities)
    return np.asarray(_draw_errors(key, model, params, known, longer))[:, len(rows) :, columns]


def future_yields(
    key: Key | None,
    fit: FitDraws,
    picks: Picks,
    times: Times,
    years: Years,
    level: Float[np.ndarray, "paths times factors"],
) -> Futures:
    """The yields of maturity `years` where the factors are `level`. With no `key`, no errors."""
    yields = observed_by_draw(fit, years, picks)(level, bounds_by_draw(fit)[picks, -1:])
    return yields if key is None else yields + _errors(key, fit, picks, times, years)
