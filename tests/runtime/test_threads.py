"""Work that is shared among threads, and results that do not depend on how many there are."""

import functools
import threading
import time

import numpy as np
import pytest

import jaxterm as jt
from jaxterm._runtime import threads
from tests import small


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr(threads, "programs_at_once", lambda _: 2)


def test_the_pieces_run_at_once_and_come_back_in_order(two_threads):
    both = threading.Barrier(2, timeout=60)

    def doubled(x):
        both.wait()
        return 2 * x

    assert threads.side_by_side([functools.partial(doubled, x) for x in range(4)]) == [0, 2, 4, 6]


def test_a_piece_keeps_to_its_thread_and_an_error_comes_through(two_threads):
    assert threads.side_by_side([threads.free_threads] * 3) == [1, 1, 1]
    assert threads.free_threads() == 2
    with pytest.raises(ZeroDivisionError):
        threads.side_by_side([functools.partial(divmod, 1, x) for x in (1, 0, 2)])


def test_an_interrupt_leaves_the_waiting_pieces_undone(two_threads):
    begun = []

    def run(index):
        begun.append(index)
        if index == 3:
            raise KeyboardInterrupt
        time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        threads.side_by_side([functools.partial(run, index) for index in range(1000)])
    assert len(begun) < 500


def test_a_key_gives_the_same_draws_on_one_core_and_on_several(monkeypatch):
    fits = []
    for cores in (1, 3):
        monkeypatch.setattr(threads, "programs_at_once", lambda _, cores=cores: cores)
        fits.append(jt.sample(small.CIR, small.panel(), key=1))
    np.testing.assert_array_equal(fits[0].states, fits[1].states)
    assert fits[0].modes[0].log_mass == fits[1].modes[0].log_mass
    assert len(np.unique(fits[0].draws["noise"][:, -1])) == 4


@pytest.mark.slow
def test_padding_leaves_the_posterior_and_its_mass(monkeypatch):
    usual = small.fit()
    monkeypatch.setattr("jaxterm.inference.modes.padded", lambda target: target)
    plain = jt.sample(small.CIR, small.panel(), key=3)
    small.assert_same_posterior(usual, plain)
    (one,), (other,) = usual.modes, plain.modes
    assert abs(one.log_mass - other.log_mass) < 4.5 * np.hypot(one.log_mass_se, other.log_mass_se)
