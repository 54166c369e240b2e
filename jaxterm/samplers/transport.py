"""A change of variables under which the posterior is close to a standard normal.

The position is (xi, u). The parameter vector is centre + whitener xi. Given it, the factors are
roughly normal with a block-tridiagonal precision, and u is that normal's whitened residual:

1. Each date's diagonal block is factorised anew for the current parameters, all dates at once.
2. The coupling between dates is frozen at reference parameters, so it costs two linear
   recurrences and has a constant Jacobian.
3. Within a date the factors are placed one at a time, the one nearest to zero first, each through
   `stretch`. Later ones respond to where the earlier ones really landed, so a ridge is followed
   even where it bends at zero.

The map is triangular and its Jacobian is exact, so the target is exact however rough the
approximation is. A rough one only costs speed.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxterm.filters.observations import (
    Observations,
    information,
    lagged,
    path_logpdf,
)
from jaxterm.models.space import ParameterSpace
from jaxterm.samplers.coupling import Coupling, factorize_coupling
from jaxterm.samplers.normal_path import approximate_path
from jaxterm.samplers.stretch import stretch
from jaxterm.special import small_matrix as sm
from jaxterm.special.elementary import fast_log


class Landing(NamedTuple):
    """The factors at one position, (K, T)."""

    level: Array  # x
    coordinate: Array  # the stretch's t
    scaled_coordinate: Array  # t in the units of x, which it equals far from zero
    slope: Array  # dx/d(scaled coordinate): 1 far from zero, 0 when resting there


class Reference(NamedTuple):
    """The posterior means round which the map is built: those of `Landing`, and one more."""

    level: Array
    coordinate: Array
    scaled_coordinate: Array
    slope: Array
    slope_squared: Array


class Transport(NamedTuple):
    """The map's constants. Arrays marked * list each date's factors in that date's own order."""

    centre: Array  # (D,)
    whitener: Array  # (D, D)
    level: Array  # (K, T), the reference path
    force: Array  # (K, T), the normal approximation's gradient there, at the reference parameters
    order: Array  # (K, K, T) booleans, [place, factor]; the last place is nearest to zero
    anchor: Array  # * the part of the mean coordinate that is in the units of x
    depth: Array  # * the part below zero, in the stretch's units
    spread: Array  # * the coordinate's standard deviation
    grip: Array  # * how strongly it moves the level, from 0 to 1
    coupling: Coupling
    # u is offset + scale * position, flattened; warm-up fits these to the draws.
    offset: Array  # (K T,)
    scale: Array  # (K T,)

    def vector(self, position: Array) -> Array:
        """The parameter vector at each position."""
        return self.centre + position[..., : len(self.centre)] @ self.whitener.T


def _arrange(order: Array, x: Array) -> list[Array]:
    """The rows of `x` in each date's order."""
    return [sm.total(jnp.where(place[k], x[k], 0.0) for k in range(len(x))) for place in order]


def _restore(order: Array, rows: list[Array]) -> Array:
    """The inverse of `_arrange`."""
    return sm.total(jnp.where(place, row, 0.0) for place, row in zip(order, rows, strict=True))


def _eliminate(
    order: Array, grip: Array, block: Array
) -> tuple[list[Array], dict[tuple[int, int], Array]]:
    """Cholesky's method on each date's block, in that date's order.

    Returns each place's conditional standard deviation and the entries below the diagonal. A
    place with no grip is at rest, and leaves the others' precision as it is.
    """
    size = len(block)
    rows = _arrange(order, block)
    rest = {(i, j): x for i in range(size) for j, x in enumerate(_arrange(order[: i + 1], rows[i]))}
    widths, below = [], {}
    for k in range(size):
        widths.append(jax.lax.rsqrt(rest[k, k]))
        for i in range(k + 1, size):
            below[i, k] = rest[i, k] * widths[k] * grip[k]
            for j in range(k + 1, i + 1):
                rest[i, j] -= below[i, k] * below[j, k]
    return widths, below


def build_transport(
    space: ParameterSpace,
    data: Observations,
    centre: Array,
    whitener: Array,
    reference: Reference,
    settled: Array,
) -> Transport:
    """The map round a reference point.

    Where `settled` (K, T) is true the path is taken as the posterior mean. Elsewhere it is a
    guess, from which the map takes a Newton step.
    """
    model, params = space.model, space.constrain(centre)
    normal = approximate_path(
        model, params, data, information(model, params, data), reference.level
    )
    factors = jnp.arange(model.factors)[:, None]
    bounded = factors < model.square_root_factors
    ranks = jnp.argsort(-reference.slope, axis=0)
    order = ranks[:, None] == factors

    def arranged(x: Array) -> Array:
        return jnp.take_along_axis(x, ranks, axis=0)

    # At rest, the stretch's exponential tail and the wall to its right give t a variance near 2.
    spread = jax.lax.rsqrt(reference.slope_squared + jnp.maximum(1 - reference.slope, 0) ** 2 / 2)
    grip = arranged(reference.slope * spread)
    widths, below = _eliminate(order, grip, normal.block)
    # Column j of `response` is how the factors move with element j of the whitened residual.
    units = sm.identity(model.factors, 1)
    moves: dict[int, Array] = {}
    for k in reversed(range(model.factors)):
        moves[k] = widths[k] * grip[k] * (units[k] - sum(below[i, k] * moves[i] for i in moves))
    response = sm.total(order[k][:, None] * move for k, move in moves.items())
    link = sm.matmul(sm.matmul(sm.transpose(response), normal.link), lagged(response))
    scaled = reference.scaled_coordinate
    return Transport(
        centre=centre,
        whitener=whitener,
        level=reference.level,
        force=jnp.where(settled, normal.force, 0.0),
        order=order,
        anchor=arranged(jnp.where(bounded, jnp.maximum(scaled, 0.0), scaled)),
        depth=arranged(jnp.where(bounded, jnp.minimum(reference.coordinate, 0.0), 0.0)),
        spread=arranged(spread),
        grip=grip,
        coupling=factorize_coupling(link),
        offset=jnp.zeros(grip.size),
        scale=jnp.ones(grip.size),
    )


def land(
    space: ParameterSpace, data: Observations, transport: Transport, position: Array
) -> tuple[Array, Landing]:
    """The joint log density of `position` and the yields, and the factors there."""
    model, order = space.model, transport.order
    size, bounded = model.factors, model.square_root_factors
    params, log_prior = space.evaluate(transport.vector(position))
    measured = information(model, params, data)
    normal = approximate_path(model, params, data, measured, transport.level)
    widths, below = _eliminate(order, transport.grip, normal.block)

    pushes: list[Array] = []
    for k, force in enumerate(_arrange(order, normal.force - transport.force)):
        force -= sum(below[k, j] * push for j, push in enumerate(pushes))
        pushes.append(force * widths[k] * transport.grip[k])
    residual = (transport.offset + transport.scale * position[space.size :]).reshape(size, -1)
    moves = transport.coupling.move(residual, jnp.stack(pushes))

    by_factor = jnp.concatenate([model.boundary_shape(params), jnp.ones(size - bounded)])
    shapes = _arrange(order, by_factor[:, None])
    references = _arrange(order, transport.level)
    placed: dict[int, _Placed] = {}
    for k in reversed(range(size)):
        move = moves[k] - sum(below[i, k] * (placed[i].level - references[i]) for i in placed)
        t = transport.anchor[k] / widths[k] + transport.depth[k] + transport.spread[k] * move
        is_bounded = order[k, :bounded].any(0) if 0 < bounded < size else bool(bounded)
        placed[k] = _place(t, widths[k], shapes[k], is_bounded)
    by_place = [placed[k] for k in range(size)]
    factors = _Placed(*(_restore(order, list(rows)) for rows in zip(*by_place, strict=True)))

    level, log_level = map(transport.coupling.stored, (factors.level, factors.log_level[:bounded]))
    log_density = (
        log_prior
        + measured.log_density(level)
        + path_logpdf(model, params, data, level, log_level)
        + fast_log(math.prod(place.jacobian for place in by_place)).sum()
    )
    return log_density, Landing(level, *factors[1:4])


def constant_log_jacobian(transport: Transport) -> Array:
    """The part of the log Jacobian that `land` leaves out, since no position changes it."""
    return (
        jnp.linalg.slogdet(transport.whitener)[1]
        + jnp.log(transport.scale * transport.spread.ravel()).sum()
        + transport.coupling.log_det
    )


class _Placed(NamedTuple):
    level: Array
    coordinate: Array
    scaled_coordinate: Array
    slope: Array
    log_level: Array
    jacobian: Array  # d(log level)/dt, or d(level)/dt for a Gaussian factor


def _place(t: Array, width: Array, shape: Array, is_bounded: Array | bool) -> _Placed:
    """One factor on every date, at coordinate `t` in units of `width`."""
    scaled = t * width
    gaussian = _Placed(scaled, t, scaled, jnp.ones_like(t), jnp.zeros_like(t), width)
    if is_bounded is False:
        return gaussian
    x, log_x, log_slope = stretch(t, shape)
    positive = _Placed(width * x, t, scaled, x * log_slope, log_x + fast_log(width), log_slope)
    if is_bounded is True:
        return positive
    return jax.tree.map(lambda a, b: jnp.where(is_bounded, a, b), positive, gaussian)
