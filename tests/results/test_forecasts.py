import dataclasses
import datetime

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxterm as jt
from tests.fits import MATURITIES, cir_fit, given_fit, unconverged

LEVELS = np.array([0.5, 0.8, 0.95])


def cir_futures(rng, params, state, years, count):
    """Exact draws of the factors by NumPy, (count, K)."""
    scale = params.sigma**2 * -np.expm1(-params.kappa * years) / (4 * params.kappa)
    degrees = 4 * params.kappa * params.theta / params.sigma**2
    centre = state * np.exp(-params.kappa * years) / scale
    return scale * rng.noncentral_chisquare(degrees, centre, (count, len(state)))


def one_draw(fit, chain=0, draw=0):
    params = jt.Params({name: x[chain, draw] for name, x in fit.params.values.items()})
    return params, fit.states[chain, draw, -1]


def test_cir_forecasts_have_the_law_of_exact_draws():
    fit, rng, horizons = cir_fit(), np.random.default_rng(0), [5, 0.02, 1]
    (params, state), terms = one_draw(fit), fit.loadings().mean
    for noise in (False, True):
        forecast = fit.forecast(horizons, noise=noise).draws.reshape(4000, 3, 4)
        for row, years in enumerate(horizons):
            exact = terms[:, 0] + cir_futures(rng, params, state, years, 40_000) @ terms[:, 1:].T
            exact += noise * params.noise * rng.normal(size=exact.shape)
            assert stats.ks_2samp(forecast[:, row], exact).pvalue.min() > 1e-4


@pytest.mark.validate
def test_bands_have_their_nominal_coverage_on_simulated_data():
    """Short Vasicek panels whose mean is drawn from its prior, so the posterior is normal.

    Bands that ignore the uncertainty of the mean must fail the same check.
    """
    rng, model, trials, dates = np.random.default_rng(0), jt.Vasicek(), 300, 12
    kappa, sigma, noise, horizons = 0.8, 0.01, 2e-3, np.array([1 / 12, 5.0])
    params = model.params(kappa=kappa, theta=0.04, sigma=sigma, kappa_q=0.2, noise=noise)
    template = given_fit(model, params, [[0.04]], draws=125)
    intercept, slope = template.loadings().mean.T
    # The mean, the factor on every date and every yield are jointly normal.
    times = np.append(np.arange(dates) / 12, (dates - 1) / 12 + horizons)
    factors = 0.03**2 + sigma**2 / (2 * kappa) * np.exp(-kappa * abs(times - times[:, None]))
    prior = np.pad(factors, (1, 0), constant_values=0.03**2)
    design = np.kron(np.eye(len(prior))[1 : dates + 1], slope[:, None])
    gain = (
        prior @ design.T @ np.linalg.inv(design @ prior @ design.T + noise**2 * np.eye(4 * dates))
    )
    kept = [0, dates]
    spread = (prior - gain @ design @ prior)[np.ix_(kept, kept)]

    inside = np.empty((trials, 2, len(LEVELS), len(horizons), 4))
    for trial in range(trials):
        truth = rng.multivariate_normal(np.zeros(len(prior)), prior)
        centre = 0.04 + (gain @ (design @ truth + noise * rng.normal(size=4 * dates)))[kept]
        future = intercept + (0.04 + truth[-2:, None]) * slope + noise * rng.normal(size=(2, 4))
        theta, state = np.moveaxis(rng.multivariate_normal(centre, spread, (4, 125)), -1, 0)
        for variant, means in enumerate([theta, np.full_like(theta, centre[0])]):
            draws = template.draws | {"theta": means[..., None]}
            fit = dataclasses.replace(template, draws=draws, states=state[..., None, None])
            rank = (fit.forecast(horizons, key=trial).draws < future).mean((0, 1))
            inside[trial, variant] = abs(2 * rank - 1) < LEVELS[:, None, None]
    errors = (inside.mean(0).T - LEVELS[:, None]) / np.sqrt(LEVELS * (1 - LEVELS) / trials)[:, None]
    print("Coverage with and without the uncertainty:", inside.mean((0, 4)))
    assert np.abs(errors[..., 0]).max() < 3.5
    assert errors[..., 1].min() < -3.5


@pytest.mark.validate
def test_bands_from_a_sampled_fit_cover_the_futures_of_the_true_model():
    """For one panel, coverage is as uncertain as it varies between draws of the posterior."""
    model, rng = jt.CIR(factors=2), np.random.default_rng(0)
    truth = model.params(
        kappa=[0.1, 1.6], theta=[0.04, 0.03], sigma=[0.065, 0.15], kappa_q=[0.02, 1.1], noise=2.4e-3
    )
    # The shape of the Irates panel, whose compiled code other tests share.
    maturities = jt.datasets.irates().maturities
    states = [truth.theta]
    while len(states) < 326:
        states.append(cir_futures(rng, truth, states[-1], 1 / 12, 1)[0])

    def observe(params, states):
        exact = np.asarray(model.yields(params, states, maturities))
        return exact + params.noise * rng.normal(size=exact.shape)

    fit = jt.sample(model, jt.Panel(observe(truth, np.array(states)), maturities, 1 / 12), key=0)
    assert fit.converged
    for years in (1 / 12, 1.0, 5.0):
        forecast = fit.forecast(years)
        low, high = np.stack([forecast.band(level) for level in LEVELS], axis=1)

        def coverage(params, state, years=years, low=low, high=high):
            future = observe(params, cir_futures(rng, params, state, years, 4000))
            return ((low < future) & (future < high)).mean((1, 2))

        plausible = np.array([coverage(*one_draw(fit, i % 4, 10 * i)) for i in range(100)])
        actual = coverage(truth, states[-1])
        print(years, actual, plausible.mean(0), plausible.std(0))
        assert np.all(np.abs(actual - LEVELS) < 4 * plausible.std(0))
        band_error = np.sqrt(LEVELS * (1 - LEVELS) / 4000)
        assert np.all(
            abs(plausible.mean(0) - LEVELS) < 4 * np.hypot(stats.sem(plausible), band_error)
        )


@pytest.mark.slow
def test_an_euler_model_is_carried_forward_in_the_steps_it_was_fitted_with():
    model = jt.Vasicek(transition="euler", noise="per_maturity")
    noise = [1e-4, 1e-3, 1e-2, 1e-1]
    params = model.params(kappa=6.0, theta=0.0, sigma=1e-9, kappa_q=0.3, noise=noise)
    fit = given_fit(model, params, [[0.08]])
    assert fit.forecast("3M", 0, noise=False).mean[0] == pytest.approx([0.08 * 0.5**3])
    assert fit.forecast(1, ["5Y"]).sd[0] == pytest.approx([1e-2], rel=4 / np.sqrt(8000))
    with pytest.raises(jt.InputError, match=r"no maturity of 2 years.*noise=False"):
        fit.forecast(1, 2)


def test_the_key_decides_the_forecast():
    fit = cir_fit()
    first, again, other = (fit.forecast(1, key=key).draws for key in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.isin(first, other).any()
    assert np.unique(fit.forecast(1, noise=False).draws).size == first.size


def test_scenarios_start_from_the_draws_and_drift_as_their_measure_says():
    fit = cir_fit(spread=0.1)
    for measure in ("physical", "pricing"):
        paths = fit.scenarios("10M", dt="3M", paths=2000, measure=measure, antithetic=False)
        assert paths.times == pytest.approx([0, 0.25, 0.5, 0.75, 10 / 12])
        start = fit.fitted().draws[:, :, -1].reshape(4000, -1)[paths.draws]
        assert np.ptp(np.bincount(np.unique(paths.draws) // 400)) < 10
        np.testing.assert_allclose(paths.yields[:, 0], start)
        np.testing.assert_allclose(paths.short_rate, paths.states.sum(-1))
        expected = fit.expected_short_rate(paths.times[1:], measure=measure).mean[-1]
        rates = paths.short_rate[:, 1:]
        assert np.all(np.abs(rates.mean(0) - expected) < 4 * stats.sem(rates))
    discounts = paths.discount[:, 1:]
    bonds = fit.bond_price(paths.times[1:]).mean
    assert np.all(np.abs(discounts.mean(0) - bonds) < 4 * stats.sem(discounts))


def test_scenarios_are_exported_whole_and_say_if_the_fit_has_not_converged(tmp_path):
    with pytest.warns(jt.ConvergenceWarning):
        paths = unconverged(cir_fit()).scenarios("2M", paths=3)
    assert "NOT CONVERGED" in repr(paths)
    paths.to_csv(tmp_path / "paths.csv")
    table = pd.read_csv(tmp_path / "paths.csv", float_precision="round_trip")
    assert table["path"].tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2]
    yields = table[["3M", "1Y", "5Y", "10Y"]].to_numpy().reshape(3, 3, len(MATURITIES))
    np.testing.assert_array_equal(yields, paths.yields)
    np.testing.assert_array_equal(table["factor[1]"], paths.states[..., 1].ravel())
    assert not table["converged"].any()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.forecast(-1), "In horizons"),
        (lambda fit: fit.forecast(1, key="a"), "random key"),
        (lambda fit: fit.scenarios(0), "positive"),
        (lambda fit: fit.scenarios([1, 2]), "one number"),
        (lambda fit: fit.scenarios(1, paths=0), "paths"),
        (lambda fit: fit.scenarios(100, paths=10**7).yields, "fewer at a time"),
    ],
)
def test_bad_requests_are_refused(ask, message):
    with pytest.raises(jt.InputError, match=message):
        ask(cir_fit())


def test_a_horizon_may_be_a_duration_of_any_kind():
    fit, expected = cir_fit(), [0.5, 73 / 365.25]
    for horizons in (
        [np.timedelta64(6, "M"), np.timedelta64(73, "D")],
        ["6M", datetime.timedelta(days=73)],
        [0.5, pd.Timedelta(days=73)],
    ):
        assert fit.forecast(horizons).axes["horizon"] == pytest.approx(expected, rel=1e-3)
    for array in (np.array([73, 146], "m8[D]").astype("m8[ns]"), pd.to_timedelta([73, 146], "D")):
        assert fit.loadings(array).axes["maturity"] == pytest.approx([0.2, 0.4], rel=1e-3)
    half, quarter = np.timedelta64(6, "M"), np.timedelta64(3, "M")
    assert fit.scenarios(half, dt=quarter, paths=1).times.tolist() == [0, 0.25, 0.5]
    for bad in (np.timedelta64("NaT"), -half, np.timedelta64(6), np.datetime64("2021-01-01")):
        with pytest.raises(jt.InputError, match="In horizons"):
            fit.forecast(bad)
