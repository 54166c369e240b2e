"""The particle filter, for any proposal.

On each date the weights are multiplied by the proposal's foresight. If their effective sample size
is then below the threshold, the particles are resampled systematically (Kitagawa, 1996) and the
foresight is divided out again. They then move, and are weighted by

    p(yields | x) p(x | x before) / proposal(x | x before).

So the weights are always those of the filtering law, and the product over dates of their sums is an
unbiased estimate of the likelihood. Time is linear in dates and particles.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxterm.filters.proposals import Cloud, Noise, Proposal
from jaxterm.models import Model, Observations, Params
from jaxterm.models.errors.date_density import date_density
from jaxterm.shapes import Array, Count, Indices, Key, Line, Scalar, Table

_EDGE = 2.0**-53


class Genealogy(NamedTuple):
    """Every date's particles, dates first. Under `jit` it is not stored unless it is used."""

    cloud: Cloud  # (T, K, N)
    log_weights: Array  # (T, N), normalised, of the filtering law
    parents: Array  # (T, N), each particle's place on the date before


class Pass(NamedTuple):
    """The result of one pass."""

    value: Array  # the log of the estimate; -inf if every weight vanished on some date
    ess: Array  # (T,), after each date, of the weights that decide whether to resample
    resampled: Array  # (T,), whether that was done after each date
    history: Genealogy
    memory: Array  # (numbers, N), what the last particles remember beside their factors

    @property
    def error(self) -> Scalar:
        """A rough standard deviation of `value`, which takes stretches between resamplings to be
        independent importance samples. It cannot see mass that no particle has found."""
        ends = self.resampled.at[-1].set(True)
        excess = 1 / self.ess - 1 / self.history.parents.shape[-1]
        error = jnp.sqrt(jnp.sum(jnp.where(ends, jnp.maximum(excess, 0.0), 0.0)))
        return jnp.where(jnp.isfinite(self.value), error, jnp.inf)


def noise_from_uniforms(key: Key, uniforms: Table) -> Noise:
    """One date's noise, from K N + 1 uniforms laid out as (K, N + 1)."""
    uniforms = jnp.clip(uniforms, _EDGE, 1 - _EDGE)
    return Noise(key, uniforms[:, 1:], uniforms[0, 0])


def independent_noise(key: Key, factors: int, particles: int) -> Callable[[Count], Noise]:
    """Each date's noise, made when it is needed so that memory does not grow with the dates."""

    def noise(date: Count) -> Noise:
        transition_key, uniform_key = (jax.random.fold_in(key, 2 * date + k) for k in (0, 1))
        uniforms = jax.random.uniform(uniform_key, (factors, particles + 1))
        return noise_from_uniforms(transition_key, uniforms)

    return noise


def systematic_resample(weights: Line, offset: Scalar, count: int) -> Indices:
    """The particles under the points (j + offset) / count of the cumulative weights."""
    cumulative = jnp.cumsum(weights)
    first_beyond = jnp.ceil(cumulative / cumulative[-1] * count - offset).astype(jnp.int32)
    passed = jnp.zeros(count, jnp.int32).at[first_beyond[:-1]].add(1, mode="drop")
    return jnp.cumsum(passed)


def _normalize(log_weights: Line) -> tuple[Scalar, Line, Line]:
    """The log of the total, the log shares and the shares. A weight that is not a number counts
    as zero, and if all are zero the shares are equal."""
    log_weights = jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)
    peak = log_weights.max()
    shifted = jnp.where(peak > -jnp.inf, log_weights - peak, 0.0)
    weights = jnp.exp(shifted)
    total = weights.sum()
    return peak + jnp.log(total), shifted - jnp.log(total), weights / total


def particle_filter(
    model: Model,
    params: Params,
    data: Observations,
    proposal: Proposal,
    noise: Callable[[Count], Noise],
    particles: int,
    threshold: float | Scalar,
    ordered: bool = False,
) -> Pass:
    """Run over all dates, resampling when the effective share of particles is below `threshold`.

    With `ordered`, particles are sorted by their first factor before they are resampled, so that
    runs with close random numbers stay close.
    """
    density = date_density(model.residuals(params, data))
    stay = jnp.arange(particles, dtype=jnp.int32)

    def step(carry: tuple[Cloud, Table, Line], date: Count) -> tuple[tuple, tuple]:
        cloud, memory, log_weights = carry
        randomness, foresight = noise(date), proposal.foresee(date, cloud)
        log_total, _, shares = _normalize(log_weights + foresight)
        ess = 1 / jnp.sum(shares**2)

        def resample() -> tuple[PyTree, Line, Indices]:
            order = jnp.argsort(cloud.level[0]).astype(jnp.int32) if ordered else stay
            parents = order[systematic_resample(shares[order], randomness.offset, particles)]
            chosen = jax.tree.map(lambda x: x[:, parents], (cloud, memory))
            return chosen, log_total - math.log(particles) - foresight[parents], parents

        resampled = (ess < threshold * particles) & (date > 0)
        (cloud, memory), log_weights, parents = jax.lax.cond(
            resampled, resample, lambda: ((cloud, memory), log_weights, stay)
        )
        cloud, log_ratio = proposal.move(date, cloud, randomness)
        fit, memory = density.score(date, memory, cloud.level)
        increment, log_weights, _ = _normalize(log_weights + log_ratio + fit)
        history = Genealogy(cloud, log_weights, parents)
        return (cloud, memory, log_weights), (increment, ess, resampled, history)

    # The first date's step ignores where it starts.
    start = Cloud(*(jnp.zeros((k, particles)) for k in (model.factors, model.square_root_factors)))
    carry = start, jnp.zeros((density.memory, particles)), jnp.full(particles, -math.log(particles))
    (_, memory, log_weights), by_date = jax.lax.scan(step, carry, jnp.arange(data.dates))
    increments, ess, resampled, history = by_date
    value = density.constant + increments.sum()
    ess = jnp.append(ess[1:], 1 / jnp.sum(jnp.exp(2 * log_weights)))
    return Pass(
        jnp.where(jnp.isfinite(value), value, -jnp.inf),
        jnp.where(increments > -jnp.inf, ess, 0.0),
        jnp.append(resampled[1:], False),
        history,
        memory,
    )


def ancestral_paths(history: Genealogy, last: Indices | None = None) -> Cloud:
    """The paths, (T, K, ...), that led to the last date's particles: all, or those at `last`."""

    def step(places: Indices, date: tuple[Cloud, Indices]) -> tuple[Indices, Cloud]:
        cloud, parents = date
        return parents[places], Cloud(*(x[:, places] for x in cloud))

    last = jnp.arange(history.parents.shape[1]) if last is None else last
    last = last.astype(history.parents.dtype)
    return jax.lax.scan(step, last, (history.cloud, history.parents), reverse=True)[1]
