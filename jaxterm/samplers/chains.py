"""Chains that advance in lock-step on the transported posterior, a fixed-size chunk at a time.

Warm-up, sampling and annealing differ only in the arrays passed to `advance`, so all of them
share one compiled kernel.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxterm.deferred import blackjax
from jaxterm.filters.observations import Observations
from jaxterm.models.space import ParameterSpace
from jaxterm.samplers.hops import hop
from jaxterm.samplers.maps import Map, land, truncated
from jaxterm.samplers.rotation import Evaluation, rotation_step
from jaxterm.samplers.transport import Landing, Reference, Transport

CHUNK = 25
# The mean length of a trajectory. A quarter turn gives an independent draw from a normal target.
# One that needs short steps is not normal, and its slow directions repay a longer trajectory.
_DURATIONS = (math.pi / 2, 2.2)
# Where steps are longer than this, trajectories leave zero easily enough without single-date moves.
_HOPPING_STEP = 0.4


def _dual_averaging() -> Any:
    """BlackJAX's (init, update, final), aiming at an acceptance rate of 0.8."""
    return blackjax.adaptation.step_size.dual_averaging_adaptation(0.8, gamma=0.15)


def adapted_step(adaptation: Any) -> Array:
    """The step size that dual averaging has arrived at."""
    return _dual_averaging()[2](adaptation)


def start_adaptation(step: Array | float) -> Any:
    """Dual averaging that starts from `step` and shrinks towards it."""
    log_step = jnp.log(jnp.asarray(step, float))
    state = _dual_averaging()[0](step)._replace(log_step_size_avg=log_step, mu=log_step)
    return jax.tree.map(lambda x: jnp.asarray(x, float), state)


def superchains(chains: int) -> int:
    """How many groups the chains form, or 0 if they are few. Chain c is in group c mod that."""
    return next((count for count in (8, 4) if chains >= 4 * count and chains % count == 0), 0)


class Chains(NamedTuple):
    """Everything that the chains need to carry on."""

    transport: Map
    position: Array  # (chains, D + K T)
    adaptation: Any  # BlackJAX's dual averaging of the step size
    reach: Array  # lengthens trajectories, where some parameters spread wider than a unit normal


class Plan(NamedTuple):
    """How to run one chunk."""

    adapt: bool = False  # whether the step size is still being tuned
    thin: int = 1  # transitions per recorded draw
    most_steps: int = 128  # in one trajectory
    hops: float = 1.0  # passes of single-date moves for each step of a trajectory, where they help
    retry: bool = False  # whether a trajectory that fails is run again in shorter steps
    # Per draw, the weight of the posterior against a standard normal in the target.
    temperature: Any = np.ones(CHUNK)


class Trace(NamedTuple):
    """The record of a chunk, (CHUNK, chains, ...). Counts are summed over thinned transitions."""

    vector: Array  # (..., D)
    level: Array  # (..., K, T)
    acceptance: Array
    divergences: Array
    steps: Array
    excess: Array  # the log density over the standard normal's


class Moments(NamedTuple):
    """Means over a chunk's draws and chains. Those of several chunks combine by averaging."""

    reference: Reference
    # The leading axis of these holds the position's, then the gradient's.
    first: Array  # (2, D + K T)
    second: Array  # (2, D + K T), of squares
    outer: Array  # (2, D, D), of outer products, for the parameters


def _moments(position: Array, evaluation: Evaluation, size: int) -> Moments:
    gradient, landing = evaluation
    count = position.shape[0] * position.shape[1]
    position, gradient = position.reshape(count, -1), gradient.reshape(count, -1)
    weights = jnp.full(count, 1 / count)

    def mean(x: Array) -> Array:
        return jnp.tensordot(weights, x.reshape(count, *x.shape[-2:]), 1)

    both = jnp.stack([position, gradient], axis=1)
    return Moments(
        Reference(*map(mean, (*landing, landing.slope**2))),
        mean(both),
        mean(both**2),
        jnp.einsum("nai,naj->aij", both[..., :size], both[..., :size]) / count,
    )


def _log_normal(position: Array) -> Array:
    return -jnp.sum(position**2 + math.log(math.tau), axis=-1) / 2


def _hop_passes(chains: Chains, plan: Plan) -> tuple[Any, Any]:
    """Whether to make single-date moves, which is a plain False if never, and how many passes."""
    transport, step = chains.transport, adapted_step(chains.adaptation)
    if not isinstance(transport, Transport) or len(transport.level) == 1:
        return False, 0
    pairs = jnp.round(plan.hops * jnp.minimum(_DURATIONS[1] / step, 16) / 2).astype(int)
    return (pairs > 0) & (step < _HOPPING_STEP) & jnp.any(transport.depth < 0), 2 * pairs


@functools.partial(jax.jit, static_argnames="doublings")
def advance(
    key: Array,
    space: ParameterSpace,
    data: Observations,
    chains: Chains,
    plan: Plan,
    doublings: int | None,
) -> tuple[Chains, Trace, Moments]:
    """Record CHUNK more draws of every chain, with the coupling cut to `doublings` jumps."""
    count = len(chains.position)
    transport = truncated(chains.transport, doublings)

    hopping, passes = _hop_passes(chains, plan)

    def hopped(key: Array, position: Array) -> Array:
        whole = cast(Transport, chains.transport)
        return jax.vmap(lambda key, x: hop(key, space, data, whole, doublings, x, passes))(
            jax.random.split(key, count), position
        )

    def draw(carry: tuple[Any, ...], inputs: tuple[Array, Array, Array]) -> tuple[Any, Any]:
        key, temperature, stale = inputs

        def log_density(position: Array) -> tuple[Array, Landing]:
            exact, landing = land(space, data, transport, position)
            return temperature * exact + (1 - temperature) * _log_normal(position), landing

        def transition(
            index: Array, carry: tuple[blackjax.mcmc.hmc.HMCState, Any, Array]
        ) -> tuple[Any, ...]:
            state, adaptation, tally = carry
            jitter_key, chain_key, hop_key = jax.random.split(jax.random.fold_in(key, index + 1), 3)
            # Random lengths avoid resonance; now and then a short step frees a chain in a corner.
            length, shortening = jax.random.uniform(jitter_key, (2,))
            tuned_step = jnp.exp(
                jnp.where(plan.adapt, adaptation.log_step_size, adaptation.log_step_size_avg)
            )
            largest = tuned_step * jnp.where(shortening < 0.1, 0.5, 1.0)
            duration = (
                jnp.where(tuned_step > 0.8, *_DURATIONS) * chains.reach * (0.7 + 0.6 * length)
            )
            steps = jnp.clip(jnp.ceil(duration / largest), 1, plan.most_steps).astype(int)
            angle = jnp.minimum(duration / steps, largest)
            # A step of length zero from a density of zero is always accepted. It refreshes the
            # density and gradient without compiling a second copy of them. Such a pass is made
            # when they are stale, as pass -1, and after the hops that precede each real one.
            real = index >= 0
            if hopping is not False:
                due = hopping & (index % 2 == 0)
                position = jax.lax.cond(due, hopped, lambda _, x: x, hop_key, state.position)
                state, real = state._replace(position=position), real & ~due
            steps, angle = jnp.where(real, steps, 1), jnp.where(real, angle, 0.0)
            state = state._replace(logdensity=jnp.where(real, state.logdensity, -jnp.inf))
            state, outcome = rotation_step(
                chain_key, state, log_density, angle, steps, real & plan.retry
            )
            tuned = _dual_averaging()[1](adaptation, outcome.acceptance.mean())
            tuned = tuned._replace(log_step_size=jnp.minimum(tuned.log_step_size, 1.0))
            adaptation = jax.tree.map(
                lambda new, old: jnp.where(real & plan.adapt, new, old), tuned, adaptation
            )
            counts = [outcome.acceptance / plan.thin, outcome.divergent, outcome.steps]
            return state, adaptation, tally + jnp.where(real, jnp.stack(counts), 0.0)

        state, adaptation, tally = jax.lax.fori_loop(
            jnp.where(stale, -1, 0),
            plan.thin * (1 + hopping),
            transition,
            (*carry, jnp.zeros((3, count))),
        )
        excess = (state.logdensity - _log_normal(state.position)) / temperature
        return (state, adaptation), (state, excess, tally)

    temperature = jnp.asarray(plan.temperature)
    stale = jnp.diff(temperature, prepend=-1.0) != 0
    blank = jnp.zeros((count, *chains.transport.level.shape))
    unknown = Evaluation(jnp.zeros_like(chains.position), Landing(blank, blank, blank, blank))
    start = blackjax.mcmc.hmc.HMCState(chains.position, jnp.zeros(count), unknown)
    (state, adaptation), (states, excess, tally) = jax.lax.scan(
        draw, (start, chains.adaptation), (jax.random.split(key, CHUNK), temperature, stale)
    )
    vector, level = chains.transport.vector(states.position), states.logdensity_grad.extra.level
    trace = Trace(vector, level, tally[:, 0], tally[:, 1], tally[:, 2], excess)
    moments = _moments(states.position, states.logdensity_grad, space.size)
    return chains._replace(position=state.position, adaptation=adaptation), trace, moments
