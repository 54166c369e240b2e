"""Results at given parameters, and those that only Gaussian factors have."""

import dataclasses
import functools
import pickle

import jax
import numpy as np
import pytest
from scipy import linalg

import jaxterm as jt
from jaxterm.estimators.estimate import corrected_speeds
from tests import small as small_panels
from tests.fits import cir_fit
from tests.models.test_gaussian import SURVEYS, small

YEARS = np.array([1.0, 3.0, 10.0])


@functools.cache
def given():
    return jt.at(*small(errors="persistent", surveys=SURVEYS, macro=["gdp"]), draws=200)


def test_the_mean_is_the_smoothers_and_the_result_says_what_its_band_leaves_out():
    model, params, panel = small(errors="persistent", surveys=SURVEYS, macro=["gdp"])
    smoothed, fitted = jt.smooth(model, params, panel), given().fitted([1, 10])
    np.testing.assert_allclose(fitted.mean, smoothed.mean[:, :2], atol=1e-10)
    np.testing.assert_allclose(fitted.sd, smoothed.sd[:, :2], rtol=4.5 / 400**0.5)
    assert fitted.uncertainty == "factors"
    assert "no allowance for uncertain parameters" in repr(fitted)
    assert set(fitted.summary().bands) == {"factors"}
    assert "at given parameters" in repr(given())
    assert given().summary().value["noise"] == params.noise
    assert cir_fit().fitted().uncertainty == "parameters and factors"
    with pytest.raises(jt.InputError, match=r"jt\.sample"):
        jt.evidence(given(), key=0)


def test_factors_are_principal_components_and_the_loadings_match_them():
    fit = given()
    factors, loadings = fit.factors().mean, fit.loadings().mean
    np.testing.assert_allclose(loadings[:, 0] + factors @ loadings[:, 1:].T, fit.fitted().mean)
    weights = np.linalg.svd(fit.panel.yields - fit.panel.yields.mean(0))[2][:2]
    np.testing.assert_allclose(np.abs(factors[:, :2]), np.abs(fit.fitted().mean @ weights.T))
    np.testing.assert_allclose(factors[:, 2], fit.panel.series["gdp"], atol=1e-6)


@pytest.mark.parametrize("make", [given, cir_fit], ids=["Gaussian", "CIR"])
def test_forward_rates_and_premia_are_the_slopes_of_yields_and_premia(make):
    fit, h = make(), 1e-3
    for level, forward in (
        (fit.fitted, fit.forward_rates),
        (fit.term_premium, fit.forward_premium),
    ):
        low, high, far = (level(x).mean * x for x in (YEARS - h, YEARS + h, YEARS - h + 2))
        np.testing.assert_allclose(forward(YEARS).mean, (high - low) / (2 * h), atol=1e-7)
        np.testing.assert_allclose(forward(YEARS - h, tenor=2).mean, (far - low) / 2, atol=1e-10)


def test_excess_returns_are_those_of_the_expected_state():
    fit = given()
    params, state = jax.tree.map(lambda x: x[0, 0], fit.params), fit.states.mean((0, 1))
    later = params.theta + (state - params.theta) @ linalg.expm(-0.5 * params.kappa).T
    now = fit.fitted([0.5, *YEARS]).mean
    sold = fit.model.yields(params, later, YEARS - 0.5) * (YEARS - 0.5)
    expected = (now[:, 1:] * YEARS - sold) / 0.5 - now[:, :1]
    np.testing.assert_allclose(fit.excess_returns(YEARS, horizon="6M").mean, expected, atol=1e-9)
    with pytest.raises(jt.InputError, match="within each maturity"):
        fit.excess_returns([0.5])


def test_shocks_are_recursive_and_their_squared_responses_add_up_to_the_variance():
    fit, times = given(), np.linspace(0, 2, 9)
    responses = fit.impulse_responses(times, [1, 10])
    assert responses.axes["shock"].tolist() == ["gdp", "factor[0]", "factor[1]"]
    assert responses.axes["response"].tolist() == ["1Y", "10Y", "factor[0]", "factor[1]", "gdp"]
    paths, kappa = responses.mean, fit.params.kappa[0, 0]
    # The state is the yields at 1 and 10 years, and the macro series.
    state = paths[..., [0, 1, 4]]
    sigma, correlation = fit.params.sigma[0, 0], np.eye(3)
    correlation[np.triu_indices(3, 1)] = fit.params.correlation[0, 0]
    shocks = (correlation + correlation.T - np.eye(3)) * np.outer(sigma, sigma)
    stationary, move = linalg.solve_continuous_lyapunov(kappa, shocks), linalg.expm(-kappa / 4)
    # That of a step of the panel, and not a quarter of the covariance per year.
    covariance = stationary - move @ stationary @ move.T
    np.testing.assert_allclose(state[0, :, 2], [covariance[2, 2] ** 0.5, 0, 0], atol=1e-12)
    np.testing.assert_allclose(state[0].T @ state[0], covariance)
    np.testing.assert_allclose(state[-1], state[0] @ linalg.expm(-2 * kappa).T, atol=1e-10)
    variances = np.cumsum(paths**2, axis=0)[[0, 2, 7]]
    shares = fit.variance_decomposition([0.25, 0.75, 2, 0.25 - 1e-4, 0], [1, 10]).mean
    np.testing.assert_allclose(shares[:3], variances / variances.sum(1)[:, None], atol=1e-7)
    np.testing.assert_allclose(shares[3], shares[0], atol=1e-3)
    np.testing.assert_allclose(shares[4, :, -1], [1, 0, 0], atol=1e-7)
    with pytest.raises(jt.InputError, match="must be Gaussian"):
        cir_fit().impulse_responses([1])


def test_an_estimate_has_the_results_and_comes_back_from_a_file(tmp_path):
    model, params, panel = small(errors="persistent", surveys=SURVEYS, macro=["gdp"])
    se = jax.tree.map(lambda x: 0.1 * np.abs(x), params)
    estimate = jt.Estimate(model, panel, params, {}, se, None, 12.5, "boundary", "Fix kappa.")
    vars(estimate)["conditional"] = dataclasses.replace(given(), sampler_problems=("Fix kappa.",))
    estimate.save(tmp_path / "estimate.nc")
    with pytest.warns(jt.ConvergenceWarning, match="Fix kappa"):
        premium = estimate.term_premium([10]).mean
        for copy in (jt.load(tmp_path / "estimate.nc"), pickle.loads(pickle.dumps(estimate))):
            assert (copy.model.settled(), copy.loglik, copy.status) == (
                model.settled(),
                12.5,
                "boundary",
            )
            jax.tree.map(np.testing.assert_array_equal, (copy.se, copy.panel), (se, panel))
            np.testing.assert_array_equal(copy.term_premium([10]).mean, premium)
        estimate.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "not for uncertain parameters" in page
    assert "Not available" not in page


def test_the_bias_correction_is_kendalls_for_one_factor():
    dates, estimate = 400, 0.9
    kappa = corrected_speeds(jax.random.key(0), -np.log([[estimate]]), np.eye(1), dates, 1.0)
    corrected = np.exp(-kappa.item())
    # The mean over 1,000 paths has a standard error of 0.0007.
    assert corrected - (1 + 3 * corrected) / dates == pytest.approx(estimate, abs=0.0028)
    assert 0 < corrected_speeds(jax.random.key(0), np.array([[0.004]]), np.eye(1), 100, 1.0) < 0.002


def test_an_estimates_bands_allow_for_its_parameters_and_survive_a_file(tmp_path):
    estimate = jt.qml(small_panels.CIR, small_panels.panel())
    premium, held = (x.term_premium([7]).at(-1) for x in (estimate, estimate.conditional))
    assert (premium.uncertainty, held.uncertainty) == ("parameters and factors", "factors")
    np.testing.assert_array_equal(premium.mean, held.mean)
    assert premium.sd > 5 * held.sd
    # The draws have the standard errors, within the Monte Carlo error of 500 pairs.
    for name in ("sigma", "kappa_q", "noise"):
        spread = estimate.draws[name].std() / np.ravel(estimate.se.values[name])[0]
        assert abs(spread - 1) < 4 / np.sqrt(2 * 500)
    estimate.save(tmp_path / "estimate.nc")
    copy = jt.load(tmp_path / "estimate.nc").term_premium([7]).at(-1)
    np.testing.assert_array_equal(copy.draws, premium.draws)
