"""`jt.simulate`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxterm._runtime.compiling import cached_jit
from jaxterm.checks import as_floats, is_traced, require_count
from jaxterm.data.curves import column_name
from jaxterm.data.panel import Panel, as_maturities
from jaxterm.data.timeline import as_steps
from jaxterm.errors import InputError
from jaxterm.keys import as_key
from jaxterm.models.errors.laws import SeriesErrors
from jaxterm.models.errors.residuals import Equation
from jaxterm.models.model import Model
from jaxterm.models.observations import Observations
from jaxterm.models.parameters import Params
from jaxterm.models.paths import draw_path
from jaxterm.models.processes.process import State
from jaxterm.models.validation import check_params
from jaxterm.models.volatility.stepping import Stepper
from jaxterm.shapes import Array, ByDate, ByName, Key, Numbers, Seed, Table


@cached_jit
def draw_panel(
    key: Key, model: Model, params: Params, blank: Panel, start: State | None
) -> tuple[State, Float[Array, "dates maturities"], dict[str, ByDate]]:
    """States, yields and series on a panel's dates, from the initial law if `start` is None."""
    start_key, path_key, yields_key = jax.random.split(key, 3)
    dates, series_key = len(blank.yields), jax.random.fold_in(key, 3)
    start = model.draw_initial(start_key, params) if start is None else start
    dt, bound = jnp.broadcast_to(blank.dt, dates - 1), model.bound.on(blank, params)

    def draw(key: Key, equation: Equation, like: Panel) -> Table:
        values = equation.observable.rates(model, params, like.maturities).at(path.level.T, bound).T
        return values + equation.law.draw_errors(key, model, params, jnp.nan * values, like)

    if model.volatility_law.is_constant:
        path = draw_path(path_key, model, params, start, dt)
        yields = draw(yields_key, model.equations[0], blank)
    else:
        stepper = Stepper.of(model, model.equations[0], params, blank.maturities)
        path, yields = stepper.draw_panel(path_key, start, dt, bound)
    series: dict[str, ByDate] = {}
    for place, equation in enumerate(model.equations[1:]):
        names = equation.observable.series_in(blank)
        zeros = Observations.of(blank._with(series=dict.fromkeys(names, np.zeros(dates))))
        rows = equation.observable.rows(zeros)
        is_shared = isinstance(equation.law, SeriesErrors)
        own_key = series_key if is_shared else jax.random.fold_in(series_key, place)
        values = draw(
            own_key, equation, blank._with(yields=rows.yields.T, maturities=rows.maturities)
        )
        series |= dict(zip(names, values.T, strict=True))
    return path, yields, series


class Simulation(eqx.Module):
    """Noisy yields, and the (dates, factors) states behind them."""

    panel: Panel
    states: Array


def simulate(
    model: Model,
    params: Params,
    maturities: Numbers,
    steps: int,
    dt: Numbers,
    *,
    key: Seed = 0,
    start: Any = None,
    dates: Any = None,
    series: ByName | None = None,
    curves: ByName | None = None,
) -> Simulation:
    """Simulate `steps` dates from the model's own transition law. Works under `jit` and `vmap`.

    The first date's factors are `start`, or drawn from the model's initial law. Noise that
    differs by maturity is matched to the maturities shortest first. Surveys and macro series are
    drawn on every date. `dates` and `series` are as in `jt.Panel`, for errors that depend on them.
    `curves` gives the maturities of further curves by name; by default they are `maturities`.
    """
    maturities = as_maturities(maturities)
    maturities = jnp.sort(maturities) if is_traced(maturities) else np.sort(maturities)
    model = check_params(model, params, len(maturities))
    model.check_maturities(params, maturities)
    steps = require_count(steps, "steps")
    zeros = np.zeros((steps, len(maturities)))
    blank = Panel._trusted(zeros, maturities, as_steps(dt, steps), dates, series)
    model.bound.check_dates(blank)
    if lacking := [name for name in model.measurement.covariates if name not in blank.series]:
        raise InputError(f"The errors depend on {lacking[0]!r}; give its values with series=.")
    model.measurement.check(blank)
    blank = blank._with(series=blank.series | _blank_curves(model, blank, curves or {}))
    first = None if start is None else as_state(model, start)
    path, yields, drawn = draw_panel(as_key(key), model, params, blank, first)
    panel = Panel._trusted(yields, maturities, blank.dt, dates, blank.series | drawn)
    return Simulation(panel, path.level)


def _blank_curves(model: Model, blank: Panel, curves: ByName) -> dict[str, ByDate]:
    """The series of each further curve, whose names state its maturities."""
    for name in curves:
        model.equation_of(name)
    unstated = {name: blank.maturities for name in model.curves if name not in blank.curves}
    return {
        column_name(name, years): np.zeros(len(blank.yields))
        for name, maturities in (unstated | dict(curves)).items()
        for years in as_maturities(maturities).tolist()
    }


def as_state(model: Model, factors: Numbers) -> State:
    """One value per factor as a checked state."""
    level = as_floats(factors, "start").reshape(-1)
    if level.shape != (model.factors,):
        raise InputError(f"start has {level.size} values; give one for each of {model.factors}.")
    bounded = model.square_root_factors
    if not is_traced(level) and not (np.isfinite(level).all() and np.all(level[:bounded] >= 0)):
        raise InputError(
            f"start is {level}; it must be finite, with no square-root factor below 0."
        )
    return State.from_level(jnp.asarray(level), bounded)
