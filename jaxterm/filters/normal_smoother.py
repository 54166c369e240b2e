"""The law of the whole path given the yields, were every step normal; all dates at once.

It is exact for Gaussian models. A square-root factor's steps take their variance from the level
that the date's own yields suggest, so that it follows the parameters with no iteration.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxterm.filters.kalman import truncate
from jaxterm.models import Dynamics, InformationForm, Model, Observations, Params, dynamics_by_date
from jaxterm.models.errors.information_form import unless_swamped
from jaxterm.shapes import Array, Blocks, Key, Path, Scalar
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import System, draw_by_reduction, lagged, log_integral
from jaxterm.special.elementary import fast_log, hidden_one, softly_positive


class NormalSteps(NamedTuple):
    """The steps, whitened: root x_t - matrix x_(t-1) - drift is standard normal."""

    root: Array  # (K, K, T)
    matrix: Array  # (K, K, T)
    drift: Array  # (K, T)

    @classmethod
    def of(cls, offset: Path, matrix: Blocks, covariance: Blocks, one: Scalar) -> Self:
        """Those with these moments."""
        root = sm.inverse_cholesky(covariance / one)
        matrix, drift = sm.fast_matmul(root, matrix / one), sm.fast_matvec(root, offset / one)
        return cls(root, matrix / one, drift / one)

    def shocks(self, level: Path) -> Path:
        """The whitened steps of a (K, T) path."""
        return (
            sm.fast_matvec(self.root, level)
            - sm.fast_matvec(self.matrix, lagged(level))
            - self.drift
        )

    def prior(self) -> System:
        """The path's law under these steps alone."""
        root, matrix = sm.transpose(self.root), sm.transpose(self.matrix)
        block = sm.fast_matmul(root, self.root) + lagged(sm.fast_matmul(matrix, self.matrix), -1)
        from_next = lagged(sm.fast_matvec(matrix, self.drift), -1)
        information = sm.fast_matvec(root, self.drift) - from_next
        return System(block, sm.fast_matmul(root, self.matrix), information)

    def posterior(self, measured: InformationForm, one: Scalar) -> System:
        """The path's law under these steps, given the yields."""
        block, link, information = self.prior()
        link = link if measured.link is None else link + measured.link
        return System(
            (measured.precision + block) / one, link / one, (measured.score + information) / one
        )


def assumed_moments(
    model: Model, params: Params, data: Observations, measured: InformationForm, one: Scalar
) -> tuple[Dynamics, Blocks]:
    """A model's steps, and the covariance that their normal stand-ins have."""
    if not model.square_root_factors:
        dynamics = dynamics_by_date(model, params, data)
        return dynamics, sm.dense(dynamics.base_covariance)
    # An Euler step from zero has no variance, so would not do.
    dynamics = dynamics_by_date(model.without_euler(), params, data)
    alone = measured if measured.link is None else model.measure(params, data, banded=False)
    return dynamics, sm.dense(dynamics.covariance(lagged(rough_levels(dynamics, alone) / one)))


def normal_steps(
    model: Model, params: Params, data: Observations, measured: InformationForm, one: Scalar
) -> NormalSteps:
    """The normal stand-ins for a model's steps. `one` is a `hidden_one`."""
    dynamics, covariance = assumed_moments(model, params, data, measured, one)
    return NormalSteps.of(dynamics.offset, sm.dense(dynamics.matrix), covariance, one)


def rough_levels(dynamics: Dynamics, measured: InformationForm) -> Path:
    """Each date's factors given its own yields and the stationary law, bent to stay positive."""
    root = sm.inverse_cholesky(sm.dense(dynamics.base_covariance)[..., :1])
    prior = sm.fast_matmul(sm.transpose(root), root)
    root = sm.inverse_cholesky(prior + measured.precision)
    spread = sm.fast_matmul(sm.transpose(root), root)
    score = sm.fast_matvec(prior, dynamics.offset[:, :1]) + measured.score
    level = sm.fast_matvec(jnp.broadcast_to(spread, (len(score), *score.shape)), score)
    return softly_positive(level, sm.diagonal(spread) / 4)


def smoother_surrogate(model: Model, params: Params, data: Observations) -> tuple[Scalar, Path]:
    """The log likelihood under these normal steps, and the (K, T) mean path.

    A square-root factor is charged for going below zero, where the path is then cut off.
    """
    measured, one = model.measure(params, data), hidden_one()
    steps = normal_steps(model, params, data, measured, one)
    system = steps.posterior(measured, one)
    mean, log_jacobian = draw_by_reduction(system, jnp.zeros_like(system.information), one)
    level = truncate(model, mean)
    precision = sm.diagonal(system.block)
    misfit = jnp.sum(steps.shocks(mean) ** 2 + (level - mean) ** 2 * precision) / 2
    log_jacobian += fast_log(sm.diagonal(steps.root)).sum()
    return measured.log_density(mean) - misfit + log_jacobian, level


def smoother_loglik(model: Model, params: Params, data: Observations) -> Scalar:
    """The value of `smoother_surrogate` for Gaussian factors, with a quicker gradient."""
    measured, one = model.measure(params, data), hidden_one()
    steps = normal_steps(model, params, data, measured, one)
    at_zero = measured.log_density(jnp.zeros_like(steps.drift))
    at_zero += jnp.sum(fast_log(sm.diagonal(steps.root)) - steps.drift**2 / 2)
    return unless_swamped(at_zero + log_integral(steps.posterior(measured, one)), at_zero)


def draw_smoothed(model: Model, params: Params, data: Observations, key: Key) -> Path:
    """A draw of the path under these normal steps, from its precision (Rue, 2001)."""
    measured, one = model.measure(params, data), hidden_one()
    system = normal_steps(model, params, data, measured, one).posterior(measured, one)
    return draw_by_reduction(system, jax.random.normal(key, system.information.shape), one)[0]
