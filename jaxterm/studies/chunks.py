"""One chunk of a study: its random numbers, its size, and its place on the devices."""

import functools
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxterm._runtime.batching import batches_of, for_each
from jaxterm._runtime.compiling import brief_jit
from jaxterm._runtime.device import takes_gpu_branches
from jaxterm._runtime.mappings import make_room_to_compile
from jaxterm._runtime.seeds import KeyData, key_of
from jaxterm._runtime.threads import free_threads
from jaxterm.errors import quietly
from jaxterm.shapes import Count
from jaxterm.studies.batch import Batch, Estimator, Outcome, failure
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
    # Panels with gaps take other algorithms, so they are estimated apart.
    kinds = [np.flatnonzero(batch.is_complete == kind) for kind in (True, False)]
    with batches_of(width, estimator.cpu_width(design)):
        parts = [(rows, estimator.run(batch.of_rows(rows))) for rows in kinds if len(rows)]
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
