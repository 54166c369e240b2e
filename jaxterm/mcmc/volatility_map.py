"""The map for square-root factors whose yields have persistent errors.

The yields then fix each step of a factor, but hardly its level. Two other things do: the sizes of
its steps, whose variance is in proportion to the level, and the wall at zero. Both enter the path's
normal law by a Newton step from the reference.

That law is drawn from coarse dates to fine, by cyclic reduction. Each date passes through
`to_positive` in units of its own conditional spread, and finer dates follow from where it landed.
So the wall is soft at every scale, and meeting it does not distort the steps.
"""

from typing import Self

import jax.numpy as jnp

from jaxterm.filters.reduction import (
    DENSE,
    System,
    applied,
    draw_by_reduction,
    eliminate,
    flipped,
    halves,
    interleaved,
    inverse_cholesky,
    noise_of_draw,
    pad_dates,
    product,
)
from jaxterm.mcmc.factor_map import FactorMap, Given, Image, Reference, Settled
from jaxterm.mcmc.normal_path import path_with_covariance
from jaxterm.mcmc.positive import from_positive, to_positive
from jaxterm.models import Model, Observations, Params, dynamics_by_date, lagged
from jaxterm.shapes import Array, ByDate, Elements, LogPath, Path, Scalar, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.elementary import fast_log

# The information in a step's size is its expected value times the first, plus the squared step
# times the second. These and the wall's height maximise the map's evidence lower bound on real
# yields, whose steps are more uneven than the model's.
_EXPECTED, _OBSERVED, _WALL = 0.25, 1.5, 0.75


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

    reach = 1 / (sm.diagonal(spread) + level**2)
    wall = _WALL * sm.diagonal(spread) * reach
    force += push + lagged(push, -1) + wall * jnp.sqrt(reach)
    block = sm.add(block, sm.Diagonal(stiffness + lagged(stiffness, -1) + 3 * wall * reach))
    return System(block / one, sm.dense(link) / one, force / one)


def _positive(t: Elements, width: Elements, shape: Elements) -> tuple[Elements, ...]:
    """The level at `t` times `width`, its log, and the slope of that in t."""
    x, log_x, log_slope = to_positive(t, shape)
    return width * x, log_x + fast_log(width), log_slope


def _even(law: System, paths: list[Table]) -> tuple[System, list[Table]]:
    dates = law.force.shape[-1]
    if dates % 2:
        return law.padded(dates + 1), [pad_dates(x, dates + 1) for x in paths]
    return law, paths


def _draw(
    law: System, level: Path, noise: Path, shape: Table, one: Scalar
) -> tuple[Path, LogPath, Scalar]:
    """The moves from `level`, the logs of where they lead, and the log Jacobian of those."""
    size, dates = noise.shape
    if dates <= DENSE:
        move, log_jacobian = draw_by_reduction(law, noise, one)
        width = 1 / jnp.sqrt(sm.diagonal(law.block))
        x, log_x, log_slope = _positive((level + move) / width / one, width, shape)
        return (x - level) / one, log_x / one, log_jacobian + fast_log(log_slope / width).sum()
    law, paths = _even(law, [level, noise])
    (level, kept_level), (noise, kept_noise) = (halves(x, one) for x in paths)
    removed, kept_law = eliminate(law, one)
    # A date that only evens the count is left out of the next round, and stays at the reference.
    between = dates // 2
    kept_law = System(*(x[..., :between] for x in kept_law))
    *kept, log_jacobian = _draw(
        kept_law, kept_level[:, :between], kept_noise[:, :between], shape, one
    )
    kept_move, kept_log = (pad_dates(x, dates - between) for x in kept)
    own, wanted = removed.own, (noise + removed.centre(kept_move)) / one
    landed: dict[int, ByDate] = {}
    moves, logs, slopes = list[ByDate](), list[ByDate](), jnp.ones(())
    for k in reversed(range(size)):
        carried = sum(own[j, k] * x for j, x in landed.items())
        t = wanted[k] + (level[k] + carried) / own[k, k]
        x, log_x, log_slope = _positive(t / one, own[k, k], shape[k])
        moves, logs = [(x - level[k]) / one, *moves], [log_x, *logs]
        landed[k], slopes = (moves[0] - carried) / own[k, k], slopes * log_slope
    move, log_level = (
        interleaved(jnp.stack(rows), coarse)[:, :dates] / one
        for rows, coarse in ((moves, kept_move), (logs, kept_log))
    )
    return move, log_level, log_jacobian + fast_log(slopes).sum()


def _noise_of(law: System, level: Path, log_level: LogPath, shape: Table, one: Scalar) -> Path:
    """The inverse of `_draw`."""
    dates = level.shape[-1]
    if dates <= DENSE:
        width = 1 / jnp.sqrt(sm.diagonal(law.block))
        t = from_positive(log_level - jnp.log(width), shape)
        return noise_of_draw(law, t * width - level, one)
    law, paths = _even(law, [level, log_level, jnp.exp(log_level) - level])
    (level, kept_level), (log_level, kept_log), (move, kept_move) = (halves(x, one) for x in paths)
    removed, kept_law = eliminate(law, one)
    between, width = dates // 2, sm.diagonal(removed.own)
    kept_law = System(*(x[..., :between] for x in kept_law))
    coarse = _noise_of(kept_law, kept_level[:, :between], kept_log[:, :between], shape, one)
    landed = applied(removed.own, applied(halves(law.block, one)[0], move))
    bent = from_positive(log_level - jnp.log(width), shape) - (level + move) / width
    noise = landed + bent - removed.centre(kept_move)
    return interleaved(noise, pad_dates(coarse, dates - between))[:, :dates]


class VolatilityMap(FactorMap):
    """The map's constants."""

    level: Path  # the reference path
    weights: Array | None  # as in `Observations`
    one: Scalar  # a 1 that the compiler cannot see

    @classmethod
    def build(cls, given: Given, reference: Reference, settled: Settled) -> Self:
        return cls(reference.level, given.weights_at(reference.level), jnp.ones(()))

    def given(self, model: Model, params: Params, data: Observations) -> Given:
        return Given.of(model, params, data._replace(weights=self.weights))

    def forward(self, given: Given, noise: Path) -> tuple[Image, Scalar]:
        law, shape = self._law_and_shape(given)
        _, log_level, log_jacobian = _draw(law, self.level, noise, shape, self.one)
        level = jnp.exp(log_level) / self.one
        return Image(level, log_level, level, level, jnp.ones_like(level)), log_jacobian

    def inverse(self, given: Given, level: Path, log_level: LogPath) -> Path:
        law, shape = self._law_and_shape(given)
        return _noise_of(law, self.level, log_level, shape, self.one)

    def _law_and_shape(self, given: Given) -> tuple[System, Table]:
        shape = given.model.boundary_shape(given.params)[:, None]
        return law_of_moves(given, self.level, self.one), shape
