"""One chunk of a study: its random numbers, its size, and its place on the devices."""

import functools
import re
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool

from jaxterm._runtime.batching import batches_of, for_each
from jaxterm._runtime.cache import make_room_to_compile
from jaxterm._runtime.compiling import brief_jit
from jaxterm._runtime.device import takes_gpu_branches
from jaxterm._runtime.seeds import KeyData, key_of
from jaxterm._runtime.threads import free_threads
from jaxterm.errors import quietly
from jaxterm.shapes import Count
from jaxterm.studies.batch import COLUMNS, Batch, Estimator, Outcome, by_chosen_laws, failure
from jaxterm.studies.designs import Source

Arrays: TypeAlias = dict[str, np.ndarray]

# More would lose more work to a crash, and make each replication wait for a slower one.
_LARGEST_ON_A_CORE, _LARGEST_ON_A_GPU = 128, 16_384
# The bytes for a chunk's arrays on a device that does not say how many it has, as a CPU does not.
_USUAL_BYTES = 5e8
# The estimate of a replication's memory is rough, so a chunk takes only this share of a device's.
_SHARE_OF_MEMORY = 0.5
# A core simulates this many panels at a time. Its kernels are tiny, since it goes date by date.
_SIMULATED_ABREAST = 32
# The status of a replication that raised is "TypeName: message".
_RAISED = re.compile(r"\w+: ")


class Cell(NamedTuple):
    """A design with an estimator. It is all that a worker needs, and it pickles."""

    design: Source
    estimator: Estimator
    seed: KeyData
    replications: int
    chunk: int


class Capacity(NamedTuple):
    """What the devices of one process can take in a chunk."""

    replications: int
    memory: float  # in bytes


def local_capacity() -> Capacity:
    """That of this process."""
    devices = jax.local_devices()
    limits = [(device.memory_stats() or {}).get("bytes_limit") for device in devices]
    memory = _SHARE_OF_MEMORY * min(limits) * len(limits) if all(limits) else _USUAL_BYTES  # type: ignore[type-var,operator]
    if takes_gpu_branches():
        return Capacity(_LARGEST_ON_A_GPU * len(devices), memory)
    # The hosts of a job must agree on it, whatever their cores.
    return Capacity(
        _LARGEST_ON_A_CORE
        * (len(devices) if jax.device_count() > 1 else free_threads(in_private=True)),
        memory,
    )


def chunk_size(replications: int, room: float, largest: int, processes: int) -> int:
    """At most `largest` and the `room` in memory, evened out over the chunks and processes."""
    rounds = -(-replications // (processes * int(np.clip(room, 1, largest))))
    return -(-replications // (processes * rounds))


def chunk_name(cell: int, start: int) -> str:
    """The file name of a chunk."""
    return f"{cell:04d}-{start:09d}"


def chunk_starts(replications: int, chunk: int) -> range:
    """The first replication of each chunk."""
    return range(0, replications, chunk)


@functools.partial(for_each, jit=brief_jit, shared=(0,))
def _seeds(seed: KeyData, index: Count) -> tuple[KeyData, KeyData]:
    """Those of a panel and of its estimators. Designs share them: common random numbers."""
    panel, estimator = jax.random.key_data(
        jax.random.split(jax.random.fold_in(key_of(seed), index))
    )
    return panel, estimator


def _run(cell: Cell, indices: np.ndarray, width: int) -> Outcome:
    """Simulate and estimate these replications, in programs that are laid out for `width`."""
    design, estimator = cell.design, cell.estimator
    with batches_of(width, _SIMULATED_ABREAST):
        panel_seeds, seeds = _seeds(cell.seed, indices)
        batch = Batch(design, seeds, *design.batch(panel_seeds, indices))
    # Panels with gaps, or that choose other laws, take other algorithms and are run apart.
    kinds = [np.flatnonzero(batch.is_complete == kind) for kind in (True, False)]
    parts = []
    for alike in filter(len, kinds):
        for some, decided in by_chosen_laws(estimator, batch.of_rows(alike)):
            with batches_of(width, decided.cpu_width(design)):
                parts.append((alike[some], decided.run(batch.of_rows(alike[some]))))
    return Outcome.gathered([""] * len(batch), parts)


def _run_or_halve(cell: Cell, indices: np.ndarray, width: int) -> Outcome:
    """`_run`, or if that fails in a way that fewer replications may not, each half, and so on."""
    try:
        return _run(cell, indices, width)
    except (jax.errors.JaxRuntimeError, MemoryError) as error:
        is_out_of_memory = isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)
        if width == 1 or not is_out_of_memory:
            raise
        first = width = -(-width // 2)
    except np.linalg.LinAlgError as error:
        # NumPy refuses a whole batch for one degenerate matrix.
        if len(indices) == 1:
            return Outcome.of([], [failure(error)])
        first = len(indices) // 2
    # Out here the failed attempt's arrays have been freed.
    halves = [rows for rows in np.split(np.arange(len(indices)), [first]) if len(rows)]
    parts = [(rows, _run_or_halve(cell, indices[rows], width)) for rows in halves]
    return Outcome.gathered([""] * len(indices), parts)


def run_chunk(cell: Cell, start: int) -> Arrays:
    """Simulate and estimate the replications from `start` on, over all local devices."""
    indices = np.arange(start, min(start + cell.chunk, cell.replications))
    if start == 0:
        make_room_to_compile()
    with quietly():
        quantities, values, status = _run_or_halve(cell, indices, cell.chunk)
    return {"quantities": np.array(quantities, str), "values": values, "status": status.astype(str)}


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
