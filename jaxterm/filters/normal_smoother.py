"""The law of the whole path given the yields, were every step normal; all dates at once.

It is exact for Gaussian models. A square-root factor's steps take their variance from the level
that the date's own yields suggest, so that it follows the parameters with no iteration.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxterm.filters.kalman import truncate
from jaxterm.filters.reduction import (
    System,
    applied,
    draw_by_reduction,
    flipped,
    inverse_cholesky,
    product,
)
from jaxterm.models import Dynamics, Measured, Model, Observations, Params, dynamics_by_date, lagged
from jaxterm.shapes import Array, Blocks, Columns, Key, Matrices, Path, Scalar
from jaxterm.special import small_matrix as sm
from jaxterm.special.elementary import fast_log, softly_positive
from jaxterm.special.storing import hidden_one


class NormalSteps(NamedTuple):
    """The steps, whitened: root x_t - reach x_(t-1) - drift is standard normal."""

    root: Array  # (K, K, T)
    reach: Array  # (K, K, T)
    drift: Array  # (K, T)

    def shocks(self, level: Path) -> Path:
        """The whitened steps of a (K, T) path."""
        return applied(self.root, level) - applied(self.reach, lagged(level)) - self.drift

    def posterior(self, measured: Measured | None, one: Scalar) -> System:
        """The path's law under these steps, given the yields if there are any."""
        root, reach = flipped(self.root), flipped(self.reach)
        block = product(root, self.root) + lagged(product(reach, self.reach), -1)
        force = applied(root, self.drift) - lagged(applied(reach, self.drift), -1)
        link = product(root, self.reach)
        if measured is not None:
            block, force = measured.precision + block, measured.score + force
            link = link if measured.link is None else link + measured.link
        return System(block / one, link / one, force / one)


def assumed_covariance(
    model: Model,
    params: Params,
    data: Observations,
    dynamics: Dynamics,
    measured: Measured,
    one: Scalar,
) -> Blocks:
    """The covariance that the step into each date is given, from `dynamics_by_date`."""
    covariance = sm.dense(dynamics.base_covariance)
    if not model.square_root_factors:
        return covariance
    alone = measured if measured.link is None else model.measure(params, data, banded=False)
    return sm.dense(dynamics.covariance(lagged(rough_levels(dynamics, alone) / one)))


def whitened_steps(
    offset: Columns, matrix: Matrices, covariance: Matrices, one: Scalar
) -> NormalSteps:
    """Normal steps with these moments. `one` is as in `reduction`."""
    root = inverse_cholesky(covariance / one)
    return NormalSteps(root, product(root, matrix / one) / one, applied(root, offset / one) / one)


def normal_steps(
    model: Model, params: Params, data: Observations, measured: Measured, one: Scalar
) -> NormalSteps:
    """The normal stand-ins for a model's steps."""
    # An Euler step from zero has no variance, so would not do.
    process = model.without_euler() if model.square_root_factors else model
    dynamics = dynamics_by_date(process, params, data)
    covariance = assumed_covariance(model, params, data, dynamics, measured, one)
    return whitened_steps(dynamics.offset, sm.dense(dynamics.matrix), covariance, one)


def rough_levels(dynamics: Dynamics, measured: Measured) -> Path:
    """Each date's factors given its own yields and the stationary law, bent to stay positive."""
    root = inverse_cholesky(sm.dense(dynamics.base_covariance)[..., :1])
    prior = product(flipped(root), root)
    root = inverse_cholesky(prior + measured.precision)
    spread = product(flipped(root), root)
    score = applied(prior, dynamics.offset[:, :1]) + measured.score
    level = applied(jnp.broadcast_to(spread, (len(score), *score.shape)), score)
    return softly_positive(level, sm.diagonal(spread) / 4)


def smoother_surrogate(model: Model, params: Params, data: Observations) -> tuple[Scalar, Path]:
    """The log likelihood under these normal steps, and the (K, T) mean path.

    A square-root factor is charged for going below zero, where the path is then cut off.
    """
    measured, one = model.measure(params, data), hidden_one()
    steps = normal_steps(model, params, data, measured, one)
    system = steps.posterior(measured, one)
    mean, log_jacobian = draw_by_reduction(system, jnp.zeros_like(system.force), one)
    level = truncate(model, mean)
    stiffness = sm.diagonal(system.block)
    misfit = jnp.sum(steps.shocks(mean) ** 2 + (level - mean) ** 2 * stiffness) / 2
    log_jacobian += fast_log(sm.diagonal(steps.root)).sum()
    return measured.log_density(mean) - misfit + log_jacobian, level


def draw_smoothed(model: Model, params: Params, data: Observations, key: Key) -> Path:
    """A draw of the path under these normal steps, from its precision (Rue, 2001)."""
    measured, one = model.measure(params, data), hidden_one()
    system = normal_steps(model, params, data, measured, one).posterior(measured, one)
    return draw_by_reduction(system, jax.random.normal(key, system.force.shape), one)[0]
