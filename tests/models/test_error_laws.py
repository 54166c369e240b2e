"""Persistent and heavy-tailed errors, against dense normal densities and SciPy."""

import jax
import numpy as np
import pytest
from scipy import linalg, stats

import jaxterm as jt
from jaxterm.mcmc.target import FitTarget
from jaxterm.models import Observations
from jaxterm.models.errors.laws import ERRORS, TAILS
from jaxterm.storage.schema import from_recipe, to_recipe
from tests import small
from tests.fits import given_fit

RANDOM, DATES, MATURITIES = np.random.default_rng(0), 14, np.array([0.5, 2, 7])
DT = RANDOM.uniform(0.02, 0.3, DATES - 1)
LAGS = np.abs(np.subtract.outer(*[np.r_[0, DT.cumsum()]] * 2))
VALUES = {"kappa": 0.6, "theta": 0.05, "sigma": 0.02, "kappa_q": 0.4}
MODEL = jt.Vasicek(errors="persistent_by_group", noise=["a", "b", "b"])
PARAMS = MODEL.params(**VALUES, noise=[2e-3, 1e-3], persistence=[0.6, 0.9])
FULL = np.array(jt.simulate(MODEL, PARAMS, MATURITIES, DATES, DT, key=0).panel.yields)
GAPS = np.where(RANDOM.uniform(size=FULL.shape) < 0.25, np.nan, FULL)
GAPS[[0, 6]] = np.nan


def dense(yields, noise=(2e-3, 1e-3, 1e-3), persistence=(0.6, 0.9, 0.9)):
    """The log likelihood, and the factor's mean and sd given the yields."""
    intercept, slope = jax.device_get(MODEL.loadings(PARAMS, MATURITIES))
    factor = 0.02**2 / 1.2 * np.exp(-0.6 * LAGS)
    errors = linalg.block_diag(
        *(s**2 * p ** (12 * LAGS) for s, p in zip(noise, persistence, strict=True))
    )
    gaps = (yields - intercept - 0.05 * slope[:, 0]).T.ravel()
    seen = ~np.isnan(gaps)
    covariance = (np.kron(slope @ slope.T, factor) + errors)[np.ix_(seen, seen)]
    cross = np.kron(slope.T, factor)[:, seen]
    gain = np.linalg.solve(covariance, cross.T).T
    loglik = stats.multivariate_normal(cov=covariance).logpdf(gaps[seen])
    return loglik, 0.05 + gain @ gaps[seen], np.sqrt(np.diag(factor - gain @ cross.T))


def test_the_kalman_likelihood_and_smoother_are_exact_with_gaps_and_uneven_steps():
    loglik, mean, sd = dense(GAPS)
    found = jt.smooth(MODEL, PARAMS, jt.Panel(GAPS, MATURITIES, DT), key=0, paths=2000)
    assert found.likelihood.method == "kalman"
    assert found.likelihood.value == pytest.approx(loglik, abs=1e-8)
    np.testing.assert_allclose(np.c_[found.mean, found.sd], np.c_[mean, sd], rtol=1e-6)
    assert np.abs((found.paths[..., 0].mean(0) - mean) / sd).max() < 4 / np.sqrt(2000)
    assert np.abs(found.paths[..., 0].std(0) / sd - 1).max() < 4 / np.sqrt(2 * 2000)


@pytest.mark.parametrize("yields", [FULL, GAPS], ids=["full", "gaps"])
def test_the_target_integrates_the_factors_out(yields):
    panel = jt.Panel(yields, MATURITIES, DT)
    target = jt.Target(MODEL, panel)
    assert not target.has_factors and FitTarget(MODEL, panel).has_factors == (yields is GAPS)
    position = target.unconstrain(PARAMS)
    value = jax.jit(lambda x: target.log_density(x) - target.space.evaluate(x)[1])(position)
    assert value == pytest.approx(dense(yields)[0], abs=1e-8)


@pytest.mark.parametrize("blanks", [0, 3])
def test_the_closed_form_for_even_steps_is_the_errors_dense_density(blanks):
    data = Observations.of(jt.Panel(FULL, MATURITIES, 1 / 52))
    data = data.padded(DATES + blanks) if blanks else data
    level = np.random.default_rng(1).normal(0.05, 0.003, (1, DATES + blanks))
    errors = FULL - MODEL.yields(PARAMS, level.T[:DATES], MATURITIES)
    months = linalg.toeplitz(np.arange(DATES)) * 12 / 52
    wanted = sum(
        stats.multivariate_normal(cov=noise**2 * share**months).logpdf(column)
        for noise, share, column in zip((2e-3, 1e-3, 1e-3), (0.6, 0.9, 0.9), errors.T, strict=True)
    )

    @jax.jit
    def parts(data):
        measured = MODEL.measure(PARAMS, data)
        return measured.log_density(level), measured[:3], measured.ahead

    found, general = parts(data), parts(data._replace(dt=np.full(data.dates - 1, 1 / 52)))
    assert found[0] == pytest.approx(wanted, abs=1e-8)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), found, general)


def test_an_error_free_maturity_leaves_the_others_their_persistence():
    model = jt.Vasicek(errors="persistent", noise=[None, 0, 0])
    params = model.params(**VALUES, noise=1e-3, persistence=0.9)
    yields = np.where(np.isnan(GAPS[:, :1]), np.nan, GAPS)
    expected = dense(yields, (0, 1e-3, 1e-3))[0]
    assert jt.loglik(model, params, jt.Panel(yields, MATURITIES, DT)) == pytest.approx(
        expected, abs=1e-8
    )


def test_the_particle_filter_is_exact_without_gaps_and_unbiased_with_them():
    def runs(yields):
        panel = jt.Panel(yields, MATURITIES, DT)
        keys = jax.random.split(jax.random.key(0), 200)
        return jax.vmap(lambda key: jt.loglik(MODEL, PARAMS, panel, key=key, particles=50))(keys)

    full, gappy = jax.jit(jax.vmap(runs))(np.stack([FULL, GAPS]))
    np.testing.assert_allclose(full, dense(FULL)[0], atol=1e-6)
    ratios = np.exp(gappy - dense(GAPS)[0])
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(200) < 0.3


def test_no_persistence_and_many_degrees_give_the_old_values():
    both, panel = jt.CIR(errors="persistent", tails="student"), jt.Panel(GAPS, MATURITIES, DT)
    params = both.params(**small.TRUTH.values, persistence=0.0, degrees=1e13)
    level = np.full((1, DATES), 0.05)

    @jax.jit
    def values(model, params):
        exact = model.measure(params, Observations.of(panel)).log_density(level)
        return exact, jt.loglik(model, params, panel, "kalman")

    np.testing.assert_allclose(values(both, params), values(small.CIR, small.TRUTH), rtol=1e-8)


@pytest.mark.parametrize("degrees", [1.5, 4.0, 300.0])
def test_students_density_and_draws(degrees):
    law, params = jt.CIR(tails="student").measurement, jt.Params({"degrees": np.array(degrees)})
    shocks = law.draw_shocks(jax.random.key(0), params, (4, 5000))
    assert stats.kstest(np.ravel(shocks), stats.t(degrees).cdf).pvalue > 1e-3
    np.testing.assert_allclose(
        law.shock_logpdf(params, shocks), stats.t.logpdf(shocks, degrees), 1e-9
    )


@pytest.mark.parametrize("tails", TAILS)
@pytest.mark.parametrize("errors", ERRORS)
def test_the_options_are_stored_on_every_model(errors, tails):
    options = {"errors": errors, "tails": tails, "noise": "per_maturity"}
    for model in (jt.CIR(**options), jt.Vasicek(**options), jt.Affine.a1_3(**options)):
        assert from_recipe(to_recipe(model)) == model
        assert (model.errors, model.tails) == (errors, tails)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jt.CIR(errors="ar1"), "'persistent'"),
        (lambda: jt.CIR(tails="t"), "'student'"),
        (lambda: jt.CIR(tails="student", measurement=jt.Measurement()), "drop them"),
        (lambda: jt.CIR(errors="persistent", noise=[None]), "No maturity has an error"),
        (lambda: jt.Observed(jt.CIR(errors="persistent")), "no errors"),
        (lambda: MODEL.params(**VALUES, noise=1e-3, persistence=1.0), "persistence is"),
    ],
)
def test_bad_options_are_refused(call, message):
    with pytest.raises(jt.InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("extra", "failed"),
    [({}, []), ({"persistence": 0.6}, ["autocorrelation"]), ({"degrees": 3.0}, ["kurtosis"])],
)
def test_the_model_check_names_the_option_that_the_errors_need(extra, failed):
    options = {"errors": "persistent"} if "persistence" in extra else {}
    model = jt.CIR(**options, tails="student" if "degrees" in extra else "normal")
    truth = model.params(**small.TRUTH.values, **extra)
    sim = jt.simulate(model, truth, small.MATURITIES, small.DATES, 1 / 12, key=0)
    right = given_fit(model, truth, sim.states, panel=sim.panel)
    plain = given_fit(small.CIR, small.TRUTH, sim.states, panel=sim.panel)
    assert not right.misfits
    assert plain.check().query("failed").index.tolist() == failed
    text = " ".join(repr(plain).split())
    assert text.startswith("The model has failed its check") == bool(failed)
    assert ('errors="persistent"' in text, 'tails="student"' in text) == (
        bool(options),
        "degrees" in extra,
    )


@pytest.mark.parametrize(("persistence", "is_warned"), [(0.95, False), (0.96, True)])
def test_errors_that_revert_under_five_times_in_the_sample_get_a_caution(persistence, is_warned):
    model = jt.CIR(errors="persistent")
    params = model.params(**small.TRUTH.values, persistence=persistence)
    fit = given_fit(model, params, np.full((small.DATES, 1), 0.05), panel=small.panel())
    assert any("half-life 1.4 years, in 9.92" in str(x) for x in fit.cautions) == is_warned
    assert len(fit.cautions) == is_warned


@pytest.mark.parametrize(("persistence", "is_warned"), [(0.97, False), (0.978, True)])
def test_errors_at_the_limit_of_their_prior_get_it_in_a_long_sample_too(persistence, is_warned):
    model = jt.CIR(errors="persistent")
    params = model.params(**small.TRUTH.values, persistence=persistence)
    panel = jt.Panel(small.panel().yields, small.MATURITIES, 0.5)
    fit = given_fit(model, params, np.full((small.DATES, 1), 0.05), panel=panel)
    assert any("hardly revert" in str(x) for x in fit.cautions) == is_warned


@pytest.mark.parametrize(("degrees", "is_warned"), [(2.05, True), (3.0, False)])
def test_very_heavy_tails_with_two_factors_get_a_caution(degrees, is_warned):
    model = jt.CIR(2, tails="student")
    params = model.params(**VALUES | {"kappa_q": [0.1, 1.0]}, noise=1e-3, degrees=degrees)
    fit = given_fit(model, params, np.full((small.DATES, 2), 0.025), panel=small.panel())
    assert any("another key agrees" in str(x) for x in fit.cautions) == is_warned


@pytest.mark.parametrize("value", [-0.5, 0.99])
def test_a_users_own_parameter_named_persistence_gets_no_caution(value):
    params = jt.Params(small.TRUTH.values | {"persistence": np.array(value)})
    fit = given_fit(small.CIR, params, np.full((small.DATES, 1), 0.05), panel=small.panel())
    assert not fit.cautions
