"""A study's stored chunks: which replications are done, and running some of them again."""

import re

import numpy as np
from jaxtyping import Bool

from jaxterm.studies.batch import COLUMNS
from jaxterm.studies.chunks import Arrays, Cell, run_chunk

# The status of a replication that raised is "TypeName: message".
_RAISED = re.compile(r"\w+: ")


def is_done(chunk: Arrays) -> Bool[np.ndarray, " rows"]:
    """Which replications, or origins of a backtest, came to an end without an exception."""
    return np.array([not _RAISED.match(status) for status in chunk["status"]], bool)


def run_range(cell: Cell, first: int, stop: int) -> Arrays:
    """Some successive replications of one chunk, in a batch of the usual shape."""
    return run_chunk(cell._replace(replications=stop), first)


def on_quantities(chunk: Arrays, quantities: list[str]) -> np.ndarray:
    """Its (replication, quantity, column) values, with NaN for a quantity that it lacks."""
    values = np.full((len(chunk["status"]), len(quantities), len(COLUMNS)), np.nan)
    values[:, [quantities.index(name) for name in chunk["quantities"]]] = chunk["values"]
    return values


def quantities_of(*chunks: Arrays) -> list[str]:
    """Those of any of them, in order."""
    return list(dict.fromkeys(str(name) for chunk in chunks for name in chunk["quantities"]))


def finish_chunk(cell: Cell, start: int, stored: Arrays) -> Arrays:
    """The stored chunk, with the replications that raised run again."""
    edges = np.flatnonzero(np.diff(np.r_[False, ~is_done(stored), False])).reshape(-1, 2).tolist()
    parts = [run_range(cell, start + first, start + stop) for first, stop in edges]
    quantities = quantities_of(stored, *parts)
    values, status = on_quantities(stored, quantities), stored["status"].astype(object)
    for (first, stop), part in zip(edges, parts, strict=True):
        values[first:stop], status[first:stop] = on_quantities(part, quantities), part["status"]
    return {"quantities": np.array(quantities, str), "values": values, "status": status.astype(str)}
