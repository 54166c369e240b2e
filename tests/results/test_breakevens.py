"""The parts of a breakeven, and all that must know which curve it means."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.integrate import quad
from scipy.linalg import expm

import jaxterm as jt
from jaxterm.cli import main
from tests.fits import given_fit
from tests.models import real_rates

SPANS = [2, "10Y", "5y5y"]


@functools.cache
def fit(spread=0.02, **options):
    model = real_rates.model(**options)
    params = real_rates.params(model)
    sim = real_rates.simulated(model, params)
    return given_fit(model, params, sim.states, spread=spread, panel=sim.panel, draws=500)


def test_the_parts_add_up_in_every_draw():
    def part(name):
        return getattr(fit(), name)(SPANS).draws

    liquidity, premium = part("liquidity_premium"), part("inflation_premium")
    whole = part("expected_inflation") + premium - liquidity
    np.testing.assert_allclose(part("breakeven"), whole, atol=1e-14)
    real = part("expected_real_rate") + part("real_term_premium") + liquidity
    nominal = np.concatenate(
        [fit().fitted([2, 10]).draws, fit().forward_rates(5, tenor=5).draws], axis=-1
    )
    np.testing.assert_allclose(real + whole, nominal, atol=1e-13)
    np.testing.assert_allclose(real[..., :2], fit().fitted([2, 10], curve="real").draws, atol=1e-13)
    both = (part("real_term_premium") + premium)[..., :2]
    np.testing.assert_allclose(both, fit().term_premium([2, 10], convexity=False).draws, atol=1e-13)
    assert list(fit().breakeven(SPANS).axes["maturity"]) == ["2Y", "10Y", "5Y5Y"]
    assert list(fit().breakeven().axes["maturity"]) == real_rates.REAL


def test_expected_inflation_is_the_mean_of_its_expected_path():
    held, values = fit(0.0), real_rates.VALUES
    gap = held.states[0, 0, -1, :2] - values["theta"]

    def expected(years):
        state = values["theta"] + expm(-values["kappa"] * years) @ gap
        return 0.025 + (state - 0.04) @ values["inflation_loadings"]

    means = [quad(expected, *ends)[0] / (ends[1] - ends[0]) for ends in [(0, 2), (0, 10), (5, 10)]]
    np.testing.assert_allclose(held.expected_inflation(SPANS).mean[-1], means, atol=1e-11)


def test_forecasts_of_inflation_have_the_expected_mean_and_the_shocks_to_prices():
    held = fit(0.0)
    found = held.inflation_forecast(["1M", 10])
    later = held.inflation_forecast(10, span="5Y")
    expected = held.expected_inflation(["1M", 10, "5y5y"]).mean[-1]
    error = np.r_[found.sd, later.sd] / np.sqrt(2000)
    assert np.all(np.abs(np.r_[found.mean, later.mean] - expected) < 4 * error)
    assert found.sd[0] == pytest.approx(0.01 * np.sqrt(12), rel=4 / np.sqrt(4000))
    with pytest.raises(jt.InputError, match="no shorter than any span"):
        held.inflation_forecast("6M", span="1Y")


def test_a_forecast_of_the_real_curve_carries_its_own_errors():
    held = fit(0.0)
    error = held.residuals(curve="real").mean[-1]
    noisy, plain = (
        held.forecast("1M", curve="real", noise=x).draws[:, :, 0] for x in (True, False)
    )
    gaps, sd = (noisy - plain).reshape(-1, 2), 6e-4 * np.array([2**0.8, 1]) * np.sqrt(1 - 0.7**2)
    assert np.all(np.abs(gaps.mean(0) - 0.7 * error) < 4 * sd / np.sqrt(2000))
    np.testing.assert_allclose(gaps.std(0), sd, rtol=4 / np.sqrt(4000))
    np.testing.assert_allclose(
        held.forecast(0, curve="real").mean[0], held.panel.curve("real").yields[-1], atol=1e-12
    )


def test_without_prices_there_are_breakevens_and_no_split():
    held = fit(inflation=None, surveys=())
    assert np.isfinite(held.breakeven([10]).mean).all()
    for name in ("expected_inflation", "inflation_premium", "liquidity_premium"):
        with pytest.raises(jt.InputError, match="price index"):
            getattr(held, name)([10])
    assert jt.plot.breakeven(held, ax=Figure()).axes[0].lines[0].get_label() == "10Y breakeven"
    with pytest.raises(jt.InputError, match="only real"):
        held.fitted(curve="uk")
    with pytest.raises(jt.InputError, match="add_curve"):
        fit(real=None, liquidity=False).breakeven([10])


def test_a_saved_fit_keeps_its_curves(tmp_path):
    fit().save(tmp_path / "fit.nc")
    loaded = jt.load(tmp_path / "fit.nc")
    assert loaded.model == fit().model
    with warnings.catch_warnings(action="ignore", category=jt.ConvergenceWarning):
        np.testing.assert_array_equal(
            loaded.residuals(curve="real").mean, fit().residuals(curve="real").mean
        )


@pytest.mark.slow
def test_the_command_fits_updates_forecasts_and_backtests_both_curves(tmp_path, capsys):
    model = real_rates.model()
    panel = real_rates.simulated(model, real_rates.params(model), 60).panel

    def write(name, columns):
        pd.DataFrame(columns, pd.Index(panel.dates, name="date")).to_csv(tmp_path / name)
        return str(tmp_path / name)

    nominal = write(
        "nominal.csv",
        {f"SVENY{m:02.0f}": 100 * panel.yields[:, i] for i, m in enumerate(panel.maturities)},
    )
    tips = write("tips.csv", {f"TIPSY{m:02}": 100 * panel.series[f"real@{m}Y"] for m in (5, 10)})
    index = 100 * np.exp(np.cumsum(panel.series["cpi"]) / 12)
    series = write("series.csv", {"cpi": index, "CPI10": 100 * panel.series["CPI10"]})
    data = ["--curve", f"real={tips}", "--series", series, "--quiet"]
    flags = ["--model", "gaussian", "--factors", "2", "--real", "real", "--inflation", "cpi"]
    flags += ["--liquidity", "--survey", "CPI10=inflation,0,10Y"]
    out = tmp_path / "fit"
    assert main(["fit", nominal, *data, *flags, "--end", "2014-11", "--out", str(out)]) == 0
    assert main(["update", str(out), nominal, *data]) == 0
    newer = out / "2014-12-31"
    assert "liquidity premium" in (newer / "report.html").read_text()
    summary = pd.read_csv(newer / "summary.csv", index_col=0).loc["inflation_level"]
    assert abs(summary["mean"] - 0.025) < 4 * summary.sd
    assert (
        main(["forecast", str(newer), "--of-curve", "real", "--out", str(tmp_path / "f.csv")]) == 0
    )
    assert set(pd.read_csv(tmp_path / "f.csv").maturity) == {5, 10}

    options = ["--first-origin", "2014-10", "--horizons", "1M", "--of-curve", "real"]
    assert main(["backtest", nominal, *data, *flags, *options, "--out", str(tmp_path / "b")]) == 0
    scored = pd.read_csv(tmp_path / "b" / "forecasts.csv").dropna(subset="observed")
    np.testing.assert_allclose(scored.observed, panel.curve("real").yields[-2:].ravel())
    assert np.all(np.abs(scored.observed - scored["mean"]) < 4 * scored.sd)

    capsys.readouterr()
    assert main(["update", str(newer), nominal, *data, "--curve-option", "real.maturities=5Y"]) == 2
    assert "curve 'real' has the maturities 5Y,10Y" in capsys.readouterr().err
