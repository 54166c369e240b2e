"""Hamiltonian Monte Carlo for a target close to a standard normal.

The integrator follows the normal part of the motion exactly, as a rotation, and kicks only with
the remainder (split HMC: Shahbaba, Lan, Johnson and Neal, 2014). The nearer the target is to
normal, the longer the steps; in the limit one step of a quarter turn is an independent draw.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxterm.deferred import blackjax

# Maps a position to its log density, and to anything else worth keeping from that calculation.
Target = Callable[[Array], tuple[Array, Any]]


class Evaluation(NamedTuple):
    """Rides in BlackJAX's gradient slot, which only the integrator reads."""

    gradient: Array
    extra: Any


def rotation_integrator(
    target: Target, _kinetic_energy: Any
) -> Callable[
    [blackjax.mcmc.integrators.IntegratorState, Array], blackjax.mcmc.integrators.IntegratorState
]:
    """A BlackJAX integrator, for a unit mass matrix."""

    def step(state: Any, angle: Array) -> blackjax.mcmc.integrators.IntegratorState:
        momentum = state.momentum + angle / 2 * (state.logdensity_grad.gradient + state.position)
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        position = cos * state.position + sin * momentum
        momentum = cos * momentum - sin * state.position
        (value, extra), gradient = jax.value_and_grad(target, has_aux=True)(position)
        momentum += angle / 2 * (gradient + position)
        return blackjax.mcmc.integrators.IntegratorState(
            position, momentum, value, Evaluation(gradient, extra)
        )

    return step


def rotation_step(
    key: Array, state: blackjax.mcmc.hmc.HMCState, target: Target, angle: Array, steps: Array
) -> tuple[blackjax.mcmc.hmc.HMCState, blackjax.mcmc.hmc.HMCInfo]:
    """One transition of `steps` steps of `angle`."""
    kernel = blackjax.mcmc.hmc.build_kernel(rotation_integrator)
    return kernel(key, state, target, angle, jnp.ones(jnp.shape(state.position)), steps)
