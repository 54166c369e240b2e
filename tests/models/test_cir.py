"""CIR's bond prices, transition and simulation against closed forms."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxterm as jt
from jaxterm.models.paths import draw_path
from jaxterm.models.processes.process import State

ONE = jt.CIR()
TWO = jt.CIR(factors=2)
VALUES = {"kappa": [0.2, 0.9], "theta": [0.01, 0.05], "sigma": [0.2, 0.1], "kappa_q": [-0.1, 0.7]}


def one_factor(kappa, theta, sigma, kappa_q=None):
    kappa_q = kappa if kappa_q is None else kappa_q
    return ONE.params(kappa=kappa, theta=theta, sigma=sigma, kappa_q=kappa_q, noise=1e-3)


def textbook_yield(rate, drift, kappa, sigma, maturity):
    with mp.workdps(120):
        kappa, sigma, maturity = map(mp.mpf, (kappa, sigma, maturity))
        gamma = mp.sqrt(kappa**2 + 2 * sigma**2)
        growth = mp.expm1(gamma * maturity)
        below = (gamma + kappa) * growth + 2 * gamma
        log_a = 2 * drift / sigma**2 * (mp.log(2 * gamma / below) + (kappa + gamma) * maturity / 2)
        return float((2 * growth / below * rate - log_a) / maturity)


@jax.jit
def yields_and_gradient(params, maturities):
    def curve(params):
        return ONE.yields(params, jnp.array([0.03]), maturities)

    return curve(params), jax.grad(lambda p: curve(p).sum())(params)


def test_yields_for_any_sign_of_kappa_q_any_sigma_and_any_maturity():
    maturities = np.array([0, 1e-8, 0.01, 1, 10, 100, 1000])
    for kappa_q, sigma in itertools.product([-1, -1e-7, 0, 1e-7, 0.1, 30], [1e-10, 1e-4, 0.1, 5]):
        values, gradient = yields_and_gradient(one_factor(0.1, 0.05, sigma, kappa_q), maturities)
        exact = [0.03] + [textbook_yield(0.03, 0.005, kappa_q, sigma, m) for m in maturities[1:]]
        np.testing.assert_allclose(values, exact, rtol=1e-11, err_msg=f"{kappa_q=}, {sigma=}")
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_bond_price_with_almost_no_volatility():
    price = np.exp(-10 * ONE.yields(one_factor(0.1, 0.05, 1e-10), [0.03], [10.0]))
    assert price[0] == pytest.approx(0.68826875281, abs=1e-11)


def test_factors_shift_and_free_drift_add_up():
    model = jt.CIR(factors=2, shift="free", drift_q="free")
    params = model.params(**VALUES, drift_q=[0.004, 0.02], shift=-0.01, noise=1e-3)
    exact = textbook_yield(0.01, 0.004, -0.1, 0.2, 7) + textbook_yield(0.02, 0.02, 0.7, 0.1, 7)
    assert model.yields(params, [0.01, 0.02], [7.0])[0] == pytest.approx(exact - 0.01, rel=1e-12)
    plain = TWO.params(**VALUES, noise=1e-3)
    shifted = jt.CIR(factors=2, shift=-0.01).yields(plain, [0.01, 0.02], [7.0])
    assert shifted == pytest.approx(TWO.yields(plain, [0.01, 0.02], [7.0]) - 0.01)


def test_transition_and_stationary_densities_match_scipy_with_uneven_steps():
    params = TWO.params(**VALUES, noise=1e-3)
    kappa, theta, sigma = params.kappa, params.theta, params.sigma
    rng = np.random.default_rng(0)
    before, after = rng.uniform(0.001, 0.03, (2, 20, 2))
    dt = rng.uniform(0.05, 2, 20)
    c = 4 * kappa / (sigma**2 * -np.expm1(-kappa * dt[:, None]))
    df, nc = 4 * kappa * theta / sigma**2, c * before * np.exp(-kappa * dt[:, None])
    expected = stats.ncx2.logpdf(c * after, df, nc) + np.log(c * after)
    states = State(before, np.log(before)), State(after, np.log(after))
    actual = jax.jit(TWO.transition_logpdf)(params, *states, dt)
    np.testing.assert_allclose(actual, expected.sum(1), rtol=1e-10)
    stationary = stats.gamma.logpdf(after, df / 2, scale=sigma**2 / (2 * kappa)) + np.log(after)
    np.testing.assert_allclose(jax.jit(TWO.initial_logpdf)(params, states[1]), stationary.sum(1))


@pytest.mark.slow
def test_simulated_bond_price_when_the_feller_condition_fails():
    params, paths, steps = one_factor(0.1, 0.1, 0.5), 20_000, 100
    start = State.from_level(np.full((paths, 1), 0.05), 1)
    path = jax.jit(draw_path)(jax.random.key(0), ONE, params, start, np.full(steps, 5 / steps))
    discounts = np.exp(-np.trapezoid(path.level[..., 0], dx=5 / steps, axis=0))
    exact = np.exp(-5 * textbook_yield(0.05, 0.01, 0.1, 0.5, 5))
    assert abs(discounts.mean() - exact) < 4 * discounts.std() / np.sqrt(paths)


def test_simulation_is_stationary_and_has_the_stated_noise():
    model = jt.CIR(factors=2, noise=["short", "long", "long"])
    params = model.params(**VALUES, noise=[1e-3, 4e-3])
    maturities, count = [1.0, 3.0, 7.0], 5000

    def one(key):
        return jt.simulate(model, params, maturities, steps=4, dt=[0.1, 2.0, 0.01], key=key)

    sims = jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(1), count))
    assert sims.panel.yields.shape == (count, 4, 3)
    for k, date in itertools.product(range(2), (0, 3)):
        scale = params.sigma[k] ** 2 / (2 * params.kappa[k])
        law = stats.gamma(params.theta[k] / scale, scale=scale)
        assert stats.kstest(sims.states[:, date, k], law.cdf).pvalue > 1e-4
    errors = sims.panel.yields - model.yields(params, sims.states, maturities)
    np.testing.assert_allclose(errors.std((0, 1)), [1e-3, 4e-3, 4e-3], rtol=4 / np.sqrt(8 * count))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kappa": [0.1, -0.1]}, "kappa"),
        ({"theta": [0.0, 0.1]}, "theta"),
        ({"sigma": [np.nan, 0.1]}, "sigma"),
        ({"kappa_q": [np.inf, 0.1]}, "kappa_q"),
        ({"noise": -1.0}, "noise"),
        ({"noise": [1e-3, 1e-3]}, "noise"),
        ({"kappa": [0.1, 0.2, 0.3]}, "shape"),
        ({"kappa": "fast"}, "real numbers"),
        ({"lamda": 1.0}, "not a parameter"),
        ({"shift": 0.01}, "free"),
        ({"drift_q": [0.01, 0.01]}, "free"),
        ({"drift": [0.01, 0.01]}, "only one"),
    ],
)
def test_invalid_parameters_are_refused(change, message):
    with pytest.raises(jt.InputError, match=message):
        TWO.params(**(VALUES | {"noise": 1e-3} | change))


@pytest.mark.parametrize(
    "options",
    [
        *({"factors": factors} for factors in (0, 1.5, True, "2")),
        *({"noise": noise} for noise in ("each", 1e-3, [1e-3, 2e-3], [])),
        *({"shift": shift} for shift in ("yes", np.nan)),
        {"drift_q": "loose"},
        {"fixed": {"kapa": 1.0}},
        {"fixed": [1.0]},
    ],
    ids=str,
)
def test_invalid_models_are_refused(options):
    with pytest.raises(jt.InputError):
        jt.CIR(**options)
