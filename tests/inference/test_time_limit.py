"""`max_seconds`, and the lines of a long fit, on a clock that the test moves."""

import dataclasses
import itertools
import re
import time
import types

import jax
import numpy as np
import pytest

import jaxterm as jt
from jaxterm.data.windows import window
from jaxterm.estimators.runs import METHODS
from jaxterm.inference import progress
from jaxterm.inference.progress import CompileTime
from tests import small
from tests.fits import given_fit


@pytest.fixture
def clock(monkeypatch):
    """Each reading is ten seconds after the last."""
    monkeypatch.setattr(progress, "COMPILING", CompileTime())
    ticks = itertools.count(0.0, 10.0).__next__
    monkeypatch.setattr(
        progress, "time", types.SimpleNamespace(monotonic=ticks, perf_counter=ticks)
    )


@pytest.mark.parametrize("seconds", [1, 1000], ids=["in warm-up", "in sampling"])
def test_a_fit_out_of_time_returns_its_draws_and_says_so(clock, seconds, tmp_path):
    with pytest.warns(jt.ConvergenceWarning, match=f"stopped at max_seconds={seconds}"):
        fit = jt.sample(small.CIR, small.panel(), key=1, max_seconds=seconds, progress=False)
    count = fit.states.shape[1]
    assert 25 <= count < 1000
    assert not fit.converged
    if seconds > 1:
        whole = jt.sample(small.CIR, small.panel(), key=1, thin=1, progress=False)
        np.testing.assert_array_equal(fit.states, whole.states[:, :count])
    fit.save(tmp_path / "fit.nc")
    assert jt.load(tmp_path / "fit.nc").problems == fit.problems
    assert jt.load(tmp_path / "fit.nc").requested_draws == 1000


def test_the_limit_is_for_the_work_and_not_for_compiling():
    def slow_to_trace(x):
        time.sleep(0.6)
        return x + 1

    limited = progress.Progress(False, max_seconds=0.5)
    jax.jit(slow_to_trace)(1.0)
    assert not limited.must_stop()
    time.sleep(0.6)
    assert limited.must_stop()


def test_compiling_that_nests_or_overlaps_counts_once():
    spent = CompileTime()
    for span in [(1, 2), (3, 4), (0, 5), (4, 7), (10, 11)]:
        spent.record("/jax/core/compile/jaxpr_trace_duration", *span)
    spent.record("/other", 20, 30)
    assert spent.seconds == 8


@pytest.mark.parametrize(("requested", "expected"), [(300, 300), (None, 1000)])
def test_an_update_has_the_draws_first_asked_for_and_says_why_it_searches(
    monkeypatch, requested, expected
):
    def method(key, target, settings):
        raise LookupError(settings.draws)

    monkeypatch.setitem(METHODS, "transport", method)
    short = given_fit(
        small.CIR, small.TRUTH, [[0.04]] * 119, panel=window(small.panel(), 0, 119), draws=25
    )
    problem = "The fit was stopped at max_seconds=1; allow it more time."
    short = dataclasses.replace(short, sampler_problems=(problem,), requested_draws=requested)
    with (
        pytest.warns(jt.JaxtermWarning, match="because the earlier fit was stopped at max_seconds"),
        pytest.raises(LookupError, match=f"^{expected}$"),
    ):
        short.update(small.panel(), key=0)


def test_a_long_fit_that_ends_in_time_is_unchanged_and_not_silent(clock, capsys):
    fit = jt.sample(small.CIR, small.panel(), key=1, max_seconds=1e6)
    assert fit.converged
    assert re.search(r"^Sampling: \d+%, \d+ s left$", capsys.readouterr().err, re.MULTILINE)
    np.testing.assert_array_equal(fit.states, small.fit().states)


@pytest.mark.parametrize("seconds", [0, -1, "60", True, np.nan])
def test_a_bad_limit_is_refused(seconds):
    with pytest.raises(jt.InputError, match="max_seconds"):
        jt.sample(small.CIR, small.panel(), key=1, max_seconds=seconds)
