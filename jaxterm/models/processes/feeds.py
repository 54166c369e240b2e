"""The step of square-root factors that feed one another's drifts.

Given the others' paths, a factor is a square-root process whose shape s(t) = 2 drift(t) / sigma^2
changes over the step. To first order in that change, its step is that of the constant shape

    integral of s(tau) d log(1 - tau + R tau) / log R,

where R solves s R + u R^2 = v, the saddle point of `poisson_gamma_logpdf`. That is the plain
average for an ordinary step, and the last value for one that ends near zero, as it must be. The
others' paths are their bridges' means, and the areas under them add a normal variation to the
shape, which is integrated out. The result is right to second order in feed times dt.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxterm.models.processes.bridges import TIMES, Bridges, by_time, time_average
from jaxterm.models.processes.square_root import SquareRoot
from jaxterm.shapes import Array, Elements, Matrices, Rows
from jaxterm.special import small_matrix as sm
from jaxterm.special.elementary import exprel, exprel2, fast_log


class Fed(NamedTuple):
    """What feeds do to a step. Arrays follow `small_matrix`."""

    shape: Array  # the constant one that stands in for each factor's
    log_factor: Array  # to add to the log densities of steps with those shapes
    # The normal law, given the step's ends, of the normal scores of the bridges' areas.
    centre: Array
    precision: Array


def unfed(roots: SquareRoot, like: Rows) -> Fed:
    """For factors that have no feeds."""
    unit = sm.identity(len(like), like.ndim - 1).astype(float)
    return Fed(roots.shape + 0 * like, jnp.zeros(()), 0 * like, unit)


def fed(
    roots: SquareRoot, feeds: Matrices, dt: Elements, ends: tuple[Rows, Rows, Rows], rough: bool
) -> Fed:
    """For drifts that gain `feeds` times the factors. A `rough` one is right to first order."""
    gain, bridges = 2 * feeds / roots.sigma[:, None] ** 2, Bridges.of(roots, dt, ends)
    first, last = (roots.shape + sm.matvec(gain, level) for level in ends[:2])
    slope, middle, product = last - first, (first + last) / 2, bridges.start * bridges.end
    # The bound of Amos (1974) on a ratio of Bessel functions, which is tight at both ends.
    count = 2 * product / (middle - 0.5 + jnp.sqrt((middle + 0.5) ** 2 + 4 * product))
    area = bridges.area(middle, count)
    # A shape that rises makes its own bridge sag.
    paths = bridges.mean_path(area.dimension - slope / 2)
    bump = jax.vmap(functools.partial(sm.matvec, gain))(paths) + roots.shape
    bump -= first + slope * bridges.tau

    width = jnp.sqrt(middle**2 + 4 * product)
    log_saddle = bridges.log_end - fast_log((middle + width) / 2)
    saddle, lateness = jnp.exp(log_saddle), exprel2(log_saddle) / exprel(log_saddle)
    kernel = bridges.speed * exprel(log_saddle) / (1 - bridges.tau + saddle * bridges.tau)
    # The kernel is too sharp at the ends for the nodes, so they take only what vanishes there.
    shape = jnp.maximum(first + slope * lateness + time_average(kernel * bump), roots.shape)

    # The slope also changes the curvature at the saddle point.
    t = by_time(TIMES, slope)
    excess = slope * (t / (t + saddle * (1 - t)) - lateness)
    log_factor = sm.total(time_average(excess * (t + (1 - middle / width) / 2)) / width)
    spread = jnp.sqrt(area.variance)
    sag = -slope / 12 / spread
    if rough:
        return unfed(roots, shape)._replace(shape=shape, log_factor=log_factor, centre=sag)

    # Each log density is nearly a quadratic in its shape, with this slope and curvature -1 / width.
    by_shape = log_saddle + (1 - middle / width / 2) / width
    effects = gain * time_average(kernel[:, :, None] * (bridges.response(area) / spread)[:, None])
    information = sm.matvec(sm.transpose(effects), by_shape)
    precision = sm.sandwich(sm.transpose(effects), sm.Diagonal(1 / width))
    precision += sm.identity(len(shape), shape.ndim - 1)
    covariance, log_det = sm.invert(precision)
    centre = sm.matvec(covariance, information)
    loops = sm.total(sm.total(feeds * sm.transpose(feeds))) * dt**2 / 24
    log_factor += (sm.dot(information, centre) - log_det) / 2 - loops
    return Fed(shape, log_factor, centre + sag, precision)
