"""The map for factors that are tied closely from date to date: a simulation smoother.

`frozen_map` holds the coupling between dates, which serves while each date's yields nearly fix its
factors. Large noise, or factors of similar speed, leave some combinations to the dynamics. The
precision is then close to singular along the dates, and a small error in it ruins the map. So here
it is factorised anew for each parameter value (Rue, 2001).

Under a lower bound the yields' tangent holds only near its reference path, from which other
parameters take the shadow rates far away. So there the reference follows the parameters, along the
regression that warm-up has found.
"""

import dataclasses
from typing import Self

import jax.numpy as jnp

from jaxterm.filters.normal_smoother import normal_steps
from jaxterm.filters.reduction import System, draw_by_reduction, noise_of_draw
from jaxterm.mcmc.factor_map import FactorMap, Given, Image, Lean, Reference, Settled
from jaxterm.mcmc.positive import from_positive, to_positive
from jaxterm.models import Model, Observations, Params, lagged
from jaxterm.shapes import Array, LogPath, Path, Scalar, Vector
from jaxterm.special import small_matrix as sm
from jaxterm.special.elementary import fast_log
from jaxterm.special.storing import hidden_one, stored

# A square-root factor counts as resting at zero where its mean slope is below this.
_RESTING = 0.7


def _approximation(given: Given) -> System:
    one = hidden_one()
    return normal_steps(*given, one).posterior(given.measured, one)


class SmootherMap(FactorMap):
    """The map's constants."""

    level: Path  # the reference path
    anchor: Path  # the part of the reference coordinate that is in the units of x
    depth: Path  # the part below zero, in the units of t
    slope: Path  # how strongly the coordinate moves the level: 1, except at rest
    force: Path  # at rest, the gradient that the wall at zero balances
    weights: Array | None = None  # as in `Observations`
    centre: Vector | None = None
    lean: Lean | None = None

    @classmethod
    def build(cls, given: Given, reference: Reference, settled: Settled) -> Self:
        resting = reference.slope < _RESTING
        force = jnp.zeros_like(reference.level)
        if given.model.square_root_factors:
            force = jnp.where(resting, _approximation(given).gradient(reference.level), 0.0)
        anchor = jnp.where(resting, jnp.maximum(reference.scaled_coordinate, 0.0), reference.level)
        depth = jnp.where(resting, jnp.minimum(reference.coordinate, 0.0), 0.0)
        slope = jnp.where(resting, reference.slope, 1.0)
        return cls(reference.level, anchor, depth, slope, force, given.weights_at(reference.level))

    def leaning(self, model: Model, centre: Vector, lean: Lean) -> Self:
        return dataclasses.replace(self, centre=centre, lean=lean) if model.shadow_bound else self

    def at(self, vector: Vector) -> Self:
        if self.centre is None or self.lean is None:
            return self
        move = stored(jnp.tensordot(vector - self.centre, self.lean, 1))
        return dataclasses.replace(self, level=self.level + move, anchor=self.anchor + move)

    def given(self, model: Model, params: Params, data: Observations) -> Given:
        return Given.of(model, params, data._replace(around=self.level, weights=self.weights))

    def _law_of_moves(self, given: Given) -> tuple[System, Path]:
        """The normal law of the scaled coordinates about the reference, and their units."""
        normal = _approximation(given)
        force, width = normal.gradient(self.level), 1 / jnp.sqrt(sm.diagonal(normal.block))
        if not given.model.square_root_factors:
            return normal._replace(force=force), width
        # At rest, the exponential tail of t gives it a variance near 2.
        slope = self.slope
        wall = sm.dense(sm.Diagonal(((1 - slope) / width) ** 2 / 2))
        block = slope[:, None] * normal.block * slope
        link = slope[:, None] * normal.link * lagged(slope)
        return System(block + wall, link, slope * (force - self.force)), width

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
