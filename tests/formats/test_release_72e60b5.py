"""What the release 72e60b5 stored opens whole, and resumes."""

import functools
import gzip
import shutil

import numpy as np
import pandas as pd
import pytest

import jaxterm as jt
from tests.formats import calls_72e60b5 as calls
from tests.marks import slow_but
from tests.mishaps import visible

pytestmark = pytest.mark.filterwarnings("ignore::jaxterm.JaxtermWarning")


def copied(name, tmp_path):
    return shutil.copytree(calls.FOLDER / name, tmp_path / name)


@pytest.mark.parametrize(("name", "kind"), [("fit", jt.Fit), ("estimate", jt.Estimate)])
def test_a_fit_and_an_estimate_have_the_same_summary(name, kind, tmp_path):
    packed = (calls.FOLDER / f"{name}.nc.gz").read_bytes()
    (tmp_path / "fit.nc").write_bytes(gzip.decompress(packed))
    found, expected = jt.load(tmp_path), np.load(calls.FOLDER / f"{name}.npz")
    assert type(found) is kind
    np.testing.assert_array_equal(found.panel.yields, calls.YIELDS)
    np.testing.assert_allclose(found.summary().select_dtypes(float), expected["summary"], 1e-8)


@pytest.mark.parametrize("name", slow_but(calls.with_parts(), "own_errors"))
def test_a_fit_with_series_a_bound_or_other_errors_gives_the_same_results(name, tmp_path):
    packed = (calls.FOLDER / f"{name}.nc.gz").read_bytes()
    (tmp_path / "fit.nc").write_bytes(gzip.decompress(packed))
    model, expected = calls.with_parts()[name][0], np.load(calls.FOLDER / f"{name}.npz")
    found = jt.load(tmp_path, model=model if name == "own_errors" else None)
    assert found.model == model.settled()
    np.testing.assert_equal(found.panel.series, calls.panel_with_series().series)
    for quantity, values in calls.results(found).items():
        np.testing.assert_allclose(values, expected[quantity], rtol=1e-9, atol=1e-13)


@pytest.mark.slow
def test_a_checkpoint_keeps_its_draws_and_carries_on(tmp_path, capsys):
    folder, expected = copied("checkpoint", tmp_path), np.load(calls.FOLDER / "fit.npz")
    np.testing.assert_array_equal(calls.sample(folder).states[:, :, -1], expected["last_factors"])
    (folder / "0-1-1-1.npz").unlink()
    states = calls.sample(folder).states[:, :, -1]
    np.testing.assert_array_equal(states[:, :25], expected["last_factors"][:, :25])
    assert states.shape == expected["last_factors"].shape
    assert "1 chunks of draws are done" in capsys.readouterr().err


def test_a_study_resumes_unless_its_partial_has_changed(tmp_path):
    folder = copied("study", tmp_path)
    whole = jt.studies.load(folder)
    assert "ValueError: too high" in whole.runs.status.tolist()
    other = jt.studies.Function(functools.partial(calls.level, times=3.0))
    with pytest.raises(jt.InputError, match="'partial', which no longer gives the stored level"):
        calls.study(folder, partial=other)
    assert visible(folder) == visible(calls.FOLDER / "study")
    (folder / "0002-000000004.npz").unlink()
    pd.testing.assert_frame_equal(calls.study(folder).estimates, whole.estimates, rtol=1e-10)


def test_a_finished_backtest_is_read_and_not_run(tmp_path, capsys):
    folder = copied("backtest", tmp_path)
    stored = jt.studies.load(folder)
    pd.testing.assert_frame_equal(calls.backtest(folder).forecasts, stored.forecasts)
    assert "13 origins are done, and 0 of 2 chunks" in capsys.readouterr().err
    assert visible(folder) == visible(calls.FOLDER / "backtest")


@pytest.mark.slow
def test_a_half_finished_backtest_finishes(tmp_path):
    folder = copied("backtest", tmp_path)
    (folder / "0000-000000019.npz").unlink()
    half, whole = jt.studies.load(folder), calls.backtest(folder)
    assert (half.pending, whole.pending) == (1, 0)
    pd.testing.assert_frame_equal(whole.forecasts[:36], half.forecasts)
    assert whole.forecasts["mean"].notna().all()
