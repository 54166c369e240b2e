"""Studies in one process: random numbers, tables, failures and resuming."""

import errno
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxterm as jt
from jaxterm.studies import QML, BayesFactors, Design, Function, Sampler, Windows, grid, run
from jaxterm.studies.result import StudyResult
from tests import small
from tests.fits import given_study
from tests.studies import estimators

DESIGN = Design(small.CIR, small.TRUTH, small.MATURITIES, small.DATES, 1 / 12)
MEAN = Function(estimators.noisy_mean, vectorized=True)


def mean_study(**options):
    return jt.study(DESIGN, MEAN, **({"key": 0, "replications": 20, "chunk": 8} | options))


def test_a_replication_depends_only_on_the_key_and_its_index():
    whole = mean_study().estimates
    pd.testing.assert_frame_equal(whole, mean_study(chunk=3).estimates, rtol=1e-12)
    pd.testing.assert_frame_equal(whole[:16], mean_study(replications=8).estimates, rtol=1e-12)
    looped = jt.study(DESIGN, Function(estimators.noisy_mean), key=0, replications=20, chunk=8)
    pd.testing.assert_frame_equal(whole, looped.estimates, rtol=1e-12)
    assert whole.estimate.nunique() == len(whole)
    assert not set(whole.estimate) & set(mean_study(key=1).estimates.estimate)


def test_the_summary_follows_its_definitions():
    result = mean_study()
    values = result.estimates.query("quantity == 'theta[0]'").estimate.to_numpy()
    row, errors = result.summary().loc["design", "function", "theta[0]"], values - 0.05
    assert row.bias == pytest.approx(errors.mean())
    assert row.bias_se == pytest.approx(errors.std(ddof=1) / np.sqrt(20))
    assert row.rmse == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert row.coverage == pytest.approx(np.mean(np.abs(errors) < 0.0196))
    assert (row.used, row.failed) == (20, 0)
    assert result.plot("theta[0]").axes[0].get_xlabel().startswith("estimate less truth")


def test_the_summary_counts_every_estimate_and_shows_what_the_doubtful_ones_change():
    study = given_study()
    row = study.summary().iloc[0]
    assert (row.used, row.doubtful, row.failed) == (3, 1, 0)
    assert (row["mean"], row.coverage) == pytest.approx((10.1 / 3, 1 / 3))
    assert (row.mean_ok, row.bias_ok, row.coverage_ok) == pytest.approx((0.55, 0.05, 0.5))
    assert row.rmse_ok == pytest.approx(np.sqrt(0.025))
    assert study.summary(["ok"]).iloc[0][["mean", "used", "failed"]].tolist() == [0.55, 2, 1]
    failed = StudyResult(study.estimates.replace("boundary", "failed"), study.runs)
    assert failed.summary().iloc[0][["mean", "used", "failed"]].tolist() == [0.55, 2, 1]


def test_no_model_counts_as_selected_where_one_has_no_evidence():
    study = given_study()
    evidence = study.estimates.assign(quantity="log_evidence[a]", estimate=[1.0, 2.0, np.nan])
    selected = study.estimates.assign(quantity="selected[b]", estimate=[0.0, 0.0, 1.0])
    both = StudyResult(pd.concat([evidence, selected], ignore_index=True), study.runs)
    assert both.summary().iloc[1][["mean", "used"]].tolist() == [0, 2]


def test_a_design_whose_name_begins_with_an_underscore_is_in_the_legend():
    study = given_study()
    rows = study.estimates.assign(design="_base", rank=0.5, window=["1", "2", "3"])
    named = StudyResult(rows, study.runs)
    for draw in (named.plot, named.plot_ranks):
        texts = draw("kappa", Figure()).axes[0].get_legend().get_texts()
        assert [text.get_text() for text in texts] == ["_base: qml (1 not ok)"]


def test_failed_replications_are_counted_and_shown():
    with pytest.warns(jt.ConvergenceWarning, match="replications failed"):
        result = jt.study(
            DESIGN, Function(estimators.fails_when_high), key=0, replications=20, chunk=8
        )
    high = (mean_study().estimates.query("quantity == 'theta[0]'").estimate > 0.06).sum()
    assert high > 0
    assert result.failures()["count"].to_dict() == {
        ("design", "function", "ValueError: too high"): high
    }
    assert result.summary()[["used", "failed"]].to_numpy().tolist() == [[20 - high, high]]


@pytest.mark.slow
def test_qml_in_lock_step_is_qml_and_compiles_once():
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **names: (
            compiled.append(names) if "backend_compile" in event else None
        )
    )

    def alone(key, panel):
        estimate = jt.qml(small.CIR, panel)
        return {name: (x, estimate.se.values[name]) for name, x in estimate.params.values.items()}

    both = jt.study(
        DESIGN, {"batch": QML(), "alone": Function(alone)}, key=0, replications=8
    ).estimates
    batch, single = (
        rows.set_index(["replication", "quantity"])
        for _, rows in both.groupby("estimator", sort=False)
    )
    batch = batch.loc[single.index]
    assert np.abs((batch.estimate - single.estimate) / single.se).max() < 0.01
    np.testing.assert_allclose(batch.se, single.se, rtol=0.01)

    compiled.clear()
    table = jt.study(
        grid(DESIGN, sigma=[0.08, 0.05]), QML(), key=1, replications=100, chunk=8
    ).summary()
    assert compiled == []
    for name in ("sigma[0]", "kappa_q[0]", "noise"):
        rows = table.xs(name, level="quantity")
        assert (np.abs(rows.coverage - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 100)).all()
    assert table.xs("sigma[0]", level="quantity").truth.tolist() == pytest.approx([0.08, 0.05])


@pytest.mark.parametrize("expanding", [False, True])
def test_windows_see_their_own_dates(expanding):
    months = np.datetime64("2000-01") + np.arange(small.DATES).astype("m8[M]")
    panel = jt.Panel(small.panel().yields, small.MATURITIES, 1 / 12, months)
    level = Function(lambda key, panel: {"level": np.nanmean(panel.yields)})
    result = jt.study(Windows(small.CIR, panel, 60, 25, expanding), level, key=0)
    expected = [panel.yields[0 if expanding else end - 60 : end].mean() for end in (60, 85, 110)]
    np.testing.assert_allclose(result.estimates.estimate, expected)
    assert result.runs.window.tolist() == ["2004-12-01", "2007-01-01", "2009-02-01"]
    assert len(result.plot("level").axes[0].lines) == 1


def test_a_full_disk_loses_no_finished_chunk_and_repeats_none(tmp_path, monkeypatch):
    started, savez, run_chunk = [], np.savez, run.run_chunk

    def fills_up(file, **arrays):
        if len(started) == 2:
            file.write(b"half a chunk")
            raise OSError(errno.ENOSPC, "No space left on device")
        savez(file, **arrays)

    monkeypatch.setattr(
        run, "run_chunk", lambda cell, start: started.append(start) or run_chunk(cell, start)
    )
    monkeypatch.setattr(np, "savez", fills_up)
    with pytest.raises(jt.InputError, match="free some space"):
        mean_study(out=tmp_path)
    partial = jt.studies.load(tmp_path)
    assert not partial.complete
    assert partial.runs.status.tolist() == ["ok"] * 8 + ["not run"] * 12
    resumed = mean_study(out=tmp_path, chunk=5)
    assert started == [0, 8, 8, 16]
    pd.testing.assert_frame_equal(resumed.estimates, mean_study().estimates)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": 1}, "the key"),
        ({"replications": 21}, "number of replications"),
        ({"designs": grid(DESIGN, noise=[1e-3])["noise=0.001"]}, "the design"),
        ({"estimators": Function(estimators.fails_when_high)}, "the estimator"),
    ],
)
def test_a_changed_study_is_refused(tmp_path, change, message):
    arguments = {"designs": DESIGN, "estimators": MEAN, "key": 0, "replications": 20, "chunk": 8}
    jt.study(**arguments, out=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(jt.InputError, match=message):
        jt.study(**(arguments | change), out=tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_format_1_opens_and_resumes_and_damage_is_named(tmp_path):
    # Written in format 1, and never to be regenerated.
    folder = shutil.copytree(Path(__file__).parent / "format_1", tmp_path / "study")
    pd.testing.assert_frame_equal(
        jt.studies.load(folder).estimates, mean_study(out=folder).estimates
    )
    assert len(jt.studies.load(folder).estimates) == 40
    chunk = min(folder.glob("*.npz"))
    chunk.write_bytes(chunk.read_bytes()[:200])
    with pytest.raises(jt.InputError, match=r"damaged.*delete it"):
        jt.studies.load(folder)
    manifest = folder / "job.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 3}))
    with pytest.raises(jt.InputError, match="later jaxterm"):
        jt.studies.load(folder)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"replications": None}, "replications"),
        ({"estimators": {"qml": jt.qml}}, "estimators"),
        ({"estimators": QML(jt.CIR(4))}, "fewer factors"),
        ({"estimators": Sampler(method="nuts")}, "method"),
        ({"estimators": BayesFactors({"cir": jt.CIR()})}, "two or more"),
        ({"memory": -1}, "memory"),
        ({"client": 3}, "Dask"),
    ],
)
def test_bad_studies_are_refused(change, message):
    with pytest.raises(jt.InputError, match=message):
        jt.study(**({"designs": DESIGN, "estimators": MEAN, "key": 0, "replications": 4} | change))


@pytest.mark.validate
def test_the_ready_calibration_study_passes():
    medians = {"kappa": 0.6, "drift": 0.03, "sigma": 0.08, "noise": 1.5e-3}
    prior = {name: jt.priors.LogNormal(np.log(median), 0.3) for name, median in medians.items()}
    prior["kappa_q"] = jt.priors.Normal(0.4, 0.1)
    result = jt.studies.calibration(
        small.CIR, small.MATURITIES, 40, 1 / 12, key=0, replications=200, prior=prior, chunk=25
    )
    assert result.ranks().p_value.min() > 1e-4
    coverage = result.summary().coverage.dropna()
    assert (np.abs(coverage - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 200)).all()
    assert result.failures()["count"].sum() < 10
    assert result.plot_ranks("kappa[0]").axes


@pytest.mark.slow
def test_exact_estimators_in_lock_step_match_their_entry_points():
    def alone(key, panel):
        estimate = jt.mle(small.CIR, panel, key=key)
        fit = jt.sample(small.CIR, panel, key=key)
        evidence = jt.evidence(fit, key=key)
        return {
            "sigma": (estimate.params.sigma, estimate.se.sigma),
            "log_evidence[cir]": (evidence.log_value, evidence.se),
        }

    # A prior so far from the truth that the first model must win.
    far = Sampler(small.CIR, {"kappa_q": jt.priors.Normal(-2.0, 0.5)})
    methods = {
        "alone": Function(alone),
        "mle": jt.studies.MLE(),
        "factors": BayesFactors({"cir": small.CIR, "far": far}),
    }
    result = jt.study(DESIGN, methods, key=0, replications=3)
    assert result.failures().empty
    table = result.estimates.set_index(["estimator", "quantity", "replication"]).sort_index()
    a, b = table.loc["alone", "sigma[0]"], table.loc["mle", "sigma[0]"]
    assert np.abs((a.estimate - b.estimate) / a.se).max() < 0.02
    np.testing.assert_allclose(a.se, b.se, rtol=0.02)
    a, b = (table.loc[name, "log_evidence[cir]"] for name in ("alone", "factors"))
    assert np.abs((a.estimate - b.estimate) / np.hypot(a.se, b.se)).max() < 4
    assert result.summary().loc[("design", "factors", "selected[cir]"), "mean"] == 1


def test_under_vmap_it_explains_itself():
    with pytest.raises(jt.InputError, match="jit or vmap"):
        jax.vmap(lambda key: mean_study(key=key))(jax.random.split(jax.random.key(0), 2))
