"""Estimators that must be called for one replication at a time."""

import functools
from collections.abc import Callable

import numpy as np

from jaxterm._runtime.batching import one_at_a_time
from jaxterm._runtime.threads import side_by_side
from jaxterm.studies.batch import Batch, Outcome, failure


def fit_each(batch: Batch, fit: Callable[[int], Outcome], in_threads: bool) -> Outcome:
    """`fit(member)` for every replication. An exception fails that one alone, as its status."""

    def one(member: int) -> Outcome:
        try:
            with one_at_a_time():
                return fit(member)
        except Exception as error:
            return Outcome.of([], [failure(error)])

    runs = [functools.partial(one, member) for member in range(len(batch))]
    outcomes = side_by_side(runs) if in_threads else [run() for run in runs]
    rows = np.arange(len(batch))[:, None]
    return Outcome.gathered([""] * len(batch), zip(rows, outcomes, strict=True))
