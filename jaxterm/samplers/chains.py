"""Chains that advance in lock-step on the transported posterior, a fixed-size chunk at a time.

Warm-up, sampling and annealing differ only in the arrays passed to `advance`, so all of them
share one compiled kernel.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.mcmc.hmc import HMCState
from jax import Array

from jaxterm.filters.observations import Observations
from jaxterm.models.space import ParameterSpace
from jaxterm.samplers.rotation import rotation_step
from jaxterm.samplers.transport import Transport, land

CHUNK = 25
start_adaptation, _adapt, adapted_step = dual_averaging_adaptation(0.8, gamma=0.15)


class Chains(NamedTuple):
    """Everything that the chains need to carry on."""

    transport: Transport
    position: Array  # (chains, D + K T)
    adaptation: Any  # BlackJAX's dual averaging of the step size
    duration: Array  # the mean length of a trajectory, in radians


class Plan(NamedTuple):
    """How to run one chunk."""

    adapt: Array | bool = False  # whether the step size is still being tuned
    thin: Array | int = 1  # transitions per recorded draw
    most_steps: Array | int = 256  # in one trajectory
    # Per draw, the weight of the posterior against a standard normal in the target.
    temperature: Any = (1.0,) * CHUNK


class Trace(NamedTuple):
    """The record of a chunk, (CHUNK, chains, ...). Counts are summed over thinned transitions."""

    position: Array
    gradient: Array
    excess: Array  # the log density over the standard normal's
    acceptance: Array
    divergences: Array
    steps: Array


def _log_normal(position: Array) -> Array:
    return -jnp.sum(position**2 + math.log(math.tau), axis=-1) / 2


def advance(
    key: Array, space: ParameterSpace, data: Observations, chains: Chains, plan: Plan
) -> tuple[Chains, Trace]:
    """Record CHUNK more draws of every chain."""
    count = len(chains.position)

    def draw(carry: tuple[HMCState, Any], inputs: tuple[Array, Array, Array]) -> tuple[Any, Trace]:
        key, temperature, stale = inputs

        def log_density(position: Array) -> Array:
            exact = land(space, data, chains.transport, position).log_density
            return temperature * exact + (1 - temperature) * _log_normal(position)

        def transition(index: Array, carry: tuple[HMCState, Any, Array]) -> tuple[Any, ...]:
            state, adaptation, tally = carry
            jitter_key, chain_key = jax.random.split(jax.random.fold_in(key, index + 1))
            # Random lengths avoid resonance; now and then a short step frees a chain in a corner.
            length, shortening = jax.random.uniform(jitter_key, (2,))
            duration = chains.duration * (0.6 + 0.8 * length)
            largest = jnp.exp(
                jnp.where(plan.adapt, adaptation.log_step_size, adaptation.log_step_size_avg)
            ) * jnp.where(shortening < 0.1, 0.5, 1.0)
            steps = jnp.clip(jnp.ceil(duration / largest), 1, plan.most_steps).astype(int)
            angle = jnp.minimum(duration / steps, largest)
            # Pass -1 is a step of length zero from a density of zero, which is always accepted.
            # It refreshes the density and gradient without compiling a second copy of them.
            real = index >= 0
            steps, angle = jnp.where(real, steps, 1), jnp.where(real, angle, 0.0)
            state = state._replace(logdensity=jnp.where(real, state.logdensity, -jnp.inf))
            state, info = jax.vmap(rotation_step, (0, 0, None, None, None))(
                jax.random.split(chain_key, count), state, log_density, angle, steps
            )
            tuned = _adapt(adaptation, info.acceptance_rate.mean())
            tuned = tuned._replace(log_step_size=jnp.minimum(tuned.log_step_size, 1.0))
            adaptation = jax.tree.map(
                lambda new, old: jnp.where(real & plan.adapt, new, old), tuned, adaptation
            )
            counts = [info.acceptance_rate / plan.thin, info.is_divergent, jnp.full(count, steps)]
            return state, adaptation, tally + jnp.where(real, jnp.stack(counts), 0.0)

        state, adaptation, tally = jax.lax.fori_loop(
            jnp.where(stale, -1, 0), plan.thin, transition, (*carry, jnp.zeros((3, count)))
        )
        excess = (state.logdensity - _log_normal(state.position)) / temperature
        return (state, adaptation), Trace(state.position, state.logdensity_grad, excess, *tally)

    temperature = jnp.asarray(plan.temperature)
    stale = jnp.diff(temperature, prepend=-1.0) != 0
    start = HMCState(chains.position, jnp.zeros(count), jnp.zeros_like(chains.position))
    (state, adaptation), trace = jax.lax.scan(
        draw, (start, chains.adaptation), (jax.random.split(key, CHUNK), temperature, stale)
    )
    return chains._replace(position=state.position, adaptation=adaptation), trace
