"""Yields free of error, observed short rates and observed factors."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import jaxterm as jt
from jaxterm.cli import main
from jaxterm.cli.flags.commands import make_parser
from jaxterm.cli.model_options import build_model
from jaxterm.models.validation import fragile_inversion
from jaxterm.storage.schema import from_recipe, to_recipe
from tests.models import designs
from tests.models.designs import loadings
from tests.shared_data import data_file

DT = 1 / 12
TWO = {"kappa": [0.2, 1.0], "theta": [0.03, 0], "sigma": [0.01, 0.02], "kappa_q": [0.05, 0.9]}


def test_inversion_is_the_limit_of_vanishing_noise():
    random = np.random.default_rng(0)
    values = 0.03 + 0.002 * random.standard_normal((15, 4))
    values[3, 1] = values[0] = values[7] = np.nan
    panel = jt.Panel(values, [0.1, 1, 10, 30], random.uniform(0.02, 0.5, 14))
    exact, nearly = jt.Vasicek(2, noise=[None, 0, None, 0]), jt.Vasicek(2, noise=[1, 0, 1, 0])
    expected = float(jt.loglik(nearly, nearly.params(**TWO, noise=[1e-7, 5e-3]), panel))
    params = exact.params(**TWO, noise=5e-3)
    assert jt.loglik(exact, params, panel) == pytest.approx(expected, abs=1e-5)
    assert jt.loglik(exact, params, panel, "kalman") == pytest.approx(expected, abs=1e-5)

    values[5, 0] = np.nan
    with pytest.warns(jt.DataWarning, match="3 yields are left out"):
        jt.loglik(exact, params, jt.Panel(values, panel.maturities, panel.dt))
    with pytest.warns(jt.IdentificationWarning, match="ill-conditioned"):
        jt.loglik(exact, params.replace(kappa_q=[0.9, 0.905]), panel)
    with pytest.raises(jt.InputError, match='use method="inversion"'):
        jt.loglik(exact, params, panel, "quadrature")


def test_the_papers_example_of_particular_noise_is_ill_conditioned():
    model = jt.Affine.a1_3(noise=[0, 0, 0, 0, None, 0, None, 0, None, 0])
    (caution,) = fragile_inversion(model, designs.paper_params(), designs.MATURITIES)
    assert "(2, 5, 10 years) is ill-conditioned" in str(caution)


def cir_steps(rates, kappa, theta, sigma, dt=DT):
    scale = sigma**2 * -np.expm1(-kappa * dt) / (4 * kappa)
    centre = rates[:-1] * np.exp(-kappa * dt) / scale
    return stats.ncx2.logpdf(rates[1:], 4 * kappa * theta / sigma**2, centre, scale=scale).sum(0)


def cir_loglik(rates, kappa, theta, sigma, dt=DT):
    first = stats.gamma.logpdf(rates[0], 2 * kappa * theta / sigma**2, scale=sigma**2 / (2 * kappa))
    return first + cir_steps(rates, kappa, theta, sigma, dt)


def test_short_rate_proxy_with_noisy_yields():
    model = jt.CIR(noise=[None, 0, 0])
    params = model.params(kappa=0.3, theta=0.05, sigma=0.08, kappa_q=0.2, noise=2e-3)
    values = 0.04 + 0.002 * np.random.default_rng(1).standard_normal((20, 3))
    terms = np.array([0.0, 1, 5])
    intercept, slope = map(np.asarray, loadings(model, params, terms))
    errors = (values - intercept - values[:, :1] * slope.T)[:, 1:]
    expected = cir_loglik(values[:, 0], 0.3, 0.05, 0.08) + stats.norm(0, 2e-3).logpdf(errors).sum()
    assert jt.loglik(model, params, jt.Panel(values, terms, DT)) == pytest.approx(expected)
    # At these maturities the same yields would need a negative factor.
    with pytest.warns(jt.ApproximationWarning, match="-inf"):
        far = jt.loglik(model, params, jt.Panel(values, terms + 20, DT))
    assert far == -np.inf


def test_observed_factors_of_the_preset():
    model = jt.Observed(designs.PAPER, conditional=True)
    params = model.params(
        kappa=[0.7, 0.8, 0.9], coupling=0.1, theta=0.015, sigma=[0.025, 0.004, 0.005]
    )
    factors = np.random.default_rng(2).normal([0.015, 0, 0], 1e-3, (20, 3))
    kappa = np.array([[0.8, 0], [0.1, 0.9]])
    decay = linalg.expm(-kappa * DT)
    stationary = linalg.solve_continuous_lyapunov(kappa, np.diag([0.004, 0.005]) ** 2)
    shocks = stats.multivariate_normal(cov=stationary - decay @ stationary @ decay.T)
    expected = shocks.logpdf(factors[1:, 1:] - factors[:-1, 1:] @ decay.T).sum()
    expected += cir_steps(factors[:, 0], 0.7, 0.015, 0.025)
    assert jt.loglik(model, params, jt.Panel(factors, [0, 1, 2], DT)) == pytest.approx(expected)


@pytest.fixture(scope="module")
def rates():
    """Twenty years of a slow CIR short rate."""
    random, path = np.random.default_rng(3), [0.05]
    scale = 0.06**2 * -np.expm1(-0.15 * DT) / (4 * 0.15)
    for _ in range(239):
        centre = path[-1] * np.exp(-0.15 * DT) / scale
        path.append(scale * random.noncentral_chisquare(4 * 0.15 * 0.05 / 0.06**2, centre))
    return np.array(path)


def posterior_by_importance(rates):
    """Means and their errors for the logs of kappa, theta and sigma, under the default prior."""
    proposal = stats.multivariate_t([-1.5, -3, -2.8], np.diag([0.7, 0.4, 0.06]) ** 2, df=5, seed=0)
    logs = proposal.rvs(10_000)
    kappa, theta, sigma = np.exp(logs.T)
    prior = stats.norm(np.log([0.5, 0.01, 0.1]), [1.25, 1.5, 0.75])
    log_weights = prior.logpdf(np.log([kappa, kappa * theta, sigma]).T).sum(1)
    log_weights += cir_loglik(rates[:, None], kappa, theta, sigma) - proposal.logpdf(logs)
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    mean = weights @ logs
    return mean, np.sqrt(weights**2 @ (logs - mean) ** 2)


@pytest.mark.validate
def test_one_command_gives_the_maximum_and_the_posterior_of_a_short_rate(rates, tmp_path, capsys):
    dates = pd.date_range("2000-01-31", periods=len(rates), freq="ME")
    pd.DataFrame({"date": dates, "3M": 100 * rates}).to_csv(tmp_path / "rate.csv", index=False)
    arguments = ["fit", str(tmp_path / "rate.csv"), "--observed", "--mle", "--quiet"]
    assert main([*arguments, "--out", str(tmp_path)]) == 0
    assert "Near a unit root: the level theta[0]" in capsys.readouterr().err

    names = ["kappa", "theta", "sigma"]
    best = optimize.minimize(
        lambda x: -cir_loglik(rates, *np.exp(x)), [-1.5, -3, -2.8], method="Nelder-Mead", tol=1e-8
    )
    table = pd.read_csv(tmp_path / "mle.csv", index_col=0).loc[[f"{name}[0]" for name in names]]
    assert np.all(np.abs(table["estimate"] - np.exp(best.x)) < 0.01 * table["se"])

    fit = jt.load(tmp_path)
    logs = np.log(np.concatenate([fit.draws[name] for name in names], axis=-1))
    expected, error = posterior_by_importance(rates)
    # A converged fit has at least 400 effective draws.
    error = np.hypot(error, logs.std((0, 1)) / 20)
    assert np.all(np.abs(logs.mean((0, 1)) - expected) < 4 * error)
    np.testing.assert_allclose(fit.states[0, 0, :, 0], rates)


@pytest.mark.validate
def test_volatility_of_the_treasury_bill_rate():
    """Feng and Xie's two-year window, where exact ML gives a sigma^2 of 0.179 in percent."""
    table = pd.read_csv(data_file("tidy/us_tbill_weekly.csv"), index_col="date")
    series = table.loc["2008-11-01":"2010-10-29", "6M"].to_numpy() / 100
    estimate = jt.mle(jt.Observed(jt.CIR(), conditional=True), jt.Panel(series, [0], 1 / 52))
    best = optimize.minimize(
        lambda x: -cir_steps(series, *np.exp(x), 1 / 52),
        [0, -5, -3],
        method="Nelder-Mead",
        tol=1e-8,
    )
    assert estimate.loglik == pytest.approx(-best.fun, abs=1e-4)
    assert 100 * estimate.params.sigma[0] ** 2 == pytest.approx(0.179, abs=0.002)


PANEL = jt.Panel(np.full((5, 3), 0.03), [0.25, 1, 5], DT)


def from_flags(*flags):
    return build_model(make_parser("").parse_args(["fit", "a.csv", "--out", "r", *flags]), PANEL)


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ("--model vasicek --factors 2 --correlated", lambda: jt.Vasicek(2, correlated=True)),
        ("--model affine --factors 3 --square-root-factors 0", lambda: jt.Affine(0, 3)),
        ("--model a1-3 --observed", lambda: jt.Observed(jt.Affine.a1_3())),
        ("--errors independent", lambda: jt.Gaussian(errors="independent")),
        ("--shift 0 --transition euler", lambda: jt.CIR(transition="euler")),
        ("--model cir --factors 2 --error-free 5Y,3M", lambda: jt.CIR(2, noise=[None, 0, None])),
        ("--short-rate 3M --noise per-maturity", lambda: jt.CIR(noise=[None, 0, 1])),
    ],
)
def test_flags_build_models_that_can_be_saved(flags, model):
    built, panel = from_flags(*flags.split())
    assert to_recipe(from_recipe(to_recipe(built))) == to_recipe(model())
    assert jax.tree.structure(built) == jax.tree.structure(model())
    assert panel.maturities[0] == (0 if "--short-rate" in flags else 0.25)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jt.CIR(2, noise=[None, 0, 0]), "one for each of the 2 factors"),
        (lambda: jt.Observed(jt.CIR), "takes a model"),
        (lambda: jt.Observed(jt.CIR(fixed={"kappa_q": 0.1})), "not a parameter"),
        (lambda: jt.mle(jt.Observed(jt.CIR()), PANEL), "panel has 3"),
        (lambda: jt.mle(jt.Observed(jt.CIR()), jt.Panel([0.01, 0, 0.01], [0], DT)), "Vasicek"),
        (lambda: from_flags("--model", "vasicek", "--feller"), "does not apply"),
        (lambda: from_flags("--error-free", "2Y"), "no 2Y yield"),
        (lambda: from_flags("--short-rate", "1Y"), "shortest"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(jt.InputError, match=words):
        call()
