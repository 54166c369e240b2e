"""A convention comes from the file or its publisher; otherwise the user is told what it risks."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxterm as jt
from jaxterm.data.reading.publishers import PUBLISHERS
from jaxterm.data.windows import window
from tests.data.sample import MATURITIES, PERCENT, assert_quotes_sample, par_rates, rows, said, text

STATED = {
    "Bill discount rates; day count Actual/365": lambda q, t: -np.log(1 - q * t) / t,
    "Bill discount rates": lambda q, t: -np.log(1 - q * t * 365 / 360) / t,
    "Deposit rates ACT/365F": lambda q, t: np.log(1 + q * t) / t,
    "Money market rates on a 360-day basis": lambda q, t: np.log(1 + q * t * 365 / 360) / t,
    "Effective annual spot rates": lambda q, t: np.log(1 + q),
    "Zero rates compounded semi-annually": lambda q, t: 2 * np.log(1 + q / 2),
    "Zero rates with quarterly compounding": lambda q, t: 4 * np.log(1 + q / 4),
    "Zero-coupon yields estimated from coupon bonds": lambda q, t: q,
    "These are not par yields": lambda q, t: q,
}


@pytest.mark.parametrize("title", STATED)
def test_a_stated_convention_is_used(title, read):
    assert_quotes_sample(read(f"{title}\n{text()}"), STATED[title])


@pytest.mark.parametrize(
    ("title", "coupons"),
    [
        ("Yield to maturity of benchmark coupon bonds (%)", 2),
        ("Par yields with annual coupons", 1),
        ("Swap rates", 1),
        ("Swap rates (semi-annual)", 2),
        ("Swap rates (quarterly fixed leg)", 4),
        ("Interest Rate,,,(Unit : %)", 2),
    ],
)
def test_coupon_bonds_are_priced_at_par(title, coupons, read):
    panel = read(f"{title}\n{text()}")
    found = par_rates(panel.yields, np.array(MATURITIES), coupons)
    np.testing.assert_allclose(found, PERCENT / 100, rtol=0, atol=1e-11)


def test_the_bundesbank_compounds_annually(read):
    codes = [
        f"BBSIS.D.I.ZST.ZI.EUR.S1311.B.A604.R{t}X.R.A.A._Z._Z.A" for t in ("005", "01X", "10X")
    ]
    panel = read(text(rows(codes), ";"))
    assert panel.maturities.tolist() == [0.5, 1, 10]
    np.testing.assert_allclose(panel.yields, np.log(1 + PERCENT / 100))


def test_every_publisher_has_a_source():
    assert all(convention.source for convention in PUBLISHERS.values())


def test_an_assumption_is_told_once_with_its_size(read, recwarn):
    panel = read(text(rows(scale=4)))
    (message,) = (str(warning.message) for warning in recwarn)
    assert "continuously compounded zero-coupon yields were assumed" in message
    moves = dict(re.findall(r"--quote (\w+)\) by up to ([\d.]+) bp", message))
    assert float(moves["annual"]) == pytest.approx(1e4 * (0.0828 - np.log(1.0828)), abs=0.05)
    par = read(text(rows(scale=4)), quote="par")
    assert float(moves["par"]) == pytest.approx(
        1e4 * np.nanmax(abs(par.yields - panel.yields)), 0.01
    )


def test_nothing_is_told_if_nothing_was_assumed(read, recwarn):
    read(text(), quote="zero")
    read("Continuously compounded zero-coupon yields\n" + text())
    assert said(recwarn) == ""


MONTHS = "2020-01-01,1.76\n2020-02-01,1.5\n2020-03-01,0.87\n"
WEEKS = "2020-01-03,1.76\n2020-01-10,1.5\n2020-01-17,1.87\n"
MONTH_ENDS = "2020-01-31,1.76\n2020-02-28,1.5\n2020-03-31,0.87\n"


@pytest.mark.parametrize(
    ("content", "averages"),
    [
        ("DATE,GS10\n" + MONTHS, True),
        ("DATE,WTB6MS\n" + WEEKS, True),
        ("DATE,DGS10\n" + MONTHS.replace("1.5", "1.504211"), True),
        ("Title: 6-Month Bill\nSeries ID: WTB6MS\nDATE,VALUE\n" + WEEKS, True),
        ("Averages of business days\ndate,1Y\n" + WEEKS, True),
        ("Monatsdurchschnitte\ndate,1Y\n" + MONTH_ENDS, True),
        ("DATE,DGS10\n" + MONTH_ENDS, False),
        ("Month ends; not monthly averages\ndate,1Y\n" + MONTH_ENDS, False),
    ],
)
def test_period_averages_are_warned_of(content, averages, read, recwarn):
    read(content)
    assert ("biases volatility" in said(recwarn)) == averages


@pytest.mark.parametrize("options", [{}, {"frequency": "daily"}], ids=str)
def test_a_calendar_year_of_daily_data_lasts_a_year(options):
    weekdays = pd.bdate_range("1962-01-02", "2024-01-02")
    trading = weekdays.delete(np.arange(10, len(weekdays) - 1, 29))
    panel = jt.read_yields(pd.DataFrame({"1Y": 4.25}, trading), quote="zero", **options)
    assert (len(panel.yields) - 1) * panel.dt == pytest.approx(62, rel=1e-3)


def test_averages_are_fitted_only_if_the_user_says_so(read):
    content = "DATE,GS10\n" + MONTHS
    series = pd.DataFrame({"date": ["2020-01-31", "2020-02-29"], "cpi": 2.0})
    for panel in (read(content), window(jt.add_series(read(content), series), 0, 2)):
        for estimate in (jt.qml, jt.mle, lambda *given: jt.sample(*given, key=0)):
            with pytest.raises(jt.InputError, match='averages="points"'):
                estimate(jt.Vasicek(), panel)
    taken = read(content, averages="points")
    assert jt.Target(jt.Vasicek(), taken).size
    assert np.all(taken.yields == read(content).yields)


@pytest.mark.parametrize(
    ("code", "coupons"),
    [("USSW{} Curncy", 2), ("BPSW{} CMPN Curncy", 2), ("USSW{}", 2), ("EUSA{} Curncy", 1)],
)
def test_a_swap_has_the_coupons_of_its_market(code, coupons, read):
    header = ",".join(code.format(years) for years in (2, 5))
    panel = read(f"date,{header}\n2020-01-31,5.2,5.2\n2020-02-28,5.2,5.2\n")
    np.testing.assert_allclose(panel.yields, coupons * np.log1p(0.052 / coupons))


def test_the_boards_kim_wright_codes_count_hundredths_of_a_year(read):
    codes = "THREEFF0100.B,THREEFF1000.B,THREEFY0100.B,THREEFY1000.B,THREEFYTP0100.B"
    panel = read(f"Date,{codes}\n2020-01-02,9,9,1.5,1.9,0.1\n2020-01-03,9,9,1.6,2.0,0.1\n")
    assert panel.maturities.tolist() == [1, 10]
    np.testing.assert_allclose(panel.yields, [[0.015, 0.019], [0.016, 0.02]])


@pytest.mark.parametrize("maturities", [2, 70])
def test_the_largest_move_is_that_of_all_dates(maturities, recwarn):
    rates = np.full((1100, maturities), 4.0)
    rates[600] = 6.5
    labels = [f"{3 * n}M" for n in range(1, maturities + 1)]
    jt.read_yields(pd.DataFrame(rates, pd.bdate_range("2001", periods=1100), labels))
    assert f"annual) by up to {1e4 * (0.065 - np.log(1.065)):.1f} bp" in said(recwarn)
