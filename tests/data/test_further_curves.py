"""`jt.add_curve`, and telling real yields from nominal ones."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxterm as jt

DAYS = pd.bdate_range("2020-01-01", "2020-12-31", name="date")
ENDS = DAYS.to_series().groupby(DAYS.month).last().to_numpy()
RISE = np.linspace(0.0, 0.5, len(DAYS))
FRED = pd.DataFrame(
    {"DGS5": 2 + RISE, "DGS10": 3 + RISE, "DFII5": RISE - 0.2, "DFII10": 0.9 + RISE}, DAYS
).round(2)


def nominal(**options):
    return jt.read_yields(FRED[["DGS5", "DGS10"]], quote="zero", **options)


def tips(dates=DAYS):
    return pd.DataFrame({"TIPSY05": 1 + RISE, "TIPSY10": 2 + RISE}, DAYS).reindex(dates)


def test_a_daily_curve_is_taken_on_the_panels_dates_and_never_later():
    source = tips().drop(ENDS[6]).loc["2020-04":]
    panel = jt.add_curve(nominal(frequency="monthly"), "real", source, maturities=[10])
    expected = source.TIPSY10.reindex(ENDS, method="ffill") / 100
    np.testing.assert_allclose(panel.curve("real").yields[:, 0], expected)
    assert panel.curves == ("real",)
    assert "curve:      real (10Y)" in repr(panel)
    daily = jt.add_curve(nominal(), "real", source).curve("real")
    np.testing.assert_allclose(daily.yields, source.reindex(DAYS) / 100)


@pytest.mark.parametrize("label", ["MS", "ME"])
def test_a_monthly_curve_may_name_its_months_otherwise(label):
    source = tips(ENDS).set_axis(pd.date_range("2020-01-01", periods=12, freq=label, name="date"))
    panel = jt.add_curve(nominal(frequency="monthly"), "real", source)
    np.testing.assert_allclose(panel.curve("real").yields, source / 100)


def test_a_curve_on_other_days_is_refused():
    source = tips(ENDS).set_axis(pd.Index(ENDS - np.timedelta64(14, "D"), name="date"))
    with pytest.raises(jt.InputError, match="same days of the month"):
        jt.add_curve(nominal(frequency="monthly"), "real", source)


def test_a_curve_has_its_own_quote_and_replaces_one_of_its_name():
    bund = pd.DataFrame({"2Y": 4 + RISE, "0.25Y": 3 + RISE}, DAYS)
    panel = jt.add_curve(jt.add_curve(nominal(), "b@d", tips()), "b@d", bund, quote="annual")
    alone = jt.read_yields(bund, quote="annual")
    np.testing.assert_array_equal(panel.curve("b@d").yields, alone.yields)
    np.testing.assert_array_equal(panel.curve("b@d").maturities, [0.25, 2])
    with pytest.raises(jt.InputError, match="only b@d"):
        panel.curve("real")
    with pytest.raises(jt.InputError, match="maturities"):
        jt.add_curve(panel, "real", bund, maturity=[2])


def test_real_and_nominal_yields_are_not_mixed_unasked():
    with pytest.warns(jt.DataWarning, match="left out the real ones, 'DFII5', 'DFII10'"):
        panel = jt.read_yields(FRED, quote="zero")
    np.testing.assert_allclose(panel.yields, FRED[["DGS5", "DGS10"]] / 100)
    with pytest.warns(jt.DataWarning, match="left out the nominal ones"):
        both = jt.add_curve(panel, "real", FRED, quote="zero")
    np.testing.assert_allclose(both.curve("real").yields, FRED[["DFII5", "DFII10"]] / 100)
    with pytest.warns(jt.DataWarning, match="left out the real"):
        assert len(jt.read_yields(FRED[["DGS5", "DFII10"]], quote="zero").maturities) == 1
    assert len(jt.read_yields(FRED, quote="zero", columns=["DGS5", "DFII10"]).maturities) == 2


def test_curves_in_the_wrong_places_are_refused():
    model = jt.Gaussian(1, real="real")
    with pytest.raises(jt.InputError, match="is nominal"):
        jt.sample(model, jt.add_curve(nominal(), "real", FRED[["DGS10"]], quote="zero"))
    with pytest.raises(jt.InputError, match="own yields are real"):
        jt.sample(model, jt.add_curve(jt.read_yields(tips()), "real", tips()))


def test_the_federal_reserves_file_gives_its_real_zero_yields():
    others = ("TIPSPY05", "TIPSF05", "TIPS1F04", "TIPS5F5", "BKEVEN05", "BKEVENF05", "BKEVEN5F5")
    with pytest.warns(jt.DataWarning):
        panel = jt.read_yields(tips().assign(**dict.fromkeys(others, 3 + RISE)))
    np.testing.assert_allclose(panel.yields, tips() / 100)
    assert "which are real" in repr(panel)


def bank_of_england(title):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.title = "4. spot curve"
    for row in [[None, title], [], [None, "Maturity"], ["years:", 2.5, 5, 10]]:
        book.active.append(row)
    for day, rise in zip(DAYS, RISE, strict=True):
        book.active.append([day, rise - 2.7, rise - 2.6, rise - 2.4])
    book.save(file)
    return io.BytesIO(file.getvalue())


def test_the_bank_of_englands_curves_are_told_apart():
    panel = jt.read_yields(bank_of_england("UK implied real spot curve"))
    assert "which are real" in repr(panel)
    np.testing.assert_allclose(panel.yields[0], [-0.027, -0.026, -0.024])
    assert "real" not in repr(jt.read_yields(bank_of_england("UK nominal spot curve")))
    with pytest.raises(jt.InputError, match="not yields"):
        jt.read_yields(bank_of_england("UK implied inflation spot curve"))
