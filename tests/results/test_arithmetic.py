"""Arithmetic between results, their dates, and the findings that are made of both."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxterm as jt
from jaxterm.results import posterior
from jaxterm.results.findings import findings_tables
from tests.fits import given_fit, unconverged

DAYS = np.array(["2019-12-31", "2020-01-15", "2020-01-31", "2020-02-28"], "datetime64[D]")
MODEL = jt.Vasicek()
PARAMS = MODEL.params(kappa=0.5, theta=0.04, sigma=0.01, kappa_q=0.1, noise=1e-3)


def result(seed, maturities=(2.0, 10.0), draws=50, problems=()):
    values = np.random.default_rng(seed).normal(1, 0.1, (2, draws, len(DAYS), len(maturities)))
    axes = {"date": DAYS, "maturity": np.array(maturities)}
    return jt.Posterior.of("rates", axes, problems, values)


@pytest.fixture(scope="module")
def fit():
    return given_fit(MODEL, PARAMS, np.linspace(0.02, 0.05, 14)[:, None], spread=0.05, draws=50)


@pytest.mark.parametrize(
    "formula",
    [
        lambda a, b: a - b,
        lambda a, b: (a + b) / 2,
        lambda a, b: 1 / a * -b + 3,
        lambda a, b: np.array([1.0, 2.0]) - np.float64(100) * a,
        lambda a, b: 1 + a / b - np.arange(8.0).reshape(4, 2),
    ],
)
def test_arithmetic_is_draw_by_draw_however_the_dates_are_divided(formula, monkeypatch):
    monkeypatch.setattr(posterior, "_BLOCK", 600)
    a, b = result(0), result(1)
    found, expected = pickle.loads(pickle.dumps(formula(a, b))), formula(a.draws, b.draws)
    np.testing.assert_array_equal(found.draws, expected)
    np.testing.assert_allclose(found.sd, expected.std((0, 1)))


def test_a_single_label_goes_with_any():
    a, short = result(0), result(1, [0.25])
    np.testing.assert_array_equal((short - a).draws, short.draws - a.draws)
    assert (short - a).axes["maturity"].tolist() == [2, 10]
    since = a - a.at("2019")
    np.testing.assert_array_equal(since.at(2).draws[:, :, 0], a.draws[:, :, 2] - a.draws[:, :, 0])


def test_a_sum_keeps_the_problems_of_both_terms():
    assert (result(0) + result(1, problems=("Stuck.",))).problems == ("Stuck.",)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (result(1, [2.0, 5.0]), "differ in their maturity"),
        (result(1, draws=60), "as many"),
        (result(1).between(end=1), "differ in their date"),
        (np.ones(3), "does not fit"),
        ("one", "must be a number"),
    ],
)
def test_what_does_not_line_up_is_refused(other, message):
    with pytest.raises(jt.InputError, match=message):
        result(0) - other


@pytest.mark.parametrize(
    ("date", "row"),
    [
        ("2020-01-15", 1),
        ("2020-01", 2),
        ("2020", 3),
        (datetime.date(2020, 1, 15), 1),
        (pd.Timestamp("2020-01-31 23:00", tz="America/New_York"), 2),
        (np.datetime64("2020-01-15T10:00"), 1),
        (-4, 0),
    ],
)
def test_a_date_picks_its_row(date, row):
    np.testing.assert_array_equal(result(0).at(date).draws, result(0).draws[:, :, [row]])


def test_a_range_holds_both_its_ends():
    a = result(0)
    np.testing.assert_array_equal(a.between("2020", "2020-01").draws, a.draws[:, :, 1:3])
    np.testing.assert_allclose(a.between("2020-01-16").at(0).mean, a.mean[[2]])
    with pytest.raises(jt.InputError, match="nearest date is 2020-01-15"):
        a.at("2020-01-16")
    with pytest.raises(jt.InputError, match="dates run from 2019-12-31"):
        a.between("2021")


@pytest.mark.parametrize("name", ["factors", "term_premium", "fitted", "residuals", "volatility"])
def test_a_figure_shows_the_range_asked_for(fit, name):
    whole, part = (
        getattr(jt.plot, name)(fit, ax=Figure(), **dates).axes[0].lines[0].get_data()
        for dates in ({}, {"start": "2020-03", "end": "2020-07"})
    )
    for of_whole, of_part in zip(whole, part, strict=True):
        np.testing.assert_array_equal(of_part, of_whole[2:7])


def test_the_findings_are_the_closed_forms_of_one_factor(fit):
    table, (kappa, theta) = fit.findings(0.8), (fit.draws[x] for x in ("kappa", "theta"))
    expected = theta + np.exp(-2 * kappa) * (fit.states[..., 0] - theta)
    now = expected[..., -1]
    for name, draws in {
        "level": now,
        "change over a month": now - expected[..., -2],
        "change over a year": now - expected[..., -13],
    }.items():
        row = table.loc["short rate expected in 2Y", name]
        np.testing.assert_allclose(
            [row["mean"], row["90%"]], [draws.mean(), np.quantile(draws, 0.9)]
        )
    ten, five = (fit.term_premium(years).at(-1).mean.item() for years in (10, 5))
    assert table["mean"]["10Y term premium", "level"] == pytest.approx(ten)
    assert table["mean"]["5y5y term premium", "level"] == pytest.approx(2 * ten - five)


def test_the_findings_leave_out_a_change_that_the_panel_is_too_short_for():
    fit = unconverged(given_fit(MODEL, PARAMS, [[0.02], [0.03]], spread=0.05, draws=50))
    tables = findings_tables(fit)
    assert set(tables["findings"].index.unique("value")) == {"level", "change over a month"}
    assert not any(table.converged.any() for table in tables.values())
