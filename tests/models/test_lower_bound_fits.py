"""Estimates of shadow-rate models: calibration, the command, and real curves."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest

import jaxterm as jt
from jaxterm.cli import main
from jaxterm.data.windows import window
from jaxterm.models.priors import LogNormal, Normal
from tests import shadow
from tests.calibration import rank_scores
from tests.shared_data import data_file
from tests.small import assert_same_fit, assert_same_posterior

pytestmark = pytest.mark.slow

YEARS = ["1Y", "2Y", "3Y", "5Y", "7Y", "10Y"]
CURVES = {
    "US": (0.0, "us_liu_wu_zero_monthly", {"start": "1990", "end": "2021"}),
    "Japan": ("free", "japan_cmt_monthly", {"maturities": YEARS, "start": "1995", "quote": "par"}),
    "euro": ("free", "euro_ecb_aaa_zero_daily", {"frequency": "monthly"}),
}


@pytest.mark.validate
def test_ranks_are_uniform_with_a_third_of_the_dates_at_the_bound():
    # The shadow rate's stationary sd is near 1.5%, so its mean is 0.43 of that above the bound.
    prior = {
        "kappa": LogNormal(np.log(0.5), 0.2),
        "theta": Normal(0.0067, 0.002),
        "sigma": LogNormal(np.log(0.015), 0.15),
        "kappa_q": Normal(0.2, 0.05),
        "drift_q": Normal(0.006, 0.001),
        "noise": LogNormal(np.log(7e-4), 0.3),
        "lower_bound": Normal(0.0, 0.001),
    }
    model = jt.Vasicek(lower_bound="free")
    scores = rank_scores(jax.random.key(0), model, prior, shadow.MATURITIES, 16, 0.5, 200, 100)
    assert np.abs(scores).max() < 4


@pytest.mark.validate
def test_the_command_fits_a_bound_by_date_with_other_errors(tmp_path):
    options = {"errors": "persistent", "tails": "student"}
    model = jt.Vasicek(lower_bound=[0.0] * 6 + [-0.004] * 10, **options)
    params = model.params(**shadow.VALUES, noise=5e-4, persistence=0.8, degrees=5)
    drawn = jt.simulate(model, params, shadow.MATURITIES, 16, 0.5, key=0, start=-0.01)
    dates = pd.date_range("2012-06-30", periods=16, freq="6ME", name="date")
    pd.DataFrame(100 * drawn.panel.yields, dates, ["6M", "2Y", "7Y"]).to_csv(tmp_path / "y.csv")
    flags = ["--model=vasicek", "--errors=persistent", "--tails=student", "--quote=zero"]
    flags += ["--lower-bound=2012-01-01=0,2015-03-01=-0.004", f"--out={tmp_path}"]
    assert main(["fit", str(tmp_path / "y.csv"), *flags]) == 0
    fit = jt.load(tmp_path)
    assert (
        fit.model
        == jt.Vasicek(lower_bound={"2012-01-01": 0, "2015-03-01": -0.004}, **options).settled()
    )
    rate = fit.shadow_rate()
    assert np.all(np.abs(rate.mean - drawn.states[:, 0]) < 4.5 * rate.sd)
    page = (tmp_path / "report.html").read_text()
    assert "The lower bound" in page
    assert "Not available" not in page
    assert fit.scenarios(5, [0]).short_rate.min() == -0.004
    found, mode = jt.evidence(fit, key=0, se=0.05), fit.modes[0]
    assert abs(found.log_value - mode.log_mass) < 4 * np.hypot(found.se, mode.log_mass_se) + 0.1


@pytest.mark.validate
def test_the_extended_filters_maximum_is_near_the_exact_one():
    panel = shadow.simulation().panel
    rough, exact = jt.qml(shadow.MODEL, panel), jt.mle(shadow.MODEL, panel, key=0)
    assert rough.converged
    for name, value in rough.params.values.items():
        assert abs(value - exact.params.values[name]) < 0.3 * rough.se.values[name]
    assert rough.shadow_rate().mean[0] < 0 < rough.lift_off(0).quantile(0.5)


@pytest.mark.validate
def test_updates_and_backtests_keep_to_the_bound():
    values = shadow.VALUES | {"theta": -0.015, "noise": 5e-4}
    truth = shadow.MODEL.params(**values)
    drawn = jt.simulate(shadow.MODEL, truth, shadow.MATURITIES, 32, 0.25, key=0, start=-0.01)
    assert (drawn.states[-3:] < 0).all()
    fit = jt.sample(shadow.MODEL, window(drawn.panel, 0, 30), key=0)
    for dates in (31, 32):
        fit = fit.update(window(drawn.panel, 0, dates), key=0)
        assert "Searching for modes" not in fit.seconds
    assert_same_fit(fit, jt.sample(shadow.MODEL, drawn.panel, key=1))
    test = jt.backtest(shadow.MODEL, drawn.panel, start=29, horizons="3M", key=0)
    assert not test.problems
    last, alone = test.forecasts.tail(3), fit.forecast("3M")
    assert np.all(np.abs(last["mean"] - alone.mean[0]) < 4.5 * np.sqrt(2 / 400) * alone.sd[0])
    assert (test.forecasts["mean"] > 0).all()


@functools.cache
def real_fit(name, key):
    bound, file, options = CURVES[name]
    options = {"maturities": ["3M", "6M", *YEARS], "quote": "zero"} | options
    panel = jt.read_yields(data_file(f"tidy/{file}.csv"), **options)
    return jt.sample(jt.Gaussian(lower_bound=bound).settled(), panel, key=key)


@pytest.mark.validate
@pytest.mark.parametrize("name", CURVES)
def test_five_keys_converge_and_agree(name):
    fits = [real_fit(name, key) for key in range(5)]
    assert [fit.problems for fit in fits] == [()] * 5
    for fit in fits[1:]:
        assert_same_posterior(fits[0], fit)


@pytest.mark.parametrize(
    ("name", "month"),
    [
        ("US", "2012-07"),
        pytest.param("Japan", "2012-07", marks=pytest.mark.validate),
        pytest.param("Japan", "2016-07", marks=pytest.mark.validate),
    ],
)
def test_one_key_converges_with_yields_within_three_basis_points_of_a_simulation(name, month):
    fit, years = real_fit(name, 0), [1, 2, 5, 10]
    assert not fit.problems
    params = jt.Params({name: x[0, -1] for name, x in fit.params.values.items()})
    state = fit.states[0, -1, fit.panel.dates.searchsorted(np.datetime64(month))][None]
    bound = params.values.get("lower_bound", 0.0)
    exact, error = shadow.simulated_yields(fit.model, params, state, bound, years)
    assert np.all(np.abs(fit.model.yields(params, state, years) - exact) + 4 * error < 3e-4)
