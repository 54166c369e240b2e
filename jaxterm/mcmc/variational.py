"""A transport map for parameters alone, fitted to its own draws with no Markov chain.

Each round draws points from the map, and matches its scores to the posterior's there, as in Modi
and others (2023). The gradients come from the search's program, so no density is compiled.
"""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PyTree

from jaxterm._runtime.batching import for_each
from jaxterm._runtime.compiling import ascent_jit, brief_jit
from jaxterm._runtime.seeds import KeyData, Seeds, key_of
from jaxterm.mcmc.adaptation import whitening
from jaxterm.mcmc.ascents import Climber
from jaxterm.mcmc.maps.bend import Bend, improve_bend
from jaxterm.mcmc.maps.transport_map import TransportMap
from jaxterm.shapes import Array, Count

# These were set on Gaussian(3) for ten to fifty years of US and German yields.
_LINEAR_ROUNDS, _BENDING_ROUNDS = 3, 4
# A round has this many pairs of opposite points for each parameter, and at least the next number.
_PAIRS_EACH, _FEWEST_PAIRS = 3, 50
# One point in so many is dropped. They have the lowest weights, and often wild gradients.
_DROPPED_ONE_IN = 8
_STEPS, _RATE = 12, 0.2


class _Points(NamedTuple):
    """Draws from a map. Each array has a row for each."""

    z: Array
    vector: Array
    log_weight: Array  # of the posterior over the map's own law
    gradient: Array  # of the posterior's log density


@functools.partial(for_each, jit=brief_jit, shared=(2,))
def _drawn(seed: KeyData, transport: TransportMap, number: Count) -> PyTree:
    """A round's z, its vectors, and their log density but for a constant."""
    size = len(transport.centre)
    pairs = max(_PAIRS_EACH * size, _FEWEST_PAIRS)
    z = jax.random.normal(jax.random.fold_in(key_of(seed), number), (pairs, size))
    z = jnp.concatenate([z, -z])
    head, log_jacobian = jax.vmap(transport.head)(z)
    return z, transport.centre + head @ transport.whitener.T, -jnp.sum(z**2, 1) / 2 - log_jacobian


def _typical(transport: TransportMap, points: _Points) -> PyTree:
    """The z, the whitened vectors and their gradients, of the points that are not dropped."""
    order = jnp.argsort(points.log_weight)[len(points.z) // _DROPPED_ONE_IN :]
    z, vector, _, gradient = (x[order] for x in points)
    whitened = jnp.linalg.solve(transport.whitener, (vector - transport.centre).T).T
    return z, whitened, gradient @ transport.whitener


def _unless_spoilt(new: TransportMap, old: TransportMap) -> TransportMap:
    return optax.tree.where(jnp.isfinite(optax.tree.sum(new)), new, old)


@functools.partial(for_each, jit=brief_jit)
def _rewhitened(transport: TransportMap, points: _Points) -> TransportMap:
    """With a new centre and whitener, which for a normal posterior are exact."""
    _, whitened, gradient = _typical(transport, points)
    change = whitening(*(jnp.atleast_2d(jnp.cov(x.T)) for x in (whitened, gradient)))
    mean, whitener = whitened.mean(0) + change @ change @ gradient.mean(0), transport.whitener
    # A triangular whitener keeps the parameters' order, which the bend follows.
    triangular = jnp.linalg.cholesky(whitener @ change @ change @ whitener.T)
    new = transport._replace(centre=transport.centre + whitener @ mean, whitener=triangular)
    return _unless_spoilt(new, transport)


@functools.partial(for_each, jit=ascent_jit)
def _rebent(transport: TransportMap, points: _Points) -> TransportMap:
    bend = improve_bend(cast(Bend, transport.bend), *_typical(transport, points), _STEPS, _RATE)
    return _unless_spoilt(transport._replace(bend=bend), transport)


def fit_maps(seeds: Seeds, climber: Climber, transport: TransportMap) -> TransportMap:
    """Each fit's map, from a rough one whose bend changes nothing."""

    def scored(transport: TransportMap, number: int) -> _Points:
        z, vector, log_density = _drawn(seeds, transport, number)
        found = climber.at(vector)
        return _Points(z, vector, found.value - log_density, found.gradient)

    for number in range(_LINEAR_ROUNDS):
        transport = _rewhitened(transport, scored(transport, number))
    last = None
    for number in range(_LINEAR_ROUNDS, _LINEAR_ROUNDS + _BENDING_ROUNDS):
        new = scored(transport, number)
        both = jax.tree.map(lambda *x: np.concatenate(x, axis=1), last or new, new)
        transport, last = _rebent(transport, both), new
    return transport
