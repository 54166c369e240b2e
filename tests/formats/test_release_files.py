"""Fits, checkpoints and studies that the release c146f1d wrote open whole."""

import gzip
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxterm as jt
from jaxterm.storage.folders import Workspace
from tests.formats import calls

RELEASE = Path(__file__).parent / "c146f1d"
# The files hold few draws, to be small.
pytestmark = pytest.mark.filterwarnings("ignore::jaxterm.JaxtermWarning")


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_same_draws(fit, expected):
    """Constrained values may round otherwise on another machine."""
    names = [name.removeprefix("draws.") for name in expected if name.startswith("draws.")]
    assert sorted(fit.draws) == sorted(names)
    for name in names:
        np.testing.assert_allclose(fit.draws[name], expected[f"draws.{name}"], 1e-11, strict=True)
    np.testing.assert_array_equal(fit.states[:, :, -1], expected["last_factors"])


@pytest.mark.parametrize(
    "name",
    [
        *("cir_with_options", "vasicek_correlated", "affine", "observed"),
        *("error_free", "noise_groups", "own", "sampled"),
    ],
)
def test_a_fit_has_the_same_draws_summary_and_term_premia(name, tmp_path):
    packed = (RELEASE / "fits" / f"{name}.nc.gz").read_bytes()
    (tmp_path / "fit.nc").write_bytes(gzip.decompress(packed))
    fit = jt.load(tmp_path, **calls.OWN.get(name, {}))
    expected = dict(np.load(RELEASE / "fits" / f"{name}.npz"))
    assert_same_draws(fit, expected)
    assert (fit.model.transition_law == "moment-matched") == (name == "affine")
    summary = fit.summary()
    assert summary.index.tolist() == expected["rows"].tolist()
    np.testing.assert_allclose(summary[expected["columns"]], expected["summary"], rtol=1e-8)
    if name != "observed":
        premia = fit.term_premium([2, 10]).summary()[["mean", "sd", "2.5%", "50%", "97.5%"]]
        np.testing.assert_allclose(premia, expected["term_premium"], rtol=0, atol=1e-10)


def checkpoint(name, tmp_path):
    stored = RELEASE / "checkpoints" / name
    return shutil.copytree(stored, tmp_path / name), dict(np.load(stored.with_suffix(".npz")))


@pytest.mark.parametrize("name", ["cir", *slow("cir_doubled", "vasicek", "single_move", "pmmh")])
def test_a_finished_checkpoint_gives_its_stored_draws(name, tmp_path):
    folder, expected = checkpoint(name, tmp_path)
    fit = calls.sample(name, folder)
    assert_same_draws(fit, expected)
    assert (fit.thin, fit.converged) == (expected["thin"], expected["converged"])
    assert contents(folder).items() >= contents(RELEASE / "checkpoints" / name).items()


def assert_carries_on(name, folder, stored, thin):
    """`stored` are the last date's factors in the folder's draws, which have this thinning."""
    before = contents(folder)
    fit = calls.sample(name, folder)
    step, count = fit.thin // thin, stored.shape[1] * thin // fit.thin
    np.testing.assert_array_equal(fit.states[:, :count, -1], stored[:, step - 1 :: step])
    assert contents(folder).items() > before.items()
    new = fit.states[:, count:, -1]
    assert not np.isin(new, stored).all()
    assert abs(new.mean() - stored.mean()) < (0.5 if name == "cir" else 4) * stored.std()
    np.testing.assert_array_equal(calls.sample(name, folder).states, fit.states)


@pytest.mark.parametrize("name", ["cir", *slow("vasicek", "single_move", "pmmh")])
def test_an_unfinished_checkpoint_carries_on_from_its_stored_draws(name, tmp_path):
    folder, expected = checkpoint(name, tmp_path)
    pieces, stored = [folder / piece for piece in expected["pieces_in_order"]], []
    for piece in pieces[len(pieces) // 2 :]:
        piece.unlink()
    for piece in pieces[: len(pieces) // 2]:
        # They are nudged, so that making the same draws again cannot pass for reading them.
        arrays = dict(np.load(piece))
        arrays["states"] += 1e-9
        np.savez(piece, **arrays)
        stored.append(arrays["states"][:, :, -1])
    assert_carries_on(name, folder, np.concatenate(stored, axis=1), thin=1)


def test_a_checkpoint_stopped_after_its_thinning_doubled_carries_on(tmp_path):
    folder, expected = checkpoint("cir", tmp_path)
    for piece in expected["pieces_in_order"][-4:]:  # of 25 draws each
        (folder / piece).unlink()
    assert_carries_on("cir", folder, expected["last_factors"][:, :-100], expected["thin"])


def test_a_checkpoint_of_another_call_is_refused(tmp_path):
    folder, _ = checkpoint("cir", tmp_path)
    with pytest.raises(jt.InputError, match="differs in the prior"):
        calls.sample("cir_doubled", folder)


@pytest.mark.parametrize("name", ["qml", *slow("sampler", "bayes_factors")])
def test_a_half_finished_study_keeps_its_replications_and_finishes(name, tmp_path):
    folder = shutil.copytree(RELEASE / "studies" / name, tmp_path / name)
    before, half = contents(folder), jt.studies.load(folder)
    assert half.runs.status.tolist() == ["ok", "ok", "not run", "not run"]
    result = calls.study(name, folder)
    assert result.runs.status.tolist() == ["ok"] * 4
    pd.testing.assert_frame_equal(result.estimates.query("replication < 2"), half.estimates)
    assert set(result.estimates.query("replication == 3").quantity) >= set(half.estimates.quantity)
    assert contents(folder).items() > before.items()


@pytest.mark.parametrize("name", calls.STUDIES)
def test_a_study_is_recognised_by_its_own_call_alone(name, tmp_path):
    folder = shutil.copytree(RELEASE / "studies" / name, tmp_path / name)
    # With a stand-in for the missing chunk, there is nothing to compute.
    shutil.copy(folder / "0000-000000000.npz", folder / "0000-000000002.npz")
    assert calls.study(name, folder).complete
    assert Workspace(folder, "study").format == 1
    for other in calls.STUDIES.keys() - {name}:
        with pytest.raises(jt.InputError, match="differs in the estimator"):
            calls.study(other, folder)
