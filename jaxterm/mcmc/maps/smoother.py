"""The map for factors that are tied closely from date to date: a simulation smoother.

Were all steps and errors normal, the path would have a block-tridiagonal precision P = L L', and a
gradient g at the reference path r. The map takes noise to that law (Rue, 2001):

    x = r + L'^-1 (noise + L^-1 g),       log Jacobian = -log det L.

A square-root factor is then w to_positive(x / w), for w = diag(P)^(-1/2). The frozen map holds the
coupling between dates instead. But large noise, or factors of similar speed, leave P close to
singular along the dates, and a small error in it ruins a map; so here L follows the parameters.

An observable's tangent holds only near r, and under a lower bound other parameters take the shadow
rates far from there. So for Gaussian factors that are not seen linearly, r = r0 + B (v - v0)
follows the parameter vector v, with the regression coefficients B that warm-up has found.
"""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp

from jaxterm.filters.normal_smoother import normal_steps
from jaxterm.mcmc.maps.factor_map import FactorMap, Given, Image, IsMean, Reference, Regression
from jaxterm.mcmc.maps.positive import from_positive, to_positive
from jaxterm.models import Model
from jaxterm.shapes import LogPath, Path, Scalar, Vector
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import System, draw_by_reduction, lagged, noise_of_draw
from jaxterm.special.elementary import fast_log, hidden_one, stored

# A square-root factor counts as resting at zero where its mean slope is below this. A round value.
_RESTING = 0.7


def _approximation(given: Given) -> System:
    one = hidden_one()
    return normal_steps(*given, one).posterior(given.measured, one)


class SmootherMap(FactorMap):
    """The map's constants."""

    anchor: Path  # the part of the reference coordinate that is in the units of x
    depth: Path  # the part below zero, in the units of t
    slope: Path  # how strongly the coordinate moves the level: 1, except at rest
    gradient: Path  # at rest, the gradient that the wall at zero balances
    centre: Vector | None = None
    coefficients: Regression | None = None
    has_both_kinds: bool = eqx.field(static=True, default=False)  # of factor

    @classmethod
    def build(cls, given: Given, reference: Reference, is_mean: IsMean) -> Self:
        resting = reference.slope < _RESTING
        gradient = jnp.zeros_like(reference.level)
        if given.model.square_root_factors:
            gradient = jnp.where(resting, _approximation(given).gradient(reference.level), 0.0)
        anchor = jnp.where(resting, jnp.maximum(reference.scaled_coordinate, 0.0), reference.level)
        depth = jnp.where(resting, jnp.minimum(reference.coordinate, 0.0), 0.0)
        slope = jnp.where(resting, reference.slope, 1.0)
        weights = given.weights_at(reference.level)
        both = 0 < given.model.square_root_factors < given.model.factors
        return cls(
            reference.level, anchor, depth, slope, gradient, weights=weights, has_both_kinds=both
        )

    def slow_step(self, usual: float) -> float:
        # Gaussian factors hide a square-root one. Its mean then has a narrow tail towards a unit
        # root, which long steps pass over.
        return jnp.inf if self.has_both_kinds else usual

    def following(self, model: Model, centre: Vector, coefficients: Regression) -> Self:
        if model.is_linear or model.square_root_factors:
            return self
        return dataclasses.replace(self, centre=centre, coefficients=coefficients)

    def at(self, vector: Vector) -> Self:
        if self.centre is None or self.coefficients is None:
            return self
        move = stored(jnp.tensordot(vector - self.centre, self.coefficients, 1))
        return dataclasses.replace(self, level=self.level + move, anchor=self.anchor + move)

    def _law_of_moves(self, given: Given) -> tuple[System, Path]:
        """The normal law of the scaled coordinates about the reference, and their units."""
        normal = _approximation(given)
        gradient, width = normal.gradient(self.level), 1 / jnp.sqrt(sm.diagonal(normal.block))
        if not given.model.square_root_factors:
            return normal._replace(information=gradient), width
        # At rest, the exponential tail of t gives it a variance near 2.
        slope = self.slope
        wall = sm.dense(sm.Diagonal(((1 - slope) / width) ** 2 / 2))
        block = slope[:, None] * normal.block * slope
        link = slope[:, None] * normal.link * lagged(slope)
        return System(block + wall, link, slope * (gradient - self.gradient)), width

    def forward(self, given: Given, noise: Path) -> tuple[Image, Scalar]:
        law, width = self._law_of_moves(given)
        bounded, one = given.model.square_root_factors, hidden_one()
        move, log_jacobian = draw_by_reduction(law, noise, one)
        level = scaled = self.anchor + self.depth * width + move
        coordinate, log_level, slope = scaled / width, level[:0], jnp.ones_like(level)
        if bounded:
            width, shape = width[:bounded], given.model.boundary_shape(given.params)[:, None]
            x, log_x, log_slope = to_positive(coordinate[:bounded], shape)
            level = level.at[:bounded].set(width * x) / one
            log_level = (log_x + fast_log(width)) / one
            slope = slope.at[:bounded].set(x * log_slope)
            log_jacobian += fast_log(log_slope / width).sum()
        return Image(level, log_level, coordinate, scaled, slope), log_jacobian

    def inverse(self, given: Given, level: Path, log_level: LogPath) -> Path:
        (law, width), bounded = self._law_of_moves(given), len(log_level)
        shape = given.model.boundary_shape(given.params)[:, None]
        t = from_positive(log_level - jnp.log(width[:bounded]), shape)
        scaled = jnp.concatenate([t * width[:bounded], level[bounded:]])
        return noise_of_draw(law, scaled - self.anchor - self.depth * width, hidden_one())
