"""`jt.simulate`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxterm._runtime.compiling import cached_jit
from jaxterm.checks import as_floats, as_key, is_traced, require_count
from jaxterm.data.panel import Panel, as_maturities, as_steps
from jaxterm.errors import InputError
from jaxterm.models.base import Model
from jaxterm.models.lower_bound import Lift
from jaxterm.models.parameters import Params
from jaxterm.models.paths import draw_path
from jaxterm.models.process import State
from jaxterm.models.series import SeriesLaw
from jaxterm.models.validation import check_params
from jaxterm.shapes import Array, ByDate, ByMaturity, Elements, Key, Numbers, Seed


@cached_jit
def draw_panel(
    key: Key,
    model: Model,
    params: Params,
    maturities: ByMaturity,
    dt: Elements,
    start: State | None,
) -> tuple[State, Float[Array, "dates maturities"], dict[str, ByDate]]:
    """States, yields and series on len(dt) + 1 dates, from the initial law if `start` is None."""
    start_key, path_key, noise_key = jax.random.split(key, 3)
    start = model.draw_initial(start_key, params) if start is None else start
    path = draw_path(path_key, model, params, start, dt)
    yields = model.measurement.draw(noise_key, model, params, maturities, dt, path.level.T).T
    law = SeriesLaw.of(model, params)
    values = law.mean(path.level.T)
    values += law.noise[:, None] * jax.random.normal(jax.random.fold_in(key, 3), values.shape)
    if model.shadow_bound:
        bound = model.shadow_bound.by_date(params, np.full(len(yields), np.nan))
        lift = Lift.of(model, params, maturities).at(path.level.T, bound)
        yields, values = yields + lift[: len(maturities)].T, values + lift[len(maturities) :]
    return path, yields, {one.name: row for one, row in zip(model.series, values, strict=True)}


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
    key: Seed,
    start: Any = None,
) -> Simulation:
    """Simulate `steps` dates from the model's own transition law. Works under `jit` and `vmap`.

    The first date's factors are `start`, or drawn from the model's initial law. Noise that
    differs by maturity is matched to the maturities shortest first. Surveys and macro series are
    drawn on every date.
    """
    maturities = as_maturities(maturities)
    maturities = jnp.sort(maturities) if is_traced(maturities) else np.sort(maturities)
    check_params(model, params, len(maturities))
    model.check_maturities(params, maturities)
    steps = require_count(steps, "steps")
    blank = Panel._trusted(np.zeros((steps, len(maturities))), maturities, as_steps(dt, steps))
    if model.shadow_bound:
        model.shadow_bound.check(blank)
    dt = blank.dt
    first = None if start is None else as_state(model, start)
    gaps = dt + np.zeros(steps - 1)
    path, yields, series = draw_panel(as_key(key), model, params, maturities, gaps, first)
    return Simulation(Panel._trusted(yields, maturities, dt, series=series), path.level)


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
