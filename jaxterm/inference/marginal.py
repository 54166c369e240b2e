"""The marginal likelihood by importance sampling from Student t laws (Geweke, 1989)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from jaxterm.filters.methods import Method, Quadrature
from jaxterm.inference.diagnostics import tail_index
from jaxterm.inference.driver import Mode, key_stream
from jaxterm.lockstep import shared_jit
from jaxterm.mcmc.mixture import StudentMixture
from jaxterm.mcmc.target import Target
from jaxterm.models import ParameterSpace, Params
from jaxterm.shapes import Array, Count, Key, Scalar, Vector, Vectors

ByPoint = Float[Array, " points"]

BATCH = 100
_FEWEST_BATCHES = 3
_SIDE_BY_SIDE = 5
# The proposal is refitted to its own weighted draws while fewer than this share are effective.
_POOR_SHARE, _MOST_REFITS = 0.15, 4
_COLLAPSED_NATS = 10.0
_NODES = {1: (24, 48), 2: (36, 56)}


class Marginal(NamedTuple):
    """The log of the integral of likelihood times prior, with the prior as `evaluate` has it."""

    value: float
    variance: float
    evaluations: int
    tail_index: float = math.nan
    parts: dict[str, float] = {}  # noqa: RUF012
    largest_weight: float = 1.0  # over the mean


def by_annealing(modes: Sequence[Mode], space: ParameterSpace) -> Marginal | None:
    """From the masses of the modes that have draws, if the sampler found all of them."""
    masses = [(mode.log_mass, mode.log_mass_se) for mode in modes if mode.weight > 0]
    if not masses or not np.isfinite(masses).all():
        return None
    values, errors = np.array(masses).T
    variance = np.sum((softmax(values) * errors) ** 2)
    return Marginal(float(logsumexp(values)) + math.log(space.labellings), float(variance), 0)


@jax.jit
def vectors_of(space: ParameterSpace, params: Params) -> Vectors:
    """The vectors of parameters with leading axes (chain, draw)."""
    return jax.vmap(jax.vmap(space.unconstrain))(params).reshape(-1, space.size)


@shared_jit
def _few_logliks(
    key: Key, part: Count, method: Method, target: Target, vectors: Vectors
) -> tuple[ByPoint, ByPoint]:
    def one(key: Key, vector: Vector) -> tuple[Scalar, Scalar]:
        return method.evaluate(target.model, target.space.constrain(vector), target.data, key)[:2]

    return jax.vmap(one)(jax.random.split(jax.random.fold_in(key, part), len(vectors)), vectors)


def logliks(key: Key, method: Method, target: Target, vectors: Vectors) -> tuple[ByPoint, ByPoint]:
    """The log likelihood at each of `vectors`, a multiple of five, and its error."""
    parts = enumerate(vectors.reshape(-1, _SIDE_BY_SIDE, target.space.size))
    values, errors = zip(*(_few_logliks(key, i, method, target, x) for i, x in parts), strict=True)
    return np.concatenate(values), np.concatenate(errors)


def coarsest_grid(target: Target, vectors: Vectors, tolerance: float) -> Method | None:
    """The cheapest quadrature that is this accurate at a few of the draws, if there is one."""
    vectors = vectors[np.linspace(0, len(vectors) - 1, _SIDE_BY_SIDE).astype(int)]
    for nodes in _NODES[target.model.factors]:
        if logliks(jax.random.key(0), Quadrature(nodes), target, vectors)[1].mean() < tolerance:
            return Quadrature(nodes)
    return None


@jax.jit
def propose(
    key: Key,
    space: ParameterSpace,
    mixture: StudentMixture,
    centre: Vector,
    widening: Scalar,
) -> tuple[Vectors, ByPoint, Float[Array, "modes points"]]:
    """Vectors, the log of prior over proposal, and each mode's share of each vector."""

    def log_prior(vector: Vector) -> Scalar:
        # Every labelling has the same mass, so only the standard one is integrated.
        _, order = space.in_standard_order(space.constrain(vector))
        value = space.evaluate(centre + (vector - centre) / widening)[1]
        value -= space.size * jnp.log(widening)
        return jnp.where((order == jnp.arange(len(order))).all(), value, -jnp.inf)

    vectors = mixture.draw(key, BATCH)
    ratios = jax.vmap(log_prior)(vectors) - mixture.log_density(vectors)
    return vectors, ratios, jax.nn.softmax(mixture.log_terms(vectors), axis=0)


fit_mixture = jax.jit(StudentMixture.fitted)


def by_importance(
    key: Key,
    target: Target,
    vectors: Vectors,
    modes: Float[Array, " points"],
    method: Method,
    wanted_se: float,
    most: int,
    widening: tuple[Vector, float],
    rival: Marginal | None = None,
) -> Marginal:
    """Draw from the mixture fitted to the modes until the standard error is `wanted_se`.

    `widening` is a centre and a factor by which to widen the prior about it. Weights that have
    collapsed give too low a value; so if it is far below a `rival`, that is returned instead.
    """
    keys, space = key_stream(key), target.space
    inside = np.isfinite(vectors).all(1)
    shares = np.array([(modes == mode) & inside for mode in np.unique(modes)], float)
    shares = shares[shares.sum(1) > 2 * space.size]
    mixture = fit_mixture(np.nan_to_num(vectors, posinf=0, neginf=0), shares)

    batches: list[tuple[np.ndarray, ...]] = []
    spent = refits = 0
    while True:
        drawn, ratios, owners = jax.device_get(propose(next(keys), space, mixture, *widening))
        values, errors = jax.device_get(logliks(next(keys), method, target, drawn))
        log_weights = np.nan_to_num(ratios + values, nan=-np.inf, neginf=-np.inf)
        batches.append((drawn, log_weights, owners.T, errors))
        spent += BATCH
        drawn, log_weights, owners, errors = map(np.concatenate, zip(*batches, strict=True))
        value = logsumexp(log_weights) - np.log(len(log_weights)) + math.log(space.labellings)
        if rival and value < rival.value - _COLLAPSED_NATS - 4 * math.sqrt(rival.variance):
            return rival
        if len(batches) < _FEWEST_BATCHES:
            continue
        weights = softmax(log_weights)
        variance = np.sum(weights**2) - 1 / len(weights)
        if variance <= wanted_se**2 or spent >= most:
            break
        is_poor = 1 / np.sum(weights**2) < _POOR_SHARE * len(weights)
        if is_poor and len(batches) == _FEWEST_BATCHES and refits < _MOST_REFITS:
            # Roots of the weights go part of the way, which keeps the scales from collapsing.
            refit = fit_mixture(drawn, owners.T * np.sqrt(weights))
            if np.isfinite(refit.roots).all():
                mixture, batches, refits = refit, [], refits + 1
    # A quadrature's own error does not average out.
    bias = weights @ np.nan_to_num(errors, posinf=0.0) if method.name == "quadrature" else 0.0
    # A power of two of the batches, so that few shapes are compiled.
    used = BATCH * _FEWEST_BATCHES * 2 ** int(math.log2(len(batches) / _FEWEST_BATCHES))
    index, largest = float(tail_index(log_weights[:used])), weights.max() * len(weights)
    return Marginal(float(value), float(variance + bias**2), spent, index, {}, largest)
