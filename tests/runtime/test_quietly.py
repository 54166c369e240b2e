"""Silencing jaxterm's warnings in one thread."""

import threading
import warnings

import pytest

import jaxterm as jt
from jaxterm.errors import quietly, warn


def test_only_the_block_and_its_category_are_silent():
    with warnings.catch_warnings(record=True, action="always") as caught:
        with quietly(jt.DataWarning):
            warn(jt.DataWarning("silent"))
            with pytest.raises(KeyError), quietly():
                warn(jt.ConvergenceWarning("silent"))
                warn(UserWarning("not jaxterm's"))
                raise KeyError
            warn(jt.ConvergenceWarning("another kind"))
        warn(jt.DataWarning("afterwards"))
    assert [str(x.message) for x in caught] == ["not jaxterm's", "another kind", "afterwards"]


def test_another_thread_still_warns_and_the_filters_stay():
    inside, done = threading.Event(), threading.Event()

    def stay_quiet():
        with quietly():
            inside.set()
            done.wait(60)

    with warnings.catch_warnings(record=True, action="always") as caught:
        filters, thread = list(warnings.filters), threading.Thread(target=stay_quiet)
        thread.start()
        assert inside.wait(60)
        warn(jt.DataWarning("heard"))
        assert warnings.filters == filters
        done.set()
        thread.join()
    assert [str(x.message) for x in caught] == ["heard"]
