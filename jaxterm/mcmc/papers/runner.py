"""Chains of any Gibbs kernel under `vmap`, a fixed-size chunk at a time."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxterm._runtime.compiling import cached_jit
from jaxterm.deferred import SamplingAlgorithm
from jaxterm.mcmc.papers.composer import GibbsState, GibbsTarget
from jaxterm.shapes import Array, Count, Elements, Indices, Key, Scalar, Vectors

CHUNK = 50
# Makes a kernel from its target and any further arrays. A module-level function, so `jit` caches.
Builder = Callable[..., SamplingAlgorithm]


class Sweeps(NamedTuple):
    """The record of a chunk, (chains, CHUNK, ...)."""

    point: Array
    vector: Array
    level: Array  # (..., K, T)
    log_density: Array
    acceptance: dict[str, Array]  # by update, averaged over thinned sweeps
    records: dict[str, Array]


@functools.partial(cached_jit, static=(0,))
def start_chains(
    build: Builder, target: GibbsTarget, points: Vectors, latents: Elements
) -> GibbsState:
    """A state for each of `points`."""
    return jax.vmap(build(target).init)((points, latents))  # type: ignore[call-arg,return-value]


@functools.partial(cached_jit, static=(1,))
def advance(
    key: Key,
    build: Builder,
    target: GibbsTarget,
    states: GibbsState,
    thin: int,
    gain: Scalar,
    *extras: PyTree,
) -> tuple[GibbsState, Sweeps]:
    """CHUNK draws, `thin` sweeps apart, with random walks adapting at the rate `gain`."""
    step, chart = build(target, *extras).step, target.chart

    def chain(key: Key, state: GibbsState) -> tuple[GibbsState, Sweeps]:
        rates = jax.eval_shape(step, key, state)[1]

        def draw(state: GibbsState, key: Key) -> tuple[GibbsState, Sweeps]:
            def sweep(index: Count, carry: PyTree) -> PyTree:
                state, rates = step(jax.random.fold_in(key, index), carry[0])
                return state, jax.tree.map(lambda total, x: total + x / thin, carry[1], rates)

            nothing = jax.tree.map(lambda x: jnp.zeros(x.shape), rates)
            state, acceptance = jax.lax.fori_loop(0, thin, sweep, (state, nothing))
            params = chart.params(state.point)
            vector, level = chart.space.unconstrain(params), target.level(params, state.latent)
            records = target.records(params, state.latent)
            return state, Sweeps(state.point, vector, level, state.log_density, acceptance, records)

        state = state._replace(gain=jnp.zeros(()) + gain)
        return jax.lax.scan(draw, state, jax.random.split(key, CHUNK))

    return jax.vmap(chain)(jax.random.split(key, len(states.point)), states)


def fading_gain(chunk: Indices) -> Elements:
    """The rate at which random walks adapt in this chunk of warm-up."""
    return 0.3 / (chunk + 1)


def warm_up(
    key: Key, build: Builder, target: GibbsTarget, states: GibbsState, sweeps: int, *extras: PyTree
) -> GibbsState:
    """Run at least `sweeps` sweeps, tuning any random walk with a gain that fades."""
    for chunk in range(-(-sweeps // CHUNK)):
        chunk_key, gain = jax.random.fold_in(key, chunk), fading_gain(chunk)
        states, _ = advance(chunk_key, build, target, states, 1, gain, *extras)
    return states
