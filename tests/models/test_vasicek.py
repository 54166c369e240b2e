import itertools

import jax
import mpmath
import numpy as np
import pytest
import QuantLib
from scipy import stats

import jaxterm as jt
from jaxterm.models.priors.space import ParameterSpace
from tests.models.designs import loadings

ONE, THREE = jt.Vasicek(), jt.Vasicek(3, correlated=True)
TERMS = np.array([0, 1e-8, 0.25, 1, 10, 50, 1000])


def one_factor(kappa_q, theta=0.03, sigma=0.01):
    return ONE.params(
        kappa=0.5, theta=theta, sigma=sigma, kappa_q=kappa_q, drift_q=kappa_q * theta, noise=1e-3
    )


def three_factors(**changes):
    values = {
        "kappa": [0.6, 0.1, 1.5],
        "theta": [0.01, 0.03, -0.005],
        "sigma": [0.012, 0.008, 0.02],
        "kappa_q": [0.5, -0.02, 1.3],
        "drift_q": [0.002, 0.0005, -0.004],
        "correlation": [0.3, -0.6, 0.2],
        "noise": 2e-3,
    }
    return THREE.params(**values | changes)


def covariance_of(params):
    correlation = np.eye(3)
    correlation[np.triu_indices(3, 1)] = correlation[np.tril_indices(3, -1)] = params.correlation
    return correlation * np.outer(params.sigma, params.sigma)


def yields(params, rate):
    intercept, slope = map(np.asarray, loadings(ONE, params, TERMS))
    return intercept + slope[:, 0] * rate


def test_bond_prices_match_quantlib():
    random = np.random.default_rng(0)
    for kappa, theta, sigma, rate in random.uniform(
        [0.02, -0.01, 0.002, -0.02], [3, 0.1, 0.03, 0.1], (30, 4)
    ):
        theirs = QuantLib.Vasicek(rate, kappa, theta, sigma, 0.0)
        expected = [theirs.discountBond(0.0, term, rate) for term in TERMS[:-1]]
        prices = np.exp(-TERMS * yields(one_factor(kappa, theta, sigma), rate))
        np.testing.assert_allclose(prices[:-1], expected, rtol=1e-11)


def test_extreme_maturities():
    found = yields(one_factor(0.3), 0.05)
    np.testing.assert_allclose(found[:2], 0.05, atol=1e-10)
    assert found[-1] == pytest.approx(0.03 - 0.01**2 / 0.18, abs=1e-4)


def exact_price(kappa):
    slope = -mpmath.expm1(-10 * kappa) / kappa
    level = 0.03 - mpmath.mpf(0.01) ** 2 / (2 * kappa**2)
    return mpmath.exp(level * (slope - 10) - (0.01 * slope) ** 2 / (4 * kappa) - slope * 0.05)


@jax.jit
@jax.value_and_grad
def price(kappa):
    return jax.numpy.exp(-10 * ONE.yields(one_factor(kappa), 0.05, 10.0)[0])


@pytest.mark.parametrize("kappa", [1e-7, 0.0, -1e-12, -1e-7, 0.005, 0.0124, 0.0126, 0.021, -0.2])
def test_price_and_gradient_through_zero_speed(kappa):
    value, gradient = price(kappa)
    with mpmath.workdps(150):
        at = mpmath.mpf(kappa or 1e-30)
        assert value == pytest.approx(float(exact_price(at)), rel=1e-13)
        assert gradient == pytest.approx(float(mpmath.diff(exact_price, at)), rel=1e-10)
    if kappa == 1e-7:
        assert value == pytest.approx(0.61672426833, abs=1e-11)


@pytest.mark.parametrize(
    "speeds", [[0.5, -0.02, 1.3], [0.0, 0.0, 40.0], [0.1, -0.1, 1e-9], [0.024, 0.026, -0.002]]
)
def test_correlated_yields_match_numerical_integration(speeds):
    params, terms = three_factors(kappa_q=speeds), np.array([0.1, 1, 10, 30])
    covariance = covariance_of(params)

    def rate_of_intercept(time):
        slope = [-mpmath.expm1(-k * time) / k if k else time for k in speeds]
        pairs = itertools.product(range(3), repeat=2)
        convexity = sum(covariance[i, j] * slope[i] * slope[j] for i, j in pairs) / 2
        return mpmath.fdot(params.drift_q, slope) - convexity

    expected = [float(mpmath.quad(rate_of_intercept, [0, t / 100, t / 10, t]) / t) for t in terms]
    np.testing.assert_allclose(loadings(THREE, params, terms).intercept, expected, atol=1e-14)


def dense_loglik(params, panel):
    """The density of all yields as one normal vector, from the stationary autocovariances."""
    intercept, slope = map(np.asarray, loadings(THREE, params, panel.maturities))
    times = np.cumsum(np.r_[0, panel.dt])
    stationary = covariance_of(params) / np.add.outer(params.kappa, params.kappa)

    def between(later, earlier):
        lagged = np.exp(-params.kappa * abs(later - earlier))[:, None] * stationary
        return slope @ (lagged if later >= earlier else lagged.T) @ slope.T

    covariance = np.block([[between(s, t) for t in times] for s in times])
    covariance += params.noise**2 * np.eye(len(covariance))
    seen = ~np.isnan(panel.yields.ravel())
    mean = np.tile(intercept + slope @ params.theta, len(times))
    law = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)])
    return law.logpdf(panel.yields.ravel()[seen])


@pytest.fixture(scope="module")
def ragged_panel():
    random = np.random.default_rng(1)
    values = 0.03 + 0.004 * random.standard_normal((15, 4))
    values[3, 1] = values[7] = np.nan
    return jt.Panel(values, [0.1, 1, 10, 30], random.uniform(0.02, 0.5, 14))


def test_kalman_likelihood_matches_a_dense_normal_density(ragged_panel):
    params = three_factors()
    expected = dense_loglik(params, ragged_panel)
    assert jt.loglik(THREE, params, ragged_panel) == pytest.approx(expected, rel=1e-11)


def test_sorting_factors_and_sharing_the_drift_leave_the_model_as_it_is(ragged_panel):
    space, params = ParameterSpace(THREE, 4), three_factors()

    @jax.jit
    def standard(params):
        return space.constrain(space.unconstrain(space.in_standard_order(params)[0]))

    moved = jax.device_get(standard(params))
    np.testing.assert_allclose(moved.kappa_q, [-0.02, 0.5, 1.3])
    assert np.ptp(moved.drift_q) == 0
    expected = dense_loglik(params, ragged_panel)
    assert dense_loglik(moved, ragged_panel) == pytest.approx(expected, rel=1e-10)


def test_fixing_a_level_frees_every_pricing_drift():
    assert "shared_drift_q" in ParameterSpace(jt.Vasicek(2), 3).names
    assert "drift_q[1]" in ParameterSpace(jt.Vasicek(2, fixed={"theta": [None, 0]}), 3).names


def test_drift_q_defaults_to_the_physical_one():
    params = ONE.params(kappa=0.5, theta=0.04, sigma=0.01, kappa_q=0.2, noise=1e-3)
    assert params.drift_q == pytest.approx([0.02])


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: three_factors(correlation=[0.9, 0.9, -0.9]), "positive definite"),
        (lambda: three_factors(correlation=[0.1, 0.2]), "shape"),
        (lambda: three_factors(sigma=0.0), "sigma"),
        (lambda: three_factors(kappa=-0.1), "kappa"),
        (lambda: jt.Vasicek(0), "factors"),
        (lambda: jt.Vasicek(transition="milstein"), "euler"),
        (lambda: jt.Vasicek(2, fixed={"correlation": 0.5}), "correlated=True"),
    ],
)
def test_bad_input(build, words):
    with pytest.raises(jt.InputError, match=words):
        build()
