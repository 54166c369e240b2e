"""One chunk of a study: its random numbers, its size, and its place on the devices."""

import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Int, Key, UInt32

from jaxterm._runtime.cache import use_compilation_cache
from jaxterm._runtime.threads import free_lanes, side_by_side
from jaxterm.shapes import Array
from jaxterm.studies.batch import Batch, Estimator, Outcome, spread
from jaxterm.studies.designs import Source, panel_like

Arrays: TypeAlias = dict[str, np.ndarray]
Keys: TypeAlias = Key[Array, " replications"]


class Cell(NamedTuple):
    """A design with an estimator. It is all that a worker needs, and it pickles."""

    design: Source
    estimator: Estimator
    key_data: np.ndarray
    replications: int
    chunk: int
    first_panels: dict[int, np.ndarray]  # by the size of a batch, once simulated


def largest_chunk() -> int:
    """More would lose more work to a crash, and make each replication wait for a slower one."""
    # The hosts of a job must agree on it, whatever their cores.
    parts = jax.local_device_count() if jax.device_count() > 1 else free_lanes()
    return (128 if jax.default_backend() == "cpu" else 8192) * parts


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


@jax.jit
def _keys(key_data: UInt32[Array, " _"], indices: Int[Array, " replications"]) -> tuple[Keys, Keys]:
    """The keys of the panels and of the estimators. Designs share them: common random numbers."""
    key = jax.random.wrap_key_data(key_data)
    return jax.vmap(lambda index: tuple(jax.random.split(jax.random.fold_in(key, index))))(indices)


def run_chunk(cell: Cell, start: int) -> Arrays:
    """Simulate and estimate the replications from `start` on, over all local devices."""
    use_compilation_cache()
    count, devices = min(cell.chunk, cell.replications - start), jax.local_device_count()
    lanes = min(free_lanes(), cell.chunk) if cell.estimator._runs_in_lanes and devices == 1 else 1
    size = (cell.chunk + -cell.chunk % (devices * lanes)) // lanes

    def panels(indices: Int[np.ndarray, " size"]) -> tuple[Keys, Any, Any]:
        panel_keys, keys = _keys(cell.key_data, spread(indices))
        return keys, *spread(cell.design.batch(panel_keys, indices))

    if size not in cell.first_panels:
        cell.first_panels[size] = np.asarray(panels(np.zeros(size, int))[1])[0]
    template, first = cell.design.template, cell.first_panels[size]
    is_usable = np.isfinite(first).any() and not np.isinf(first).any()
    pilot = panel_like(first, template) if is_usable else template

    def run(lane: int) -> Outcome:
        indices = start + np.minimum(lane * size + np.arange(size), count - 1)
        real = int(np.clip(count - lane * size, 1, size))
        return cell.estimator.run(Batch(cell.design, *panels(indices), pilot, real))

    outcomes = side_by_side([functools.partial(run, lane) for lane in range(lanes)])
    values, status = (np.concatenate([x[field] for x in outcomes])[:count] for field in (1, 2))
    quantities = np.array(outcomes[0].quantities, str)
    return {"quantities": quantities, "values": values, "status": status.astype(str)}
