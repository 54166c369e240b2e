"""The law of the whole path given the yields, were every step normal; all dates at once.

It is exact for Gaussian models. A square-root factor's steps take their variance from the level
that the date's own yields suggest, so that it follows the parameters with no iteration.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxterm.filters.kalman import truncate
from jaxterm.models import Dynamics, InformationForm, Model, Observations, Params, dynamics_by_date
from jaxterm.models.errors.information_form import unless_swamped
from jaxterm.models.observations import BLANK_LEVEL, BLANK_SD
from jaxterm.shapes import Array, Blocks, Elements, Key, Path, Scalar
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import System, draw_by_reduction, lagged, log_integral
from jaxterm.special.elementary import fast_log, hidden_one, softly_positive, stored
from jaxterm.special.streams import standard_normals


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
        return _given(self.prior(), measured, one)


def _given(prior: System, measured: InformationForm, one: Scalar) -> System:
    block, link, information = prior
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


def _even_prior(model: Model, params: Params, data: Observations) -> tuple[System, Scalar]:
    """The path's law, for Gaussian factors on even steps; and its log density at zero.

    A whitened step is W (x_t, x_(t-1), 1), where W is a sum of a few matrices, each times a number
    for each date. So every block of the law is one row of a single matrix product, with no algebra
    date by date.
    """
    size, unit, is_first = model.factors, np.eye(model.factors), np.arange(data.dates) == 0
    offset, matrix, covariance, _ = model.dynamics(params, data.dt)
    mean, stationary = model.initial_moments(params)
    terms, weights, log_scale = model.sizes(params, data).shocks.whitening(size)
    precision, log_det = sm.invert_one(sm.dense(covariance), True)
    opening, opening_log_det = sm.invert_one(sm.dense(stationary), True)

    # The precisions of the first date, of a blank one, and of each pair of terms in any other. A
    # product with rows of the identity picks the pairs, since an index would have a slow gradient.
    i, j = (np.eye(len(terms))[x] for x in np.triu_indices(len(terms)))
    pairs = jnp.tensordot(i, terms, 1).mT @ precision @ jnp.tensordot(j - i * j / 2, terms, 1)
    own = jnp.concatenate([jnp.stack([opening, unit / BLANK_SD**2]), pairs + pairs.mT])
    means = jnp.r_[mean[None], np.full((1, size), BLANK_LEVEL), jnp.tile(offset, (len(i), 1))]
    is_real = data.where_real(np.ones(data.dates))
    is_step = is_real - is_first
    numbers = stored(
        jnp.r_[is_first[None], 1 - is_real[None], (i @ weights) * (j @ weights) * is_step]
    )

    pull, matrix = jnp.sum(own * means[:, None], -1), sm.dense(matrix)
    link = own @ matrix * (np.arange(len(own)) > 1)[:, None, None]

    def by_date(coefficients: Elements) -> Elements:
        return jnp.tensordot(coefficients, numbers, (0, 0))

    system = System(
        by_date(own) + lagged(by_date(matrix.T @ link), -1),
        by_date(link),
        by_date(pull) - lagged(by_date(jnp.sum(link * means[..., None], 1)), -1),
    )
    blank_log_det = 2 * size * math.log(BLANK_SD) * (data.dates - data.real_dates)
    volume = opening_log_det + (data.real_dates - 1) * log_det + blank_log_det
    volume += 2 * jnp.sum(log_scale * is_step)
    return system, -(jnp.sum(pull * means, 1) @ numbers.sum(1) + volume) / 2


def _prior(
    model: Model, params: Params, data: Observations, measured: InformationForm, one: Scalar
) -> tuple[System, Scalar]:
    """The path's law under normal steps; and its log density at zero, but for powers of 2 pi."""
    if data.dt.ndim == 0 and not model.square_root_factors:
        return _even_prior(model, params, data)
    steps = normal_steps(model, params, data, measured, one)
    return steps.prior(), jnp.sum(fast_log(sm.diagonal(steps.root)) - steps.drift**2 / 2)


def smoother_loglik(model: Model, params: Params, data: Observations) -> Scalar:
    """The value of `smoother_surrogate` for Gaussian factors, with a quicker gradient."""
    measured, one = model.measure(params, data), hidden_one()
    prior, at_zero = _prior(model, params, data, measured, one)
    at_zero += measured.log_density(jnp.zeros_like(prior.information))
    return unless_swamped(at_zero + log_integral(_given(prior, measured, one)), at_zero)


def draw_smoothed(model: Model, params: Params, data: Observations, key: Key) -> Path:
    """A draw of the path under these normal steps, from its precision (Rue, 2001)."""
    measured, one = model.measure(params, data), hidden_one()
    system = _given(_prior(model, params, data, measured, one)[0], measured, one)
    return draw_by_reduction(system, standard_normals(key, system.information.shape), one)[0]
