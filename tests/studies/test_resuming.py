"""Work carries on only if it is the same work, whatever part of a user's code has changed."""

import functools
import json
import shutil
import time
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import jaxterm as jt
from jaxterm.storage.checkpoints import Checkpoint
from jaxterm.storage.folders import Workspace
from jaxterm.storage.schema import from_recipe
from jaxterm.studies import Design, Function, origins, resuming
from jaxterm.studies.chunks import Cell
from tests import small
from tests.formats import calls, calls_72e60b5
from tests.mishaps import visible
from tests.studies.test_study import DESIGN

pytestmark = pytest.mark.filterwarnings("ignore::jaxterm.ConvergenceWarning")
SETTINGS = {"times": 1.0}


def study(function, out, **options):
    options = {"key": 0, "replications": 20, "chunk": 8} | options
    estimator = function if isinstance(function, Function) else Function(function)
    return jt.study(DESIGN, estimator, out=out, **options)


def capped(key, panel, cap=1.0):
    return {"level": min(panel.yields.mean(), cap)}


def enclosing(cap):
    return lambda key, panel: capped(key, panel, cap)


def through_helper(key, panel):
    return {"level": SETTINGS["times"] * capped(key, panel)["level"]}


def assert_refused(folder, call, message):
    before = visible(folder)
    with pytest.raises(jt.InputError, match=message):
        call()
    assert visible(folder) == before


@pytest.mark.parametrize("bind", [lambda cap: functools.partial(capped, cap=cap), enclosing])
def test_another_bound_value_is_refused_even_if_it_changes_one_late_replication(tmp_path, bind):
    levels = study(bind(1.0), tmp_path).estimates.estimate
    assert levels.argmax() > 0
    cap = float(levels.nlargest(2).mean())
    assert_refused(tmp_path, lambda: study(bind(cap), tmp_path), "no longer gives the stored level")


def test_a_change_that_no_digest_sees_is_refused(tmp_path, monkeypatch):
    study(through_helper, tmp_path)
    monkeypatch.setitem(SETTINGS, "times", 1 + 1e-5)
    assert_refused(tmp_path, lambda: study(through_helper, tmp_path), "no longer gives")


def test_an_edited_helper_is_refused(tmp_path, monkeypatch):
    first = study(through_helper, tmp_path).estimates.estimate[0]
    monkeypatch.setitem(globals(), "capped", lambda key, panel: {"level": first})
    assert_refused(tmp_path, lambda: study(through_helper, tmp_path), "no longer gives")


def test_the_same_work_repeats_one_replication_and_says_what_it_found(tmp_path, capsys):
    seen = []

    def counted(key, panel):
        seen.append(1)
        return capped(key, panel)

    whole = study(counted, tmp_path)
    assert capsys.readouterr().err == ""
    (tmp_path / "0000-000000016.npz").unlink()
    pd.testing.assert_frame_equal(study(counted, tmp_path).estimates, whole.estimates)
    assert len(seen) == 20 + 1 + 4
    assert "16 replications are done, and 1 of 3 chunks are left" in capsys.readouterr().err


def test_another_machine_may_round_otherwise(tmp_path, monkeypatch):
    study(through_helper, tmp_path)
    monkeypatch.setattr(resuming, "_machine", lambda: "another")
    monkeypatch.setitem(SETTINGS, "times", 1 + 1e-5)
    assert study(through_helper, tmp_path).complete
    monkeypatch.setitem(SETTINGS, "times", 1.01)
    assert_refused(tmp_path, lambda: study(through_helper, tmp_path), "no longer gives")


def test_another_release_may_sample_otherwise_but_only_within_the_error(tmp_path, monkeypatch):
    def by_sampling(key, panel):
        return {"mean": (jt.sample(), 0.1)}

    monkeypatch.setattr(jt, "sample", lambda: 1.0)
    study(by_sampling, tmp_path)
    monkeypatch.setattr(jt, "sample", lambda: 1.01)
    assert_refused(tmp_path, lambda: study(by_sampling, tmp_path), "no longer gives")
    monkeypatch.setattr(resuming, "_machine", lambda: "another")
    with pytest.warns(jt.JaxtermWarning, match="cannot show"):
        assert (study(by_sampling, tmp_path).estimates.estimate == 1).all()
    monkeypatch.setattr(jt, "sample", lambda: 2.0)
    assert_refused(tmp_path, lambda: study(by_sampling, tmp_path), "no longer gives")


def test_a_timing_among_the_results_neither_stops_a_study_nor_hides_a_change(tmp_path, monkeypatch):
    def timed(key, panel):
        return through_helper(key, panel) | {"seconds": time.perf_counter() % 1}

    study(timed, tmp_path)
    with pytest.warns(jt.JaxtermWarning, match="values of seconds"):
        assert study(timed, tmp_path).complete
    monkeypatch.setitem(SETTINGS, "times", 2.0)
    assert_refused(tmp_path, lambda: study(timed, tmp_path), "stored level")


def test_a_study_that_only_raised_has_no_result_and_runs_once_it_is_mended(tmp_path):
    with pytest.raises(jt.InputError, match=r"no result.*NameError"):
        study(lambda key, panel: undefined, tmp_path)  # noqa: F821
    assert list(visible(tmp_path)) == ["job.json"]
    assert study(capped, tmp_path).failures().empty
    assert_refused(tmp_path, lambda: study(enclosing(0.0), tmp_path), "no longer gives")


@pytest.mark.parametrize("is_edited", [False, True])
def test_replications_that_raised_are_run_again(tmp_path, is_edited):
    memory, seen = [0.055], []

    def hungry(key, panel):
        seen.append(1)
        if panel.yields.mean() > memory[0]:
            raise MemoryError("too large")
        return capped(key, panel)

    raised = study(hungry, tmp_path).failures()["count"].sum()
    assert 0 < raised < 20
    memory[0] = 1.0
    mended = study(capped if is_edited else hungry, tmp_path)
    for result in (mended, jt.studies.load(tmp_path)):
        pd.testing.assert_frame_equal(result.estimates, study(capped, None).estimates)
    assert len(seen) == (20 if is_edited else 20 + 1 + raised)


def test_a_chunk_that_did_not_fit_in_memory_may_be_made_smaller(tmp_path):
    class Hungry(Function):
        def run(self, batch):
            if len(batch) > room:
                raise MemoryError
            return super().run(batch)

    room = 0
    with pytest.raises(MemoryError):
        study(Hungry(capped), tmp_path)
    room = 3
    assert study(Hungry(capped), tmp_path, chunk=3).complete
    assert len(list(tmp_path.glob("*.npz"))) == 7


def model_with(times):
    """Classes of one name and one source, as before and after an edit."""

    class Mine(calls.Anchored):
        def diffusion(self, params, measure):
            return super().diffusion(params.replace(sigma=times * params.sigma), measure)

    return Mine(0.045)


def test_a_backtest_with_an_edited_model_class_is_refused(tmp_path, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    def backtest(times):
        options = {"start": 7, "horizons": "1M", "method": "qml", "key": 0}
        return jt.backtest(model_with(times), calls_72e60b5.panel(), out=tmp_path, **options)

    monkeypatch.setitem(origins.POINT_METHODS, "qml", interrupt)
    with pytest.raises(KeyboardInterrupt):
        backtest(1.0)
    for piece in (calls_72e60b5.FOLDER / "backtest").glob("*.npz"):
        shutil.copy(piece, tmp_path)
    (record,) = Workspace(tmp_path, "backtest").manifest()["probes"].values()
    values = from_recipe(record)["values"]
    assert len(values) == 7
    assert all(np.isfinite(x).all() for arrays in values.values() for x in arrays)
    assert backtest(1.0).pending == 0
    assert_refused(tmp_path, lambda: backtest(1.001), r"the code of the model.*yields")


def test_origins_that_failed_are_run_again(tmp_path, monkeypatch):
    folder = shutil.copytree(calls_72e60b5.FOLDER / "backtest", tmp_path / "backtest")
    workspace, whole = Workspace(folder, "backtest"), jt.studies.load(folder)
    chunk = workspace.read("0000-000000007")
    failed = np.array([*chunk["status"][:-1], "failed: No luck."])
    workspace.write("0000-000000007", chunk | {"status": failed})
    monkeypatch.setitem(jt.backtest.__globals__, "run_origins", lambda plan, rows: chunk)
    pd.testing.assert_frame_equal(calls_72e60b5.backtest(folder).forecasts, whole.forecasts)


@pytest.mark.slow
def test_a_checkpoint_with_an_edited_prior_class_is_refused(tmp_path):
    def checkpoint(times):
        class Mine(calls.Exponential):
            def log_density(self, value):
                return times * super().log_density(value)

        target = jt.Target(calls_72e60b5.MODEL, calls_72e60b5.panel(), {"sigma": Mine(0.01)})
        return Checkpoint(tmp_path, {}, jax.random.key(0), target)

    checkpoint(1.0)
    shutil.copy(calls_72e60b5.FOLDER / "checkpoint" / "0-1-1-0.npz", tmp_path)
    assert_refused(tmp_path, lambda: checkpoint(2.0), r"the model or the prior \(its prior\)")


@pytest.mark.slow
def test_a_study_with_an_edited_model_class_is_refused(tmp_path):
    def run(times):
        model = model_with(times)
        truth = model.params(kappa=0.5, sigma=0.01, premium=0.002, noise=1e-3)
        design = Design(model, truth, small.MATURITIES, 10, 0.5)
        return jt.study(
            design, Function(lambda *_: {"one": 1.0}), key=0, replications=2, out=tmp_path
        )

    assert run(1.0).complete and run(1.0).complete
    assert_refused(tmp_path, lambda: run(1.001), "the code of the design 'design'")


@pytest.mark.slow
def test_other_statistics_are_refused_without_running_the_estimator(tmp_path):
    class Scored(jt.studies.QML):
        __module__ = jt.studies.QML.__module__
        statistics: Callable | None = eqx.field(static=True, default=None)

    def claim(years):
        estimator = Scored(statistics=lambda model, params, x: model.yields(params, x[-1], years))
        plan = [{"design": "d", "estimator": "e", "replications": 1, "chunk": 1}]
        cell = Cell(*[DESIGN, estimator, *[None] * len(Cell._fields)][: len(Cell._fields)])
        resuming.claim_study(Workspace(tmp_path, "study"), {}, plan, [cell], None)

    claim([10.0])
    (tmp_path / "0000-000000000.npz").touch()
    claim([10.0])
    assert_refused(tmp_path, lambda: claim([5.0]), r"\(its statistics\)")


@pytest.mark.parametrize("kind", ["study", "backtest"])
def test_a_manifest_that_lacks_any_key_is_named(tmp_path, kind):
    folder = shutil.copytree(calls_72e60b5.FOLDER / kind, tmp_path / kind)
    whole = json.loads((folder / "job.json").read_text())
    broken = [[], *({n: x for n, x in whole.items() if n != lost} for lost in whole)]
    broken += [whole | {name: None} for name in whole]
    for cell in whole.get("cells", [])[:1]:
        broken += [whole | {"cells": [{n: x for n, x in cell.items() if n != k}]} for k in cell]
        broken += [whole | {"cells": [cell | {"chunk": size}]} for size in (0, 3)]
    for manifest in broken:
        (folder / "job.json").write_text(json.dumps(manifest))
        for call in (jt.studies.load, getattr(calls_72e60b5, kind)):
            with pytest.raises(jt.InputError, match=r"job\.json|its designs and estimators"):
                call(folder)


@pytest.mark.filterwarnings("ignore::jaxterm.JaxtermWarning")
def test_a_study_begun_with_moment_matched_steps_carries_on_with_them(tmp_path):
    def run(transition):
        model = jt.Observed(jt.Affine(1, 2, transition=transition))
        values = {"kappa": [1.0, 0.3], "theta": 0.02, "theta_gaussian": 0.0, "coupling": -0.5}
        truth = model.params(**values, sigma=[0.1, 0.002], beta=500.0)
        design = jt.studies.Design(model, truth, [1, 2], 4, 1 / 12)
        last = jt.studies.Function(lambda key, panel: {"last": panel.yields[-1, 1]})
        return jt.study(design, last, key=0, replications=4, chunk=2, out=tmp_path).estimates

    begun = run("moment-matched")
    (tmp_path / "0000-000000002.npz").unlink()
    pd.testing.assert_frame_equal(run("exact"), begun)
