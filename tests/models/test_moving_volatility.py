"""`volatility="moving"`, against a plain loop, and against its own simulations."""

import warnings

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import jaxterm as jt
from jaxterm.filters.routes import quasi_loglik
from jaxterm.mcmc.target import FitTarget, padded
from jaxterm.models import Observations, path_logpdf
from tests.calibration import rank_scores
from tests.fits import given_fit
from tests.marks import slow_but
from tests.models import plain_volatility as plain
from tests.small import assert_same_fit

RANDOM, DATES, MATURITIES = np.random.default_rng(0), 16, np.array([0.5, 2, 5, 10])
UNEVEN = RANDOM.uniform(0.03, 0.2, DATES - 1)
MISSING = RANDOM.uniform(size=(DATES, 4)) < 0.25
MISSING[[0, 6]] = True
KAPPA, THETA = np.array([[0.5, -0.2], [0.1, 0.3]]), np.array([0.03, 0.04])
RATE = np.array([[1.0, 0.48], [0.48, 0.64]]) * 1e-4
FACTORS = {"kappa": KAPPA, "theta": THETA, "sigma": [0.01, 0.008], "correlation": 0.6}
FACTORS |= {"kappa_q": [0.05, 0.7], "drift_q": 1e-3, "noise": 1e-3}
MOVING = {"noise_weight": 0.7, "shock_weight": [0.9, 0.5], "volatility_decay": 0.6}
MODEL = jt.Gaussian(2)
PARAMS = MODEL.params(**FACTORS, **MOVING, persistence=0.8)


def panel_of(dt, has_gaps):
    yields = np.array(jt.simulate(MODEL, PARAMS, MATURITIES, DATES, UNEVEN).panel.yields)
    return jt.Panel(np.where(MISSING & has_gaps, np.nan, yields), MATURITIES, dt)


def plain_sizes(panel, persistence=0.8):
    times = np.cumsum(np.r_[0, np.broadcast_to(panel.dt, len(panel.yields) - 1)])
    loadings, weights = jax.device_get(MODEL.loadings(PARAMS, MATURITIES)), np.r_[0.7, 0.9, 0.5]
    given = loadings.slope, KAPPA, RATE, 1e-3, persistence, weights, 0.6, [0, 3]
    return times, loadings, plain.sizes(np.array(panel.yields), times, *given)


def plain_loglik(panel, persistence=0.8):
    times, loadings, found = plain_sizes(panel, persistence)
    given = KAPPA, THETA, RATE, 1e-3, persistence, found
    return plain.loglik(np.array(panel.yields), times, loadings, *given)


@pytest.mark.parametrize("branches", ["auto", "gpu"])
@pytest.mark.parametrize("persistence", [0.0, 0.8])
def test_the_likelihood_is_a_plain_loops_with_gaps_and_uneven_steps(
    persistence, branches, monkeypatch
):
    monkeypatch.setenv("JAXTERM_BRANCHES", branches)
    params = MODEL.params(**FACTORS, **MOVING, **({"persistence": 0.8} if persistence else {}))
    panel = panel_of(UNEVEN, True)
    # A new function is traced anew, and so sees the setting.
    value = jax.jit(lambda: quasi_loglik(MODEL.settled(params), params, Observations.of(panel)))()
    assert value == pytest.approx(plain_loglik(panel, persistence), abs=1e-8)


@pytest.mark.parametrize("blanks", [0, 5])
def test_the_target_integrates_the_factors_out_of_an_even_panel(blanks):
    panel = panel_of(1 / 12, False)
    target = jt.Target(MODEL.settled(PARAMS), panel)
    target = padded(target, DATES + blanks) if blanks else target
    value = jax.jit(lambda x: target.log_density(x) - target.space.evaluate(x)[1])
    assert value(target.unconstrain(PARAMS)) == pytest.approx(plain_loglik(panel), abs=1e-8)


def integral_of_the_joint_density(model, params, panel):
    """That of a sampler that holds the factors, by Laplace's method, which is exact here."""
    data = Observations.of(panel)

    def joint(flat):
        level = flat.reshape(-1, DATES)
        steps = path_logpdf(model, params, data, level, level[:0])
        return steps + model.measure(params, data).log_density(level)

    mode = np.asarray(jt.smooth(model, params, panel).mean).T.ravel()
    value, hessian = jax.jit(lambda x: (joint(x), jax.hessian(joint)(x)))(mode)
    return value - np.linalg.slogdet(-hessian / (2 * np.pi))[1] / 2


def test_the_joint_density_integrates_to_the_likelihood():
    panel = panel_of(UNEVEN, True)
    found = integral_of_the_joint_density(MODEL.settled(PARAMS), PARAMS, panel)
    assert found == pytest.approx(plain_loglik(panel), abs=1e-7)


@pytest.mark.slow
def test_so_it_does_with_a_survey_and_a_macro_series():
    model = jt.Gaussian(2, macro=["gdp"], surveys=[jt.Survey("bill", "3M", "1Y")])
    three = {"kappa": [0.5, 0.3, 1.0], "theta": 0.03, "sigma": 0.01, "correlation": 0.4}
    params = model.params(**FACTORS | three, **MOVING, survey_noise=2e-3, persistence=0.5)
    panel = jt.simulate(model, params, MATURITIES, DATES, UNEVEN).panel
    found = integral_of_the_joint_density(model.settled(params), params, panel)
    assert found == pytest.approx(float(jt.loglik(model, params, panel)), abs=1e-5)


ROOT = {"kappa": 0.6, "theta": 0.05, "sigma": 0.08, "kappa_q": 0.4, "noise": 2e-3}
MIXED = ROOT | {"theta_q": 0.04, "shift": 0.0, "sigma": [0.08, 0.01], "kappa_q": [0.2, 0.9]}
OTHERS = {
    "Gaussian": (MODEL, FACTORS, MOVING),
    "CIR": (jt.CIR(), ROOT, {"noise_weight": 0.8, "volatility_decay": 0.5}),
    "error-free": (jt.Gaussian(2, noise=[None, 0, 0, None]), FACTORS, MOVING),
    "lower bound": (jt.Gaussian(2, lower_bound=0.0), FACTORS, MOVING),
    "A1(2)": (jt.Affine(1, 2, separable=True), MIXED, MOVING | {"shock_weight": 0.8}),
}


@pytest.mark.parametrize("name", slow_but(OTHERS, "Gaussian", "CIR", "error-free"))
def test_with_zero_weights_the_old_values_return(name):
    model, values, moving = OTHERS[name]
    constant = model.params(**values)
    still = model.params(**values, **{n: x if "decay" in n else 0.0 for n, x in moving.items()})
    panel = jt.simulate(model, constant, MATURITIES, DATES, UNEVEN).panel
    # The quadrature would serve only the constant one of this pair.
    method = "particle" if name == "A1(2)" else None
    assert jt.loglik(model, still, panel, method) == pytest.approx(
        float(jt.loglik(model, constant, panel, method)), abs=1e-7
    )


def test_error_free_yields_are_the_limit_of_nearly_exact_ones():
    panel, (exact, *_) = panel_of(UNEVEN, False), OTHERS["error-free"]
    nearly = jt.Gaussian(2, noise=[0, 1, 1, 0])
    values = FACTORS | MOVING
    close = jt.loglik(nearly, nearly.params(**values | {"noise": [1e-7, 1e-3]}), panel)
    assert jt.loglik(exact, exact.params(**values), panel) == pytest.approx(float(close), abs=1e-3)


@pytest.mark.parametrize("proposal", slow_but(["lookahead", "bootstrap"], "lookahead"))
def test_the_particle_filter_is_unbiased(proposal):
    panel, count = panel_of(UNEVEN, True), 20_000 if proposal == "bootstrap" else 300
    params = MODEL.params(**FACTORS | {"noise": 3e-3}, **MOVING, persistence=0.8)
    options = {"proposal": proposal, "particles": count}
    runs = np.array([jt.loglik(MODEL, params, panel, key=key, **options) for key in range(30)])
    error = np.std(np.exp(runs - runs.mean())) / np.sqrt(len(runs))
    exact = jt.loglik(MODEL, params, panel)
    assert abs(logsumexp(runs, b=1 / len(runs)) - exact) < 4 * error < 0.5


def test_simulated_shocks_are_standard_normal_by_the_plain_loops_sizes():
    drawn = jt.simulate(MODEL, PARAMS, MATURITIES, 3000, 1 / 12)
    _, (intercept, slope), found = plain_sizes(drawn.panel)
    states, step = np.array(drawn.states), jax.device_get(MODEL.dynamics(PARAMS, 1 / 12))
    errors = drawn.panel.yields - intercept - states @ slope.T
    noise, scales = (np.array(x[1:]) for x in zip(*found, strict=True))
    of_errors = (errors[1:] - 0.8 * errors[:-1]) / (1e-3 * 0.6 * noise[:, None])
    surprises = (states[1:] - step.offset - states[:-1] @ step.matrix.T)[..., None]
    of_factors = np.linalg.solve(scales @ np.linalg.cholesky(step.base_covariance), surprises)
    assert np.ptp(np.log(noise)) > 1
    for shocks in (of_errors, *of_factors.swapaxes(0, 1)):
        assert stats.kstest(np.ravel(shocks), "norm").pvalue > 1e-3


def test_fast_reversion_does_not_feed_the_volatility():
    """These factors move almost together, and pull on each other hard."""
    fast = {"kappa": [[-15, 16], [-24, 25]], "correlation": 0.99, "shock_weight": 0.9}
    params = MODEL.params(**FACTORS | MOVING | fast | {"noise": 1e-4})
    yields = jt.simulate(MODEL, params, MATURITIES, 3000, 1 / 12).panel.yields
    constant = MODEL.params(**{n: x for n, x in params.values.items() if n not in MOVING})
    usual = jt.simulate(MODEL, constant, MATURITIES, 3000, 1 / 12).panel.yields
    # By Markov's inequality, since their mean squares are the same.
    assert np.median(np.diff(yields, axis=0) ** 2) < 2 * np.mean(np.diff(usual, axis=0) ** 2)


def fit_after_a_storm():
    """Its last change of yields is wild, and its draws all have the true values."""
    drawn = jt.simulate(MODEL, PARAMS, MATURITIES, DATES, 1 / 12)
    yields, states = np.array(drawn.panel.yields), np.array(drawn.states)
    yields[-1], states[-1] = yields[-1] + [0.02, 0.01, 0.012, 0.01], states[-1] + 0.01
    panel = jt.Panel(yields, MATURITIES, 1 / 12)
    return given_fit(MODEL.settled(PARAMS), PARAMS, states, panel=panel)


def test_forecasts_carry_the_volatility_forward_as_the_plain_loop_does():
    fit = fit_after_a_storm()
    paths = fit.scenarios("3M", paths=400, noise=True)
    step, shocks = jax.device_get(MODEL.dynamics(PARAMS, 1 / 12)), []
    np.testing.assert_allclose(paths.yields[:, 0] - fit.panel.yields[-1], 0, atol=1e-12)
    for yields, states in zip(paths.yields, paths.states, strict=True):
        longer = jt.Panel(np.r_[fit.panel.yields, yields[1:]], MATURITIES, 1 / 12)
        _, (intercept, slope), found = plain_sizes(longer)
        noise, scales = (np.array(x[-3:]) for x in zip(*found, strict=True))
        errors = yields - intercept - states @ slope.T
        surprises = (states[1:] - step.offset - states[:-1] @ step.matrix.T)[..., None]
        own = np.linalg.solve(scales @ np.linalg.cholesky(step.base_covariance), surprises)[..., 0]
        shocks.append(np.c_[own, (errors[1:] - 0.8 * errors[:-1]) / (6e-4 * noise[:, None])])
    assert np.abs(np.std(shocks, axis=0) - 1).max() < 4 / np.sqrt(2 * 400)


def test_results_show_the_plain_loops_volatilities():
    fit = fit_after_a_storm()
    _, (_, slope), found = plain_sizes(fit.panel)
    covariance = np.asarray(MODEL.dynamics(PARAMS, 1 / 12).base_covariance)
    wanted = [np.diag(12 * slope @ x @ covariance @ x.T @ slope.T) ** 0.5 for _, x in found[1:]]
    np.testing.assert_allclose(fit.volatility().mean[1:], wanted, rtol=1e-7)
    np.testing.assert_allclose(fit.error_size().mean[:, 0], [1e-3 * x for x, _ in found], rtol=1e-7)
    assert len(jt.plot.volatility(fit).axes[0].lines) == 4


def test_a_condition_is_met_and_a_loose_one_leaves_next_months_spread():
    fit = fit_after_a_storm()
    met = fit.forecast(["6M"], [5], noise=False, given=jt.Condition(5, "6M", 0.05))
    np.testing.assert_allclose(met.draws, 0.05, atol=1e-8)
    loose = fit.forecast(["1M"], given=jt.Condition(5, "1Y", low=-0.09))
    assert np.abs(loose.sd / fit.forecast(["1M"]).sd - 1).max() < 4 / np.sqrt(4000)


@pytest.mark.slow
def test_under_a_lower_bound_forecasts_stay_above_it_and_a_weighted_condition_is_met():
    model = jt.Gaussian(2, lower_bound=0.0)
    params = model.params(**FACTORS | {"theta": [0.002, 0.015]}, **MOVING, persistence=0.5)
    drawn = jt.simulate(model, params, MATURITIES, DATES, 1 / 12, start=[0.004, 0.02])
    fit = jt.at(model, params, drawn.panel)
    rates = fit.forecast(["1Y"], [0], noise=False).draws
    assert rates.min() == pytest.approx(0, abs=1e-9) and np.isfinite(fit.lift_off(horizon=1).mean)
    value = float(fit.fitted([5]).mean[-1, 0])
    met = fit.forecast(
        ["3M", "6M"], [5], noise=False, given=jt.Condition(5, "6M", value, start="3M")
    )
    assert np.abs(met.mean - value).max() < 2.5e-4 and met.sd.max() < 6e-4
    assert fit.forecast(1, [4]).sd > fit.forecast(1, [4], noise=False).sd


@pytest.mark.slow
def test_an_update_that_holds_the_factors_agrees_with_a_fresh_fit():
    model = jt.Vasicek(errors="persistent", volatility="moving")
    params = model.params(
        **ROOT | {"sigma": 0.01}, **MOVING | {"shock_weight": 0.8}, persistence=0.5
    )
    yields = np.array(jt.simulate(model, params, MATURITIES, 78, 1 / 12).panel.yields)
    yields[10, 1] = np.nan
    early, whole = (jt.Panel(x, MATURITIES, 1 / 12) for x in (yields[:76], yields))
    assert FitTarget(model, whole).has_factors
    with warnings.catch_warnings(action="error", category=jt.JaxtermWarning):
        updated = jt.sample(model, early).update(whole)
    with warnings.catch_warnings(action="ignore", category=jt.IdentificationWarning):
        assert_same_fit(updated, jt.sample(model, whole, key=1))


class Louder(jt.Measurement):
    def multiplier(self, params, panel):
        return np.full(len(panel.yields), 2.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jt.CIR(volatility="garch"), "volatility"),
        (lambda: jt.CIR(volatility="moving", measurement=Louder()), "drop one of the two"),
        (lambda: jt.Observed(jt.CIR(volatility="moving")), "no errors and no Gaussian shocks"),
        (lambda: jt.simulate(MODEL, PARAMS, [1], 5, 0.1), "only 1 maturities"),
        (lambda: MODEL.params(**FACTORS, noise_weight=0.5), "shock_weight is missing"),
    ],
)
def test_what_cannot_move_is_refused(call, message):
    with pytest.raises(jt.InputError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("family", [jt.Vasicek, jt.CIR])
def test_the_sampler_is_calibrated(family):
    law, model = jt.priors, family(volatility="moving")
    prior = {"kappa": law.LogNormal(np.log(0.8), 0.3), "kappa_q": law.Normal(0.4, 0.1)}
    prior |= {"noise": law.LogNormal(np.log(1e-3), 0.3), "theta": law.LogNormal(-3.2, 0.2)}
    prior["sigma"] = law.LogNormal(np.log(0.08 if family is jt.CIR else 0.01), 0.2)
    scores = rank_scores(jax.random.key(0), model, prior, [0.25, 1, 3, 10], 30, 1 / 12, 100, 100)
    print(f"largest of {scores.size} scores: {np.abs(scores).max():.2f}")
    assert np.abs(scores).max() < 4
