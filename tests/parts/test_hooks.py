"""Every likelihood and result uses a user's own part, or refuses it and names what does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxterm as jt
from jaxterm.mcmc.target import padded
from jaxterm.models import Observations
from tests.fits import given_fit
from tests.parts import manual
from tests.parts.manual import DT, MATURITIES, VALUES, Jumps, Par, Stressed

DATES, GRID = 12, np.arange(-0.1, 0.2, 1e-4)
STRESS = np.sin(np.arange(DATES))
DAYS = np.datetime64("2008-01-15") + (91 * np.arange(DATES)).astype("m8[D]")
RATES = 0.05 + 0.01 * np.random.default_rng(0).normal(size=DATES)
ERRORS = 1e-3 * np.random.default_rng(1).normal(size=(DATES, 3))
PANEL = jt.Panel(
    manual.zero_yields(VALUES, RATES) + ERRORS, MATURITIES, DT, DAYS, series={"stress": STRESS}
)
PAR, STRESSED = jt.Vasicek(observable=Par()), jt.Vasicek(measurement=Stressed())


def held(model, panel=PANEL, **values):
    return given_fit(model, model.params(**VALUES | values), RATES[:, None], panel=panel)


class Spread(jt.Observable):
    is_linear = True

    def mean(self, process, params, factors, maturities):
        return super().mean(process, params, factors, maturities) + np.array([1e-3, 0, -2e-3])


class Shared(jt.Measurement):
    """Errors with a mean, which all maturities share in part, and half of which lasts a date."""

    ROOT = 1e-3 * np.linalg.cholesky(0.5 + 0.5 * np.eye(3))

    def log_density(self, process, params, errors, panel):
        before = jnp.pad(errors[:-1], ((1, 0), (0, 0)))
        covariance = self.ROOT @ self.ROOT.T
        return jax.scipy.stats.multivariate_normal.logpdf(errors, 5e-4 + before / 2, covariance)

    def draw(self, key, process, params, known, panel):
        def step(before, inputs):
            return (jnp.where(jnp.isnan(inputs[1]), 5e-4 + before / 2 + inputs[0], inputs[1]),) * 2

        shocks = jax.random.normal(key, known.shape) @ self.ROOT.T
        return jax.lax.scan(step, jnp.zeros(3), (shocks, known))[1]


def dense_loglik(yields, errors, mean=0.0):
    """Of Vasicek's zero yields, whose errors have this covariance, date after date."""
    lags = DT * linalg.toeplitz(np.arange(DATES))
    low, high = manual.zero_yields(VALUES, np.array([0.05, 1.05]))
    covariance = np.kron(0.015**2 / 1.2 * np.exp(-0.6 * lags), np.outer(high - low, high - low))
    gaps = (yields - low - mean).ravel()
    seen = ~np.isnan(gaps)
    return stats.multivariate_normal(cov=(covariance + errors)[np.ix_(seen, seen)]).logpdf(
        gaps[seen]
    )


def test_each_example_of_the_manual_is_under_25_lines():
    assert [len(block.splitlines()) < 25 for block in manual.BLOCKS] == [True] * 3


def test_par_yields_have_the_likelihood_of_a_grid():
    params, exact = PAR.params(**VALUES), manual.loglik(VALUES, PANEL, GRID, manual.par_yields)
    found = jt.likelihood(PAR, params, PANEL, key=0)
    assert found.method == "particle" and abs(found.value - exact) < 4 * found.error < 0.05
    assert abs(jt.loglik(PAR, params, PANEL, "kalman") - exact) < 0.02
    assert abs(manual.loglik(VALUES, PANEL, GRID) - exact) > 0.2


def test_a_linear_observable_is_exact_under_the_kalman_filter_and_has_its_own_residuals():
    model, spread = jt.Vasicek(observable=Spread()), np.array([1e-3, 0, -2e-3])
    found = jt.likelihood(model, model.params(**VALUES), PANEL)
    assert found.method == "kalman"
    expected = dense_loglik(PANEL.yields, 1e-6 * np.eye(3 * DATES), spread)
    assert found.value == pytest.approx(expected, abs=1e-8)
    np.testing.assert_allclose(held(model).residuals().mean, ERRORS - spread, atol=1e-12)
    np.testing.assert_allclose(held(model).fitted([7]).mean[:, 0], held(model).fitted().mean[:, 2])


def test_residuals_forecasts_and_conditions_are_of_par_yields_and_prices_are_not():
    fit = held(PAR)
    expected = PANEL.yields - manual.par_yields(VALUES, RATES)
    np.testing.assert_allclose(fit.residuals().mean, expected, atol=1e-12)
    paths = fit.scenarios(DT, [1, 10], given=jt.Condition("short_rate", DT, high=0.04), paths=50)
    expected = manual.par_yields(VALUES, paths.short_rate[:, -1], [1, 10])
    assert paths.short_rate[:, -1].max() < 0.04
    np.testing.assert_allclose(paths.yields[:, -1], expected, atol=1e-12)
    today = fit.forecast(0, noise=False).mean
    np.testing.assert_allclose(today, manual.par_yields(VALUES, RATES[-1:]), atol=1e-12)
    prices = manual.bond_prices(VALUES, RATES[-1:], MATURITIES)[0]
    np.testing.assert_allclose(fit.bond_price(MATURITIES).mean, prices)


@pytest.mark.slow
def test_an_observable_sees_the_floor_of_its_own_date():
    floors = {"2008-01": 0.045, "2009-06": 0.0}
    plain, own = (jt.Vasicek(lower_bound=floors, observable=x) for x in (None, jt.Observable()))
    assert np.abs(held(plain).fitted().mean - held(jt.Vasicek()).fitted().mean).max() > 1e-3
    np.testing.assert_allclose(held(own).fitted().mean, held(plain).fitted().mean, atol=1e-12)


class OnlyDensity(jt.Vasicek):
    def transition_logpdf(self, params, previous, current, dt):
        return super().transition_logpdf(params, previous, current, dt) + 1.0


def test_jumps_have_the_likelihood_of_a_grid():
    values = VALUES | {"jump": 0.03}
    found = jt.likelihood(Jumps(), Jumps().params(**values), PANEL)
    assert (found.method, Jumps().transition_law) == ("quadrature", "own")
    assert found.value == pytest.approx(manual.loglik(values, PANEL, GRID), abs=1e-6)


def test_an_own_density_of_steps_is_used_where_the_factors_are_seen_too():
    panel, found = jt.Panel(RATES, [0.0], DT), []
    for model in map(jt.Observed, (OnlyDensity(), jt.Vasicek())):
        found.append(jt.loglik(model, model.params(kappa=0.6, theta=0.05, sigma=0.015), panel))
    assert found[0] - found[1] == pytest.approx(DATES - 1)


def test_forecasts_jump_and_pricing_paths_do_not():
    fit, kept = held(Jumps(), jump=0.03), np.exp(-0.6 * DT)
    mean, calm = 0.05 + kept * (RATES[-1] - 0.05), 0.015**2 * (1 - kept**2) / 1.2

    def cdf(x):
        chances = stats.norm.cdf(x[:, None], mean, np.sqrt([calm, calm + 0.03**2]))
        return chances @ [np.exp(-DT), 1 - np.exp(-DT)]

    low, high = manual.zero_yields(VALUES, np.array([0.0, 1.0]))[:, 0]
    rates = (fit.forecast(DT, [0.5], noise=False).draws.ravel() - low) / (high - low)
    assert stats.kstest(rates, cdf).pvalue > 1e-3 > stats.normaltest(rates).pvalue
    assert stats.normaltest(fit.scenarios(DT, measure="pricing").short_rate[:, -1]).pvalue > 1e-3


class LastingAndDated(Stressed):
    reads_dates = True

    def autocorrelation(self, params, years):
        return jnp.exp(-2 * years)

    def multiplier(self, params, panel):
        is_late = panel.days > np.datetime64("2009-01-01").astype(float)
        return super().multiplier(params, panel)[:, None] * (
            1 + is_late[:, None] * panel.maturities
        )


def test_the_kalman_filter_is_exact_for_errors_that_depend_on_a_covariate():
    found = jt.likelihood(STRESSED, STRESSED.params(**VALUES, effect=0.8), PANEL)
    errors = np.diag(np.repeat(1e-6 * np.exp(1.6 * STRESS), 3))
    assert found.method == "kalman"
    assert found.value == pytest.approx(dense_loglik(PANEL.yields, errors), abs=1e-8)


@pytest.mark.parametrize("has_gaps", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_so_are_all_likelihoods_if_those_errors_last_and_depend_on_the_date(has_gaps):
    model, yields, stress = (
        jt.Vasicek(measurement=LastingAndDated()),
        PANEL.yields.copy(),
        STRESS.copy(),
    )
    if has_gaps:
        yields[4] = yields[7, 1] = stress[4] = np.nan
    panel = jt.Panel(yields, MATURITIES, DT, DAYS, series={"stress": stress})
    is_late = np.datetime64("2009-01-01") < DAYS
    sizes = (1e-3 * np.exp(0.8 * STRESS)[:, None] * (1 + is_late[:, None] * MATURITIES)).ravel()
    lasting = np.kron(np.exp(-2 * DT * linalg.toeplitz(np.arange(DATES))), np.eye(3))
    exact = dense_loglik(yields, sizes[:, None] * lasting * sizes)
    params = model.params(**VALUES, effect=0.8)
    assert jt.loglik(model, params, panel) == pytest.approx(exact, abs=1e-8)
    found = jt.likelihood(model, params, panel, key=0, particles=1000)
    assert abs(found.value - exact) < 4 * found.error + 1e-6 < 0.3
    if not has_gaps:
        target = padded(jt.Target(model, panel))
        position = target.unconstrain(params)
        value = jax.jit(lambda x: target.log_density(x) - target.space.evaluate(x)[1])(position)
        assert value == pytest.approx(exact, abs=1e-8)


def test_forecast_errors_keep_the_last_covariate_and_the_check_knows_of_it():
    fit = held(STRESSED, effect=0.8)
    errors = fit.forecast(1).draws - fit.forecast(1, noise=False).draws
    assert stats.kstest(errors.ravel() / (1e-3 * np.exp(0.8 * STRESS[-1])), "norm").pvalue > 1e-3
    series, params = {"stress": np.sin(np.arange(200))}, STRESSED.params(**VALUES, effect=1.5)
    sim = jt.simulate(STRESSED, params, MATURITIES, 200, DT, key=0, series=series)
    plain = jt.Vasicek(), jt.Vasicek().params(**VALUES)
    for given, differing in (((STRESSED, params), []), (plain, ["kurtosis"])):
        table = given_fit(*given, sim.states, panel=sim.panel).check()
        assert table.query("p_value < 0.005").index.tolist() == differing


@pytest.mark.slow
def test_an_own_density_of_errors_is_used_by_likelihoods_the_check_and_forecasts():
    model = jt.Vasicek(measurement=Shared())
    params, kept = model.params(**VALUES), np.tril(0.5 ** linalg.toeplitz(np.arange(DATES)))
    errors = np.kron(kept @ kept.T, Shared.ROOT @ Shared.ROOT.T)
    exact = dense_loglik(PANEL.yields, errors, 5e-4 * kept.sum(1)[:, None])
    found = jt.likelihood(model, params, PANEL, key=0, particles=400_000)
    assert abs(found.value - exact) < 4 * found.error < 0.5
    ahead = held(model).forecast(DT).draws - held(model).forecast(DT, noise=False).draws
    scores = (ahead.reshape(-1, 3) - 5e-4 - ERRORS[-1] / 2) @ np.linalg.inv(Shared.ROOT).T
    assert stats.kstest(scores.ravel(), "norm").pvalue > 1e-3
    sim = jt.simulate(model, params, MATURITIES, 200, DT, key=0)
    for one, fails in ((model, False), (jt.Vasicek(), True)):
        assert given_fit(one, params, sim.states, panel=sim.panel).check().failed.any() == fails


def test_blank_dates_are_hidden_from_an_own_density():
    model = jt.Vasicek(measurement=Shared())
    params, data, level = model.params(**VALUES), Observations.of(PANEL), np.resize(RATES, (1, 16))
    terms = jax.jit(model.measured_log_density)
    np.testing.assert_allclose(
        terms(params, data.padded(16), level), np.pad(terms(params, data, level[:, :DATES]), (0, 4))
    )


def test_a_declaration_lapses_with_its_hook_unless_it_is_repeated():
    class Bent(Spread):
        def mean(self, process, params, factors, maturities):
            return super().mean(process, params, factors, maturities) ** 2

    class Renamed(Spread):
        pass

    class Mixin:
        def autocorrelation(self, params, years):
            return 0.5**years

    class Mixed(Mixin, jt.Measurement):
        pass

    assert (Spread.is_linear, Renamed.is_linear, Bent.is_linear) == (True, True, False)
    assert not Mixed().is_independent and Mixed().is_normal


class FromBefore(jt.Measurement):
    """As the release 72e60b5 had these hooks."""

    def log_density(self, process, params, data, level):
        intercept, slope = process.loadings(params, data.maturities)
        return -jnp.sum((data.yields - 0.01 - intercept[:, None] - slope @ level) ** 2, axis=0)

    def draw(self, key, process, params, maturities, dt, level):
        return 0.01 + process.yields(params, level.T, maturities).T


class WithoutDraws(jt.Measurement):
    def log_density(self, process, params, errors, panel):
        return -jnp.sum(errors**2, axis=1)


class ScaleByDate(jt.Measurement):
    def scale(self, process, params, maturities):
        return params.noise * np.exp(STRESS)


class Undeclared(jt.Measurement):
    def multiplier(self, params, panel):
        return jnp.exp(panel.series["stress"])


class Concrete(jt.Observable):
    def mean(self, process, params, factors, maturities):
        return jnp.array(
            [process.yields(params, factors, np.arange(1, x)).sum() for x in maturities]
        )


class Clashing(jt.Observable):
    def parameters(self, maturities):
        return (jt.Parameter("noise", (), jt.priors.Normal(0, 1)),)


def loglik(model, panel=PANEL, method=None, **values):
    return jt.loglik(model, model.params(**VALUES | values), panel, method, key=0)


def simulate(model, **values):
    return jt.simulate(model, model.params(**VALUES | values), MATURITIES, DATES, DT, key=0)


UNDATED = jt.Panel(PANEL.yields, MATURITIES, DT, series=PANEL.series)
GAPPY = jt.Panel(PANEL.yields, MATURITIES, DT, series={"stress": np.r_[STRESS[1:], np.nan]})
REFUSALS = {
    "qml of jumps": (lambda: jt.qml(Jumps(), PANEL), "Use jt.mle, jt.sample"),
    "kalman of jumps": (lambda: loglik(Jumps(), method="kalman", jump=0.01), "Use jt.mle"),
    "premia of jumps": (lambda: held(Jumps(), jump=0.01).term_premium(), r"forecast\(\)"),
    "gibbs of jumps": (lambda: jt.sample(Jumps(), PANEL, key=0, method="blocked"), "default"),
    "draws of a density": (lambda: simulate(OnlyDensity()), "override draw_transition too"),
    "qml of a density": (lambda: jt.qml(jt.Vasicek(measurement=Shared()), PANEL), "jt.Observable"),
    "a density alone": (WithoutDraws, "override both"),
    "an earlier density": (lambda: loglik(jt.Vasicek(measurement=FromBefore())), "errors, panel"),
    "an earlier draw": (lambda: simulate(jt.Vasicek(measurement=FromBefore())), "known, panel"),
    "quadrature of par": (lambda: loglik(PAR, method="quadrature"), 'method="particle"'),
    "gibbs of par": (lambda: jt.sample(PAR, PANEL, key=0, method="blocked"), "default method"),
    "error-free par": (lambda: jt.CIR(observable=Par(), noise=[None, 0]), "Drop None"),
    "observed par": (lambda: jt.Observed(PAR), "observable"),
    "linear at a floor": (lambda: jt.Vasicek(observable=Spread(), lower_bound=0), "is_linear"),
    "no observable": (lambda: jt.Gaussian(observable="par"), "jt.Observable"),
    "a loop on maturities": (lambda: simulate(jt.Vasicek(observable=Concrete())), "jax.numpy"),
    "one name twice": (lambda: jt.Affine(1, 2, observable=Clashing()), "rename one"),
    "a scale by date": (lambda: loglik(jt.Vasicek(measurement=ScaleByDate())), "multiplier"),
    "undeclared": (lambda: loglik(jt.Vasicek(measurement=Undeclared())), "covariates"),
    "no covariate": (
        lambda: jt.qml(STRESSED, jt.Panel(PANEL.yields, MATURITIES, DT)),
        "add_series",
    ),
    "none to simulate": (lambda: simulate(STRESSED, effect=1), "series="),
    "a gap in it": (lambda: jt.qml(STRESSED, GAPPY), "first in row 11"),
    "no dates": (lambda: jt.qml(jt.Vasicek(measurement=LastingAndDated()), UNDATED), "dates="),
    "a design": (lambda: jt.studies.Design(STRESSED, None, MATURITIES, 9, DT), "jt.simulate"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_what_cannot_serve_a_part_names_the_remedy(name):
    call, remedy = REFUSALS[name]
    with pytest.raises(jt.InputError, match=remedy):
        call()
