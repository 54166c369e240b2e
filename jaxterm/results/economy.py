"""Carrying the factors, the short rate and the bank account forward from a given state."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxterm._runtime.compiling import cached_jit, in_batches
from jaxterm.errors import InputError
from jaxterm.models import Params, State
from jaxterm.models.diffusion_model import DiffusionModel
from jaxterm.models.process import Measure
from jaxterm.results.bounded_curves import bounds_by_draw
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.inputs import Picks, Times, pooled
from jaxterm.shapes import Array, ByFactor, Count, Key, Scalar

Gap = tuple[Scalar, Count]  # years, and steps
# The longest step, in years, where the law of a step or the integral over it is approximate.
FINE_STEP = 1 / 52
# Paths are drawn this many at a time, so that one shape is compiled whatever their number.
_BATCH = 250


class Economy(NamedTuple):
    """Points of paths."""

    level: Float[Array, "*paths factors"]
    short_rate: Float[Array, "*paths"]
    discount: Float[Array, "*paths"]  # exp(-integral of the short rate)


def _advance(
    key: Key,
    model: DiffusionModel,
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
        later = model.draw_transition(jax.random.fold_in(key, index), params, state, dt, measure)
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
    # The parameters of an Euler model describe steps as long as the panel's.
    longest = usual_step(fit) if law == "euler" else longest
    gaps = np.diff(times, prepend=0.0)
    steps = np.maximum(np.ceil(gaps / longest - 1e-6), gaps > 0).astype(int)
    batches = in_batches(picks, _BATCH)
    shape = (*batches.shape, len(times))
    paths = Economy(np.empty((*shape, fit.model.factors)), np.empty(shape), np.empty(shape))
    bounds = bounds_by_draw(fit) if fit.model.shadow_bound else None
    for batch, some in enumerate(batches):
        params, levels = pooled(fit, row, some)
        floors = np.full(_BATCH, -np.inf) if bounds is None else bounds[some, row]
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
    for time in times[~np.isfinite(paths.short_rate + paths.discount).all(0)]:
        raise InputError(
            f"Under the {measure} measure some paths explode within {time:g} years; choose a "
            "shorter horizon."
        )
    return paths
