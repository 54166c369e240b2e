"""Hamiltonian Monte Carlo for a target close to a standard normal.

The integrator follows the normal part of the motion exactly, as a rotation, and kicks only with
the remainder (split HMC: Shahbaba, Lan, Johnson and Neal, 2014). The nearer the target is to
normal, the longer the steps; in the limit one step of a quarter turn is an independent draw.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxterm._runtime.batching import batch_max
from jaxterm.deferred import blackjax
from jaxterm.mcmc.kernels import Chain, Density, Info, Kernel
from jaxterm.shapes import Count, Key, Position, Scalar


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


def hamiltonian(density: Density, angle: Scalar, steps: Count) -> Kernel:
    """A trajectory of `steps` steps of `angle`.

    Stale chains are first refreshed by another pass of the same loop, so that the gradient is
    compiled once. Under `vmap` all chains make that pass together, so its bounds stay unbatched.
    """
    kernel = blackjax.mcmc.hmc.build_kernel(rotation_integrator)

    def step(key: Key, chain: Chain) -> tuple[Chain, Info]:
        momentum_key, acceptance_key = jax.random.split(key)
        momentum = jax.random.normal(momentum_key, chain.position.shape)
        metric = blackjax.mcmc.metrics.default_metric(jnp.ones(len(chain.position)))
        metric = metric._replace(sample_momentum=lambda *_: momentum)

        def one_pass(number: Count, carry: tuple[PyTree, Info]) -> tuple[PyTree, Info]:
            # Pass 0 is a step of length zero from a density of zero, which is always accepted.
            length, count = jnp.where(number > 0, angle, 0.0), jnp.where(number > 0, steps, 1)
            evaluation = carry[0].logdensity_grad._replace(remaining=count)
            ready = carry[0]._replace(logdensity_grad=evaluation)
            state, info = kernel(acceptance_key, ready, density, length, metric, batch_max(count))
            return state, Info(info.acceptance_rate, info.is_divergent, chain.stale + count)

        stale, none = batch_max(chain.stale.astype(int)), jnp.zeros((), int)
        start = blackjax.mcmc.hmc.HMCState(
            chain.position,
            jnp.where(stale, -jnp.inf, chain.log_density),
            cast(Any, _Evaluation(jnp.where(stale, 0.0, chain.gradient), chain.extra, none)),
        )
        blank = Info(jnp.zeros(()), jnp.array(False), none)
        end, info = jax.lax.fori_loop(1 - stale, 2, one_pass, (start, blank))
        position, value, (gradient, extra, _) = end
        return Chain(position, value, gradient, extra, jnp.array(False)), info

    return step
