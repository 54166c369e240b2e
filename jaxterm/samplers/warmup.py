"""The steps of warm-up, which fit the transport map to the chains' own draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxterm.filters.observations import Observations
from jaxterm.models.space import ParameterSpace
from jaxterm.samplers.chains import Chains, Trace, adapted_step, start_adaptation
from jaxterm.samplers.transport import Reference, Transport, land


class Moments(NamedTuple):
    """Means over draws and chains. Those of several chunks are combined by averaging."""

    reference: Reference
    first: Array  # (2, D + K T): of the position and of the gradient
    second: Array  # their squares
    outer: Array  # (2, D, D): their outer products, for the parameters


class Draws(NamedTuple):
    """What a chunk's positions stand for, (CHUNK, chains, ...)."""

    vector: Array  # (..., D)
    level: Array  # (..., T, K)


def read_trace(
    space: ParameterSpace, data: Observations, transport: Transport, trace: Trace
) -> tuple[Draws, Moments]:
    """The draws of a chunk and their moments."""
    both = jnp.stack([trace.position, trace.gradient]).reshape(2, -1, trace.position.shape[-1])
    points = jax.vmap(lambda position: land(space, data, transport, position))(both[0])
    head = both[..., : space.size]
    moments = Moments(
        jax.tree.map(lambda x: x.mean(0), points.statistics),
        both.mean(1),
        (both**2).mean(1),
        jnp.einsum("ani,anj->aij", head, head) / both.shape[1],
    )
    draws = Draws(points.vector, points.state.level)
    return jax.tree.map(lambda x: x.reshape(trace.excess.shape + x.shape[1:]), draws), moments


def first_reference(space: ParameterSpace, level: Array) -> tuple[Reference, Array]:
    """A reference from a rough (K, T) path, and where that path rests at zero."""
    bounded = (jnp.arange(len(level)) < space.model.square_root_factors)[:, None]
    resting = bounded & (level <= 0)
    slope = jnp.where(resting, 0.15, 1.0)
    level = jnp.where(resting, 0.0, level)
    return Reference(level, -1.0 * resting, level, slope, slope**1.5), resting


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T


def calibrate(chains: Chains, moments: Moments, recentre: Array | bool) -> Chains:
    """Shift and scale the position so that it looks standard normal. No chain moves.

    The covariance is the geometric mean of that of the draws and the inverse of that of the
    gradients, and the mean is corrected by the mean gradient. Both are exact for a normal target
    from a handful of draws, even ones that have not yet reached its centre.

    With `recentre` the plain means are used and u keeps its scale, ready for `rebuild`.
    """
    transport, size = chains.transport, len(chains.transport.centre)
    mean, mean_gradient = moments.first
    outer = moments.outer - moments.first[:, :size, None] * moments.first[:, None, :size]
    # The ridge leaves the scale as it is where the chains have not moved.
    spread, stiffness = outer + 1e-3 * jnp.eye(size)
    root, inverse_root = _power(stiffness, 0.5), _power(stiffness, -0.5)
    covariance = inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root
    whitener = _power(covariance, 0.5)
    variances = (moments.second - moments.first**2)[:, size:] + 1e-3
    scale = jnp.where(recentre, 1 / transport.scale.ravel(), (variances[0] / variances[1]) ** 0.25)
    newton = jnp.concatenate([covariance @ mean_gradient[:size], scale**2 * mean_gradient[size:]])
    mean += jnp.where(recentre, 0.0, newton)

    centred = chains.position - mean
    position = [centred[:, :size] @ _power(covariance, -0.5), centred[:, size:] / scale]
    return chains._replace(
        transport=transport._replace(
            centre=transport.centre + transport.whitener @ mean[:size],
            whitener=transport.whitener @ whitener,
            offset=transport.offset + transport.scale * mean[size:].reshape(transport.scale.shape),
            scale=transport.scale * scale.reshape(transport.scale.shape),
        ),
        position=jnp.concatenate(position, axis=1),
        adaptation=start_adaptation(adapted_step(chains.adaptation)),
    )
