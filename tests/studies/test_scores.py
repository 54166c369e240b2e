"""Scores, tests of accuracy and rival forecasts, against closed forms and published figures."""

import numpy as np
import pytest
from scipy import stats

import jaxterm as jt
from jaxterm.data.windows import window
from jaxterm.studies import scores
from tests.shared_data import data_file


def test_the_scores_of_normal_draws_have_their_closed_forms():
    z = np.array([[-1.5, 0.0, 0.4], [1.0, 2.0, np.nan]])
    draws = 3 + 2 * np.random.default_rng(0).normal(size=(40_000, 2, 3))
    exact = 2 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    error = 4.5 / np.sqrt(len(draws))
    np.testing.assert_allclose(scores.crps(draws, 3 + 2 * z), exact, atol=2 * error)
    np.testing.assert_allclose(scores.pit(draws, 3 + 2 * z), stats.norm.cdf(z), atol=error / 2)
    # At 2 sd a kernel has a relative sd of 4.
    exact = stats.norm.logpdf(z) - np.log(2)
    np.testing.assert_allclose(scores.log_score(draws, 3 + 2 * z), exact, atol=4 * error)


def test_the_log_score_follows_skew_and_survives_far_tails():
    draws, points = stats.gamma(6).ppf((np.arange(4000) + 0.5) / 4000), np.array([4.0, 8.0])
    found, exact = scores.log_score(np.c_[draws, draws], points), stats.gamma(6).logpdf(points)
    normal = stats.norm(6, 6**0.5).logpdf(points)
    assert np.all(np.abs(found - exact) < np.abs(normal - exact) / 2)
    draws = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    assert abs(scores.log_score(draws, np.array([8.0]))[0] - stats.norm.logpdf(8)) < 2.5


@pytest.mark.parametrize(("count", "steps"), [(84, 1), (84, 12), (252, 12)])
def test_diebold_mariano_keeps_its_size_when_forecasts_overlap(count, steps):
    shocks = np.random.default_rng(0).normal(size=(1000, 2, count + steps)).cumsum(-1)
    losses = (shocks[..., steps:] - shocks[..., :-steps]) ** 2
    gaps = losses[:, 0] - losses[:, 1]
    rejected = np.mean([scores.diebold_mariano(x, steps)[1] < 0.05 for x in gaps])
    assert abs(rejected - 0.05) < 4.5 * np.sqrt(0.05 * 0.95 / 1000)
    assert scores.diebold_mariano(gaps[0] - 10 * steps, steps)[0] < -3


# For 3M, 1Y, 3Y, 5Y and 10Y at 1, 6 and 12 months, recomputed from Diebold and Li's yields.
PUBLISHED = {
    "random_walk": [
        [0.179, 0.240, 0.277, 0.275, 0.253],
        [0.603, 0.775, 0.874, 0.856, 0.754],
        [1.013, 1.190, 1.230, 1.184, 1.045],
    ],
    "diebold_li": [
        [0.175, 0.234, 0.277, 0.290, 0.259],
        [0.513, 0.665, 0.745, 0.773, 0.718],
        [0.735, 0.837, 0.913, 0.972, 0.977],
    ],
}


def diebold_li_panel():
    file = data_file("tidy/us_diebold_li_zero_monthly.csv")
    return jt.read_yields(file, start="1984", quote="zero")


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_rival_forecasts_have_their_known_errors_in_1994_to_2000(name):
    panel, rule = diebold_li_panel(), getattr(scores, name)
    columns = np.isin(panel.maturities, [0.25, 1, 3, 5, 10])
    for steps, expected in zip((1, 6, 12), PUBLISHED[name], strict=True):
        known = (window(panel, 0, row + 1 - steps) for row in range(120, 204))
        errors = np.array([rule(x, np.array([steps]))[0] for x in known]) - panel.yields[120:]
        found = 100 * np.sqrt(np.mean(errors**2, axis=0))[columns]
        np.testing.assert_allclose(found, expected, atol=0.002)


def test_diebold_li_continues_an_exact_autoregression_across_gaps():
    years, months = np.array([0.25, 1, 3, 10]), np.arange(40)[:, None]
    x = 0.7308 * years
    loadings = np.array([1 + 0 * x, (1 - np.exp(-x)) / x, (1 - np.exp(-x)) / x - np.exp(-x)])
    yields = (0.02 + 0.01 * np.array([0.95, 0.9, 0.8]) ** months) @ loadings
    seen = yields[:37].copy()
    seen[20], seen[36, 1] = np.nan, np.nan
    panel, steps = jt.Panel(seen, years, 1 / 12), np.array([1, 3])
    np.testing.assert_allclose(scores.diebold_li(panel, steps), yields[[37, 39]])
    assert scores.random_walk(panel, steps)[1, :2].tolist() == [
        yields[36, 0],
        yields[35, 1],
    ]
