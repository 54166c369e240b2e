"""The Kalman quasi-likelihood against the textbook covariance form in NumPy."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import nnls

import jaxterm as jt
from jaxterm.filters.surrogate import bounded_least_squares
from jaxterm.models.observations import Observations

MODEL = jt.CIR(factors=2, noise="per_maturity")
PARAMS = MODEL.params(
    kappa=[0.2, 0.9],
    theta=[0.01, 0.05],
    sigma=[0.2, 0.1],
    kappa_q=[-0.1, 0.7],
    noise=[1e-3, 2e-3, 5e-4],
)


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    states = np.c_[rng.gamma(0.2, 0.01, 30), rng.uniform(0.04, 0.05, 30)]
    yields = np.array(MODEL.yields(PARAMS, states, [0.5, 2, 10])) + 1e-3 * rng.normal(size=(30, 3))
    yields[0, 1] = yields[7] = yields[12, :2] = yields[-1] = np.nan
    return jt.Panel(yields, [0.5, 2, 10], rng.uniform(0.02, 0.3, 29))


def textbook_loglik(params, panel):
    kappa, theta, sigma = params.kappa, params.theta, params.sigma
    intercept, slope = map(np.asarray, jax.jit(MODEL.loadings)(params, panel.maturities))
    mean, covariance, total = theta, np.diag(theta * sigma**2 / (2 * kappa)), 0.0
    for t, row in enumerate(panel.yields):
        if t:
            decay = np.exp(-kappa * panel.dt[t - 1])
            variance = sigma**2 * (1 - decay) / kappa * ((1 - decay) * theta / 2 + decay * mean)
            mean = theta + decay * (mean - theta)
            covariance = decay[:, None] * covariance * decay + np.diag(variance)
        if (seen := ~np.isnan(row)).any():
            b, error = slope[seen], (row - intercept - slope @ mean)[seen]
            spread = b @ covariance @ b.T + np.diag(params.noise[seen] ** 2)
            total += stats.multivariate_normal.logpdf(error, cov=spread)
            gain = covariance @ b.T @ np.linalg.inv(spread)
            mean, covariance = (
                np.maximum(mean + gain @ error, 0),
                covariance - gain @ b @ covariance,
            )
    return total


def test_value_and_gradient_with_missing_yields_and_uneven_steps(panel):
    function = jax.value_and_grad(lambda p: jt.loglik(MODEL, p, panel, method="kalman"))
    value, gradient = jax.jit(function)(PARAMS)
    assert value == pytest.approx(textbook_loglik(PARAMS, panel), abs=1e-8)
    for name, x in PARAMS.values.items():
        up, down = (
            textbook_loglik(PARAMS.replace(**{name: x * s}), panel) for s in (1 + 1e-5, 1 - 1e-5)
        )
        assert gradient.values[name] @ x == pytest.approx((up - down) / 2e-5, rel=1e-5)


def test_the_fast_measurement_density_equals_the_plain_one(panel):
    @jax.jit
    def both(data, level):
        fast = MODEL.measure(PARAMS, data).log_density(level)
        return fast, MODEL.measured_log_density(PARAMS, data, level).sum()

    fast, plain = both(Observations.of(panel), np.random.default_rng(1).uniform(0, 0.05, (2, 30)))
    assert float(fast) == pytest.approx(float(plain), rel=1e-12)


def test_bounded_least_squares_matches_scipy():
    rng = np.random.default_rng(2)
    design = np.exp(-np.outer(np.linspace(0.1, 5, 8), [-0.2, 0.3, 1.5]))
    targets = design @ rng.normal(0.3, 1, (3, 200))
    solve = jax.jit(bounded_least_squares, static_argnums=2)
    fitted = solve((design.T @ design)[..., None], design.T @ targets, 3)
    np.testing.assert_allclose(fitted.T, [nnls(design, y)[0] for y in targets.T], atol=1e-9)
