"""A study's replications and `jt.sample` go through one driver, and statistics are scored."""

import functools
import threading
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxterm as jt
from jaxterm.inference.convergence import Policy
from jaxterm.studies import QML, Design, Function, Sampler, Windows, chunks
from tests import small
from tests.shared_data import data_file
from tests.studies.estimators import premium

DESIGN = Design(small.CIR, small.TRUTH, small.MATURITIES, small.DATES, 1 / 12)
pytestmark = pytest.mark.filterwarnings("ignore::jaxterm.JaxtermWarning")


def by_replication(result):
    return result.estimates.set_index(["replication", "quantity"])


def replications_of(design, count):
    """The key, the panel and the truth that each replication gives its estimators."""
    found = []

    def keep(key, panel, truth):
        found.append((key, panel, truth))
        return {"nothing": 0.0}

    jt.study(design, Function(keep), key=0, replications=count)
    return found


@functools.cache
def sampled(**options):
    return jt.study(DESIGN, Sampler(statistics=premium), key=0, replications=4, **options)


def test_a_replication_is_the_same_in_any_chunk():
    pd.testing.assert_frame_equal(sampled().estimates, sampled(chunk=3).estimates, rtol=1e-9)
    assert set(sampled().runs.status) == {"ok"}


def test_a_replication_and_its_statistics_are_those_of_sample():
    table = by_replication(sampled())
    for index, (key, panel, truth) in enumerate(replications_of(DESIGN, 2)):
        rows, fit = table.loc[index], jt.sample(small.CIR, panel, key=key)
        summary, premia = fit.summary(), fit.term_premium([10]).draws[..., -1, 0]
        # Each has at least 400 effective draws.
        errors = 4.5 * np.sqrt(2 / 400)
        assert ((rows.estimate[summary.index] - summary["mean"]).abs() < errors * summary.sd).all()
        assert abs(rows.estimate["tp10"] - premia.mean()) < errors * premia.std()
        assert abs(np.log(rows.se["tp10"] / premia.std())) < errors
        assert rows.truth["last[0]"] == truth.states[-1, 0]
        assert rows.truth["tp10"] == pytest.approx(premium(small.CIR, *truth)["tp10"])
        assert abs(rows["rank"]["tp10"] - np.mean(premia < rows.truth["tp10"])) < errors / 2


def test_the_verdict_is_that_of_sample(monkeypatch):
    def verdicts():
        result = jt.study(DESIGN, Sampler(draws=25), key=0, replications=2)
        return *result.runs.status, jt.sample(small.CIR, small.panel(), key=0, draws=25).converged

    assert verdicts() == ("not converged", "not converged", False)
    monkeypatch.setattr(Policy, "_falls_short", lambda _, table: np.all(table.sd < 0, axis=-1))
    assert verdicts() == ("ok", "ok", True)


@pytest.mark.slow
def test_a_panel_that_sample_refuses_fails_alone():
    yields = np.array(small.panel().yields)
    yields = np.r_[yields, yields - 0.06]
    windows = Windows(jt.Vasicek(), jt.Panel(yields, small.MATURITIES, 1 / 12), 120, 120)
    first, second = jt.study(windows, Sampler(small.CIR), key=0).runs.status
    assert first == "ok" and "cannot produce yields below" in second


def test_a_wrong_models_statistics_are_scored_against_the_true_models():
    result = jt.study(DESIGN, QML(jt.Vasicek(), statistics=premium), key=0, replications=3)
    table, right = by_replication(result), by_replication(sampled()).loc[:2]
    assert table.truth.xs("kappa[0]", level=1).isna().all()
    for name in ("tp10", "last[0]"):
        ours, theirs = table.xs(name, level=1), right.xs(name, level=1)
        np.testing.assert_allclose(ours.truth, theirs.truth)
        assert (np.abs(ours.estimate - theirs.estimate) < 2 * np.hypot(ours.se, theirs.se)).all()


@pytest.mark.parametrize(
    ("statistics", "message"),
    [
        (lambda model, params, states: {"kappa": params.kappa}, "names of your own"),
        (lambda model, params, states: {}, "one or more"),
        (lambda model, params, states: {"x": float(states[0, 0])}, "pure JAX"),
        (lambda model, params, states: {"x": params.drift_q}, "For CIR"),
        ("tp10", "pure JAX"),
    ],
)
def test_bad_statistics_are_refused_before_any_work(statistics, message):
    for estimator in (Sampler, QML):
        with pytest.raises(jt.InputError, match=message):
            jt.study(DESIGN, estimator(jt.Vasicek(), statistics=statistics), key=0, replications=2)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_function_may_ask_for_the_truth(vectorized):
    def misfit(key, panel, truth):
        intercept, slope = small.CIR.loadings(truth.params, panel.maturities)
        return {"noise": (panel.yields - intercept - truth.states @ slope.T).std()}

    def scaled(key, panel, scale=2.0):
        return {"scale": scale + 0 * panel.yields[0, 0]}

    methods = {"misfit": Function(misfit, vectorized), "scaled": Function(scaled, vectorized)}
    table = jt.study(DESIGN, methods, key=0, replications=4).estimates.set_index("quantity")
    # The standard deviation of 360 normal errors.
    np.testing.assert_allclose(table.estimate["noise"], 1.5e-3, rtol=4.5 / np.sqrt(2 * 360))
    assert table.estimate["scale"].tolist() == [2.0] * 4


def test_a_chunk_that_runs_out_of_memory_is_halved(monkeypatch):
    mean = Function(lambda key, panel: {"mean": panel.yields.mean()})
    whole, sizes, run = jt.study(DESIGN, mean, key=0, replications=11), [], chunks._run

    def small_device(cell, indices, width):
        sizes.append(len(indices))
        if width > 3:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return run(cell, indices, width)

    monkeypatch.setattr(chunks, "_run", small_device)
    halved = jt.study(DESIGN, mean, key=0, replications=11)
    pd.testing.assert_frame_equal(halved.estimates, whole.estimates)
    assert sizes == [11, 6, 3, 3, 5, 3, 2]


def test_a_degenerate_matrix_fails_only_its_own_replication(monkeypatch):
    mean, run = Function(lambda key, panel: {"mean": panel.yields.mean()}), chunks._run

    def singular_for_the_third(cell, indices, width):
        np.linalg.inv((indices != 2)[:, None, None] * np.eye(2))
        return run(cell, indices, width)

    monkeypatch.setattr(chunks, "_run", singular_for_the_third)
    statuses = jt.study(DESIGN, mean, key=0, replications=5).runs.status.tolist()
    assert statuses == ["ok", "ok", "LinAlgError: Singular matrix", "ok", "ok"]


def test_chunks_are_sized_from_the_devices_memory(monkeypatch):
    class Card:
        def memory_stats(self):
            return {"bytes_limit": 8e10}

    monkeypatch.setenv("JAXTERM_BRANCHES", "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda: [Card(), Card()])
    largest, memory = chunks.local_capacity()
    assert memory == 8e10
    assert min(largest, memory / (8 * Sampler().floats(DESIGN))) > 10_000


def test_two_studies_in_two_threads_leave_the_warning_filters():
    both, before = threading.Barrier(2, timeout=60), list(warnings.filters)

    def overlapping(key, panel):
        both.wait()
        return {"mean": panel.yields.mean()}

    study = functools.partial(jt.study, DESIGN, Function(overlapping), key=0, replications=2)
    threads = [threading.Thread(target=study) for _ in range(2)]
    for step in ("start", "join"):
        for thread in threads:
            getattr(thread, step)()
    assert warnings.filters == before


@pytest.mark.slow
def test_with_the_whole_search_a_replication_has_the_very_draws_of_sample():
    table = by_replication(jt.study(DESIGN, Sampler(starts=32), key=0, replications=4))
    for index, (key, panel, _) in enumerate(replications_of(DESIGN, 4)):
        summary = jt.sample(small.CIR, panel, key=key, draws=250).summary()
        gaps = (table.loc[index].estimate[summary.index] - summary["mean"]) / summary.sd
        # Other random numbers would leave gaps near 0.04.
        assert gaps.abs().max() < 1e-3


@pytest.mark.slow
def test_replications_at_zero_have_the_posterior_of_sample():
    design = Design(small.CIR, small.TRUTH.replace(sigma=[0.5]), small.MATURITIES, 120, 1 / 12)
    result = jt.study(design, Sampler(draws=1000), key=0, replications=8)
    assert set(result.runs.status) == {"ok"}
    for index, (_, panel, _) in enumerate(replications_of(design, 8)):
        fit, rows = jt.sample(small.CIR, panel, key=100 + index), by_replication(result).loc[index]
        assert fit.converged and np.quantile(fit.states, 0.01) < 1e-3
        table = fit.summary()
        error = table.sd * np.sqrt(1 / table.ess_bulk + 1 / rows.estimate["ess"])
        assert ((rows.estimate[table.index] - table["mean"]).abs() < 4.5 * error).all()


@pytest.mark.slow
def test_intervals_of_a_term_premium_cover():
    methods = {"exact": Sampler(statistics=premium), "qml": QML(statistics=premium)}
    table = jt.study(DESIGN, methods, key=1, replications=200).summary()
    for name in ("tp10", "last[0]"):
        coverage = table.xs(name, level="quantity").coverage
        assert (np.abs(coverage - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 200)).all()


@pytest.mark.slow
def test_an_expanding_windows_statistics_are_of_its_own_last_date():
    windows = Windows(small.CIR, small.panel(), 60, 30, expanding=True)
    table = by_replication(jt.study(windows, QML(statistics=premium), key=0))
    for index, end in enumerate((60, 90, 120)):
        panel = jt.Panel(small.panel().yields[:end], small.MATURITIES, 1 / 12)
        expected = jt.smooth(small.CIR, jt.qml(small.CIR, panel).params, panel, "kalman").mean
        assert table.estimate[index, "last[0]"] == pytest.approx(float(expected[-1, 0]), rel=1e-4)


@pytest.mark.slow
def test_rolling_windows_on_panel_a_agree_with_sample():
    path = data_file("tidy/panel_a_liu_wu_1964_1993.csv")
    panel = jt.read_yields(path, maturities=[0.25, 1, 5])
    result = jt.study(Windows(small.CIR, panel, 120, 24), Sampler(statistics=premium), key=0)
    assert result.runs.status.tolist() == ["ok"] * 11
    for index in range(11):
        window = jt.Panel(panel.yields[24 * index :][:120], panel.maturities, panel.dt)
        table, rows = (
            jt.sample(small.CIR, window, key=1).summary(),
            by_replication(result).loc[index],
        )
        error = table.sd * np.sqrt(1 / table.ess_bulk + 1 / rows.estimate["ess"])
        assert ((rows.estimate[table.index] - table["mean"]).abs() < 4.5 * error).all()
