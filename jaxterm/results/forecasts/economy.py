"""Carrying the factors, the short rate, the bank account and the yields forward from a fit."""

import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxterm._runtime.compiling import cached_jit, in_batches, map_rows, threaded_jit
from jaxterm.data.panel import Panel
from jaxterm.data.timeline import DAYS_IN_YEAR
from jaxterm.deferred import pd
from jaxterm.errors import InputError
from jaxterm.models import Model, Observations, Params, State
from jaxterm.models.errors.measurement import Measurement
from jaxterm.models.observations import room_for
from jaxterm.models.processes.process import Measure
from jaxterm.models.volatility.moving import size_of
from jaxterm.models.volatility.stepping import Past, Stepper
from jaxterm.results.by_draw import beside_panel, bounds_by_draw, observed_by_draw
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.inputs import Picks, Times, pooled
from jaxterm.results.unrevealed import elapsed_years
from jaxterm.shapes import Array, ByFactor, ByMaturity, Count, Key, Paths, Scalar, States

# The longest step, in years, where the law of a step or the integral over it is approximate.
FINE_STEP = 1 / 52
# The longest step of coupled factors, whose draws divide any step into as many parts.
_SPLIT_STEP = 0.25
# Paths are drawn this many at a time, so that one shape is compiled whatever their number.
BATCH = 250
Years = Float[np.ndarray, " asked"]
Futures = Float[np.ndarray, "paths times _columns"]


class Gap(NamedTuple):
    """A span in some steps; and the panel's step and maturities, which volatility follows."""

    years: Scalar
    steps: Count
    interval: Scalar
    maturities: ByMaturity


class Economy(NamedTuple):
    """Points of paths."""

    level: Float[Array, "*paths factors"]
    short_rate: Float[Array, "*paths"]
    discount: Float[Array, "*paths"]  # exp(-integral of the short rate)
    past: Past | None = None  # if the volatility moves

    @property
    def numbers(self) -> int:
        """How many the first point holds."""
        return sum(x[0].size for x in jax.tree.leaves(self))

    def some(self, index: Any) -> "Economy":
        """Each array at this index of its leading axes."""
        return jax.tree.map(lambda x: x[index], self)


def _advance(
    key: Key,
    model: Model,
    params: Params,
    start: Economy,
    bound: Scalar,
    gap: Gap,
    measure: Measure,
) -> Economy:
    """The economy some years after `start`, reached in some equal steps.

    The discount factor grows by the trapezoidal rule over the steps.
    """
    process, dt = model.diffusion(params, measure), gap.years / gap.steps
    stepper = start.past and Stepper.of(model, model.equations[0], params, gap.maturities)

    def short_rate(level: ByFactor) -> Scalar:
        return jnp.maximum(process.shift + process.rate_weights @ level, bound)

    def step(index: Count, now: Economy) -> Economy:
        state, past = State.from_level(now.level, model.square_root_factors), now.past
        own_key = jax.random.fold_in(key, index)
        if stepper and past:
            state, past = stepper.step(own_key, state, past, dt, bound, measure, gap.interval)
        else:
            state = model.draw_step(own_key, params, state, dt, measure)
        rate = short_rate(state.level)
        discount = now.discount * jnp.exp(-dt * (now.short_rate + rate) / 2)
        return Economy(state.level, rate, discount, past)

    return jax.lax.fori_loop(0, gap.steps, step, start._replace(short_rate=short_rate(start.level)))


_advance_batch = threaded_jit(jax.vmap(_advance, (0, None, 0, 0, 0, None, None)), static=(6,))
_batch_keys = cached_jit(
    lambda key, number: jax.random.split(jax.random.fold_in(key, number), BATCH)
)


@threaded_jit
def _past_batch(
    model: Model, params: Params, states: Paths, data: Observations, row: Count
) -> Past:
    def one(params: Params, states: States) -> Past:
        stepper = Stepper.of(model, model.equations[0], params, data.maturities)
        return stepper.after(data, states.T, row)

    return map_rows(one, params, states, most=25)


def on_date(fit: FitDraws, picks: Picks, row: int = -1) -> Economy:
    """Where the paths from these draws start. Its short rate is yet to be found."""
    start = Economy(pooled(fit, row, picks)[1], np.zeros(len(picks)), np.ones(len(picks)))
    if fit.model.volatility_law.is_constant:
        return start
    _, length, dates, _ = fit.states.shape
    distinct, places = np.unique(picks, return_inverse=True)
    # With blank dates, the origins of a backtest share one program.
    data, parts = Observations.of(fit.panel).padded(room_for(dates, coarse=True)), []
    blanks = [(0, 0), (0, data.dates - dates), (0, 0)]
    for some in in_batches(distinct, BATCH):
        states = np.pad(fit.states[np.divmod(some, length)], blanks)
        parts.append(_past_batch(fit.model, pooled(fit, picks=some)[0], states, data, row % dates))
    return start._replace(past=jax.tree.map(lambda *x: np.concatenate(x)[places], *parts))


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
    start: Economy | None = None,
) -> Economy:
    """From the draws at `picks`, to the ascending `times`: arrays (path, time, ...).

    The paths begin on the date in `row`, or go on from `start`.
    """
    law, usual = fit.model.transition_law if measure == "physical" else None, usual_step(fit)
    longest = _SPLIT_STEP if fit.model.has_numerical_steps else math.inf
    longest = longest if law == "exact" and not discounted else FINE_STEP
    # An Euler model, or a user's own law, has been fitted to steps as long as the panel's.
    longest = usual if law in {"euler", "own"} else longest
    is_fine = longest <= FINE_STEP and fit.model.has_numerical_steps and law != "own"
    model = fit.model.with_rough_steps() if is_fine else fit.model
    start = start or on_date(fit, picks, row)
    longest = min(longest, usual) if start.past else longest
    gaps = np.diff(times, prepend=0.0)
    steps = np.maximum(np.ceil(gaps / longest - 1e-6), gaps > 0).astype(int)
    paths = jax.tree.map(lambda x: np.empty((len(x), len(times), *x.shape[1:])), start)
    bounds, maturities = bounds_by_draw(fit)[:, row], np.asarray(fit.panel.maturities)
    under = cast(Measure, measure)
    for batch, rows in enumerate(in_batches(np.arange(len(picks)), BATCH)):
        params, now = pooled(fit, picks=picks[rows])[0], start.some(rows)
        # The last batch is filled up with repeats.
        count = min(BATCH, len(picks) - batch * BATCH)
        for index, span in enumerate(zip(gaps, steps, strict=True)):
            keys, gap = _batch_keys(key, batch * len(times) + index), Gap(*span, usual, maturities)
            now = _advance_batch(keys, model, params, now, bounds[picks[rows]], gap, under)
            now = jax.device_get(now)
            for whole, part in zip(jax.tree.leaves(paths), jax.tree.leaves(now), strict=True):
                whole[rows[:count], index] = part[:count]
    require_finite(paths, times, measure)
    return paths


def require_finite(paths: Economy, times: Times, measure: str) -> None:
    """Refuse paths that have exploded."""
    if len(wrong := times[~np.isfinite(paths.short_rate + paths.discount).all(0)]):
        raise InputError(
            f"Under the {measure} measure some paths explode within {wrong[0]:g} years; choose a "
            "shorter horizon."
        )


@cached_jit
def _scales(
    law: Measurement, model: Model, params: Params, maturities: ByMaturity
) -> Float[Array, "paths _"]:
    return jax.vmap(lambda one: law.scales(model, one, maturities)[:, 0])(params)


@cached_jit
def _draw_errors(
    key: Key,
    law: Measurement,
    model: Model,
    params: Params,
    known: Float[Array, "paths dates maturities"],
    panel: Panel,
) -> Float[Array, "paths dates maturities"]:
    draw = jax.vmap(law.draw_errors, (0, None, 0, 0, None))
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


def _errors(
    key: Key, fit: FitDraws, picks: Picks, times: Times, years: Years, curve: str | None = None
) -> Futures:
    """Each maturity's error goes on from the last one seen, or starts from its stationary law."""
    model, panel, (params, _) = fit.model, fit.panel.curve(curve), pooled(fit, picks=picks)
    law, (maturities, columns) = model.equation_of(curve).law, beside_panel(panel, years)
    if law.is_normal and law.is_independent and law.has_constant_scale:
        # Nothing is carried, so one call serves all paths, and only the maturities asked for.
        shocks = law.draw_shocks(key, params, (len(picks), len(times), len(years)))
        scales = np.asarray(_scales(law, model, params, maturities))
        return scales[:, None, columns] * np.asarray(shocks)
    seen = ~np.isnan(panel.yields + fit.states[0, 0, :, :1])
    last = len(seen) - 1 - seen[::-1].argmax(0)
    rows, count = np.unique(last), len(last)
    known = np.full((len(picks), len(rows) + len(times), len(maturities)), np.nan)
    points = fit.states[:, :, rows].reshape(-1, len(rows), model.factors)[picks]
    fitted = observed_by_draw(fit, maturities[:count], picks, curve)(
        points, bounds_by_draw(fit)[:, rows][picks]
    )
    known[:, : len(rows), :count] = panel.yields[rows] - fitted
    longer = _carried_on(panel, rows, times, maturities)
    return np.asarray(_draw_errors(key, law, model, params, known, longer))[:, len(rows) :, columns]


def future_yields(
    key: Key | None,
    fit: FitDraws,
    picks: Picks,
    times: Times,
    years: Years,
    level: Float[np.ndarray, "paths times factors"],
    past: Past | None = None,
    curve: str | None = None,
) -> Futures:
    """The yields of maturity `years` where the factors are `level`. With no `key`, no errors.

    Paths whose volatility moves have the errors of the panel's own curve in their `past`.
    """
    yields = observed_by_draw(fit, years, picks, curve)(level, bounds_by_draw(fit)[picks, -1:])
    if key is None:
        return yields
    if past is None or curve is not None:
        return yields + _errors(key, fit, picks, times, years, curve)
    columns = beside_panel(fit.panel, years)[1]
    errors, is_other = past.errors.take(columns, -1, mode="clip"), columns >= past.errors.shape[-1]
    if is_other.any():
        weight = pooled(fit, picks=picks)[0].values.get("noise_weight", np.zeros(1))[:, None, None]
        size = size_of(weight, past.average[..., :1])
        errors[..., is_other] = size * _errors(key, fit, picks, times, years[is_other])
    return yields + errors
