"""The sampler's map for models with Gaussian factors."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxterm as jt
from jaxterm.mcmc.adaptation import _factors_on_vector
from jaxterm.mcmc.chains import Moments
from jaxterm.mcmc.maps.factor_map import Given, Reference
from jaxterm.mcmc.maps.smoother import SmootherMap
from jaxterm.mcmc.maps.transport_map import TransportMap
from jaxterm.models.observations import Observations
from jaxterm.models.paths import path_logpdf
from jaxterm.special.banded import System, draw_by_reduction

DATES = 19


def panel():
    values = 0.03 + 0.002 * np.random.default_rng(0).standard_normal((DATES, 3))
    values[4] = values[9, 0] = np.nan
    return jt.Panel(values, [0.5, 2, 10], 0.25)


def test_reduction_matches_dense_algebra_and_its_gradient_matches_differences():
    random = np.random.default_rng(1)
    link, spread = 0.15 * random.standard_normal((2, 2, 2, DATES))
    link[..., 0] = 0
    force, noise = random.standard_normal((2, 2, DATES))

    def block(spread):
        return 2 * np.eye(2)[..., None] + spread + spread.swapaxes(0, 1)

    @jax.jit
    def evaluate(spread, link, force, noise):
        def total(*inputs):
            system = System(block(inputs[0]), *inputs[1:3])
            draw, log_jacobian = draw_by_reduction(system, inputs[3], 1.0)
            return (draw**3).sum() + log_jacobian, (draw, log_jacobian)

        return jax.value_and_grad(total, range(4), has_aux=True)(spread, link, force, noise)

    inputs = (spread, link, force, noise)
    (_, (draw, log_jacobian)), gradients = jax.device_get(evaluate(*inputs))
    lower = np.einsum("ijt,ts->tisj", link, np.eye(DATES, k=-1)).reshape(2 * DATES, -1)
    precision = np.einsum("ijt,ts->tisj", block(spread), np.eye(DATES)).reshape(lower.shape)
    precision -= lower + lower.T
    deviation = draw.T.ravel() - np.linalg.solve(precision, force.T.ravel())
    assert deviation @ precision @ deviation == pytest.approx(np.sum(noise**2))
    assert log_jacobian == pytest.approx(-np.linalg.slogdet(precision)[1] / 2)

    steps = [1e-6 * random.standard_normal(x.shape) for x in inputs]
    above, below = (
        float(evaluate(*(x + sign * step for x, step in zip(inputs, steps, strict=True)))[0][0])
        for sign in (1, -1)
    )
    slope = sum(np.sum(g * step) for g, step in zip(gradients, steps, strict=True))
    assert slope == pytest.approx((above - below) / 2, rel=1e-6)


def test_with_gaussian_factors_the_map_takes_normal_noise_to_their_exact_law():
    model, data, level = jt.Vasicek(), Observations.of(panel()), np.full((1, DATES), 0.02)
    params = model.params(kappa=0.4, theta=0.03, sigma=0.02, kappa_q=0.3, noise=2e-3)
    noise = np.random.default_rng(2).standard_normal((1, DATES))

    @jax.jit
    def density(noise):
        given, reference = (
            Given.of(model, params, data),
            Reference(*[level] * 3, *[1 + 0 * level] * 2, level**2),
        )
        image, value = SmootherMap.build(given, reference, level > 0).forward(given, noise)
        value += path_logpdf(model, params, data, *image[:2])
        return value + given.measured.log_density(image.level)

    expected = float(jt.loglik(model, params, panel()))
    assert density(noise) - stats.norm.logpdf(noise).sum() == pytest.approx(expected, abs=1e-6)


def test_the_jacobian_and_the_inverse_are_exact_with_a_factor_at_rest():
    model, data = jt.Affine(1, 2, separable=True), Observations.of(panel())
    params = model.params(
        kappa=0.5,
        kappa_q=[0.2, 1],
        theta=0.01,
        theta_q=0.02,
        sigma=[0.2, 0.01],
        shift=0.025,
        noise=2e-3,
    )
    slope = np.ones((2, DATES))
    slope[0, 5:12] = 0.2
    level = np.where(slope < 1, 1e-4, 0.004)

    @jax.jit
    def both(noise):
        given = Given.of(model, params, data)
        smoother = SmootherMap.build(
            given, Reference(level, slope - 1, level, slope, slope, level**2), level > 0
        )
        image, value = smoother.forward(given, noise.reshape(2, -1))
        back = smoother.inverse(given, *image[:2])
        return value, image.level.at[:1].set(image.log_level).ravel(), back.ravel()

    noise, steps = np.random.default_rng(3).standard_normal(2 * DATES), 1e-5 * np.eye(2 * DATES)
    jacobian = [
        np.asarray(both(noise + step)[1]) - np.asarray(both(noise - step)[1]) for step in steps
    ]
    expected = np.linalg.slogdet(np.array(jacobian) / 2e-5)[1]
    assert both(noise)[0] == pytest.approx(expected, abs=1e-5)
    np.testing.assert_allclose(both(noise)[2], noise, atol=1e-7)


def test_the_reference_follows_the_regression_on_the_parameters_under_a_bound():
    random, ones = np.random.default_rng(4), np.ones((1, DATES))
    centre, whitener = random.normal(size=2), np.array([[2.0, 0.0], [-1.0, 0.5]])
    whitened = 1 + random.normal(size=(500, 2)) @ np.array([[3.0, 1.0], [0.0, 2.0]])
    truth, vectors = 1e-3 * random.normal(size=(2, 1, DATES)), centre + whitened @ whitener.T
    levels = np.tensordot(vectors, truth, 1)
    moments = Moments(
        Reference(*[levels.mean(0)] * 6),
        np.tensordot(whitened.T, levels, 1) / 500,
        *[np.tile(whitened.mean(0), (2, 1))] * 2,
        np.tile(whitened.T @ whitened / 500, (2, 1, 1)),
    )
    coefficients = _factors_on_vector(
        TransportMap(centre, whitener, np.zeros(0), np.zeros(0), None), moments
    )
    np.testing.assert_allclose(coefficients, truth, atol=2e-5)

    fixed = SmootherMap(0.01 * ones, 0.01 * ones, 0 * ones, ones, 0 * ones, np.ones(()))
    assert fixed.following(jt.CIR(), centre, truth).at(centre + 1).level is fixed.level
    moved = fixed.following(jt.Vasicek(lower_bound=0.0), centre, truth).at(centre + 1)
    np.testing.assert_allclose(moved.level, 0.01 + truth.sum(0))
