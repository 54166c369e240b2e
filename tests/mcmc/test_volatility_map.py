"""The sampler's map for square-root factors with persistent errors, and what warm-up adds to it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxterm as jt
from jaxterm.mcmc.adaptation import _calibrate, start_adaptation
from jaxterm.mcmc.chains import Chains, Moments
from jaxterm.mcmc.maps import dips
from jaxterm.mcmc.maps.factor_map import Given, Reference
from jaxterm.mcmc.maps.positive import to_positive
from jaxterm.mcmc.maps.transport_map import TransportMap
from jaxterm.mcmc.maps.volatility import VolatilityMap
from jaxterm.mcmc.transport_kernel import Tuning
from jaxterm.models import Observations, path_logpdf
from jaxterm.special.banded import System

# An odd number, and more than are factorised densely.
DATES, MATURITIES = 19, [0.5, 2, 10]
VALUES = {"kappa": 0.6, "theta": 0.01, "sigma": 0.09, "kappa_q": 0.3}


def built(model, params, panel, states):
    data, reference = Observations.of(panel), Reference(*[states.T] * 5, states.T**2)
    found = VolatilityMap.build(Given.of(model, params, data), reference, reference.level > 0)
    return found, found.given(model, params, data)


def test_the_jacobian_and_the_inverse_are_exact_at_the_wall_with_gaps_and_heavy_tails(monkeypatch):
    # Few dips, so that other dates meet the wall too.
    monkeypatch.setattr(dips, "_DIPS", 3)
    model = jt.CIR(2, errors="persistent", tails="student")
    values = VALUES | {"theta": [0.002, 0.03], "kappa_q": [0.1, 2.0]}
    params = model.params(**values, noise=4e-3, persistence=0.95, degrees=3)
    drawn = jt.simulate(model, params, MATURITIES, DATES, 1 / 12, key=0, start=[1e-4, 0.03])
    yields = np.array(drawn.panel.yields)
    yields[4] = yields[9, 0] = np.nan

    @jax.jit
    def both(noise):
        found, given = built(model, params, jt.Panel(yields, MATURITIES, 1 / 12), drawn.states)
        image, value = found.forward(given, noise.reshape(2, -1))
        return value, image.log_level.ravel(), found.inverse(given, *image[:2]).ravel()

    noise, steps = np.random.default_rng(0).normal(-4, 1, 2 * DATES), 1e-5 * np.eye(2 * DATES)
    value, log_level, back = both(noise)
    jacobian = np.array([np.subtract(both(noise + x)[1], both(noise - x)[1]) for x in steps]) / 2e-5
    assert log_level.min() < np.log(1e-5)
    assert value == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)
    np.testing.assert_allclose(back, noise, atol=1e-7)


def test_the_lifts_of_dips_have_the_derivatives_of_their_recursion():
    random, count = np.random.default_rng(4), 6
    links, width = np.triu(random.normal(size=(count, count)), 1), random.uniform(0.5, 2, count)

    def plainly(start, shape):
        lifts = []
        for j in range(count):
            x = start[j] + sum(links[i, j] * lift for i, lift in enumerate(lifts))
            lifts.append(width[j] * to_positive(x / width[j], shape[j]).level - x)
        return jnp.stack(lifts)

    point = random.normal(-1, 2, count), random.uniform(0.3, 3, count)
    found, wanted = (
        jax.jit(lambda *x, f=f: (f(*x), *jax.jacrev(f, (0, 1))(*x)))(*point)
        for f in (lambda start, shape: dips._lifts_in_turn(start, links, width, shape), plainly)
    )
    np.testing.assert_allclose(np.column_stack(found), np.column_stack(wanted), atol=1e-11)


def test_the_rest_of_the_path_follows_its_lowest_dip_by_regression():
    # A random walk with unit steps from a first date of variance 100.
    block = np.r_[1.01, np.full(DATES - 2, 2.0), 1.0]
    law = System(block[None, None], 1.0 * (np.arange(DATES) > 0)[None, None], np.zeros((1, DATES)))
    level = 2 + np.abs(np.arange(DATES) - 7.0)[None]
    found = jax.jit(dips.Dips.of)(law, Reference(*[level] * 5, level**2), level > 0, np.ones(()))
    precision = np.diag(block) - np.eye(DATES, k=1) - np.eye(DATES, k=-1)
    precision[found.places, found.places] += found.precision[0, found.places]
    covariance = np.linalg.inv(precision)[7]
    assert found.places[0] == 7
    np.testing.assert_allclose(found.response[0], covariance / covariance[7] - np.eye(DATES)[7])
    assert found.width[0, 7] == pytest.approx(0.75 * np.sqrt(covariance[7]))


def loglik_on_a_grid(model, params, yields):
    grid, width = np.linspace(0, 0.04, 801, retstep=True)
    grid, noise, share = grid[1:] - width / 2, float(params.noise), float(params.persistence)
    errors = yields[:, None] - np.asarray(model.yields(params, grid[:, None], MATURITIES))
    shape, rate, decay = 2 * 0.006 / 0.09**2, 2 * 0.6 / 0.09**2, np.exp(-0.6 / 12)
    c = 2 * rate / (1 - decay)
    step = np.log(c * width) + stats.ncx2.logpdf(c * grid[:, None], 2 * shape, c * decay * grid)
    mass = np.log(width) + stats.gamma.logpdf(grid, shape, scale=1 / rate)
    mass += stats.norm.logpdf(errors[0], 0, noise).sum(1)
    sd = noise * np.sqrt(1 - share**2)
    for before, now in itertools.pairwise(errors):
        squares = np.sum((now[:, None] - share * before) ** 2, axis=-1) / sd**2
        fit = -squares / 2 - len(MATURITIES) * np.log(sd * np.sqrt(2 * np.pi))
        mass = special.logsumexp(mass + step + fit, axis=1)
    return special.logsumexp(mass)


def test_standard_normal_noise_is_taken_close_to_the_posterior_near_zero():
    model = jt.CIR(errors="persistent")
    params = model.params(**VALUES, noise=5e-3, persistence=0.98)
    drawn = jt.simulate(model, params, MATURITIES, DATES, 1 / 12, key=0, start=0.002)

    def log_weight(noise):
        found, given = built(model, params, drawn.panel, drawn.states)
        image, value = found.forward(given, noise)
        value += path_logpdf(model, params, given.data, *image[:2])
        return value + given.measured.log_density(image.level)

    noise = np.random.default_rng(1).standard_normal((20_000, 1, DATES))
    found = jax.jit(jax.vmap(log_weight))(noise) - stats.norm.logpdf(noise).sum((1, 2))
    ratios = np.exp(found - loglik_on_a_grid(model, params, drawn.panel.yields))
    # The second bound holds only if over a fortieth of the draws are effective.
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios)) < 0.18


def test_outliers_weigh_little_in_the_approximation():
    model, level = jt.CIR(tails="student"), np.full((1, DATES), 0.01)
    params = model.params(**VALUES, noise=1e-3, degrees=4)
    shocks = np.random.default_rng(2).standard_t(2, (DATES, 3))
    panel = jt.Panel(model.yields(params, level.T, MATURITIES) + 1e-3 * shocks, MATURITIES, 1 / 12)
    found, given = built(model, params, panel, level.T)
    np.testing.assert_allclose(found.weights, 5 / (4.25 + shocks.T**2))
    slope = model.loadings(params, panel.maturities).slope[:, 0] / 1e-3
    np.testing.assert_allclose(given.measured.precision[0, 0], slope**2 @ found.weights)


def test_warm_up_finds_the_regression_of_a_normal_target_from_few_draws():
    random, size, length = np.random.default_rng(3), 2, 9
    truth = np.c_[random.normal(size=(size, 3)), np.zeros((size, length - 3))]
    head, residual = random.normal(size=(60, size)), random.normal(size=(60, length))
    position, gradient = (
        np.c_[head, head @ truth + residual],
        np.c_[residual @ truth.T - head, -residual],
    )
    both = np.stack([position, gradient])
    moments = Moments(
        None,
        None,
        both.mean(1),
        (both**2).mean(1),
        both[..., :size].mT @ both[..., :size] / 60,
        head.T @ both[..., size:] / 60,
    )
    old = TransportMap(
        np.zeros(size), np.eye(size), np.zeros(length), np.ones(length), None, 0 * truth
    )
    tuning = Tuning(old, np.ones(()), np.ones(()), np.array(False), *[None] * 3)
    start = Chains(tuning, position, start_adaptation(tuning.step), np.zeros(2, np.uint32))
    chains = jax.jit(_calibrate)(start, moments, False)
    new, (new_head, new_tail) = chains.tuning.transport, np.split(chains.position, [size], axis=1)
    # A plain regression would have errors of 0.13.
    np.testing.assert_allclose(np.linalg.solve(new.whitener, new.regression), truth, atol=0.06)
    np.testing.assert_allclose(new.vector(chains.position), head, atol=1e-12)
    np.testing.assert_allclose(
        jax.vmap(new.mean_noise)(new_head) + new.scale * new_tail, position[:, size:], atol=1e-12
    )
