"""Prices and scenarios on a given curve, and the curves that are refused."""

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import jaxterm as jt
from tests.fits import cir_fit, given_fit

MARKET = pd.Series({0.5: -0.004, 2.0: -0.001, 5.0: 0.004, 10.0: 0.011, 20.0: 0.015})
TODAY, DAYS = ql.Date(1, 1, 2020), ql.SimpleDayCounter()


def their_curve():
    ql.Settings.instance().evaluationDate = TODAY
    dates = [TODAY + ql.Period(round(12 * years), ql.Months) for years in (0, *MARKET.index)]
    prices = [1.0, *np.exp(-MARKET * MARKET.index)]
    return ql.YieldTermStructureHandle(ql.DiscountCurve(dates, prices, DAYS))


def hull_white():
    model = jt.Vasicek()
    params = model.params(kappa=0.5, theta=0.05, sigma=0.012, kappa_q=0.15, noise=1e-3)
    return given_fit(model, params, [[0.03]], draws=3), ql.HullWhite(their_curve(), 0.15, 0.012)


def extended_cir():
    model = jt.CIR()
    params = model.params(kappa=0.3, theta=0.04, sigma=0.1, kappa_q=0.3, noise=1e-3)
    peer = ql.ExtendedCoxIngersollRoss(their_curve(), 0.04, 0.3, 0.1, 0.03)
    return given_fit(model, params, [[0.03]], draws=3), peer


def g2():
    model = jt.Vasicek(2, correlated=True)
    values = {"kappa": [0.2, 0.9], "theta": 0.02, "sigma": [0.01, 0.015], "correlation": -0.6}
    params = model.params(**values, kappa_q=[0.05, 0.7], noise=1e-3)
    peer = ql.G2(their_curve(), 0.05, 0.01, 0.7, 0.015, -0.6)
    return given_fit(model, params, [[0.03, -0.01]], draws=3), peer


@pytest.mark.parametrize("case", [hull_white, extended_cir, g2])
def test_shifted_options_and_caps_match_quantlib(case):
    (fit, peer), strikes = case(), [0.9, 0.95, 0.99]
    for kind, theirs in (("call", ql.Option.Call), ("put", ql.Option.Put)):
        ours = fit.option_price(kind, 1.5, 7.25, strikes, curve=MARKET).mean
        expected = [peer.discountBondOption(theirs, strike, 1.5, 7.25) for strike in strikes]
        np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-8)
    growth = 1 + 0.006 / 2
    caplets = [
        growth * peer.discountBondOption(ql.Option.Put, 1 / growth, start, start + 0.5)
        for start in np.arange(1, 12) / 2
    ]
    ours = fit.cap_price("cap", 6, 0.006, frequency=2, curve=MARKET).mean[0]
    assert ours == pytest.approx(sum(caplets), abs=1e-8)


def test_bonds_follow_the_curve_and_then_the_model_or_an_ultimate_rate():
    fit, years = cir_fit(spread=0.05, draws=10), np.array([0.25, 7.0, 20.0, 35.0])
    found, own = fit.bond_price(years, curve=MARKET), fit.bond_price(years).draws
    inside = [their_curve().discount(x) for x in years[:3]]
    np.testing.assert_allclose(found.draws[..., :3] - inside, 0, atol=1e-13)
    np.testing.assert_allclose(found.draws[..., 3] / inside[2], own[..., 3] / own[..., 2])
    assert found.summary().extrapolated.tolist() == [False, False, False, True]

    curve = jt.MarketCurve(MARKET, ufr=0.033, speed=0.2)
    logs = np.log(fit.bond_price([20, 20.001, 25, 25.001], curve=curve).mean)
    expected = 0.033 + (0.019 - 0.033) * np.exp([0.0, -1.0])
    np.testing.assert_allclose((logs[::2] - logs[1::2]) / 0.001, expected, atol=1e-5)
    rates = fit.scenarios(25, [0, 1e-6], dt=5, paths=2, curve=curve)
    np.testing.assert_allclose(rates.yields[..., 0], rates.yields[..., 1], atol=1e-6)
    np.testing.assert_allclose(rates.yields[..., 0], rates.short_rate, atol=1e-12)


FILES = {
    "decimals": "maturity,yield\n10,0.02\n0.5,0.01\n",
    "percent": "Today's curve\nTenor;Zero rate (%)\n6M;1,0\n10Y;2,0\n",
    "signs": "6M\t1%\r\n10Y\t2%\r\n",
    "months": "months,rate\n6,0.01\n120,0.02\n",
    "dated": "date,6M,10Y\n2020-01-31,1.1,2.2\n2020-02-28,1.0,2.0\n",
}


@pytest.mark.parametrize("name", FILES)
def test_files_give_the_same_curve(name, tmp_path):
    (tmp_path / "curve.csv").write_text(FILES[name], encoding="utf-8-sig")
    curve = jt.MarketCurve(tmp_path / "curve.csv", quote="zero")
    np.testing.assert_allclose([curve.maturities, curve.yields], [[0.5, 10], [0.01, 0.02]])


def test_other_quotes_are_converted():
    curve = jt.MarketCurve({"1Y": 3, "2Y": 4}, units="percent", quote="annual")
    np.testing.assert_allclose(curve.yields, np.log([1.03, 1.04]))


@pytest.mark.parametrize(
    ("curve", "cause"),
    [
        (pd.Series([0.01, 0.02, 0.03], [1, 5, 5]), "maturity 5 is repeated"),
        ({"12M": 0.01, "1Y": 0.01, "5Y": 0.02}, "maturity 1 is repeated"),
        (100 * MARKET, "looks like percent"),
        (pd.Series({1: 0.1, 10: 0.3}), "looks like percent"),
        (pd.Series({10: 0.02}), "too few points"),
        ({}, "too few points"),
        (pd.Series({1: 0.01, 5: np.nan, 10: 0.02}), "no yield at 5"),
        (pd.Series({3: 0.01, 12: 0.01, 60: 0.02, 120: 0.02}), "look like months"),
        ([0.01, 0.02], "pandas Series"),
    ],
)
def test_bad_curves_are_refused(curve, cause):
    with pytest.raises(jt.InputError, match=cause):
        cir_fit(draws=3).scenarios(1, curve=curve)


def test_an_ultimate_rate_in_percent_is_refused():
    with pytest.raises(jt.InputError, match="give a decimal"):
        jt.MarketCurve(MARKET, ufr=3.3)
