"""A process over all the dates of a panel: its moments, its density and its draws."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxterm.models.model import Model
from jaxterm.models.observations import BLANK_LEVEL, BLANK_SD, Observations, steps_by_date
from jaxterm.models.parameters import Params
from jaxterm.models.processes.dynamics import Dynamics
from jaxterm.models.processes.process import Measure, Process, State
from jaxterm.shapes import ByDate, Elements, Key, Line, LogPath, Path, Scalar
from jaxterm.special import small_matrix as sm


def draw_path(
    key: Key,
    process: Process,
    params: Params,
    start: State,
    dt: Elements,
    measure: Measure = "physical",
) -> State:
    """`start` and the state after each step in the vector `dt`, stacked along a new first axis."""

    def step(state: State, inputs: tuple[Key, Scalar]) -> tuple[State, State]:
        state = process.draw_step(inputs[0], params, state, inputs[1], measure)
        return state, state

    _, path = jax.lax.scan(step, start, (jax.random.split(key, len(dt)), dt))
    return jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), start, path)


def dynamics_by_date(model: Model, params: Params, data: Observations) -> Dynamics:
    """The moments of the step into each date, dates last.

    The first date's law appears as a step that forgets the state before it.
    """
    dt = data.dt[None] if data.dt.ndim == 0 else steps_by_date(data)
    steps = jax.vmap(lambda step: model.dynamics(params, step), out_axes=-1)(dt)
    mean, covariance = model.initial_moments(params)
    if isinstance(covariance, sm.Diagonal) != isinstance(steps.base_covariance, sm.Diagonal):
        covariance = sm.dense(covariance)
        steps = steps._replace(base_covariance=sm.dense(steps.base_covariance))
    forget = jax.tree.map(lambda x: jnp.zeros(x.shape[:-1]), steps)
    first = forget._replace(offset=mean, base_covariance=covariance)
    is_first = jnp.arange(data.dates) == 0
    found = jax.tree.map(lambda a, b: jnp.where(is_first, a[..., None], b), first, steps)
    ones = np.ones(model.factors)
    spread: sm.Matrix = sm.Diagonal(BLANK_SD**2 * ones)
    spread = spread if isinstance(covariance, sm.Diagonal) else sm.dense(spread)
    blank = forget._replace(offset=BLANK_LEVEL * ones, base_covariance=spread)
    found = jax.tree.map(lambda x, y: data.where_real(x, y[..., None]), found, blank)
    return model.sizes(params, data).shocks.moments(found)


def _first_and_steps(
    model: Model, params: Params, data: Observations, level: Path, log_level: LogPath
) -> tuple[Scalar, Line]:
    first, earlier, later = (
        State(level[:, dates].T, log_level[:, dates].T) for dates in (0, slice(-1), slice(1, None))
    )
    scale = jax.tree.map(lambda x: x[..., 1:], model.sizes(params, data).shocks)
    steps = scale.step_logpdf(model, params, earlier, later, data.dt)
    if data.padding:
        blank = -((((level - BLANK_LEVEL) / BLANK_SD) ** 2) + math.log(math.tau * BLANK_SD**2)) / 2
        blank = sm.total([*blank, *log_level])
        steps = jnp.where(data.padding.is_real[1:], steps, blank[1:])
    return model.initial_logpdf(params, first), steps


def path_logpdf(
    model: Model, params: Params, data: Observations, level: Path, log_level: LogPath
) -> Scalar:
    """The log density of a whole path, given as (K, T) levels and (l, T) log levels."""
    first, steps = _first_and_steps(model, params, data, level, log_level)
    return first + steps.sum()


def step_logpdfs(
    model: Model, params: Params, data: Observations, level: Path, log_level: LogPath
) -> ByDate:
    """The terms of `path_logpdf`: the log density of the step into each date."""
    return jnp.append(*_first_and_steps(model, params, data, level, log_level))


def path_error(
    model: Model, params: Params, data: Observations, level: Path, log_level: LogPath
) -> Scalar:
    """The error of `path_logpdf`, on the high side, for a model that `has_numerical_steps`."""
    usual, rough = (
        _first_and_steps(one, params, data, level, log_level)[1]
        for one in (model, model.with_rough_steps())
    )
    return jnp.abs(jnp.nansum(usual - rough))
