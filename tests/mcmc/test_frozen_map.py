"""The transport map's density against one assembled by autodiff and SciPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxterm as jt
from jaxterm.mcmc.annealing import bennett
from jaxterm.mcmc.kernels import Chain
from jaxterm.mcmc.maps.coupling import factorize_coupling
from jaxterm.mcmc.maps.factor_map import Given, Reference
from jaxterm.mcmc.maps.frozen import FrozenMap
from jaxterm.mcmc.maps.positive import from_positive, to_positive
from jaxterm.mcmc.maps.transport_map import TransportMap
from jaxterm.mcmc.single_site import single_site_steps


@jax.jit
def build(target, params, whitener, scale, reference, is_mean):
    """A map whose coupling is cut short."""
    factors = FrozenMap.build(Given.of(target.model, params, target.data), reference, is_mean)
    factors = dataclasses.replace(factors, doublings=1)
    return TransportMap(target.space.unconstrain(params), whitener, 0 * scale, scale, factors)


def test_density_is_the_posterior_times_the_jacobian_of_the_map():
    rng, dates, maturities = np.random.default_rng(0), 6, np.array([0.5, 2, 10])
    model = jt.CIR(factors=2)
    params = model.params(
        kappa=[0.2, 0.9], theta=[0.04, 0.02], sigma=[0.2, 0.1], kappa_q=[-0.1, 0.7], noise=2e-3
    )
    level = rng.uniform(0.0005, 0.004, (2, dates))
    yields = np.array(model.yields(params, level.T, maturities))
    yields[2] = yields[4, 0] = np.nan
    dt = rng.uniform(0.05, 0.2, dates - 1)
    target = jt.Target(model, jt.Panel(yields, maturities, dt))
    slope = rng.uniform(0.2, 1, level.shape)
    reference = Reference(level, rng.normal(size=level.shape), level, slope, slope**1.5, level**2)
    whitener = 0.02 * (np.eye(9) + 0.3 * rng.normal(size=(9, 9)))
    transport = build(target, params, whitener, rng.uniform(0.5, 1, 12), reference, slope > 0.5)

    # Rows of a batch stand in for a Jacobian by differences, which needs no second compilation.
    position, step = 0.5 * rng.normal(size=9 + 2 * dates), 1e-6
    offsets = step * np.r_[np.zeros((1, 21)), np.eye(21), -np.eye(21)]
    values, (images, _) = jax.jit(jax.vmap(lambda p: transport.log_density(target, p)))(
        position + offsets
    )
    outputs = np.c_[transport.vector(position + offsets), images.level.reshape(43, -1)]
    log_jacobian = np.linalg.slogdet((outputs[1:22] - outputs[22:]) / (2 * step))[1]

    p, log_prior = jax.device_get(target.space.evaluate(outputs[0, :9]))
    x = np.asarray(images.level[0].T)
    shape, rate = 2 * p.kappa * p.theta / p.sigma**2, 2 * p.kappa / p.sigma**2
    c = 2 * rate / -np.expm1(-p.kappa * dt[:, None])
    steps = stats.ncx2.logpdf(c * x[1:], 2 * shape, c * x[:-1] * np.exp(-p.kappa * dt[:, None]))
    expected = (
        log_prior
        + stats.gamma.logpdf(x[0], shape, scale=1 / rate).sum()
        + np.sum(steps + np.log(c))
        + np.nansum(stats.norm.logpdf(yields, model.yields(p, x, maturities), p.noise))
    )
    actual = values[0] + transport.constant_log_jacobian()
    assert actual == pytest.approx(expected + log_jacobian, abs=1e-5)

    # The target's own coordinates are the logs of the factors, and the map can be inverted.
    own = target.unconstrain(p, x)
    assert jax.jit(jt.Target.log_density)(target, own) == pytest.approx(expected + np.log(x).sum())
    np.testing.assert_allclose(jax.jit(transport.whiten)(target, own), position, atol=1e-7)


def test_coupling_gives_the_inverse_of_its_precision_and_the_right_gradient():
    dates = 7
    link = np.random.default_rng(1).uniform(-0.25, 0.25, (2, 2, dates))
    link[..., 0] = 0
    precision = np.eye(2 * dates).reshape(2, dates, 2, dates)
    for t in range(1, dates):
        precision[:, t, :, t - 1], precision[:, t - 1, :, t] = -link[..., t], -link[..., t].T
    covariance = np.linalg.inv(precision.reshape(2 * dates, -1))

    @jax.jit
    def matrices(link):
        move, zero = factorize_coupling(link).move, jnp.zeros((2, dates))
        applied = jax.vmap(lambda unit: move(unit, zero))(jnp.eye(2 * dates).reshape(-1, 2, dates))
        return applied, *jax.jacrev(move, (0, 1))(zero, zero)

    applied, by_noise, by_force = (np.reshape(x, (2 * dates, -1)) for x in matrices(link))
    np.testing.assert_allclose(applied.T @ applied, covariance, atol=1e-12)
    np.testing.assert_allclose(by_noise, applied.T, atol=1e-12)
    np.testing.assert_allclose(by_force, covariance, atol=1e-12)


@pytest.mark.parametrize("shape", [0.003, 0.3, 30.0])
def test_the_map_to_positive_numbers_has_the_stated_slope_and_inverse(shape):
    t = np.r_[-np.geomspace(1e4, 1e-3, 50), np.geomspace(1e-3, 1e4, 50)]
    positive, slopes = jax.jit(
        lambda t: jax.jvp(lambda t: to_positive(t, shape), (t,), (1 + 0 * t,))
    )(t)
    assert np.all(positive.log_slope > 0)
    np.testing.assert_allclose(slopes.log_level, positive.log_slope, rtol=1e-9)
    np.testing.assert_allclose(from_positive(positive.log_level, np.array(shape)), t, rtol=1e-9)


def test_bennett_is_centred_with_an_honest_error():
    # Normal work of variance s^2 is biased by s^2 / 2, upwards one way and downwards the other.
    rng = np.random.default_rng(2)
    runs = rng.normal([[[7 + 2.0], [7 - 2.0]]], 2.0, (400, 2, 16))
    values, errors = bennett(runs)
    assert abs(values.mean() - 7) < 4 * values.std() / 20
    assert 0.8 < np.sqrt(np.mean(errors**2)) / values.std() < 1.3


@pytest.mark.slow
def test_single_site_steps_alone_draw_the_factors_given_the_parameters():
    model, maturities, chains = jt.CIR(factors=2), [0.5, 2, 10], 1000
    params = model.params(
        kappa=[0.3, 0.9], theta=[0.004, 0.01], sigma=[0.15, 0.2], kappa_q=[-0.3, 1.5], noise=5e-4
    )
    level = 1e-4 * np.array([[0, 0, 3, 5, 0, 0, 2, 6, 9], [30, 20, 25, 10, 0, 0, 8, 0, 15]])
    panel = jt.Panel(model.yields(params, level.T, maturities), maturities, 1 / 12)
    target = jt.Target(model, panel)
    slope = np.where(level > 0, 0.7, 0.3)
    reference = Reference(level, slope - 0.5, level, slope, slope**1.5, level**2)
    transport = build(target, params, np.eye(9), np.linspace(0.7, 1.3, 18), reference, slope > 0)

    def chain(key):
        moved, _ = single_site_steps(target, transport, jnp.array(600))(
            key, Chain.at(jnp.zeros(target.size))
        )
        return transport.log_density(target, moved.position)[1].image.level.T

    draws = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), chains))
    exact = jt.smooth(model, params, panel)
    assert np.all(np.abs(draws.mean(0) - exact.mean) < 4 * exact.sd / np.sqrt(chains))


def test_a_truncated_coupling_is_inverted_exactly():
    rng = np.random.default_rng(3)
    link, noise = rng.uniform(-0.3, 0.3, (2, 2, 7)), rng.normal(size=(2, 7))
    link[..., 0] = 0

    @jax.jit
    def round_trips(link):
        whole = factorize_coupling(link)
        return [whole.noise_for(whole.truncated(n).move(noise, 0 * noise), n) for n in (1, None)]

    np.testing.assert_allclose(round_trips(link), [noise, noise], atol=1e-12)
