"""The sampler's map for square-root factors among Gaussian ones."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import jaxterm as jt
from jaxterm.mcmc.maps.bridge import BridgeMap
from jaxterm.mcmc.maps.factor_map import Given
from jaxterm.mcmc.maps.smoother import SmootherMap
from jaxterm.models.observations import Observations
from jaxterm.models.paths import path_logpdf
from tests.models.designs import TWO_ROOTS, two_root_params

HIDDEN = jt.Affine(1, 2, separable=True)
# The factors move the curve almost alike, and the square-root one ranges widely: q is 3.
PARAMS = HIDDEN.params(
    kappa=1.0,
    kappa_q=[0.5, 0.6],
    theta=0.005,
    theta_q=0.01,
    sigma=[0.05, 0.005],
    shift=0.02,
    noise=1e-3,
)


def uneven_panel(dates):
    random = np.random.default_rng(0)
    values = 0.03 + 3e-4 * random.standard_normal((dates, 1)).cumsum(0)
    values = values + 1e-3 * random.standard_normal((dates, 3))
    values[4] = values[9, 0] = np.nan
    return jt.Panel(values, [0.5, 2, 10], random.uniform(0.01, 0.04, dates - 1))


BRIDGES = BridgeMap(np.zeros((2, 1)))


@jax.jit
def forward(model, params, data, noises, factor_map=BRIDGES):
    """For each noise: the log density, its log Jacobian, and the path with log levels."""
    given = Given.of(model, params, data)

    def one(noise):
        image, log_jacobian = factor_map.forward(given, noise.reshape(model.factors, -1))
        density = path_logpdf(model, params, data, *image[:2])
        density += model.measured_log_density(params, data, image.level).sum()
        path = image.level.at[: model.square_root_factors].set(image.log_level)
        return density + log_jacobian, log_jacobian, path.ravel()

    return jax.vmap(one)(noises)


@pytest.mark.parametrize(
    ("model", "params", "dates"),
    [(HIDDEN, PARAMS, 67), pytest.param(TWO_ROOTS, two_root_params(), 16, marks=pytest.mark.slow)],
    ids=["one root", "two roots"],
)
def test_the_jacobian_and_the_inverse_are_exact(model, params, dates):
    data, size = Observations.of(uneven_panel(dates)), model.factors * dates
    noise, steps = np.random.default_rng(1).standard_normal(size), 1e-5 * np.eye(size)
    above, below = (
        jax.device_get(forward(model, params, data, noise + sign * steps)) for sign in (1, -1)
    )
    expected = np.linalg.slogdet((above[2] - below[2]) / 2e-5)[1]
    assert (above[1] + below[1]) / 2 == pytest.approx(expected, abs=1e-5)
    path, roots = above[2][0].reshape(-1, dates), model.square_root_factors
    level, given = np.r_[np.exp(path[:roots]), path[roots:]], (model, params, data)
    back = jax.jit(lambda given: BRIDGES.inverse(Given.of(*given), level, path[:roots]))(given)
    np.testing.assert_allclose(back.ravel(), noise + steps[0], atol=1e-7)


def effective_size(log_weights):
    return 1 / np.sum(softmax(log_weights) ** 2)


@pytest.mark.validate
def test_standard_normal_noise_is_taken_to_the_posterior():
    """As importance sampling it beats the normal map, and gives the particle likelihood."""
    panel = uneven_panel(67)
    data, noises = Observations.of(panel), np.random.default_rng(2).standard_normal((20, 134, 134))
    proposal = stats.norm.logpdf(noises).sum(-1).ravel()
    log_weights = np.ravel([forward(HIDDEN, PARAMS, data, some)[0] for some in noises]) - proposal
    zero = np.zeros((2, 67))
    smoother = SmootherMap(zero, zero, zero, zero + 1, zero)
    normal = forward(HIDDEN, PARAMS, data, noises.reshape(-1, 134), smoother)[0]
    ess = effective_size(log_weights)
    assert ess > 2 * effective_size(normal - proposal)

    runs = [float(jt.loglik(HIDDEN, PARAMS, panel, key=key, particles=2000)) for key in range(10)]
    error = np.sqrt(1 / ess + np.var(runs, ddof=1) / len(runs))
    assert abs(logsumexp(log_weights, b=1 / len(log_weights)) - np.mean(runs)) < 4 * error
