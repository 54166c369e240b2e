"""A transport map for parameters alone, fitted to its own draws with no Markov chain.

Each round draws points from the map, and matches its scores to the posterior's there, as in Modi
and others (2023). The gradients come from the search's program, so no density is compiled.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Int, PyTree
from scipy.special import softmax

from jaxterm._runtime.batching import for_each, put, take
from jaxterm._runtime.compiling import ascent_jit, brief_jit
from jaxterm._runtime.seeds import KeyData, Seeds, key_of
from jaxterm.mcmc.adaptation import whitening
from jaxterm.mcmc.importance import effective_draws
from jaxterm.mcmc.maps.bend import Bend, improve_bend
from jaxterm.mcmc.maps.transport_map import TransportMap
from jaxterm.mcmc.search import posterior_climber
from jaxterm.mcmc.target import Target
from jaxterm.shapes import Array, ByFit, Count, Flag, Vectors

# These were set on Gaussian(3) for ten to fifty years of US and German yields.
_LINEAR_ROUNDS, _BENDING_ROUNDS, _POOLED_ROUNDS = 8, 7, 3
# The first kind of round ends sooner once no direction is stretched by more than this, and the
# second once this share of its points is effective.
_SETTLED_STRETCH, _GOOD_ENOUGH = 1.3, 0.93
# A round has this many pairs of opposite points for each parameter, and at least the next number.
_PAIRS_EACH, _FEWEST_PAIRS = 3, 50
# One point in so many is dropped. They have the lowest weights, and often wild gradients.
_DROPPED_ONE_IN = 8
_STEPS, _RATE = 10, 0.2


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


def _typical(transport: TransportMap, points: _Points) -> tuple[Vectors, Vectors, Vectors]:
    """The z, the whitened vectors and their gradients, of the points that are not dropped."""
    order = jnp.argsort(points.log_weight)[len(points.z) // _DROPPED_ONE_IN :]
    z, vector, _, gradient = (x[order] for x in points)
    whitened = jnp.linalg.solve(transport.whitener, (vector - transport.centre).T).T
    return z, whitened, gradient @ transport.whitener


def _unless_spoilt(new: TransportMap, old: TransportMap) -> TransportMap:
    return optax.tree.where(jnp.isfinite(optax.tree.sum(new)), new, old)


@functools.partial(for_each, jit=brief_jit)
def _rewhitened(transport: TransportMap, points: _Points) -> tuple[TransportMap, Flag]:
    """With a new centre and whitener, exact for a normal posterior; and whether they moved far."""
    _, whitened, gradient = _typical(transport, points)
    change = whitening(*(jnp.atleast_2d(jnp.cov(x.T)) for x in (whitened, gradient)))
    mean, whitener = whitened.mean(0) + change @ change @ gradient.mean(0), transport.whitener
    # A triangular whitener keeps the parameters' order, which the bend follows.
    triangular = jnp.linalg.cholesky(whitener @ change @ change @ whitener.T)
    new = transport._replace(centre=transport.centre + whitener @ mean, whitener=triangular)
    stretch = jnp.abs(jnp.log(jnp.linalg.eigvalsh(change))).max()
    return _unless_spoilt(new, transport), stretch > math.log(_SETTLED_STRETCH)


@functools.partial(for_each, jit=ascent_jit)
def _rebent(transport: TransportMap, points: _Points) -> TransportMap:
    bend = improve_bend(cast(Bend, transport.bend), *_typical(transport, points), _STEPS, _RATE)
    return _unless_spoilt(transport._replace(bend=bend), transport)


def fit_maps(
    seeds: Seeds,
    targets: Target,
    transport: TransportMap,
    stops: Callable[[], bool] = lambda: False,
) -> tuple[TransportMap, ByFit]:
    """Each fit's map, from a rough one whose bend changes nothing; and how well it matches.

    That is the effective share of its last round's points, under importance weights.
    Each kind of round ends early if `stops` says so.
    """

    def scored(transport: TransportMap, fits: Int[np.ndarray, " _"], number: int) -> _Points:
        z, vector, log_density = _drawn(*take((seeds, transport), fits), number)
        found = posterior_climber(take(targets, fits)).at(vector)
        return _Points(z, vector, found.value - log_density, found.gradient)

    fits = np.arange(len(seeds))
    for number in range(_LINEAR_ROUNDS):
        new, is_moving = _rewhitened(take(transport, fits), scored(transport, fits, number))
        transport = put(transport, fits, new)
        if not len(fits := fits[is_moving]) or stops():
            break
    fits, efficiency, recent = np.arange(len(seeds)), np.zeros(len(seeds)), list[_Points]()
    for number in range(_LINEAR_ROUNDS, _LINEAR_ROUNDS + _BENDING_ROUNDS):
        new = scored(transport, fits, number)
        recent = [*recent[1:], new] if recent else [new] * _POOLED_ROUNDS
        pooled = jax.tree.map(lambda *x: np.concatenate(x, axis=1), *recent)
        transport = put(transport, fits, _rebent(take(transport, fits), pooled))
        with np.errstate(invalid="ignore"):
            weights = softmax(new.log_weight, axis=1)
        efficiency[fits] = np.nan_to_num(effective_draws(weights)) / weights.shape[1]
        fits, recent = take((fits, recent), efficiency[fits] < _GOOD_ENOUGH)
        if not len(fits) or stops():
            break
    return transport, efficiency
