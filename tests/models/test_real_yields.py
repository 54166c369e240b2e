"""Real bond prices and the likelihood of several curves, against NumPy."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.stats import multivariate_normal

import jaxterm as jt
from jaxterm.models.priors import LogNormal, Normal, Uniform
from jaxterm.special import small_matrix as sm
from tests.calibration import rank_scores
from tests.models import real_rates
from tests.models.real_rates import NOMINAL, REAL, with_series
from tests.shared_data import data_file


def real_loadings(model, params, maturities):
    found = model.curves["real"].observable.rates(model, params, np.array(maturities, float))
    return jax.device_get(found)


def matrices(model, params, measure):
    process = model.diffusion(params, measure)
    drift, kappa, covariance, _ = process.coefficients(0)
    return jax.device_get((drift, sm.dense(kappa), sm.dense(covariance))), process


def test_real_bonds_match_a_simulation_of_the_discount_factor_and_the_price_level():
    model = real_rates.model()
    large = {"sigma": [0.03, 0.025], "liquidity_sigma": 0.02, "inflation_sigma": 0.03}
    params = real_rates.params(model, inflation_risk=0.003, **large)
    (drift, kappa, covariance), process = matrices(model, params, "pricing")
    start, dt, pairs, rng = np.array([0.02, 0.05, 0.01]), 1 / 50, 20_000, np.random.default_rng(0)
    shift, weights = float(process.shift), np.asarray(process.rate_weights)

    def growth(x):
        """Of the price level under the pricing measure, less the nominal and liquidity rates."""
        inflation = params.inflation_level + (x[:, :2] - 0.04) @ params.inflation_loadings
        return inflation + params.inflation_risk - 0.03**2 / 2 - shift - x @ weights - x[:, 2]

    x, logs, root = np.tile(start, (2 * pairs, 1)), 0.0, np.linalg.cholesky(covariance * dt)
    for step in range(1, 501):
        normals = rng.normal(size=(pairs, 4))
        normals = np.r_[normals, -normals]
        shocks = normals[:, :3] @ root.T
        middle = x + (drift - x @ kappa.T) * dt / 2 + shocks / 2
        logs += growth(middle) * dt + 0.03 * np.sqrt(dt) * normals[:, 3]
        x = x + (drift - middle @ kappa.T) * dt + shocks
        if step in (100, 500):
            payoffs, years = np.exp(logs).reshape(2, -1).mean(0), step * dt
            intercept, slope = real_loadings(model, params, [years])
            price = np.exp(-years * (intercept + slope @ start))[0]
            assert abs(payoffs.mean() - price) < 4 * payoffs.std() / np.sqrt(pairs)
            # The test can tell a basis point of yield.
            assert payoffs.std() / np.sqrt(pairs) < 1e-4 * years * price


@pytest.mark.parametrize("options", [{"factors": 6}, {"nelson_siegel": True, "macro": ["gap"]}])
def test_real_yields_are_those_of_the_general_formula_for_the_real_short_rate(options):
    model = jt.Gaussian(real="real", inflation="cpi", **options).settled()
    space = jt.models.ParameterSpace(model, 6)
    params = jax.jit(lambda key: space.constrain(space.draw_start(key)))(jax.random.key(0))
    process, years = model.diffusion(params, "pricing"), np.array([0.0, 2.0, 20.0])
    intercept, slope = model.named_rates(params)["inflation"]
    real = jt.Diffusion(
        process.drift,
        process.kappa,
        process.sigma,
        coupling=process.coupling,
        correlation=process.correlation,
        shift=process.shift - intercept[0] - params.inflation_risk,
        weights=process.weights - slope[0],
    )
    expected = jax.jit(model.loadings_of)(real, years)
    for ours, theirs in zip(real_loadings(model, params, years), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-7)


def test_with_constant_inflation_the_breakeven_is_that_constant():
    model = real_rates.model(liquidity=False, surveys=[])
    params = real_rates.params(model, inflation_loadings=0.0, inflation_risk=0.0)
    fit = jt.at(model, params, real_rates.simulated(model, params).panel, draws=10)
    for result in (fit.breakeven, fit.expected_inflation):
        np.testing.assert_allclose(result([0, 1, 30, "5y5y"]).draws, 0.025, atol=1e-12)


def dense_loglik(model, params, panel):
    """All the data as one normal vector."""
    (drift, kappa, covariance), _ = matrices(model, params, "physical")
    mean, stationary = np.linalg.solve(kappa, drift), solve_continuous_lyapunov(kappa, covariance)
    rate = np.append(params.inflation_loadings, 0.0)
    level = params.inflation_level - 0.04 * rate.sum()
    average = rate @ np.linalg.solve(10 * kappa, np.eye(3) - expm(-10 * kappa))
    blocks = [jax.device_get(model.loadings(params, np.array(NOMINAL)))]
    blocks += [real_loadings(model, params, REAL), ([level], [rate])]
    blocks += [([level + (rate - average) @ mean], [average])]
    intercept, slope = (np.concatenate(x) for x in zip(*blocks, strict=True))
    series = [panel.series[name] for name in ("real@5Y", "real@10Y", "cpi", "CPI10")]
    values = np.column_stack([panel.yields, *series])
    real = params.real_noise * (10 / np.array(REAL)) ** params.real_noise_decay
    sd = np.r_[[params.noise] * 4, real, params.inflation_sigma * np.sqrt(12), params.survey_noise]
    lasting = np.r_[[params.values.get("persistence", 0.0)] * 4, 0.7, 0.7, 0.0, 0.0]
    dates, columns = values.shape
    whole = np.zeros((dates, columns, dates, columns))
    for t, s in zip(*np.tril_indices(dates), strict=True):
        is_unbroken = ~np.isnan(values[s : t + 1]).any(0) | (np.arange(columns) < 4)
        block = slope @ expm(-kappa * (t - s) / 12) @ stationary @ slope.T
        block += np.diag(sd**2 * lasting ** (t - s) * is_unbroken)
        whole[t, :, s], whole[s, :, t] = block, block.T
    seen = ~np.isnan(values.ravel())
    gaps = (values - intercept - slope @ mean).ravel()[seen]
    return multivariate_normal(cov=whole.reshape(seen.size, -1)[seen][:, seen]).logpdf(gaps)


@pytest.mark.parametrize("persistence", [{}, {"persistence": 0.5}], ids=["independent", "lasting"])
def test_the_likelihood_is_exact_with_a_late_start_and_gaps(persistence):
    model = real_rates.model()
    params = real_rates.params(model, **persistence)
    panel = real_rates.simulated(model, params, 20).panel
    series = {name: np.array(x) for name, x in panel.series.items()}
    series["real@5Y"][[0, 1, 2, 9]] = series["real@10Y"][[0, 1, 12, 13, 19]] = np.nan
    series["CPI10"][np.arange(20) % 3 > 0] = np.nan
    yields = np.array(panel.yields)
    yields[7, 1] = yields[7, 1] if persistence else np.nan
    panel = jt.Panel(yields, NOMINAL, 1 / 12, series=series, units="decimal")
    expected = dense_loglik(model, params, panel)
    assert jt.loglik(model, params, panel) == pytest.approx(expected, abs=1e-6)
    assert jt.filter(model, params, panel).likelihood.value == pytest.approx(expected, abs=1e-6)
    target = jt.mcmc.target.padded(jt.mcmc.target.FitTarget(model.settled(params), panel))
    position = target.unconstrain(params)
    value = jax.jit(target.log_density)(position) - target.space.evaluate(position)[1]
    assert value == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("months", [1, 3])
def test_an_index_gives_the_likelihood_of_its_changes(months):
    model = real_rates.model(surveys=[])
    params = real_rates.params(model)
    panel = real_rates.simulated(model, params).panel
    logs = np.where(np.arange(36) % months, np.nan, np.cumsum(panel.series["cpi"]) / 12)
    rates = np.r_[[np.nan] * months, (logs[months:] - logs[:-months]) * 12 / months]
    loglik = jax.jit(lambda panel: jt.loglik(model, params, panel))
    values = [loglik(with_series(panel, cpi=x)) for x in (rates, np.exp(logs), 300 * np.exp(logs))]
    # The first rate has no earlier one to give its span, which is the same in each.
    np.testing.assert_allclose(values[1:], values[0], atol=1e-8)


def test_series_that_are_no_index_and_no_rate_of_one_are_refused():
    model = real_rates.model(surveys=[])
    params = real_rates.params(model)
    panel = real_rates.simulated(model, params, 300).panel
    rates = np.asarray(panel.series["cpi"])
    for series, cause in [
        (np.convolve(rates, np.ones(12) / 12, "same"), "over a whole year"),
        (rates / 12, "units look wrong"),
        (rates * 100, "units look wrong"),
        (np.exp(np.cumsum(rates) / 12) / 100, "rises as an index"),
    ]:
        with pytest.raises(jt.InputError, match=cause):
            jt.sample(model, with_series(panel, cpi=series))


@pytest.mark.parametrize(
    ("build", "remedy"),
    [
        (lambda: jt.Gaussian(liquidity=True), "real="),
        (lambda: jt.Gaussian(real="real", lower_bound=0.0), "drop lower_bound"),
        (lambda: jt.Gaussian(real=True), "give a name"),
        (lambda: jt.Gaussian(inflation="cpi", macro=["cpi"]), "listed twice"),
        (lambda: jt.Gaussian(surveys=[real_rates.SURVEY]), "inflation="),
        (lambda: jt.CIR(surveys=[real_rates.SURVEY]), "jt.Gaussian"),
        (lambda: jt.sample(jt.Gaussian(1, real="real"), jt.Panel([[0.02], [0.03]], 1, 1)), "add_c"),
    ],
)
def test_models_that_cannot_be_are_refused(build, remedy):
    with pytest.raises(jt.InputError, match=remedy):
        build()


@pytest.mark.slow
def test_ranks_are_uniform():
    model = jt.Gaussian(1, real="real", inflation="cpi", liquidity=True, surveys=real_rates.SURVEY)
    prior = {
        "sigma": LogNormal(np.log(0.01), 0.2),
        "characteristic": Normal(0.15, 0.03),
        "drift_q": Normal(0.007, 0.001),
        "kappa": LogNormal(np.log(0.6), 0.3),
        "theta": Normal(0.04, 0.005),
        "noise": LogNormal(np.log(1e-3), 0.3),
        "survey_noise": LogNormal(np.log(2e-3), 0.3),
        "inflation_level": Normal(0.02, 0.005),
        "inflation_loadings": Normal(0.4, 0.15),
        "inflation_sigma": LogNormal(np.log(0.01), 0.3),
        "liquidity_kappa": LogNormal(np.log(0.8), 0.3),
        "liquidity_theta": Normal(0.003, 0.002),
        "liquidity_sigma": LogNormal(np.log(0.006), 0.3),
        "liquidity_kappa_q": Normal(0.3, 0.1),
        "liquidity_drift_q": Normal(0.0, 0.001),
        "real_noise": LogNormal(np.log(1e-3), 0.3),
        "real_noise_decay": Normal(0.5, 0.2),
        "real_persistence": Uniform(0.2, 0.8),
    }
    scores = rank_scores(jax.random.key(0), model, prior, [2.0, 5.0, 10.0], 16, 1 / 12, 150)
    # Up to 54 scores, each standard normal: all are within this with probability 0.996.
    assert np.nanmax(np.abs(scores)) < 4.0


@pytest.mark.parametrize(
    "key",
    [pytest.param(k, marks=pytest.mark.validate if k else pytest.mark.slow) for k in range(3)],
)
def test_the_split_of_us_breakevens(key):
    years, tips = [1, 2, 3, 5, 7, 10], data_file("tidy/us_tips_zero_5y_10y_monthly.csv")
    nominal = data_file("tidy/us_gsw_zero_monthly.csv")
    panel = jt.read_yields(nominal, start="1990", maturities=years, quote="zero")
    panel = jt.add_curve(panel, "real", tips, quote="zero")
    panel = jt.add_series(panel, data_file("tidy/us_cpi_monthly.csv"), "cpi_nsa_index")
    panel = jt.add_series(panel, data_file("tidy/us_spf_cpi_forecasts.csv"), "CPI10")
    options = {"inflation": "cpi_nsa_index", "liquidity": True, "surveys": [real_rates.SURVEY]}
    fit = jt.sample(jt.Gaussian(4, real="real", **options), panel, key=key)
    assert fit.converged

    def rms(x):
        return np.sqrt(np.nanmean(x**2))

    observed = panel.yields[:, -1] - panel.curve("real").yields[:, -1]
    assert rms(fit.breakeven([10]).mean[:, 0] - observed) < 10e-4
    columns, late = ["exp_inflation_10Y", "tips_liq_prem_10Y"], ~np.isnan(observed)
    published = jt.add_series(panel, data_file("published/dkw.csv"), columns).series
    expected, liquidity = (published[name][late] for name in columns)
    assert rms(fit.expected_inflation([10]).mean[late, 0] - expected) < 35e-4
    ours = fit.liquidity_premium([10]).mean[late, 0]
    assert np.corrcoef(ours, liquidity)[0, 1] > 0.75
    assert "2008-10" <= str(panel.dates[late][ours.argmax()]) < "2009-01"
