"""A batch that runs in parts, side by side."""

import threading

import jax
import numpy as np
import pytest

import jaxterm as jt
from jaxterm._runtime import settings as runtime
from jaxterm._runtime import threads as lanes
from tests import small


@pytest.fixture
def two_lanes(monkeypatch):
    monkeypatch.setattr(lanes, "programs_at_once", lambda: 2)


def test_the_parts_run_at_once_and_come_back_in_order(two_lanes):
    both = threading.Barrier(2, timeout=60)

    def doubled(part):
        both.wait()
        return {"x": 2 * part}

    assert lanes.by_rows(doubled, np.arange(6))["x"].tolist() == [0, 2, 4, 6, 8, 10]


def test_an_odd_or_traced_batch_stays_whole_and_an_error_comes_through(two_lanes):
    assert lanes.in_lanes(lambda _, part: len(part), np.arange(3)) == [3]
    assert jax.jit(lambda x: lanes.in_lanes(lambda _, part: len(part), x))(np.arange(4)) == [4]
    with pytest.raises(ZeroDivisionError):
        lanes.in_lanes(lambda lane, _: 1 / lane, np.arange(4))


@pytest.mark.parametrize(
    ("cores", "threads", "programs"), [(2, 8, 2), (2, 1, 1), (1, 8, 1), (16, "", 4)]
)
def test_each_program_has_four_threads_and_a_core(cores, threads, programs, monkeypatch):
    monkeypatch.setattr(runtime, "_cores", lambda: cores)
    monkeypatch.setattr(runtime, "_threads", runtime._threads.__wrapped__)
    monkeypatch.setenv("PJRT_NPROC", str(threads))
    monkeypatch.delenv("NPROC", raising=False)
    assert runtime.programs_at_once() == programs


@pytest.mark.slow
def test_lanes_and_padding_leave_the_posterior_and_its_mass(monkeypatch, two_lanes):
    split, again = (jt.sample(small.CIR, small.panel(), key=2) for _ in range(2))
    np.testing.assert_array_equal(split.states, again.states)
    assert len(np.unique(split.draws["noise"][:, -1])) == 4
    monkeypatch.setattr(lanes, "programs_at_once", lambda: 1)
    monkeypatch.setattr("jaxterm.inference.modes.padded", lambda target: target)
    plain = jt.sample(small.CIR, small.panel(), key=3)
    small.assert_same_posterior(split, plain)
    (one,), (other,) = split.modes, plain.modes
    assert abs(one.log_mass - other.log_mass) < 4.5 * np.hypot(one.log_mass_se, other.log_mass_se)
