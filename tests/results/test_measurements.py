"""The errors of forecasts and the likelihood for ArviZ follow the model's measurement."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxterm as jt
from jaxterm.storage.record import groups
from tests.fits import MATURITIES, cir_fit, given_fit

NOISE, SPEED, STEP = 2e-3, 3.0, 1 / 12
# The second maturity was last seen one date before the end, and the third never.
ERRORS = NOISE * np.array([[1, -1, np.nan, 0.5], [-1, 2, np.nan, 1], [3, np.nan, np.nan, -2]])


class Persistent(jt.Measurement):
    def autocorrelation(self, params, years):
        return jnp.exp(-SPEED * years)


class Laplace(jt.Measurement):
    def shock_logpdf(self, params, shocks):
        return jax.scipy.stats.laplace.logpdf(shocks)

    def draw_shocks(self, key, params, shape):
        return jax.random.laplace(key, shape)


def fit_with(measurement, noise=NOISE):
    """Its factor stays put, so that a forecast varies by its errors alone."""
    model = jt.Vasicek(measurement=measurement)
    params = model.params(kappa=0.5, theta=0.04, sigma=1e-9, kappa_q=0.5, noise=noise)
    return given_fit(model, params, [[0.04]] * 3, panel=jt.Panel(0.04 + ERRORS, MATURITIES, STEP))


def test_errors_with_memory_decay_from_the_last_one_seen():
    fit, maturities, times = fit_with(Persistent()), [*MATURITIES, 2.0], np.array([STEP, 2 * STEP])
    last, age = NOISE * np.array([3, 2, 0, -2, 0]), np.array([0, STEP, np.inf, 0, np.inf])
    decay = np.exp(-SPEED * (times[:, None] + age))
    forecast = fit.forecast(times[::-1], maturities).draws[:, :, ::-1].reshape(4000, 2, 5)
    paths = fit.scenarios(2 * STEP, maturities, paths=4000, noise=True).yields
    np.testing.assert_allclose(paths[:, 0, [0, 3]] - fit.panel.yields[-1, [0, 3]], 0, atol=1e-12)
    for errors in (forecast - 0.04, paths[:, 1:] - 0.04):
        scores = (errors - decay * last) / (NOISE * np.sqrt(1 - decay**2))
        assert stats.kstest(scores, "norm").pvalue.min() > 1e-4
        carried = np.exp(-SPEED * STEP)
        shocks = (errors[:, 1] - carried * errors[:, 0]) / (NOISE * np.sqrt(1 - carried**2))
        assert stats.kstest(shocks, "norm").pvalue.min() > 1e-4
    assert fit.scenarios(STEP, maturities, paths=4000).yields.std() < 1e-8


def test_errors_have_the_tails_and_the_scale_of_their_maturity():
    noise = NOISE * np.arange(1, 5)
    fit = fit_with(Laplace("per_maturity"), noise)
    scores = (fit.forecast(1, [10, 1]).draws.reshape(4000, 2) - 0.04) / noise[[3, 1]]
    assert stats.kstest(scores, "laplace").pvalue.min() > 1e-4
    with pytest.raises(jt.InputError, match="no maturity of 2 years"):
        fit.scenarios(1, 2, noise=True)


def test_a_key_gives_the_independent_errors_that_it_always_gave():
    fit = cir_fit(spread=0.1)
    noisy, plain = (fit.forecast([1, 2], [7, 1, 3], key=5, noise=x).draws for x in (True, False))
    shocks = jax.random.normal(jax.random.split(jax.random.key(5))[1], noisy.shape)
    np.testing.assert_allclose(
        noisy - plain, fit.draws["noise"][..., None, None] * shocks, atol=1e-15
    )


def log_likelihood(fit):
    return groups(fit)["log_likelihood"]["yields"].values


def test_the_log_likelihood_of_a_date_is_that_of_its_errors():
    fit = cir_fit(spread=0.1)
    terms = stats.norm.logpdf(fit.residuals().draws, scale=fit.draws["noise"][..., None, None])
    np.testing.assert_allclose(log_likelihood(fit), terms.sum(-1), rtol=1e-9)
    laplace = np.nansum(stats.laplace.logpdf(ERRORS, scale=NOISE), axis=1)
    np.testing.assert_allclose(log_likelihood(fit_with(Laplace()))[1, 2], laplace)

    def joint(dates):
        times, seen = STEP * np.arange(dates), ~np.isnan(ERRORS[:dates].T.ravel())
        law = np.kron(np.eye(4), NOISE**2 * np.exp(-SPEED * abs(times - times[:, None])))
        return stats.multivariate_normal(cov=law[seen][:, seen]).logpdf(
            ERRORS[:dates].T.ravel()[seen]
        )

    by_date = log_likelihood(fit_with(Persistent()))[1, 2]
    np.testing.assert_allclose(by_date.cumsum(), [joint(dates) for dates in (1, 2, 3)])


def test_error_free_yields_and_skipped_dates_add_no_log_likelihood():
    fit = fit_with(jt.Measurement(["rest", None, "rest", "rest"]), [NOISE])
    fit = dataclasses.replace(fit, states=fit.states * [[1], [1], [np.nan]])
    terms = stats.norm.logpdf(ERRORS[:2, [0, 3]], scale=NOISE).sum(1)
    np.testing.assert_allclose(log_likelihood(fit)[0, 0], [*terms, 0])
    model = jt.Observed(jt.Vasicek())
    params = model.params(kappa=0.5, theta=0.04, sigma=0.01)
    assert "log_likelihood" not in groups(given_fit(model, params, [[0.02], [0.03]]))
