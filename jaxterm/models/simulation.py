"""Exact simulation of factors and yields."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxterm.models.base import Measure, Model, Params, State


def draw_path(
    key: Array, model: Model, params: Params, start: State, dt: Array, measure: Measure = "physical"
) -> State:
    """`start` and the state after each step in the vector `dt`, stacked along a new first axis."""

    def step(state: State, inputs: tuple[Array, Array]) -> tuple[State, State]:
        state = model.draw_transition(inputs[0], params, state, inputs[1], measure)
        return state, state

    _, path = jax.lax.scan(step, start, (jax.random.split(key, len(dt)), dt))
    return jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), start, path)


def draw_panel(
    key: Array, model: Model, params: Params, maturities: Array, dt: Array, start: State | None
) -> tuple[State, Array]:
    """States and noisy yields on len(dt) + 1 dates, from the initial law if `start` is None."""
    start_key, path_key, noise_key = jax.random.split(key, 3)
    start = model.draw_initial(start_key, params) if start is None else start
    path = draw_path(path_key, model, params, start, dt)
    exact = model.yields(params, path.level, maturities)
    noise = model.noise_sd(params, len(maturities)) * jax.random.normal(noise_key, exact.shape)
    return path, exact + noise
