"""Estimators that call an entry point such as `jt.sample` for each replication.

On a GPU or several devices their heavy work is batched: see `jaxterm.lockstep`. On one CPU device
that would make each wait for the slowest and gain nothing, so there they share out the cores.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxterm._runtime.threads import taking_turns
from jaxterm.data.panel import Panel
from jaxterm.errors import JaxtermWarning
from jaxterm.lockstep import run_together
from jaxterm.models import Model
from jaxterm.shapes import Key
from jaxterm.studies.batch import COLUMNS, OK, Batch, Outcome, spread

# A frame of quantities by COLUMNS, or None; and a status.
Fitted = tuple[Any, str]
# Takes a key, a panel, and a function that gives the truth of named quantities.
Fitter = Callable[[Key, Panel, Callable[[list[str]], np.ndarray]], Fitted]
# Replications in each batched call on a CPU device. Wider ones gain nothing, and wait longer.
_CPU_WIDTH = 8


def _width(size: int) -> int:
    """How many of these replications go in each batched call."""
    if jax.default_backend() != "cpu":
        return size
    devices = jax.local_device_count()
    return 1 if devices == 1 else min(size, _CPU_WIDTH * devices)


def fit_each(batch: Batch, model: Model, fit: Fitter, together: bool = True) -> Outcome:
    """Fit every replication. An exception fails that one alone, and becomes its status.

    A user's function is not run `together`, since it may hold global state across a pause.
    """
    size = len(batch.yields)

    @functools.cache
    def truths(*wanted: str) -> Float[np.ndarray, "replications quantities"]:
        return batch.true_values(model, list(wanted))

    def one(member: int) -> Fitted:
        try:
            return fit(batch.key(member), batch.panel(member), lambda names: truths(*names)[member])
        except Exception as error:
            return None, f"{type(error).__name__}: {error}"

    runs = [functools.partial(one, member) for member in range(batch.count)]
    with warnings.catch_warnings(action="ignore", category=JaxtermWarning):
        if not together:
            results = [run() for run in runs]
        elif (width := _width(size)) == 1:
            results = taking_turns(runs)
        else:
            results = run_together(runs, width, spread)
    tables = {member: table for member, (table, _) in enumerate(results) if table is not None}
    names = list(dict.fromkeys(name for table in tables.values() for name in table.index))
    outcome = Outcome.of(names, [status for _, status in results] + [OK] * (size - batch.count))
    for member, table in tables.items():
        outcome.values[member] = table.reindex(index=names, columns=COLUMNS).to_numpy(float)
    outcome.values[..., COLUMNS.index("truth")] = truths(*names)
    return outcome


def by_name(table: Any) -> PyTree:
    """A summary's rows in the order of their parameters' names, as in every study."""
    return table.sort_index(
        key=lambda index: index.str.partition("[").get_level_values(0), kind="stable"
    )
