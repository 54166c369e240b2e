"""Paths of the factors, the short rate and the bank account from a given state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxterm.models.base import Measure, Params, State
from jaxterm.models.diffusion_model import DiffusionModel


class Paths(NamedTuple):
    """Values at the end of each gap, (path, gap, ...)."""

    level: Array  # (..., K)
    short_rate: Array
    discount: Array  # exp(-integral of the short rate), by the trapezoidal rule over the steps


def draw_paths(
    key: Array,
    model: DiffusionModel,
    params: Params,
    start: Array,
    gaps: Array,
    steps: Array,
    measure: Measure,
) -> Paths:
    """One path for each row of `start`, (path, K), and of `params`, which has that leading axis.

    Gap i lasts `gaps[i]` years and is crossed in `steps[i]` equal steps, which may be none.
    """

    def short_rate(params: Params, level: Array) -> Array:
        process = model.diffusion(params, measure)
        return process.shift + process.rate_weights @ level

    def move(key: Array, params: Params, level: Array, dt: Array) -> Array:
        state = State.from_level(level, model.square_root_factors)
        return model.draw_transition(key, params, state, dt, measure).level

    def cross(now: Paths, gap: tuple[Array, Array, Array]) -> tuple[Paths, Paths]:
        gap_key, length, count = gap
        dt = length / count

        def step(index: Array, now: Paths) -> Paths:
            keys = jax.random.split(jax.random.fold_in(gap_key, index), len(start))
            level = jax.vmap(move, (0, 0, 0, None))(keys, params, now.level, dt)
            rate = jax.vmap(short_rate)(params, level)
            return Paths(level, rate, now.discount * jnp.exp(-dt * (now.short_rate + rate) / 2))

        later = jax.lax.fori_loop(0, count, step, now)
        return later, later

    first = Paths(start, jax.vmap(short_rate)(params, start), jnp.ones(len(start)))
    _, paths = jax.lax.scan(cross, first, (jax.random.split(key, len(gaps)), gaps, steps))
    return Paths(*(jnp.swapaxes(x, 0, 1) for x in paths))
