"""A researcher's own statistics: a pure function of the model, its parameters and the factors."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from jaxterm._runtime.batching import for_each
from jaxterm._runtime.compiling import threaded_jit
from jaxterm._runtime.seeds import KeyData, key_of
from jaxterm.filters.methods import Inversion, Kalman, Request
from jaxterm.mcmc.target import Target
from jaxterm.models import Model, Observations, ParameterSpace, Params
from jaxterm.shapes import Array, Drawn, Line, Named, Square, States, Vector
from jaxterm.special.derivatives import jacobian_by_differences

Statistics = Callable[[Model, Params, States], Named]
# The factors' part of a standard error is from this many paths, and so within 5% of its own size.
_PATHS = 200


def evaluate(
    statistics: Statistics, space: ParameterSpace, params: Params, states: States
) -> Named:
    """Their values, with interchangeable factors in their standard order."""
    params, order = space.in_standard_order(params)
    values = statistics(space.model, params, states[:, order])
    return {name: jnp.asarray(x, float) for name, x in values.items()}


def _up_to_last_yield(data: Observations, states: States) -> States:
    """The factors moved so that they end on the last date with a yield, with NaN before the first.

    An expanding window is a whole panel whose later dates are blank.
    """
    if data.complete:
        return states
    unseen = jnp.argmax(data.seen.any(0)[: len(states)][::-1])
    return jnp.where(np.arange(len(states))[:, None] < unseen, jnp.nan, jnp.roll(states, unseen, 0))


def _at(statistics: Statistics, target: Target, vector: Vector, states: States) -> Named:
    params = target.space.constrain(vector)
    return evaluate(statistics, target.space, params, _up_to_last_yield(target.data, states))


@functools.partial(for_each, jit=threaded_jit, static=(0,))
def at_draws(
    statistics: Statistics,
    target: Target,
    vectors: Drawn,
    states: Float[Array, "chains draws _real factors"],
) -> PyTree:
    """Their (chains, draws, ...) values by name."""
    return jax.vmap(jax.vmap(functools.partial(_at, statistics, target)))(vectors, states)


@functools.partial(for_each, jit=threaded_jit, static=(0,))
def at_estimate(
    statistics: Statistics, seed: KeyData, target: Target, vector: Vector, covariance: Square
) -> tuple[Named, Named]:
    """Their values at an estimate and its smoothed factors, and their standard errors.

    The variance is the sum of the parameters' part, by the delta method, and that of the factors
    given the parameters (Hamilton, 1986). The factors' law is the Kalman smoother's.
    """
    smoother = Inversion() if target.model.error_free else Kalman()
    own = functools.partial(_at, statistics, target)

    def smoothed(vector: Vector, paths: int) -> PyTree:
        request = Request(np.array(0.95), True, paths)
        given = target.model, target.space.constrain(vector), target.data
        return smoother.locate(*given, key_of(seed), request)[1:]

    def at_mean(vector: Vector) -> Line:
        return ravel_pytree(own(vector, smoothed(vector, 0)[0].mean))[0]

    bands, paths = smoothed(vector, _PATHS)
    values = own(vector, bands.mean)
    slopes = jacobian_by_differences(lambda points: jax.lax.map(at_mean, points), vector)
    spread = jax.vmap(lambda path: ravel_pytree(own(vector, path))[0])(paths).var(0, ddof=1)
    variances = jnp.sum(covariance @ slopes * slopes, axis=0) + spread
    return values, ravel_pytree(values)[1](jnp.sqrt(variances))
