"""The map for square-root factors that each date's yields nearly fix.

Near a reference path r, the factors are roughly normal, with a gradient g at r and a precision that
has the blocks D_t within a date and -C_t between it and the date before. With D_t = R_t R_t',

    m = L'^-1 (noise + L^-1 R^-1 (g - g0)),       x_t = r_t + R_t'^-1 m_t,

where L L' has identity blocks on its diagonal and -R_t^-1 C_t R_(t-1)'^-1 below it, and g0 is the
gradient at the reference parameters.

1. R_t and g are found anew for the current parameters, all dates at once.
2. L is frozen at the reference parameters, so it costs two linear recurrences and has a constant
   Jacobian.
3. Within a date the factors are placed one at a time, the one nearest to zero first, each as
   w to_positive(x / w) for its conditional standard deviation w. Later ones respond to where the
   earlier ones really landed, so a ridge is followed even where it bends at zero.
"""

import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool

from jaxterm.mcmc.maps.coupling import Coupling, factorize_coupling
from jaxterm.mcmc.maps.factor_map import (
    FactorMap,
    Given,
    Image,
    IsMean,
    Reference,
    approximate_path,
)
from jaxterm.mcmc.maps.positive import from_positive, to_positive
from jaxterm.shapes import Array, Blocks, ByDate, Columns, LogPath, Path, Scalar
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import lagged
from jaxterm.special.elementary import fast_log, stored

Order = Bool[Array, "places factors dates"]


@jax.custom_vjp
def _arrange(order: Order, x: Columns) -> Columns:
    """The rows of `x` in each date's order."""
    order = jnp.expand_dims(order, tuple(range(2, x.ndim)))
    return sm.total(jnp.where(order[:, k], x[k], 0.0) for k in range(len(x)))


def _restore(order: Order, x: Columns) -> Columns:
    """The inverse of `_arrange`, and so its transpose, which autodiff would build from pads."""
    return _arrange(sm.transpose(order), x)


_arrange.defvjp(
    lambda order, x: (_arrange(order, x), order), lambda order, g: (None, _restore(order, g))
)


def _eliminate(
    order: Order, sensitivity: Path, block: Blocks
) -> tuple[list[ByDate], dict[tuple[int, int], ByDate]]:
    """Cholesky's method on each date's block, in that date's order.

    Returns each place's conditional standard deviation and the entries below the diagonal. A
    place with no sensitivity is at rest, and leaves the others' precision as it is.
    """
    size = len(block)
    block = _arrange(order, sm.transpose(stored(_arrange(order, stored(block)))))
    entries = jnp.unstack(stored(block).reshape(size * size, -1))
    rest = {(i, j): stored(entries[size * i + j]) for i in range(size) for j in range(i + 1)}
    widths, below = [], {}
    for k in range(size):
        widths.append(jax.lax.rsqrt(rest[k, k]))
        for i in range(k + 1, size):
            below[i, k] = rest[i, k] * widths[k] * sensitivity[k]
            for j in range(k + 1, i + 1):
                rest[i, j] -= below[i, k] * below[j, k]
    return widths, below


class Placement(NamedTuple):
    """The part of the map that depends on the parameters alone. Lists run over the places."""

    widths: list[ByDate]
    below: dict[tuple[int, int], ByDate]
    pushes: Path  # the information vector of the whitened residual
    shapes: list[ByDate]  # of the boundary at zero


class FrozenMap(FactorMap):
    """The map's constants. Arrays marked * list each date's factors in that date's own order."""

    gradient: Path  # the normal approximation's gradient there, at the reference parameters
    order: Order  # the last place is nearest to zero
    anchor: Path  # * the part of the mean coordinate that is in the units of x
    depth: Path  # * the part below zero, in the units of t
    spread: Path  # * the coordinate's standard deviation
    sensitivity: Path  # * how strongly it moves the level, from 0 to 1
    whole_coupling: Coupling
    doublings: int | None = eqx.field(static=True, default=None)  # the jumps of it that are kept

    @classmethod
    def build(cls, given: Given, reference: Reference, is_mean: IsMean) -> Self:
        """Where the reference is only a guess, the map takes a Newton step from it."""
        size, normal = given.model.factors, approximate_path(given, reference.level)
        ranks = jnp.argsort(-reference.slope, axis=0)
        order = ranks[:, None] == jnp.arange(size)[:, None]

        def arranged(x: Path) -> Path:
            return jnp.take_along_axis(x, ranks, axis=0)

        # At rest, the exponential tail of t and the wall to its right give it a variance near 2.
        spread = jax.lax.rsqrt(
            reference.slope_squared + jnp.maximum(1 - reference.slope, 0) ** 2 / 2
        )
        sensitivity = arranged(reference.slope * spread)
        widths, below = _eliminate(order, sensitivity, normal.block)

        # Column j of `response` is how the factors move with element j of the whitened residual.
        units = sm.identity(size, 1)
        moves: dict[int, Path] = {}
        for k in reversed(range(size)):
            unexplained = units[k] - sum(below[i, k] * moves[i] for i in moves)
            moves[k] = widths[k] * sensitivity[k] * unexplained
        response = sm.total(order[k][:, None] * move for k, move in moves.items())
        link = sm.matmul(sm.matmul(sm.transpose(response), normal.link), lagged(response))
        return cls(
            level=reference.level,
            gradient=jnp.where(is_mean, normal.gradient, 0.0),
            order=order,
            anchor=arranged(jnp.maximum(reference.scaled_coordinate, 0.0)),
            depth=arranged(jnp.minimum(reference.coordinate, 0.0)),
            spread=arranged(spread),
            sensitivity=sensitivity,
            whole_coupling=factorize_coupling(link),
        )

    @property
    def coupling(self) -> Coupling:
        """The part of the coupling that is kept."""
        return self.whole_coupling.truncated(self.doublings)

    def condition(self, given: Given) -> Placement:
        """The map given the parameters."""
        order = self.order
        normal = approximate_path(given, self.level)
        widths, below = _eliminate(order, self.sensitivity, normal.block)
        pushes: list[ByDate] = []
        gradients = stored(_arrange(order, stored(normal.gradient - self.gradient)))
        for k, gradient in enumerate(jnp.unstack(gradients)):
            gradient = stored(gradient - sum(below[k, j] * push for j, push in enumerate(pushes)))
            pushes.append(gradient * widths[k] * self.sensitivity[k])
        shapes = jnp.broadcast_to(
            given.model.boundary_shape(given.params)[:, None], gradients.shape
        )
        return Placement(
            widths, below, jnp.stack(pushes), list(jnp.unstack(_arrange(order, shapes)))
        )

    def place(self, conditional: Placement, moves: Path) -> tuple[Image, ByDate]:
        """The factors and each date's log Jacobian. A date's depend on its own `moves` alone."""
        widths, below, _, shapes = conditional
        references = _arrange(self.order, self.level)
        placed: dict[int, _Placed] = {}
        for k, move in reversed(list(enumerate(jnp.unstack(moves)))):
            move -= sum(below[i, k] * (placed[i].level - references[i]) for i in placed)
            t = self.anchor[k] / widths[k] + self.depth[k] + self.spread[k] * move
            placed[k] = _place(stored(t), widths[k], shapes[k])
        *columns, jacobians = zip(*(placed[k] for k in range(len(moves))), strict=True)
        level, log_level, *rest = (_restore(self.order, jnp.stack(rows)) for rows in columns)
        return Image(stored(level), stored(log_level), *rest), fast_log(math.prod(jacobians))

    def slow_step(self, usual: float) -> float:
        # It holds only near its reference.
        return 0.0

    def forward(self, given: Given, noise: Path) -> tuple[Image, Scalar]:
        conditional = self.condition(given)
        image, log_jacobians = self.place(
            conditional, self.coupling.move(noise, conditional.pushes)
        )
        return image, log_jacobians.sum()

    def inverse(self, given: Given, level: Path, log_level: LogPath) -> Path:
        widths, below, pushes, shapes = self.condition(given)
        width, gaps = jnp.stack(widths), _arrange(self.order, level - self.level)
        t = from_positive(_arrange(self.order, log_level) - jnp.log(width), jnp.stack(shapes))
        moves = (t - self.anchor / width - self.depth) / self.spread
        for (i, k), entry in below.items():
            moves = moves.at[k].add(entry * gaps[i])
        return self.noise_for(moves - self.coupling.move(0 * moves, pushes))

    def noise_for(self, change: Path) -> Path:
        """The change of noise that changes the moves by this much."""
        return self.whole_coupling.noise_for(change, self.doublings)

    def constant_log_jacobian(self) -> Scalar:
        return jnp.log(self.spread).sum() + self.whole_coupling.log_det


class _Placed(NamedTuple):
    """One row of each field of `Image`, and d(log level)/dt."""

    level: ByDate
    log_level: ByDate
    coordinate: ByDate
    scaled_coordinate: ByDate
    slope: ByDate
    jacobian: ByDate


def _place(t: ByDate, width: ByDate, shape: ByDate) -> _Placed:
    """One factor on every date, at coordinate `t` in units of `width`."""
    x, log_x, log_slope = to_positive(t, shape)
    return _Placed(width * x, log_x + fast_log(width), t, t * width, x * log_slope, log_slope)
