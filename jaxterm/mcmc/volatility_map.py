"""The map for square-root factors whose yields have persistent errors.

The yields then fix each step of a factor, but hardly its level. Two other things do. One is the
sizes of its steps, whose variance is in proportion to the level; they enter the path's normal law
by a Newton step from the reference. The other is the wall at zero, which `dips` deals with.
"""

from typing import Self

import jax
import jax.numpy as jnp

from jaxterm.filters.reduction import (
    System,
    applied,
    draw_by_reduction,
    flipped,
    inverse_cholesky,
    noise_of_draw,
    product,
)
from jaxterm.mcmc.dips import Dips
from jaxterm.mcmc.factor_map import FactorMap, Given, Image, Reference, Settled
from jaxterm.mcmc.normal_path import path_with_covariance
from jaxterm.mcmc.positive import from_positive, to_positive
from jaxterm.models import Model, Observations, Params, dynamics_by_date, lagged
from jaxterm.shapes import Array, LogPath, Path, Scalar, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.elementary import fast_log
from jaxterm.special.storing import hidden_one, stored

# The information in a step's size is its expected value times the first, plus the squared step
# times the second. They maximise the map's evidence lower bound on real yields, whose steps are
# more uneven than the model's.
_EXPECTED, _OBSERVED = 0.25, 1.5


def law_of_moves(given: Given, level: Path, one: Scalar) -> System:
    """The normal law of the factors less `level`."""
    model, params, data, measured = given
    dynamics = dynamics_by_date(model.without_euler(), params, data)
    # A square-root step is nearly normal with the variance of its midpoint.
    middle = jnp.maximum(level + lagged(level) - dynamics.offset, 0.0) / 2
    covariance = dynamics.covariance(middle)
    growth = sm.diagonal(dynamics.covariance(middle + 1)) - sm.diagonal(covariance)
    block, link, force = path_with_covariance(dynamics, covariance, measured, level)

    # Each step as its own date's yields show it, with the variance of both.
    ahead, precision = measured.ahead or (0.0, 0.0), sm.dense(sm.invert(covariance)[0]) / one
    own, score = measured.precision - ahead[0], measured.score - ahead[1]
    if measured.link is not None:
        score += applied(measured.link, lagged(level))
    score -= sm.matvec(own, dynamics.mean(lagged(level)))
    root = inverse_cholesky((own + precision) / one)
    spread = product(flipped(root), root) / one
    gain = product(precision, spread) / one
    information = growth * sm.diagonal(precision - product(gain, precision)) / one
    surprise = growth * applied(gain, score / one) ** 2 / one
    push = (surprise - information) / 4
    stiffness = information * (_EXPECTED * information + _OBSERVED * surprise) / 4

    force += push + lagged(push, -1)
    block = sm.add(block, sm.Diagonal(stiffness + lagged(stiffness, -1)))
    return System(block / one, sm.dense(link) / one, force / one)


class VolatilityMap(FactorMap):
    """The map's constants."""

    level: Path  # the reference path
    dips: Dips
    weights: Array | None  # as in `Observations`

    @classmethod
    def build(cls, given: Given, reference: Reference, settled: Settled) -> Self:
        level, one = reference.level, hidden_one()
        weights = given.weights_at(level)
        given = Given.of(given.model, given.params, given.data._replace(weights=weights))
        dips = Dips.of(law_of_moves(given, level, one), reference, settled, one)
        return cls(level, dips, weights)

    def given(self, model: Model, params: Params, data: Observations) -> Given:
        return Given.of(model, params, data._replace(weights=self.weights))

    def leaping_step(self, usual: float) -> float:
        # Long steps hide that persistent errors let either of two factors be the one near zero.
        return jnp.inf if self.level.shape[-2] > 1 else usual

    def forward(self, given: Given, noise: Path) -> tuple[Image, Scalar]:
        (law, width, shape), one = self._conditional(given), hidden_one()
        move, log_jacobian = draw_by_reduction(law, noise, one)
        scaled = self.dips.coordinates(self.level + move, shape, one)
        x, log_x, log_slope = to_positive(scaled / width, shape)
        level, log_level = width * x / one, (log_x + fast_log(width)) / one
        image = Image(level, log_level, level, level, jnp.ones_like(level))
        return image, log_jacobian + fast_log(log_slope / width).sum()

    def inverse(self, given: Given, level: Path, log_level: LogPath) -> Path:
        law, width, shape = self._conditional(given)
        scaled = width * from_positive(log_level - jnp.log(width), shape)
        return noise_of_draw(law, self.dips.path(scaled, level) - self.level, hidden_one())

    def _conditional(self, given: Given) -> tuple[System, Path, Table]:
        """The law of the moves, the units of the coordinates, and the shapes of the boundary."""
        (block, link, force), dips = law_of_moves(given, self.level, hidden_one()), self.dips
        block = stored(sm.add(block, sm.Diagonal(dips.stiffness)))
        width = jnp.where(dips.width > 0, dips.width, jax.lax.rsqrt(sm.diagonal(block)))
        shape = given.model.boundary_shape(given.params)[:, None]
        return System(block, link, force + dips.force), stored(width), shape
