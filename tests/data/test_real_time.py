"""A backtest sees every value of a series, and none before it could be known."""

import importlib

import numpy as np
import pandas as pd
import pytest

import jaxterm as jt
from jaxterm.data.windows import in_real_time, window

backtesting = importlib.import_module("jaxterm.studies.backtest")


def panel_on(rule, dt, count):
    yields = 0.03 + 0.001 * np.random.default_rng(0).normal(size=(count, 2))
    return jt.Panel(yields, [1, 10], dt, pd.date_range("2015-03-01", periods=count, freq=rule))


def placed(panel, days, **options):
    """The date of the panel that each value has reached."""
    frame = pd.DataFrame({"date": days, "prices": 1.0 + np.arange(len(days))})
    added = jt.add_series(panel, frame, **options)
    values = in_real_time(added).series["prices"]
    np.testing.assert_allclose(100 * values[~np.isnan(values)], frame.prices)
    return pd.DatetimeIndex(panel.dates[~np.isnan(values)])


@pytest.mark.parametrize("real_time", [False, True])
@pytest.mark.parametrize(("rule", "delay"), [("BME", 1), ("ME", 0), ("MS", 1)])
@pytest.mark.parametrize("spelling", ["%Y-%m", "%Y-%m-01"])
def test_every_month_arrives_with_the_same_delay(spelling, rule, delay, real_time):
    months = pd.period_range("2015-03", periods=12, freq="M")
    dates = placed(panel_on(rule, 1 / 12, 14), months.strftime(spelling), real_time=real_time)
    assert (dates.to_period("M") == months + delay).all()
    assert (dates >= months.end_time.normalize()).all()


@pytest.mark.parametrize("period", ["M", "Q"])
def test_a_figure_dated_on_the_first_waits_until_its_period_has_ended(period):
    periods = pd.period_range("2015-04", periods=4, freq=period)
    dates = placed(panel_on("W-WED", 1 / 52, 70), periods.start_time, real_time=True)
    assert set((dates - periods.end_time.normalize()).days) <= set(range(7))


def test_two_releases_between_dates_are_both_kept():
    days = ["2015-03-30", "2015-05-01", "2015-05-28", "2015-07-01", "2015-08-03"]
    dates = placed(panel_on("BME", 1 / 12, 8), days, real_time=True)
    assert dates.month.tolist() == [3, 5, 6, 7, 8]


def test_a_backtest_places_series_in_real_time_unasked(monkeypatch):
    panel = panel_on("BME", 1 / 12, 30)
    months = pd.period_range("2015-03", periods=30, freq="M")
    frame = pd.DataFrame({"date": months.strftime("%Y-%m"), "bill": 3 + np.arange(30) / 100})
    panel = window(jt.add_series(panel, frame), 0, 28)
    np.testing.assert_allclose(100 * panel.series["bill"], frame.bill[:28])

    def stop(model, known, prior):
        raise StopIteration(known.series["bill"])

    monkeypatch.setattr(backtesting, "concrete_target", stop)
    model = jt.Vasicek(surveys=[jt.Survey("bill", "3M", "1Y")])
    with pytest.raises(StopIteration) as seen:
        jt.backtest(model, panel, start=20, horizons="1M", key=0)
    np.testing.assert_allclose(100 * seen.value.value, [np.nan, *frame.bill[:20]])


@pytest.mark.parametrize("dt", [1 / 261, 1 / 252])
def test_on_weekdays_a_day_is_a_step(dt):
    panel = panel_on("B", dt, 100)
    assert backtesting._steps(panel, ["1D", "1W", "20BD", "60 business days"]).tolist() == [
        1,
        5,
        20,
        60,
    ]
    with pytest.raises(jt.InputError, match="1BD"):
        backtesting._steps(panel, "2D")
