"""Hamiltonian Monte Carlo for a target close to a standard normal.

The integrator follows the normal part of the motion exactly, as a rotation, and kicks only with
the remainder (split HMC: Shahbaba, Lan, Johnson and Neal, 2014). The nearer the target is to
normal, the longer the steps; in the limit one step of a quarter turn is an independent draw.

A trajectory that meets a narrow place blows up. It can be tried again with shorter steps, which is
delayed rejection (Tierney and Mira, 1999), so that a rare narrow place does not set every step.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jaxtyping import PyTree

from jaxterm._runtime.batching import batch_max
from jaxterm.deferred import blackjax
from jaxterm.mcmc.kernels import Chain, Density, Info, Kernel
from jaxterm.shapes import Count, Flag, Key, Position, Scalar

# A trajectory has failed if its acceptance probability is below this.
_HOPELESS = math.exp(-20)
_REFINEMENT = 4
_REFRESH, _FIRST, _REFINED, _REVERSED = range(4)


class _Evaluation(NamedTuple):
    """Rides in BlackJAX's gradient slot, which only the integrator reads."""

    gradient: Position
    extra: PyTree
    remaining: Count  # steps; any further ones are only taken to keep pace with other chains


def rotation_integrator(density: Density, _kinetic_energy: object) -> Callable:
    """A BlackJAX integrator, for a unit mass matrix."""
    # `vmap` goes through each enclosing loop several times, but through a jitted function once.
    evaluate = jax.jit(jax.value_and_grad(density, has_aux=True))

    def step(state: PyTree, angle: Scalar) -> PyTree:
        remaining = state.logdensity_grad.remaining
        angle = jnp.where(remaining > 0, angle, 0.0)
        momentum = state.momentum + angle / 2 * (state.logdensity_grad.gradient + state.position)
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        position = cos * state.position + sin * momentum
        momentum = cos * momentum - sin * state.position
        (value, extra), gradient = evaluate(position)
        momentum += angle / 2 * (gradient + position)
        return type(state)(position, momentum, value, _Evaluation(gradient, extra, remaining - 1))

    return step


class _Attempt(NamedTuple):
    stage: Count
    state: PyTree  # BlackJAX's
    momentum: Position
    pending: Flag  # whether the chain takes part in this stage
    info: Info


def hamiltonian(density: Density, angle: Scalar, steps: Count, retry: Flag = False) -> Kernel:
    """A trajectory of `steps` steps of `angle`.

    With `retry`, one that fails is run again in shorter steps. For detailed balance that move
    stands only if, from its end, the way back in long steps fails too. Those stages are passes of
    one loop, so that the gradient is compiled once; so is the refreshing of a stale chain. Under
    `vmap` all chains go through the stages together, which keeps the loops' bounds unbatched.
    """
    kernel = blackjax.mcmc.hmc.build_kernel(rotation_integrator)

    def anywhere(flag: Flag) -> Flag:
        return batch_max(flag.astype(int)) > 0

    def step(key: Key, chain: Chain) -> tuple[Chain, Info]:
        momentum_key, acceptance_key = jax.random.split(key)
        metric = blackjax.mcmc.metrics.default_metric(jnp.ones(len(chain.position)))

        def attempt(carry: tuple[_Attempt, PyTree]) -> tuple[_Attempt, PyTree]:
            at, start = carry
            refresh, first, refined, back = (at.stage == stage for stage in range(4))
            parts = jnp.where(refined, _REFINEMENT, 1)
            # A step of length zero from a density of zero is always accepted.
            length = jnp.where(refresh, 0.0, angle / parts)
            count = jnp.where(refresh, 1, at.pending * steps * parts)
            given = metric._replace(sample_momentum=lambda *_: at.momentum)
            evaluation = at.state.logdensity_grad._replace(remaining=count)
            ready = at.state._replace(logdensity_grad=evaluation)
            moved, info = kernel(acceptance_key, ready, density, length, given, batch_max(count))
            failed = ~info.is_accepted & (info.acceptance_rate < _HOPELESS)
            advances = at.pending & ~back
            state = optax.tree.where(at.pending & back & ~failed, start, at.state)
            state = optax.tree.where(advances, moved, state)
            start = optax.tree.where(refresh, state, start)
            goes_on = jnp.where(first, failed & retry, refined & info.is_accepted)
            pending = refresh | (at.pending & goes_on)
            momentum = jnp.where(refined, info.proposal.momentum, at.momentum)
            outcome = Info(
                jnp.where(first, info.acceptance_rate, at.info.acceptance_rate),
                jnp.where(advances, info.is_divergent, at.info.is_divergent),
                at.info.evaluations + jnp.where(refresh, chain.stale, count),
            )
            return _Attempt(at.stage + 1, state, momentum, pending, outcome), start

        stale, none = anywhere(chain.stale), jnp.zeros((), int)
        start = blackjax.mcmc.hmc.HMCState(
            chain.position,
            jnp.where(stale, -jnp.inf, chain.log_density),
            cast(Any, _Evaluation(jnp.where(stale, 0.0, chain.gradient), chain.extra, none)),
        )
        momentum = jax.random.normal(momentum_key, chain.position.shape)
        blank = Info(jnp.zeros(()), jnp.array(False), none)
        stage = jnp.where(stale, _REFRESH, _FIRST)
        begun = _Attempt(stage, start, momentum, jnp.array(True), blank)
        end, _ = jax.lax.while_loop(lambda x: anywhere(x[0].pending), attempt, (begun, start))
        position, value, (gradient, extra, _) = end.state
        return Chain(position, value, gradient, extra, jnp.array(False)), end.info

    return step
