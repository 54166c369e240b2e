"""Where the quadrature puts its nodes. Arrays here are (dates, factors) or (dates, factors, nodes).

A range clear of zero gets the midpoint rule, which for a bell-shaped integrand is as good as any.
A range that starts at zero gets a Gauss-Jacobi rule, whose weight x^q absorbs the singularity.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxterm.filters.guide import Guide, boundary_shapes, linearize
from jaxterm.models import Dynamics, Model, Params, is_bounded
from jaxterm.shapes import Array, Elements, Line, Nodes, Scalar, States
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import lagged
from jaxterm.special.elementary import fast_log

# A range that comes closer to zero than this share of its length is extended to zero.
_NEAR_ZERO = 0.15
# Nodes from zero are even in sqrt(x) up to about this share of the range, then even in x.
_KNEE = 0.25
_SPACING_FROM_ZERO = 1.11  # beyond the knee, relative to the midpoint rule's
# Larger whole powers of x are left in the integrand, which keeps the rule well conditioned.
_LARGEST_SHAPE = 4
# By the number of factors: the stretches of a range that are tried, and the highest harmonic heard.
_STRETCHES = {2: np.linspace(1, 1.6, 13), 3: np.linspace(1, 1.5, 6)}
_HARMONICS = {2: 7, 3: 3}


class Outline(NamedTuple):
    """What the guide says about each date's posterior, besides where it is."""

    gradient: Array  # of the log likelihood of later yields; it only scales the arithmetic
    detail: Array  # (T, K, K), the covariance of the finest feature that the grid must resolve
    slice_variance: Array  # of each factor when the others are held, as they are at zero
    slice_rarity: Array  # roughly, minus the log probability that another factor is at zero


class Ranges(NamedTuple):
    """The interval of each factor on each date."""

    low: Array
    high: Array
    outline: Outline


class Mesh(NamedTuple):
    """Nodes, and weights with respect to the measure of `State`."""

    level: Array
    log_level: Array  # meaningless for Gaussian factors
    log_weight: Array


def jacobi_rule(shape: Scalar, size: int) -> tuple[Line, Line]:
    """Log nodes and log weights of Gauss's rule for y^(shape - 1) dy on (0, 1), ascending.

    They come from the recurrence's eigenvectors (Golub and Welsch, 1969), so they are
    differentiable in `shape`.
    """
    k = np.arange(size)
    odd = (k + shape) ** 2 / ((2 * k + shape) * (2 * k + shape + 1))
    even = k[1:] ** 2 / ((2 * k[1:] + shape - 1) * (2 * k[1:] + shape))
    beside = jnp.diag(jnp.sqrt(odd[:-1] * even), 1)
    nodes, vectors = jnp.linalg.eigh(jnp.diag(odd + jnp.pad(even, (1, 0))) + beside + beside.T)
    # The first node is of order shape / size^2; the determinant gives it to full precision.
    later = jnp.log(nodes[1:])
    first = jnp.log(odd).sum() - later.sum()
    return jnp.concatenate([first[None], later]), jnp.log(vectors[0] ** 2 / shape)


def _rule_from_zero(shape: Scalar, nodes: int) -> tuple[Line, Line]:
    """Log nodes in (0, 1], and log weights in log x, for x^shape times a bell that ends at 1."""
    shape = shape - jax.lax.stop_gradient(jnp.maximum(jnp.ceil(shape) - _LARGEST_SHAPE, 0.0))
    # The upper half of a Gauss rule crowds against an end where this integrand has vanished.
    log_y, log_weight = (x[:nodes] for x in jacobi_rule(shape, 2 * nodes))
    # The nodes are even in the angle, whose square is a smooth function of y.
    root = jnp.exp(log_y / 2)
    angle = jnp.arcsin(root)
    bend = angle**2 + _KNEE**2
    log_x = jnp.log(angle**2 / jnp.sqrt(bend))
    slope = (1 + _KNEE**2 / bend) * root / (2 * angle * jnp.sqrt(1 - root**2))
    return log_x - log_x[-1], log_weight - shape * log_y + jnp.log(slope)


def _detuned_lengths(model: Model, ranges: Ranges, nodes: int) -> States:
    """The ranges' lengths, stretched so that the grid does not line up with the posterior.

    Yields confine the factors to a thin ridge. If it runs along a diagonal of the grid, the nodes
    are either on it or off it; otherwise they sample it evenly. By Poisson's formula, a grid of
    spacings h integrates a normal of covariance C with an error of the sum of exp(-w'Cw / 2) over
    w = 2 pi n / h for whole n. Each date takes the stretches that make that sum least.
    """
    length, size, outline = ranges.high - ranges.low, model.factors, ranges.outline
    if size == 1:
        return length
    stretches = np.array([s for s in itertools.product(_STRETCHES[size], repeat=size) if 1 in s])
    orders = range(-_HARMONICS[size], _HARMONICS[size] + 1)
    harmonics = np.array([n for n in itertools.product(orders, repeat=size) if n > (0,) * size])
    waves = harmonics / stretches[:, None]
    base = math.tau * (nodes - 1) / (length * jnp.where(ranges.low == 0, _SPACING_FROM_ZERO, 1.0))
    detail = outline.detail * base[:, None] * base[..., None]
    ridge = jnp.einsum("tij,snij->tsn", detail, waves[..., None] * waves[..., None, :]) / 2
    # Where the ridge ends at zero, only a fine enough spacing helps.
    cut = outline.slice_rarity[:, None] + (outline.slice_variance * base**2)[:, None] / (
        2 * stretches**2
    )
    # The worst term decides, but there is no use in stretching for an error below e^-30.
    merit = jnp.minimum(jnp.minimum(ridge.min(-1), cut.min(-1)), 30.0) - 0.01 * stretches.sum(-1)
    return length * jnp.asarray(stretches)[merit.argmax(-1)]


def lay_grid(model: Model, params: Params, ranges: Ranges, nodes: int) -> Mesh:
    """This many nodes in each range."""
    low, length = ranges.low[..., None], _detuned_lengths(model, ranges, nodes)[..., None]
    level = low + length * np.linspace(0, 1, nodes)
    spacing = jnp.broadcast_to(fast_log(length / (nodes - 1)), level.shape)
    if not model.square_root_factors:
        return Mesh(level, level, spacing)
    bounded = is_bounded(model)
    log_unit, unit_weight = jax.vmap(_rule_from_zero, (0, None))(
        boundary_shapes(model, params)[:, 0], nodes
    )
    from_zero = bounded & (low == 0)
    log_level = fast_log(jnp.where(bounded & ~from_zero, level, length))
    return Mesh(
        jnp.where(from_zero, length * jnp.exp(log_unit), level),
        jnp.where(from_zero, log_level + log_unit, log_level),
        jnp.where(from_zero, unit_weight, spacing - jnp.where(bounded, log_level, 0.0)),
    )


def _down_to_zero(model: Model, ranges: Ranges) -> Ranges:
    near_zero = is_bounded(model).T & (ranges.low < _NEAR_ZERO * (ranges.high - ranges.low))
    return ranges._replace(low=jnp.where(near_zero, 0.0, ranges.low))


def first_ranges(model: Model, guide: Guide, steps: Dynamics, reach: float) -> Ranges:
    """`reach` standard deviations either side of the guide's path, and more for a skewed tail."""
    sd = jnp.sqrt(sm.diagonal(guide.smoothed.covariance))
    skew = jnp.where(is_bounded(model), sd**2 / jnp.maximum(guide.level, sd), 0.0)
    low, high = guide.level - reach * sd, guide.level + reach * sd + reach**2 * skew / 4
    step, _ = linearize(model, steps, lagged(guide.level), guide.level)
    precision = sm.add(sm.invert(guide.smoothed.covariance)[0], sm.invert(step.covariance)[0])
    rarity = jnp.where(is_bounded(model), (guide.level / sd) ** 2 / 2, jnp.inf)
    outline = Outline(
        gradient=guide.future.slope(guide.level),
        detail=sm.dense(sm.invert(precision)[0]),
        slice_variance=1 / sm.diagonal(precision),
        slice_rarity=jnp.where(sm.identity(model.factors, 1), jnp.inf, rarity).min(1),
    )
    ranges = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), Ranges(low, high, outline))
    return _down_to_zero(model, ranges)


def fit_ranges(
    model: Model, ranges: Ranges, level: Nodes, mass: Nodes, negligible: float
) -> tuple[Ranges, States]:
    """Ranges that leave out a `negligible` mass at each end, and the mass that the old ones did.

    `mass` is the posterior probability of each node. Where it has not died away at an end, its
    log is extrapolated along a line, which overstates the tail of a log-concave law.
    """
    length = ranges.high - ranges.low

    def fit_end(level: Elements, mass: Elements) -> tuple[Elements, Elements]:
        """The new end, and the mass beyond the old one, with nodes listed from that end inward."""
        decay = jnp.clip(fast_log(mass[..., 1] + 1e-300) - fast_log(mass[..., 0] + 1e-300), 0.05)
        beyond = jnp.minimum(mass[..., 0] / jnp.expm1(decay), 1.0)
        gap = level[..., 0] - level[..., 1]
        growth = jnp.clip(gap * fast_log(beyond / negligible + 1) / decay, -length, length)
        # The last node of the leading run that holds next to nothing.
        inner = jnp.maximum(jnp.argmax(mass > negligible, axis=-1) - 1, 0)
        trimmed = jnp.take_along_axis(level, inner[..., None], axis=-1)[..., 0]
        return jnp.where(inner > 0, trimmed, level[..., 0] + growth), beyond

    ends, beyond = fit_end(*(jnp.stack([x, x[..., ::-1]]) for x in (level, mass)))
    from_zero = is_bounded(model).T & (ranges.low == 0)
    lost = jnp.where(from_zero, 0.0, beyond[0]) + beyond[1]
    return _down_to_zero(model, ranges._replace(low=ends[0], high=ends[1])), lost
