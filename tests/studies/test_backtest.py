"""Backtests see no later data, are calibrated, and resume."""

import dataclasses
import functools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxterm as jt
from jaxterm import cli
from jaxterm.cli import backtest as backtest_command
from jaxterm.cli.flags.commands import make_parser
from jaxterm.data.windows import window
from jaxterm.estimators import update
from jaxterm.studies import origins
from tests import small
from tests.results.test_report import Document
from tests.results.test_updating import MONTHS, changed, longer, write_file
from tests.studies.test_scores import PUBLISHED, diebold_li_panel

# A rolling window has the shape of the small panel, and so shares its compiled code.
OPTIONS = {"start": "2012-04", "horizons": ["1M", "2M"], "window": "10Y", "key": 0}
HELD = {"method": "qml", "refit": 12}
MADE = ["mean", "sd", "low", "high", "random_walk", "diebold_li", "status"]


@functools.cache
def held():
    return jt.backtest(small.CIR, longer(), **OPTIONS, **HELD)


def assert_same_until(first, second, day):
    for name, columns in (("forecasts", MADE), ("term_premia", ["mean", "low", "high"])):
        a, b = (x[x.origin <= day][columns] for x in (getattr(first, name), getattr(second, name)))
        assert len(a)
        pd.testing.assert_frame_equal(a, b, check_exact=True)
    a, b = (x.forecasts["mean"][x.forecasts.origin > day].iloc[0] for x in (first, second))
    assert a != b


def test_later_data_change_no_bit_of_a_forecast():
    panel = window(changed(longer(), slice(136, None), 0.01), 0, 137)
    assert_same_until(held(), jt.backtest(small.CIR, panel, **OPTIONS, **HELD), MONTHS[135])


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [small.CIR, pytest.param(jt.Vasicek(), marks=pytest.mark.validate)],
    ids=["cir", "vasicek"],
)
@pytest.mark.parametrize("method", ["sample", "qml"])
def test_nor_on_an_expanding_window(model, method):
    options = OPTIONS | {"window": None, "method": method, "start": 120, "end": 123}
    panels = longer(), window(changed(longer(), slice(123, None), 1e-3), 0, 128)
    assert_same_until(*(jt.backtest(model, x, **options) for x in panels), MONTHS[122])


@pytest.mark.validate
def test_exact_maxima_forecast_like_quasi_maxima_far_from_zero():
    exact = jt.backtest(small.CIR, longer(), **OPTIONS, **HELD | {"method": "mle"})
    assert not exact.problems
    a, b = exact.forecasts, held().forecasts
    assert np.all(np.abs(a["mean"] - b["mean"]) < 0.1 * b.sd)
    assert (a["mean"] != b["mean"]).all()


def test_a_row_holds_the_forecast_of_a_fit_to_that_window():
    rows = held().forecasts.query("origin == @MONTHS[135] and horizon > 0.1")
    known = window(longer(), 16, 136)
    estimate = jt.qml(small.CIR, known)
    alone, premium = estimate.forecast("2M"), estimate.term_premium()
    assert np.all(np.abs(rows["mean"] - alone.mean[0]) < 4.5 * np.sqrt(2 / 1000) * alone.sd[0])
    assert (rows.date == MONTHS[137]).all()
    assert (rows.observed == longer().yields[137]).all()
    assert (rows.random_walk == longer().yields[135]).all()
    premia = held().term_premia.query("origin == @MONTHS[135]")
    assert np.all(np.abs(premia["mean"] - premium.mean[-1]) < 0.2 * premium.sd[-1] + 1e-6)
    last = held().term_premia.tail(3)
    np.testing.assert_allclose(last.hindsight, last["mean"])


def test_the_summary_counts_the_outcomes_between_two_dates():
    table, yields = held().summary("2012-06", "2012-07"), longer().yields
    assert table["count"].tolist() == [2] * 6
    moves = yields[137:139] - yields[135:137]
    np.testing.assert_allclose(table.rmse_random_walk[2 / 12], np.sqrt(np.mean(moves**2, axis=0)))
    np.testing.assert_allclose(table.bias_random_walk[2 / 12], -moves.mean(0))
    assert held().summary()["count"].tolist() == [4] * 3 + [3] * 3


def test_a_comparison_uses_the_forecasts_that_all_share():
    rows = held().forecasts.query("origin > @MONTHS[135]")
    worse = dataclasses.replace(held(), forecasts=rows.assign(mean=rows["mean"] + 0.1))
    table = jt.compare_backtests({"good": held(), "bad": worse}).loc[1 / 12]
    assert table["count"].tolist() == [3] * 6
    assert (table.xs("bad", level="model").dm_first > 3).all()
    other = dataclasses.replace(held(), forecasts=rows.assign(observed=rows.observed + 1e-4))
    with pytest.raises(jt.InputError, match="same yields"):
        jt.compare_backtests({"good": held(), "other": other})


def test_the_command_resumes_and_reports_a_failed_origin(tmp_path, monkeypatch, capsys):
    flags = "--first-origin 2011-11 --last-origin 2011-12 --horizons 1M --window 10Y --method qml"
    out, qml, calls = tmp_path / "out", jt.qml, []
    command = [
        "backtest",
        write_file(tmp_path / "y.csv", longer()),
        "--out",
        str(out),
        *flags.split(),
    ]

    def flaky(model, panel, *, key):
        calls.append(key)
        if len(calls) == 2:
            raise KeyboardInterrupt
        if len(calls) == 3:
            raise jt.InputError("No luck.")
        return qml(model, panel, key=key)

    monkeypatch.setitem(origins.POINT_METHODS, "qml", flaky)
    monkeypatch.setitem(sys.modules["jaxterm.studies.backtest"]._CHUNK, "qml", 1)
    assert cli.main(command) == 130
    assert jt.studies.load(out).pending == 1
    assert cli.main(command) == 3
    assert len(calls) == 3
    assert "1 of 2 origins have no forecast" in capsys.readouterr().out
    assert pd.read_csv(out / "backtest.csv")["count"].tolist() == [1] * 3
    page = Document(out / "backtest.html")
    assert "Some fits are doubtful" in page.text
    page.assert_self_contained(figures=4)
    assert cli.main([*command, "--seed", "1"]) == 2
    assert "the key" in capsys.readouterr().err


def as_read(file, *flags):
    command = ["backtest", str(file), "--out", "unused", "--first-origin", "2005-01", *flags]
    return backtest_command.read_in_real_time(make_parser("").parse_args(command))[1]


@pytest.mark.filterwarnings("ignore::jaxterm.DataWarning")
def test_later_data_sway_no_conversion_or_guess_of_the_reader(tmp_path):
    low = jt.Panel(longer().yields / 100, small.MATURITIES, 1 / 12, MONTHS)
    risen = changed(low, slice(50, None), 0.03)
    files = [write_file(tmp_path / f"{i}.csv", x) for i, x in enumerate((low, risen))]
    assert jt.read_yields(files[0]).yields[0, 0] > 50 * jt.read_yields(files[1]).yields[0, 0]
    with pytest.raises(jt.InputError, match="reads as a yield"):
        as_read(files[1])

    write_file(tmp_path / "0.csv", longer())
    write_file(tmp_path / "1.csv", changed(longer(), (slice(50, None), 2), 0.15))
    first, second = (as_read(file, "--quote", "par").yields[:50] for file in files)
    assert (first == second).all()

    (tmp_path / "s.csv").write_text("date,bill\n2003-01-15,4\n2003-06-01,5\n")
    early = jt.Panel(longer().yields, small.MATURITIES, 1 / 12, MONTHS.astype("M8[M]"))
    flags = ["--series", str(tmp_path / "s.csv"), "--survey", "bill=3M,1Y"]
    panel = as_read(write_file(tmp_path / "0.csv", early), *flags)
    placed = panel.dates[~np.isnan(panel.series["bill"])]
    assert placed.astype(str).tolist() == ["2003-02-01", "2003-06-01"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "2030"}, "panel runs from 2001-01-31"),
        ({"start": "soon"}, "write 1994-01-31"),
        ({"end": "2005"}, "no later than end"),
        ({"horizons": "1W"}, "choose a multiple"),
        ({"horizons": 12}, "bare number means years"),
        ({"window": 120}, "bare number means years"),
        ({"refit": 3}, "point estimates"),
        ({"method": "qml", "prior": {"kappa": jt.priors.Gamma(2, 4)}}, "no prior"),
        ({"method": "qml", "chains": 2}, "no option 'chains'"),
        ({"draws": 1}, "at least 10"),
        ({"level": 90}, "probability"),
    ],
)
def test_bad_input_is_refused_before_any_work(options, message, tmp_path):
    with pytest.raises(jt.InputError, match=message):
        jt.backtest(small.CIR, longer(), out=tmp_path / "out", **OPTIONS | options)
    assert not (tmp_path / "out").exists()


@pytest.mark.validate
def test_forecasts_of_simulated_yields_are_calibrated():
    """With 1,000 origins, 87% to 93% is 3.2 standard errors each way even for one maturity."""
    model = jt.Vasicek()
    truth = model.params(kappa=0.6, theta=0.05, sigma=0.015, kappa_q=0.4, noise=1.5e-3)
    panel = jt.simulate(model, truth, small.MATURITIES, 1240, 1 / 12, key=0).panel
    options = {"start": 239, "horizons": "1M", "window": 20, "refit": 50, "method": "qml"}
    table = jt.backtest(model, panel, key=0, **options).summary()
    print(table[["count", "coverage", "pit", "p_uniform"]])
    assert table.coverage.between(0.87, 0.93).all()
    assert (table.p_uniform > 1e-3).all()


@pytest.mark.validate
def test_posterior_forecasts_of_simulated_yields_are_calibrated():
    model = jt.Vasicek()
    truth = model.params(kappa=0.6, theta=0.05, sigma=0.015, kappa_q=0.4, noise=1.5e-3)
    panel = jt.simulate(model, truth, small.MATURITIES, 420, 1 / 12, key=0).panel
    table = jt.backtest(model, panel, start=119, horizons="1M", window=10, key=0).summary()
    print(table[["count", "coverage", "pit", "p_uniform"]])
    low, high = stats.binom.interval(0.999, 300, 0.9)
    assert (300 * table.coverage).between(low, high).all()
    assert (table.p_uniform > 1e-3).all()


@pytest.mark.validate
def test_the_summary_has_the_known_errors_of_the_rivals():
    options = {"start": "1993-01", "method": "qml", "refit": 96, "key": 0}
    table = jt.backtest(jt.Vasicek(), diebold_li_panel(), **options).summary(since="1994-01")
    assert (table["count"] == 84).all()
    for name, expected in PUBLISHED.items():
        found = 100 * table[f"rmse_{name}"].unstack()[[0.25, 1, 3, 5, 10]]
        np.testing.assert_allclose(found, expected, atol=0.002)


@pytest.mark.validate
def test_two_devices_and_a_cluster_give_the_same_forecasts(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = OPTIONS | HELD | {"start": 127}
    code = (
        "import sys; from tests.studies.test_backtest import *; "
        f"jt.backtest(small.CIR, longer(), out=sys.argv[1], **{options})"
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", code, tmp_path], cwd=root, env=environment, check=True)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, **local) as cluster:
        client = cluster.scheduler_address
        remote = jt.backtest(small.CIR, longer(), client=client, **options)
    here = jt.backtest(small.CIR, longer(), **options)
    for test in (jt.studies.load(tmp_path), remote):
        pd.testing.assert_frame_equal(test.forecasts, here.forecasts, rtol=1e-6)


@pytest.mark.slow
def test_origins_in_batches_give_the_same_forecasts_and_see_no_later_data(monkeypatch):
    def run(panel):
        options = OPTIONS | {"window": None, "start": 119, "end": 125}
        return jt.backtest(jt.Vasicek(**small.SIMPLEST), panel, **options)

    one_by_one = run(longer())
    for module in (origins, update):
        monkeypatch.setattr(module, "most_targets", lambda _: 4)
    pd.testing.assert_frame_equal(run(longer()).forecasts, one_by_one.forecasts, check_exact=True)
    assert_same_until(one_by_one, run(changed(longer(), slice(122, None), 1e-3)), MONTHS[121])
