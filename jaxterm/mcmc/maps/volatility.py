"""The map for square-root factors whose yields have persistent errors.

The yields then fix each step of a factor, but hardly its level. Two other things do. One is the
sizes of its steps, whose variance V is in proportion to the level. Let e be a step as its own
date's yields show it, S the variance of that, and V' the growth of V with the level. Then

    a = V' / S,  b = V' e^2 / S^2,  gradient = (b - a) / 4,  curvature = a (a / 4 + 3 b / 2) / 4

enter the path's normal law on the dates at both ends of the step. With that law's precision L L'
and its gradient g at the reference path r, the map is

    y = r + L'^-1 (noise + L^-1 g),     x = w to_positive(dips(y) / w).

The other is the wall at zero, which `dips` deals with, and which sets the widths w.
"""

from typing import Self

import jax
import jax.numpy as jnp

from jaxterm.mcmc.maps.dips import Dips
from jaxterm.mcmc.maps.factor_map import (
    FactorMap,
    Given,
    Image,
    IsMean,
    Reference,
    path_with_covariance,
)
from jaxterm.mcmc.maps.positive import from_positive, to_positive
from jaxterm.models import dynamics_by_date
from jaxterm.shapes import LogPath, Path, Scalar, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import System, draw_by_reduction, lagged, noise_of_draw
from jaxterm.special.elementary import fast_log, hidden_one, stored

# The information in a step's size is its expected value times the first, plus the squared step
# times the second. They maximise the map's evidence lower bound for CIR on panel A, whose steps
# are more uneven than the model's.
_EXPECTED, _OBSERVED = 0.25, 1.5


def law_of_moves(given: Given, level: Path, one: Scalar) -> System:
    """The normal law of the factors less `level`."""
    model, params, data, measured = given
    dynamics = dynamics_by_date(model.without_euler(), params, data)
    # A square-root step is nearly normal with the variance of its midpoint.
    middle = jnp.maximum(level + lagged(level) - dynamics.offset, 0.0) / 2
    covariance = dynamics.covariance(middle)
    growth = sm.diagonal(dynamics.covariance(middle + 1)) - sm.diagonal(covariance)
    block, link, gradient = path_with_covariance(dynamics, covariance, measured, level)

    # Each step as its own date's yields show it, with the variance of both.
    ahead, precision = measured.ahead or (0.0, 0.0), sm.dense(sm.invert(covariance)[0]) / one
    own, score = measured.precision - ahead[0], measured.score - ahead[1]
    if measured.link is not None:
        score += sm.fast_matvec(measured.link, lagged(level))
    score -= sm.matvec(own, dynamics.mean(lagged(level)))
    root = sm.inverse_cholesky((own + precision) / one)
    spread = sm.fast_matmul(sm.transpose(root), root) / one
    gain = sm.fast_matmul(precision, spread) / one
    information = growth * sm.diagonal(precision - sm.fast_matmul(gain, precision)) / one
    surprise = growth * sm.fast_matvec(gain, score / one) ** 2 / one
    push = (surprise - information) / 4
    curvature = information * (_EXPECTED * information + _OBSERVED * surprise) / 4

    gradient += push + lagged(push, -1)
    block = sm.add(block, sm.Diagonal(curvature + lagged(curvature, -1)))
    return System(block / one, sm.dense(link) / one, gradient / one)


class VolatilityMap(FactorMap):
    """The map's constants."""

    dips: Dips

    @classmethod
    def build(cls, given: Given, reference: Reference, is_mean: IsMean) -> Self:
        level, one = reference.level, hidden_one()
        weights = given.weights_at(level)
        given = Given.of(given.model, given.params, given.data._replace(weights=weights))
        dips = Dips.of(law_of_moves(given, level, one), reference, is_mean, one)
        return cls(level, dips, weights=weights)

    def slow_step(self, usual: float) -> float:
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
        (block, link, gradient), dips = law_of_moves(given, self.level, hidden_one()), self.dips
        block = stored(sm.add(block, sm.Diagonal(dips.precision)))
        width = jnp.where(dips.width > 0, dips.width, jax.lax.rsqrt(sm.diagonal(block)))
        shape = given.model.boundary_shape(given.params)[:, None]
        return System(block, link, gradient + dips.information), stored(width), shape
