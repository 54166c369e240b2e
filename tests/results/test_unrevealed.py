"""Dates on which an error-free yield is missing, so that `fit.states` is NaN."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import jaxterm as jt
from tests.fits import given_fit
from tests.results.test_report import Document

KAPPA, THETA, STEP = 0.8, 0.04, 1 / 12


def fit_with_gaps(model, sigma, levels, steps=STEP, **options):
    params = model.params(kappa=KAPPA, theta=THETA, sigma=sigma, kappa_q=0.3, noise=1e-3)
    states = np.array(levels)[:, None]
    yields = np.array(model.yields(params, np.nan_to_num(states, nan=0.03), [1, 5]))
    yields[np.isnan(levels), 0] = np.nan
    return given_fit(model, params, states, panel=jt.Panel(yields, [1, 5], steps), **options)


def test_gaussian_factors_have_their_joint_law_given_the_revealed_ones():
    """With gaps at both ends, uneven steps, and a move of five deviations across a gap."""
    levels = np.array([np.nan, np.nan, 0.06, np.nan, 0.04, *[np.nan] * 3, 0.045, np.nan, np.nan])
    steps = STEP * np.array([1, 2, 1, 1, 3, 1, 0.1, 1, 1, 4])
    fit = fit_with_gaps(jt.Vasicek(noise=[None, "rest"]), 0.01, levels, steps)
    times, gaps = np.append(0, steps.cumsum()), np.isnan(levels)
    prior = 0.01**2 / (2 * KAPPA) * np.exp(-KAPPA * abs(times - times[:, None]))
    gain = prior[gaps][:, ~gaps] @ np.linalg.inv(prior[~gaps][:, ~gaps])
    mean = THETA + gain @ (levels[~gaps] - THETA)
    root = np.linalg.cholesky(prior[gaps][:, gaps] - gain @ prior[~gaps][:, gaps])
    draws = fit.factors().draws.reshape(4000, -1)
    scores = np.linalg.solve(root, (draws[:, gaps] - mean).T)
    assert np.abs(scores.mean(1)).max() < 4.5 / np.sqrt(4000)
    assert np.abs(np.cov(scores) - np.eye(gaps.sum())).max() < 4.5 * np.sqrt(2 / 4000)
    assert (draws[:, ~gaps] == levels[~gaps]).all()
    assert np.isnan(fit.states[:, :, gaps]).all()


def cir_step(sigma, level, years):
    scale = sigma**2 * -np.expm1(-KAPPA * years) / (4 * KAPPA)
    centre = level * np.exp(-KAPPA * years) / scale
    return stats.ncx2(4 * KAPPA * THETA / sigma**2, centre, scale=scale)


@pytest.fixture(scope="module")
def cir():
    """The Feller condition fails, and the factor is near zero."""
    return fit_with_gaps(jt.CIR(noise=[None, "rest"]), 0.3, [np.nan, 1e-3, np.nan, 0.02, np.nan])


def test_square_root_factors_have_their_law_before_between_and_after(cir):
    edges = np.linspace(0, 0.6, 4001) ** 2
    middles, shape = (edges[1:] + edges[:-1]) / 2, 2 * KAPPA * THETA / 0.3**2
    laws = {
        0: (stats.gamma(shape, scale=THETA / shape), cir_step(0.3, middles, STEP).pdf(1e-3)),
        2: (cir_step(0.3, 1e-3, STEP), cir_step(0.3, middles, STEP).pdf(0.02)),
        4: (cir_step(0.3, 0.02, STEP), 1.0),
    }
    for row, (prior, likelihood) in laws.items():
        mass = np.append(0, np.cumsum(np.diff(prior.cdf(edges)) * likelihood))
        ranks = np.interp(cir.factors().at(row).draws.ravel(), edges, mass / mass[-1])
        assert stats.kstest(ranks, "uniform").pvalue > 1e-4, row


def test_forecasts_scenarios_and_prices_start_from_that_law(cir):
    intercept, slope = cir.loadings(5).mean[0]
    futures = {
        STEP: cir.forecast(STEP, 5, noise=False).draws.ravel(),
        2 * STEP: cir.scenarios(2 * STEP, 5, paths=4000).yields[:, -1, 0],
        0: -np.log(cir.bond_price(5).draws.ravel()) / 5,
    }
    for years, yields in futures.items():
        law = cir_step(0.3, 0.02, STEP + years)
        assert stats.kstest((yields - intercept) / slope, law.cdf).pvalue > 1e-4, years
    for date in (0, 2, None):
        call = cir.option_price("call", 1, 5, 1e-3, date=date, draws=4).draws[:, 0, 0]
        near, far = cir.bond_price([1, 5], date=date).draws[:, 0].T
        np.testing.assert_allclose(call, far - 1e-3 * near, atol=1e-10)
        assert (cir.cap_price("cap", 0.5, 0.01, date=date, draws=4).draws > 0).all()


@pytest.mark.slow
def test_the_report_has_every_number_and_a_skipped_date_has_no_residuals(cir, tmp_path):
    assert np.isnan(cir.residuals().mean).all(1).tolist() == [True, False, True, False, True]
    rng = np.random.default_rng(0)
    draws = {name: x * np.exp(0.01 * rng.normal(size=x.shape)) for name, x in cir.draws.items()}
    dataclasses.replace(cir, draws=draws).report(tmp_path / "r.html")
    page = Document(tmp_path / "r.html")
    assert not [text for text in page.text if "nan" in text.split() or "Not available" in text]
    page.assert_self_contained(figures=12)
