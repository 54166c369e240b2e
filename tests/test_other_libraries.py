"""Kinds of input that break other libraries, at the entry points that users call.

The special functions have theirs in tests/special, the closed forms in tests/models, missing
yields in each likelihood's tests, the progress bar in tests/inference/test_sample.py, and the
settings of a fresh process in tests/runtime.
"""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxterm as jt
from tests.fits import given_fit
from tests.models.test_cir import one_factor, textbook_yield
from tests.runtime.processes import run
from tests.special.test_bessel import exact_ncx2

CIR, VASICEK = jt.CIR(), jt.Vasicek()


def test_ncx2_is_finite_at_its_centre_and_in_its_tails_for_thousands_of_degrees():
    degrees, centre, deviations = np.meshgrid([2e3, 6.7e3, 1e5], [1e-6, 1, 5.1e3], [-10, 0, 30])
    x = degrees + centre + deviations * np.sqrt(2 * degrees + 4 * centre)
    with mp.workdps(50):
        exact = np.vectorize(exact_ncx2, [float])(x, degrees, centre)
    np.testing.assert_allclose(jt.special.ncx2_logpdf(x, degrees, centre), exact, rtol=1e-11)


def test_a_fit_prices_bonds_in_the_limits_of_no_reversion_and_no_volatility():
    values = {"kappa": 0.5, "theta": 0.03, "sigma": 0.01, "noise": 1e-3}
    for kappa_q in (1e-7, 0.0, -1e-7):
        params = VASICEK.params(**values, kappa_q=kappa_q, drift_q=0.03 * kappa_q)
        price = given_fit(VASICEK, params, [[0.05]]).bond_price(10).mean[0]
        # The price at zero is exp(-r t + sigma^2 t^3 / 6), and it is linear nearby.
        at_zero = np.exp(-0.5 + 0.1 / 6)
        assert price == pytest.approx(
            at_zero + (0.61672426833 - at_zero) * kappa_q / 1e-7, abs=1e-11
        )
    fit = given_fit(CIR, one_factor(0.1, 0.05, 1e-10), [[0.03]])
    assert fit.bond_price(10).mean[0] == pytest.approx(0.68826875281, abs=1e-11)


def test_every_curve_of_a_fit_holds_from_maturity_zero_to_a_thousand_years():
    fit, years = given_fit(CIR, one_factor(0.4, 0.05, 0.2, 0.1), [[0.03]]), [0, 1e-8, 1000]
    priced, neutral = (
        np.array([0.03, *(textbook_yield(0.03, 0.02, kappa, 0.2, t) for t in years[1:])])
        for kappa in (0.1, 0.4)
    )
    np.testing.assert_allclose(fit.fitted(years).mean[0], priced, rtol=1e-11)
    np.testing.assert_allclose(fit.term_premium(years).mean[0], priced - neutral, atol=1e-12)
    np.testing.assert_allclose(fit.bond_price(years).mean, np.exp(-priced * years), rtol=1e-9)
    average = fit.expected_yields(years, convexity=False).mean[0]
    np.testing.assert_allclose(average, [0.03, 0.03, 0.05 - 0.02 / 400], atol=1e-10)


@pytest.mark.slow
def test_scenarios_price_a_bond_where_floored_euler_steps_fail():
    """The Feller condition fails: 2 kappa theta / sigma^2 is 0.08."""
    paths, rng, step = 10_000, np.random.default_rng(0), 1 / 12
    fit = given_fit(CIR, one_factor(0.1, 0.1, 0.5), [[0.05]])
    exact = np.exp(-5 * textbook_yield(0.05, 0.01, 0.1, 0.5, 5))
    discounts = fit.scenarios(5, dt=5, paths=paths, measure="pricing").discount[:, -1]
    assert abs(discounts.mean() - exact) < 4 * stats.sem(discounts)
    rate, integral = np.full(paths, 0.05), 0.0
    for shock in rng.normal(size=(60, paths)):
        integral += step * rate
        rate = np.maximum(rate + 0.1 * (0.1 - rate) * step + 0.5 * np.sqrt(rate * step) * shock, 0)
    assert exact - np.exp(-integral).mean() > 10 * stats.sem(discounts)


@pytest.mark.parametrize("sigma", [0.05, 5e-3, 1.6e-4])
def test_daily_cir_steps_have_their_moments_at_poisson_rates_from_1e4_to_1e9(sigma):
    fit, decay = given_fit(CIR, one_factor(0.5, 0.04, sigma), [[0.05]]), np.exp(-0.5 / 252)
    rates = fit.forecast(1 / 252, 0, noise=False).draws.ravel()
    variance = sigma**2 * (1 - decay) / 0.5 * (0.05 * decay + 0.02 * (1 - decay))
    scores = (rates - 0.04 - 0.01 * decay) / np.sqrt(variance)
    assert abs(scores.mean()) < 4 / np.sqrt(4000)
    assert abs(scores.var() - 1) < 4 * np.sqrt(2 / 4000)


@pytest.mark.parametrize("model", [CIR, jt.CIR(2), jt.CIR(shift=-0.001)], ids=["1", "2", "shifted"])
def test_every_estimator_sends_negative_yields_to_a_shift_or_to_vasicek(model):
    panel = jt.Panel(np.tile([-0.006, -0.004], (24, 1)), [1, 5], 1 / 12)
    for estimator in (jt.qml, jt.mle, jt.sample):
        with pytest.raises(jt.InputError, match=r"shift.*Vasicek"):
            estimator(model, panel, key=0)


def test_a_negative_square_root_factor_is_refused_and_a_gaussian_one_is_not():
    params, two = one_factor(0.1, 0.05, 0.1), jt.CIR(2)
    both = two.params(kappa=[0.1, 1], theta=0.02, sigma=0.1, kappa_q=0.3, noise=1e-3)
    for ask in (
        lambda: CIR.yields(params, -0.01, [1]),
        lambda: CIR.yields(params, [[0.01], [-1e-12]], [1]),
        lambda: two.yields(both, [0.05, -0.01], [1]),
        lambda: jt.simulate(CIR, params, [1], 3, 1.0, key=0, start=-0.01),
    ):
        with pytest.raises(jt.InputError, match="square-root factor below 0"):
            ask()
    assert CIR.yields(params, 0.0, [0])[0] == 0
    assert VASICEK.yields(VASICEK.params(**params.values), -0.01, [0])[0] == pytest.approx(-0.01)


def test_a_missing_date_is_a_longer_step_and_a_missing_maturity_is_none():
    params = VASICEK.params(kappa=0.5, theta=0.03, sigma=0.01, kappa_q=0.3, noise=1e-3)
    yields = np.random.default_rng(0).normal(0.03, 2e-3, (5, 3))
    yields[0, 0] = yields[2] = yields[:, 1] = np.nan
    with_gaps = jt.Panel(yields, [1, 2, 5], 0.1)
    without = jt.Panel(yields[[0, 1, 3, 4]][:, [0, 2]], [1, 5], [0.1, 0.2, 0.1])
    function = jax.jit(jax.value_and_grad(lambda one, panel: jt.loglik(VASICEK, one, panel)))
    found, expected = (
        np.hstack(jax.tree.leaves(function(params, x))) for x in (with_gaps, without)
    )
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_the_device_count_can_be_set_by_xla_flags_after_every_module_is_imported():
    code = (
        "import importlib, os, pkgutil, jax, jaxterm\n"
        "for module in pkgutil.walk_packages(jaxterm.__path__, 'jaxterm.'):\n"
        "    module.name.endswith('__main__') or importlib.import_module(module.name)\n"
        "os.environ['XLA_FLAGS'] = '--xla_force_host_platform_device_count=3'\n"
        "print(len(jax.devices('cpu')), jax.numpy.ones(1).dtype)"
    )
    assert run(code) == ["3", "float64"]
