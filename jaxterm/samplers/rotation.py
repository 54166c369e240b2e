"""Hamiltonian Monte Carlo for a target close to a standard normal.

The integrator follows the normal part of the motion exactly, as a rotation, and kicks only with
the remainder (split HMC: Shahbaba, Lan, Johnson and Neal, 2014). The nearer the target is to
normal, the longer the steps; in the limit one step of a quarter turn is an independent draw.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.mcmc import hmc
from blackjax.mcmc.integrators import IntegratorState
from jax import Array

# Maps a position to its log density, and to anything else worth keeping from that calculation.
Target = Callable[[Array], tuple[Array, Any]]


class Evaluation(NamedTuple):
    """Rides in BlackJAX's gradient slot, which only the integrator reads."""

    gradient: Array
    extra: Any


def rotation_integrator(
    target: Target, _kinetic_energy: Any
) -> Callable[[IntegratorState, Array], IntegratorState]:
    """A BlackJAX integrator, for a unit mass matrix."""

    def step(state: Any, angle: Array) -> IntegratorState:
        momentum = state.momentum + angle / 2 * (state.logdensity_grad.gradient + state.position)
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        position = cos * state.position + sin * momentum
        momentum = cos * momentum - sin * state.position
        (value, extra), gradient = jax.value_and_grad(target, has_aux=True)(position)
        momentum += angle / 2 * (gradient + position)
        return IntegratorState(position, momentum, value, Evaluation(gradient, extra))

    return step


def rotation_step(
    key: Array, state: hmc.HMCState, target: Target, angle: Array, steps: Array
) -> tuple[hmc.HMCState, hmc.HMCInfo]:
    """One transition of `steps` steps of `angle`."""
    kernel = hmc.build_kernel(rotation_integrator)
    return kernel(key, state, target, angle, jnp.ones(jnp.shape(state.position)), steps)
