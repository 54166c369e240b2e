import numpy as np
import pandas as pd
import pytest

import jaxterm as jt
from tests.data.sample import said


def frame(dates):
    return pd.DataFrame({"1Y": 2 + np.arange(len(dates)) / 1000}, pd.DatetimeIndex(dates))


@pytest.mark.parametrize(
    ("rule", "dt"),
    [
        ("B", 1 / 261),
        ("D", 1 / 365),
        ("W-WED", 1 / 52),
        ("2W-FRI", 2 / 52),
        ("4W-FRI", 4 / 52),
        ("MS", 1 / 12),
        ("ME", 1 / 12),
        ("BME", 1 / 12),
        ("WOM-3FRI", 1 / 12),
        ("QE", 1 / 4),
        ("YE", 1),
    ],
)
def test_skipped_periods_become_empty_rows(rule, dt):
    whole = frame(pd.date_range("1960-01-01", periods=60, freq=rule))
    skipped = np.random.default_rng(0).choice(np.arange(1, 59), 6, replace=False)
    panel = jt.read_yields(whole.drop(whole.index[skipped]))
    expected = whole.to_numpy() / 100
    expected[skipped] = np.nan
    assert panel.dt == dt
    np.testing.assert_allclose(panel.yields, expected)


def test_a_holiday_may_move_a_weekly_date():
    dates = ["2024-03-15", "2024-03-22", "2024-03-28", "2024-04-05"]
    panel = jt.read_yields(frame(dates))
    assert (panel.dt, panel.dates.astype(str).tolist()) == (1 / 52, dates)


def test_irregular_dates_give_uneven_steps():
    with pytest.warns(jt.DataWarning, match="not evenly spaced"):
        panel = jt.read_yields(frame(["2024-01-02", "2024-01-05", "2024-02-14", "2024-02-26"]))
    np.testing.assert_allclose(panel.dt, np.array([3, 40, 12]) / 365.25)


def test_dt_overrides():
    data = frame(["2024-01-31", "2024-02-29", "2024-04-30"])
    even = jt.read_yields(data, dt=0.08)
    assert (even.dt, len(even.yields)) == (0.08, 4)
    assert jt.read_yields(data, dt=[9, 0.08, 0.17]).dt.tolist() == [0.08, 0.17]
    for dt in (1, 1 / 52, [0.08, 0.08]):
        with pytest.raises(jt.InputError, match=r"days apart.*Leave out dt="):
            jt.read_yields(data, dt=dt)


@pytest.mark.parametrize(
    ("frequency", "rule", "dt"),
    [("weekly", "W", 1 / 52), ("monthly", "ME", 1 / 12), ("quarterly", "QE", 1 / 4)],
)
def test_resampling_keeps_the_last_date_of_each_period(frequency, rule, dt):
    daily = frame(pd.bdate_range("1968-06-03", "1970-12-31")).sample(frac=0.7, random_state=0)
    daily = daily.sort_index().drop(daily.sort_index().loc["1970-02"].index)
    daily.loc[pd.Timestamp("1970-12-31")] = 2.7
    panel = jt.read_yields(daily, frequency=frequency)
    assert panel.dt == dt
    np.testing.assert_allclose(panel.yields, daily.resample(rule).last() / 100)
    observed = panel.dates[~np.isnan(panel.yields[:, 0])]
    np.testing.assert_allclose(
        daily.loc[observed] / 100, panel.yields[~np.isnan(panel.yields[:, 0])]
    )


@pytest.mark.parametrize(
    ("frequency", "end", "last"),
    [
        ("monthly", "2017-06-06", "2017-05-31"),
        ("monthly", "2017-06-20", "2017-05-31"),
        ("monthly", "2017-04-28", "2017-04-28"),
        ("weekly", "2017-06-06", "2017-06-02"),
        ("weekly", "2017-04-13", "2017-04-13"),
        ("quarterly", "2017-05-31", "2017-03-31"),
        ("annual", "2017-09-29", "2016-12-30"),
    ],
)
def test_an_unfinished_last_period_is_left_out_with_a_note(frequency, end, last, recwarn):
    panel = jt.read_yields(frame(pd.bdate_range("2014", end)), frequency=frequency, quote="zero")
    assert str(panel.dates[-1]) == last
    assert (f"Left out '{end}'" in said(recwarn)) == (end != last)
    assert jt.Panel(panel.yields, panel.maturities, panel.dt, panel.dates).dt == panel.dt


def test_so_is_one_in_a_monthly_file_or_before_a_gap():
    months = pd.date_range("2016", periods=8, freq="BME").append(pd.DatetimeIndex(["2016-09-05"]))
    with pytest.warns(jt.DataWarning, match="2016-09-05"):
        assert len(jt.read_yields(frame(months), quote="zero").yields) == 8
    days = pd.bdate_range("2016-01-01", "2016-06-30")
    days = days[(days < "2016-03-05") | (days > "2016-03-31")]
    with pytest.warns(jt.DataWarning, match="2016-03-04"):
        panel = jt.read_yields(frame(days), frequency="monthly", quote="zero")
    assert np.isnan(panel.yields[:, 0]).tolist() == [False, False, True, False, False, False]


def test_resampling_cannot_raise_the_frequency():
    with pytest.raises(jt.InputError, match="cannot be made weekly"):
        jt.read_yields(frame(pd.date_range("2020", periods=9, freq="ME")), frequency="weekly")


def test_a_long_gap_is_pointed_out():
    dates = pd.date_range("2000", periods=90, freq="ME")
    with pytest.warns(jt.DataWarning, match="--start 2005-01-31"):
        assert len(jt.read_yields(frame(dates.delete(range(20, 60)))).yields) == 90
