"""Conditional forecasts against closed forms and rejection sampling."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm, solve_continuous_lyapunov

import jaxterm as jt
from jaxterm import cli
from tests.fits import MATURITIES, cir_fit, given_fit
from tests.results.test_forecasts import one_draw

KAPPA, SIGMA, THETA, NOW = 0.8, 0.01, 0.04, 0.03
# Of a mean of 4,000 independent draws, in standard deviations.
ERROR = 4.5 / np.sqrt(4000)


def vasicek_fit():
    model = jt.Vasicek()
    params = model.params(kappa=KAPPA, theta=THETA, sigma=SIGMA, kappa_q=0.2, noise=2e-3)
    return given_fit(model, params, [[NOW]])


def short_rates(times, now_variance=0.0):
    """The mean and the covariance of an Ornstein-Uhlenbeck process."""
    decay, stationary = np.exp(-KAPPA * times), SIGMA**2 / (2 * KAPPA)
    covariance = stationary * np.exp(-KAPPA * abs(times - times[:, None]))
    return THETA + decay * (NOW - THETA), covariance + (now_variance - stationary) * np.outer(
        decay, decay
    )


def given_values(mean, covariance, known, values):
    gain = np.linalg.solve(covariance[np.ix_(known, known)], covariance[known]).T
    return mean + gain @ (values - mean[known]), covariance - gain @ covariance[known]


def assert_normal(draws, mean, covariance, slack=1.0):
    sd = np.sqrt(np.maximum(np.diag(covariance), 0.0)) + 1e-7
    assert np.all(np.abs(draws.mean(0) - mean) < slack * ERROR * sd)
    assert np.all(np.abs(np.cov(draws.T) - covariance) < slack * 2**0.5 * ERROR * np.outer(sd, sd))


def test_a_gaussian_path_has_the_closed_form_and_informs_on_today():
    fit, times = vasicek_fit(), np.array([0, 0.25, 0.5, 1, 2, 5])
    today = NOW + 0.004 * stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    fit = dataclasses.replace(fit, states=today.reshape(fit.states.shape))
    intercept, slope = fit.loadings([10]).mean[0]
    given = [
        jt.Condition("10Y", 2, intercept + slope * 0.03),
        jt.Condition("short_rate", "6M", 0.04),
    ]
    draws = fit.forecast(times, [0], given=given, noise=False).draws.reshape(4000, -1)
    assert_normal(draws, *given_values(*short_rates(times, 0.004**2), [2, 4], [0.04, 0.03]))


def test_gaussian_ranges_agree_with_rejection():
    fit, times = vasicek_fit(), np.array([0.5, 1, 2, 3])
    law = given_values(*short_rates(times), [3], [0.045])
    free = np.random.default_rng(0).multivariate_normal(*law, 400_000, check_valid="ignore")
    kept = free[(free[:, 0] > 0.036) & (free[:, 1] < 0.035) & (free[:, 1] > 0.03)]
    given = [
        jt.Condition("short_rate", 0.5, low=0.036),
        jt.Condition("short_rate", 1, low=0.03, high=0.035),
        jt.Condition("short_rate", 3, 0.045),
    ]
    draws = fit.forecast(times, [0], given=given, noise=False).draws.reshape(4000, -1)
    assert draws[:, 0].min() > 0.036 - 1e-8
    # The reference has its own error, and the weights cost a little.
    assert_normal(draws, kept.mean(0), np.cov(kept.T), slack=1.5)


def test_a_policy_path_holds_in_every_month_between_its_horizons():
    fit, months = vasicek_fit(), np.arange(1, 26) / 12

    def rates(*arguments, **options):
        given = jt.Condition("short_rate", *arguments, **options)
        return fit.forecast(months, [0], given=given, noise=False).draws.reshape(4000, -1)

    path = rates(["2Y", "1Y"], [0.052, 0.04])
    np.testing.assert_allclose(path[:, 11:24] - np.linspace(0.04, 0.052, 13), 0, atol=1e-8)
    assert path[:, [10, 24]].std(0).min() > 1e-3
    np.testing.assert_allclose(rates("2Y", 0.035, start="1M")[:, :24], 0.035, atol=1e-8)
    ranged = rates([0.5, 1], low=0.03, high=[np.inf, 0.035])
    assert ranged[:, 5:12].min() > 0.03 - 1e-8 and ranged[:, 10].max() > 0.036
    with pytest.raises(jt.InputError, match="start is '2Y'"):
        jt.Condition("short_rate", "1Y", 0.03, start="2Y")


def test_a_conditional_scenario_discounts_along_its_own_path():
    given, fine = jt.Condition("short_rate", "1Y", 0.07), np.linspace(0, 2, 801)
    paths = vasicek_fit().scenarios(2, dt=1, paths=4000, given=given)
    mean, _ = given_values(*short_rates(fine), [400], [0.07])
    integral = -np.log(paths.discount[:, -1])
    assert abs(integral.mean() - np.trapezoid(mean, fine)) < ERROR * integral.std()
    np.testing.assert_allclose(paths.short_rate[:, 1], 0.07, atol=1e-9)


@pytest.mark.slow
def test_a_macro_path_moves_correlated_factors_as_in_the_closed_form():

    model, kappa = jt.Gaussian(1, macro=["inflation"]), np.array([[0.5, -0.6], [0.1, 0.9]])
    values = {"theta": [0.04, 0.02], "sigma": [0.01, 0.008], "correlation": 0.4, "noise": 1e-3}
    params, now = model.params(kappa=kappa, kappa_q=0.1, drift_q=0.005, **values), [0.03, 0.01]
    shocks = np.array([[1, 0.4], [0.4, 1]]) * np.outer(params.sigma, params.sigma)
    stationary, step = solve_continuous_lyapunov(kappa, shocks), expm(-kappa)
    powers = [np.linalg.matrix_power(step, n) for n in (1, 2, 3)]
    moves = np.block(
        [
            [np.linalg.matrix_power(step, max(i - j, 0)) * (i >= j) for j in range(3)]
            for i in range(3)
        ]
    )
    covariance = moves @ np.kron(np.eye(3), stationary - step @ stationary @ step.T) @ moves.T
    mean = np.concatenate([params.theta + power @ (now - params.theta) for power in powers])
    given = [jt.Condition("inflation", [1, 3], [0.03, 0.025]), jt.Condition("5Y", 2, 0.05)]
    paths = given_fit(model, params, [now]).scenarios(3, dt=1, paths=4000, given=given)
    expected = given_values(mean, covariance, [1, 5, 2], [0.03, 0.025, 0.05])
    assert_normal(paths.states[:, 1:].reshape(4000, 6), *expected)


def test_cir_conditions_agree_with_rejection():
    fit, rng = cir_fit(), np.random.default_rng(0)
    (params, state), terms = one_draw(fit), fit.loadings().mean
    states, futures = np.tile(state, (600_000, 1)), []
    scale = params.sigma**2 * -np.expm1(-params.kappa / 2) / (4 * params.kappa)
    for _ in range(3):
        degrees = 4 * params.kappa * params.theta / params.sigma**2
        states = scale * rng.noncentral_chisquare(
            degrees, states * np.exp(-params.kappa / 2) / scale
        )
        futures.append(terms[:, 0] + states @ terms[:, 1:].T)
    futures = np.stack(futures, axis=1)
    low, value = np.quantile(futures[:, 0, 3], 0.7), np.quantile(futures[:, 1, 0], 0.85)
    kept = futures[(futures[:, 0, 3] > low) & (abs(futures[:, 1, 0] - value) < 9e-4)]
    given = [jt.Condition("10Y", "6M", low=low), jt.Condition("3M", "1Y", value)]
    draws = fit.forecast([0.5, 1, 1.5], given=given, noise=False).draws.reshape(4000, 3, 4)
    # A box of 9 bp has the variance of the default tolerance. A twelfth as many paths were tried.
    error = 4.5 * np.sqrt(13 / len(kept) + 1 / 4000) * kept.std(0)
    assert np.all(np.abs(draws.mean(0) - kept.mean(0)) < error)
    assert np.all(np.abs(draws.std(0) - kept.std(0)) < error)
    assert np.all(np.abs(futures.mean(0) - kept.mean(0))[:, 3] > 2 * error[:, 3])


def test_unlikely_conditions_are_flagged_and_impossible_ones_refused():
    fit = vasicek_fit()
    fit = dataclasses.replace(fit, states=np.linspace(0, 0.06, 4000).reshape(fit.states.shape))
    with pytest.warns(jt.ApproximationWarning, match="so unlikely"):
        forecast = fit.forecast(1, given=jt.Condition("short_rate", "1M", 0.15))
    assert not forecast.summary().converged.any()
    with pytest.raises(jt.InputError, match="No simulated path"):
        cir_fit().forecast(1, given=jt.Condition("short_rate", 1, high=-0.01))


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        (jt.Condition("short_rate", 1, 0.4), "decimals"),
        (jt.Condition("10Y", 1, high=0.45), "decimals"),
        (jt.Condition("10Y", 1, low=-0.1), "decimals"),
        (jt.Condition("short_rate", 1, 0.15), "standard deviations.*decimals"),
    ],
)
def test_a_condition_in_percent_is_refused_even_if_the_parameters_are_held(condition, message):
    with pytest.raises(jt.InputError, match=message):
        vasicek_fit().forecast(1, given=condition)


def test_a_far_condition_is_doubted_although_every_draw_carries_it():
    mean, variance = short_rates(np.array([1.0]))
    far, near = (jt.Condition("short_rate", 1, mean + n * variance[0] ** 0.5) for n in (7, 3))
    with pytest.warns(jt.ApproximationWarning, match="7 standard deviations"):
        assert vasicek_fit().forecast(1, given=far).problems
    assert not vasicek_fit().forecast(1, given=near).problems


def test_high_rates_may_have_high_conditions():
    model = jt.Vasicek()
    params = model.params(kappa=KAPPA, theta=0.8, sigma=0.05, kappa_q=0.2, noise=2e-3)
    panel = jt.Panel(np.full((1, 4), 0.8), MATURITIES, 1 / 12, units="decimal")
    fit, given = given_fit(model, params, [[0.8]], panel=panel), jt.Condition("short_rate", 1, 0.85)
    assert fit.forecast(1, [0], given=given, noise=False).mean == pytest.approx(0.85)


@pytest.mark.parametrize("rate", ["short_rate", "10Y"])
@pytest.mark.parametrize("bound", [0.001, {"2019-01-01": -0.01, "2020-01-01": 0.001}])
def test_a_condition_just_under_the_floor_is_refused(rate, bound):
    model = jt.Vasicek(lower_bound=bound)
    params = model.params(kappa=KAPPA, theta=0.0, sigma=SIGMA, kappa_q=0.2, noise=2e-3)
    with pytest.raises(jt.InputError, match=r"lower bound of 0\.10%"):
        given_fit(model, params, [[0.0]]).forecast(1, given=jt.Condition(rate, 1, 0.0005))


def test_a_value_that_no_path_comes_near_is_refused():
    # Above the floor of zero, but far below the intercept of the 10-year yield.
    with pytest.raises(jt.InputError, match="No simulated path meets"):
        cir_fit().forecast(1, given=jt.Condition("10Y", 1, 0.001))


@pytest.mark.parametrize("label", ["-3M", "\u22121Y", " - 6 months", "minus 2Y"])
def test_a_negative_label_is_refused_like_a_negative_number(label):
    with pytest.raises(jt.InputError, match=f"{label}' is not a maturity"):
        vasicek_fit().forecast([label, "3M"])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: jt.Condition("10Y", 1, 5), "decimals"),
        (lambda: jt.Condition("10Y", 1, np.nan), "decimals"),
        (lambda: jt.Condition("10Y", 0, 0.05), "future"),
        (lambda: jt.Condition("10Y", 1), "either a value"),
        (lambda: jt.Condition("10Y", 1, low=0.05, high=0.04), "smaller"),
        (lambda: jt.Condition("10Y", [1, 2], [0.01, 0.02, 0.03]), "each of the 2"),
        (lambda: {"10Y": 0.05}, "jt.Condition"),
        (lambda: jt.Condition("inflation", 1, 0.02), "'short_rate'"),
        (lambda: jt.Condition("10Y", [1, "12M"], 0.02), "two conditions"),
        (lambda: [jt.Condition(m, 1, 0.02) for m in MATURITIES], "more yields"),
    ],
)
def test_bad_conditions_name_the_remedy(ask, message):
    with pytest.raises(jt.InputError, match=message):
        cir_fit().forecast(1, given=ask())


@pytest.mark.slow
def test_the_command_takes_conditions_in_percent(tmp_path, capsys):
    cir_fit(spread=0.1).save(tmp_path / "fit.nc")
    command = ["forecast", str(tmp_path), "--horizons", "1Y", "--no-noise", "--level", "0.999"]
    assert cli.main([*command, "--given", "10Y@1Y=4:4.5", "--out", str(tmp_path / "f.csv")]) == 0
    row = pd.read_csv(tmp_path / "f.csv").iloc[-1]
    assert 0.04 <= row["0.05%"] < row["99.95%"] <= 0.045
    assert cli.main([*command, "--given", "10Y=4"]) == 2
    assert "10Y@1Y=5" in capsys.readouterr().err
