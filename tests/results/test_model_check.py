"""What the model check finds, in which direction, and how its verdict travels."""

import pickle

import numpy as np
import pytest

import jaxterm as jt
from tests.fits import given_fit

MODEL, MATURITIES, DATES = jt.Vasicek(), [0.5, 2, 5, 10], 400
VALUES = {"kappa": 0.4, "theta": 0.08, "sigma": 0.01, "kappa_q": 0.2, "noise": 1e-3}
PLAIN = MODEL.params(**VALUES)
DRAWN = jt.simulate(MODEL, PLAIN, MATURITIES, DATES, 1 / 12)
NORMALS = np.random.default_rng(0).normal(size=(DATES + 1, 5))
# Four years of each in turn, and the wild ones have four times the size of the calm.
SIZES = np.where(np.arange(DATES) // 48 % 2, 1.4, 0.35)[:, None]


def fit_with(errors=NORMALS[1:, :4], states=DRAWN.states):
    yields = np.asarray(MODEL.yields(PLAIN, states, MATURITIES)) + 1e-3 * errors
    panel = jt.Panel(yields, MATURITIES, 1 / 12, units="decimal")
    return given_fit(MODEL, PLAIN, states, panel=panel, draws=100)


def failures(fit):
    return fit.check().query("failed").index.tolist()


def test_errors_that_alternate_make_bands_too_wide():
    fit = fit_with(np.diff(NORMALS[:, :4], axis=0) / 2**0.5)
    assert failures(fit) == ["autocorrelation"]
    # An autocorrelation of -1/2 has an error of 0.02 here.
    assert fit.check().width["autocorrelation"] == pytest.approx(3**-0.5, abs=0.05)
    assert "times too wide" in fit.misfits[0]


def test_quiet_and_wild_years_are_found_in_the_errors_and_in_the_factors():
    steps = 0.01 * 12**-0.5 * SIZES * NORMALS[1:, 4:]
    states = 0.08 + np.convolve(steps[:, 0], np.exp(-0.4 / 12) ** np.arange(DATES))[:DATES, None]
    fits = fit_with(SIZES * NORMALS[1:, :4]), fit_with(states=states)
    assert [failures(fit) for fit in fits] == [["error volatility"], ["factor volatility"]]
    assert all('volatility="moving"' in fit.misfits[0] for fit in fits)


def test_small_errors_that_neighbours_share_are_seen_and_pass():
    fit = fit_with((NORMALS[1:, :4] + NORMALS[1:, 1:]) / 2**0.5)
    assert fit.check().p_value["correlation across maturities"] == 0 and not fit.misfits


def test_the_verdict_travels_with_results_and_their_tables():
    for fit in (fit_with(), fit_with(SIZES * NORMALS[1:, :4])):
        forecast, paths = pickle.loads(pickle.dumps(fit.forecast(1))), fit.scenarios("1M", paths=2)
        for result, table in ((forecast, forecast.summary()), (paths, paths.to_frame())):
            assert result.misfits == fit.misfits
            assert ("model_check" in table) == ("FAILED" in repr(result)) == bool(fit.misfits)
    assert fit.misfits
