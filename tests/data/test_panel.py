import copy
import datetime
from pickle import dumps, loads

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import jaxterm as jt

YIELDS = np.array([[0.03, 0.01], [0.04, np.nan], [0.05, 0.02]])
DAYS = ["2020-01-31", "2020-02-29", "2020-03-31"]


def test_columns_are_sorted_by_maturity_and_the_input_is_copied():
    given = YIELDS.copy()
    panel = jt.Panel(given, [5, 1], dt=1 / 12)
    given[:] = 0
    np.testing.assert_array_equal(panel.maturities, [1, 5])
    np.testing.assert_array_equal(panel.yields, YIELDS[:, ::-1])


@pytest.mark.parametrize(
    ("dt", "expected"), [(0.5, 0.5), ([0.5, 0.5], 0.5), ([1, 2], [1, 2]), ([np.nan, 1, 2], [1, 2])]
)
def test_steps_may_be_one_number_or_one_per_gap_or_date(dt, expected):
    np.testing.assert_array_equal(jt.Panel(YIELDS, [1, 5], dt).dt, np.array(expected), strict=False)


def test_units_can_be_stated():
    percent = jt.Panel(100 * YIELDS, [1, 5], 1.0, units="percent")
    np.testing.assert_allclose(percent.yields, YIELDS)
    assert jt.Panel(100 * YIELDS, [1, 5], 1.0, units="decimal").yields[0, 0] == 3


def test_masked_yields_are_missing():
    panel = jt.Panel(np.ma.masked_greater(YIELDS, 0.045), [1, 5], 1.0)
    assert np.isnan(panel.yields[2, 0])


def test_a_dated_panel_passes_through_jit():
    dates = ["2020-01-31", "2020-02-29", "2020-03-31"]
    panel = jax.jit(lambda panel: panel)(jt.Panel(YIELDS, [1, 5], 1 / 12, dates))
    assert panel.dates.astype(str).tolist() == dates


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"yields": np.empty((0, 2))}, "no data"),
        ({"yields": [], "maturities": []}, "no data"),
        ({"yields": np.full((3, 2), np.nan)}, "missing"),
        ({"yields": np.where(YIELDS == 0.04, np.inf, YIELDS)}, r"yields\[1, 0\] is inf"),
        ({"yields": YIELDS.T}, "transpose"),
        ({"yields": YIELDS[None]}, "row per date"),
        ({"yields": [[0.01, 0.02], [0.01]]}, "rectangular"),
        ({"yields": YIELDS + 0j}, "real"),
        ({"yields": 100 * YIELDS}, "percent"),
        ({"maturities": [1, 1]}, "repeated"),
        ({"maturities": [1, -2]}, "maturity"),
        ({"maturities": [1, np.nan]}, "maturity"),
        ({"maturities": ["1Y", "5Y"]}, "years"),
        ({"dt": None}, "1/12"),
        ({"dt": 0}, "positive"),
        ({"dt": [1, np.inf]}, "positive"),
        ({"dt": [1] * 5}, "2 steps"),
        ({"dates": ["2020-03-31", "2020-02-29", "2020-01-31"]}, "oldest first"),
        ({"dates": [1, 2, 3]}, "calendar"),
        ({"units": "bp"}, "percent"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_bad_input_is_refused_with_a_remedy(change, message):
    with pytest.raises(jt.InputError, match=message):
        jt.Panel(**({"yields": YIELDS, "maturities": [1, 5], "dt": 1 / 12} | change))


def test_traced_maturities_are_sorted_like_concrete_ones():
    model = jt.Vasicek(noise="per_maturity")
    params = model.params(
        kappa=0.2, theta=0.04, sigma=0.01, kappa_q=0.2, drift_q=0.008, noise=[1e-3, 5e-3, 2e-2]
    )
    yields = np.array([[0.05, 0.04, 0.03], [0.051, 0.043, 0.028], [0.049, 0.041, 0.033]])

    def log_likelihood(maturities):
        return jt.loglik(model, params, jt.Panel(yields, maturities, 1 / 12))

    maturities = np.array([10, 2, 0.25])
    assert jax.jit(log_likelihood)(maturities) == pytest.approx(log_likelihood(maturities))


def test_traced_yields_make_a_panel():
    build = jax.jit(jax.vmap(lambda yields: jt.Panel(yields, [5, 1], 1 / 12, DAYS)))
    panels = build(np.stack([YIELDS, 2 * YIELDS]))
    np.testing.assert_array_equal(panels.yields[1], 2 * YIELDS[:, ::-1])
    assert "Panel" in repr(panels)


@pytest.mark.parametrize(
    "dt",
    [
        np.diff(np.array(DAYS, "datetime64[D]")),
        np.diff(np.array(DAYS, "datetime64[ns]")),
        pd.Series(pd.to_datetime(DAYS)).diff(),
        pl.Series(DAYS).str.to_date().diff(),
        [datetime.timedelta(29), pd.Timedelta(days=31)],
        xr.DataArray(pd.to_datetime(DAYS), dims="time").diff("time"),
    ],
    ids=range(6),
)
def test_durations_are_years(dt):
    expected = np.array([29, 31]) / 365.25
    np.testing.assert_allclose(jt.Panel(YIELDS, [1, 5], dt).dt, expected)
    frame = pd.DataFrame(100 * YIELDS, DAYS, ["1Y", "5Y"])
    np.testing.assert_allclose(jt.read_yields(frame, dt=dt, quote="zero").dt, expected)


def test_months_and_maturities_may_be_durations():
    panel = jt.Panel(YIELDS, pd.to_timedelta([73, 365], "D"), np.timedelta64(1, "M"))
    assert (panel.maturities.tolist(), panel.dt) == ([0.2, 1], 1 / 12)


BERLIN = pd.to_datetime(DAYS).tz_localize("Europe/Berlin")


@pytest.mark.parametrize(
    "dates",
    [
        BERLIN,
        BERLIN.to_series(),
        BERLIN.to_numpy(),
        list(BERLIN.to_pydatetime()),
        [f"{day}T00:00:00+01:00" for day in DAYS],
        pd.to_datetime([f"{day} 23:30" for day in DAYS]).tz_localize("America/New_York"),
        pl.Series(DAYS).str.to_datetime().dt.replace_time_zone("Europe/Berlin"),
        xr.DataArray(pd.to_datetime(DAYS)),
    ],
    ids=range(8),
)
def test_dates_are_as_written_in_any_zone(dates):
    assert jt.Panel(YIELDS, [1, 5], 1 / 12, dates).dates.astype(str).tolist() == DAYS


@pytest.mark.parametrize(
    "yields",
    [
        pd.DataFrame(YIELDS).astype("Float64"),
        pd.DataFrame(YIELDS).astype("float64[pyarrow]"),
        pd.DataFrame(YIELDS).astype("Float64").to_numpy(),
        pl.DataFrame(YIELDS, orient="row").fill_nan(None),
        xr.DataArray(YIELDS, dims=["date", "maturity"]),
        xr.DataArray(YIELDS.T, {"maturity": [1, 5], "date": pd.to_datetime(DAYS)}),
    ],
    ids=range(6),
)
def test_any_frame_holds_yields(yields):
    np.testing.assert_array_equal(jt.Panel(yields, [1, 5], 1 / 12).yields, YIELDS)


@pytest.mark.parametrize("through", [lambda p: p, copy.deepcopy, lambda p: loads(dumps(p))])
def test_a_panel_and_its_copies_cannot_be_changed(through):
    panel = through(jt.Panel(YIELDS, [1, 5], [0.08, 0.09], DAYS))
    for array in (panel.yields, panel.yields.T[0], panel.maturities, panel.dt):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 9
        with pytest.raises(ValueError, match="WRITEABLE"):
            array.setflags(write=True)
    panel.dates[0] = "1999-01-01"
    np.testing.assert_array_equal(panel.yields, YIELDS)
    assert (panel.dates.astype(str).tolist(), panel.dt.tolist()) == (DAYS, [0.08, 0.09])


def test_printing_gives_a_short_account():
    printed = repr(jt.Panel(YIELDS, [0.25, 5], 1 / 12, DAYS))
    for fact in ("3, from 2020-01-31 to 2020-03-31", "0.08333", "3M, 5Y", "1% to 5%", "1 of 6"):
        assert fact in printed
    lines = str(jt.Panel(np.full((900, 360), 0.02), np.arange(1, 361) / 12, 1 / 12)).splitlines()
    assert len(lines) < 8
    assert max(map(len, lines)) <= 80
