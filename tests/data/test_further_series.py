"""Surveys and macro series are put on the panel's dates, or refused by name."""

import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest

import jaxterm as jt


def panel_on(dates):
    return jt.Panel(np.full((len(dates), 2), 0.04), [1, 10], np.diff(dates), dates)


MONTHS = panel_on(pd.date_range("2020-01-01", periods=6, freq="BME"))


def frame(**columns):
    return pd.DataFrame({name: pd.Series(x) for name, x in columns.items()}).rename_axis("date")


def test_values_go_to_their_calendar_month_whatever_the_day(tmp_path):
    file = tmp_path / "series.csv"
    file.write_text(
        "date;gdp;bill\n2020-05-31;1,5;\n2020-02-01;.;2,0\n2019-02-28;9;9\n2020-02-20;3;2,5\n"
    )
    panel = jt.add_series(MONTHS, file)
    nan = np.nan
    np.testing.assert_allclose(panel.series["gdp"], [nan, 0.03, nan, nan, 0.015, nan])
    np.testing.assert_allclose(panel.series["bill"], [nan, 0.025, nan, nan, nan, nan])
    assert "gdp, bill" in repr(panel) or "bill, gdp" in repr(panel)
    assert not pickle.loads(pickle.dumps(panel)).series["gdp"].flags.writeable
    assert list(jt.add_series(MONTHS, file, "bill", units="bp").series) == ["bill"]


def test_in_a_daily_panel_a_weekend_goes_to_the_nearest_day_and_a_gap_is_reported():
    days = pd.bdate_range("2020-02-24", "2020-04-30")
    panel = panel_on(days[(days < "2020-03-10") | (days > "2020-04-20")])
    with pytest.warns(jt.DataWarning, match="1 values of the series 'cpi'.*2020-03-31"):
        found = jt.add_series(panel, frame(cpi={"2020-02-29": 2.0, "2020-03-31": 3.0}))
    assert panel.dates[~np.isnan(found.series["cpi"])].tolist() == [
        pd.Timestamp("2020-02-28").date()
    ]


def test_quarters_dated_at_their_start_get_a_warning():
    with pytest.warns(jt.DataWarning, match="'gdp' is dated on the first day"):
        jt.add_series(MONTHS, frame(gdp={"2020-01-01": 2.0, "2020-04-01": 3.0}))


@pytest.mark.parametrize(
    ("source", "columns", "words"),
    [
        (frame(gdp={"1990-01-31": 2.0, "1990-02-28": 2.0}), None, "'gdp' runs from 1990-01-31"),
        (frame(gdp={"2020-01-31": 2.0, "2020-02-28": 2.0}), "cpi", "no series 'cpi'"),
        (frame(gdp={"2020-01-31": "2", "2020-02-28": "high"}), None, "'gdp' has 'high'"),
        (pd.DataFrame({"date": ["2020-01-31"] * 2, "gdp": [1.0, 2.0]}), None, "'gdp' has two"),
    ],
)
def test_a_series_that_cannot_be_placed_is_named(source, columns, words):
    with pytest.raises(jt.InputError, match=words):
        jt.add_series(MONTHS, source, columns)


@pytest.mark.parametrize("value", [4.0, 0.0004, None])
@pytest.mark.parametrize("role", ["surveys", "macro"])
def test_a_series_in_the_wrong_units_or_absent_is_named(role, value):
    model = jt.Gaussian(1, **{role: jt.Survey("x", "3M", "1Y") if role == "surveys" else "x"})
    series = {} if value is None else {"x": np.full(6, value)}
    panel = jt.Panel(MONTHS.yields, MONTHS.maturities, MONTHS.dt, series=series)
    with pytest.raises(jt.InputError, match="series 'x'.*" + ("units" if value else "add_series")):
        jt.qml(model, panel)


def test_a_percent_sign_and_a_header_state_their_own_units():
    content = "date,cpi,gap,spread (bp)\n2020-01-31,3.1%,0.02,45\n2020-02-28,0.033,0.01,50\n"
    found = jt.add_series(MONTHS, io.StringIO(content), ["cpi", "gap"], units="decimal").series
    np.testing.assert_allclose([found["cpi"][:2], found["gap"][:2]], [[0.031, 0.033], [0.02, 0.01]])
    assert jt.add_series(MONTHS, io.StringIO(content)).series["spread (bp)"][0] == 0.0045


@pytest.mark.parametrize("more", ["Transform:,5,2\n", "factors,0,1\ntransform,5,2\n", ",index,%\n"])
def test_codes_and_units_under_the_names_are_not_names(more):
    content = f"sasdate,SALES,IDLE\n{more}1/31/2020,98.5,4.1\n2/28/2020,99.5,4.3\n"
    assert set(jt.add_series(MONTHS, io.StringIO(content)).series) == {"SALES", "IDLE"}
    found = jt.add_series(MONTHS, io.StringIO(content), "IDLE").series["IDLE"]
    np.testing.assert_allclose(found[:2], [0.041, 0.043])


@pytest.mark.parametrize("header", [",,released,cpi", ",,,cpi"])
def test_every_column_of_dates_that_is_suggested_can_be_chosen(header):
    content = header + "".join(f"\n,2020-0{m}-20,2020-0{m + 1}-12,{m}.5" for m in (1, 2, 3))
    with pytest.raises(jt.InputError) as refusal:
        jt.add_series(MONTHS, io.StringIO(content))
    names = re.findall(r'date_column="([^"]*)"', str(refusal.value))
    found = [jt.add_series(MONTHS, io.StringIO(content), date_column=name) for name in names]
    assert [panel.series["cpi"][1] for panel in found] == [0.025, 0.015]
