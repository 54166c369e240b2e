"""`jt.study`."""

import dataclasses
import functools
import itertools
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxterm._runtime.seeds import seed_of
from jaxterm.checks import is_traced, require_count, require_double_precision
from jaxterm.errors import ConvergenceWarning, InputError, warn
from jaxterm.keys import as_key
from jaxterm.models import Model
from jaxterm.storage.folders import Workspace
from jaxterm.storage.schema import fingerprint
from jaxterm.studies.batch import Estimator
from jaxterm.studies.bayesian import Sampler
from jaxterm.studies.chunks import (
    Cell,
    chunk_name,
    chunk_size,
    chunk_starts,
    finish_chunk,
    is_done,
    run_chunk,
)
from jaxterm.studies.designs import Design, Source
from jaxterm.studies.engine import run_tasks
from jaxterm.studies.placement import capacity
from jaxterm.studies.result import StudyResult, assemble
from jaxterm.studies.resuming import as_begun, claim_study


def _by_name(things: Any, kind: type, what: str) -> dict[str, Any]:
    if isinstance(things, kind):
        things = {type(things).__name__.lower(): things}
    values = things.values() if isinstance(things, Mapping) else ()
    if not values or not all(isinstance(x, kind) for x in values):
        raise InputError(f"{what} must be one of those of jt.studies, or a dict of them by name.")
    return {str(name): thing for name, thing in things.items()}


def _traced_anew(estimator: Estimator) -> Estimator:
    """JAX knows a function by its identity, but what it reads may change between studies."""
    if (statistics := getattr(estimator, "statistics", None)) is None:
        return estimator
    return dataclasses.replace(estimator, statistics=functools.partial(statistics))  # type: ignore[call-arg]


def study(
    designs: Source | Mapping[str, Source],
    estimators: Estimator | Mapping[str, Estimator],
    *,
    key: Any = 0,
    replications: int | None = None,
    out: Any = None,
    memory: float | None = None,
    chunk: int | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> StudyResult:
    """Run every estimator on every replication of every design.

    A replication's random numbers depend only on `key` and its index. Hosts of a
    `jax.distributed` job that make the same call share the work, and each gets the whole result.

    Args:
        designs, estimators: from `jt.studies`, by name.
        replications: of each simulated design. Windows have their own number.
        out: a folder that keeps each finished chunk. The same call resumes from it, and runs
            again any replication that raised an exception.
        memory: bytes for a chunk's arrays, which sets the number of replications in it. By default
            it is half of the GPUs' memory, or 5e8 on a CPU.
        chunk: that number, directly.
        client: a `dask.distributed` client, or its scheduler's address.

    Warns:
        ConvergenceWarning: if any replication failed. `result.failures()` counts them.

    Raises:
        InputError: if every replication raised an exception.
    """
    require_double_precision()
    designs = _by_name(designs, Source, "designs")
    estimators = _by_name(estimators, Estimator, "estimators")
    require_count(len(designs), "designs")
    if is_traced(key):
        raise InputError("jt.study cannot run under jit or vmap; it vmaps the replications itself.")
    key_data = seed_of(as_key(key))
    if memory is not None and not (isinstance(memory, numbers.Real) and 0 < float(memory) < np.inf):
        raise InputError(f"memory is {memory!r}; give a positive number of bytes.")
    chunk = None if chunk is None else require_count(chunk, "chunk")
    plan: list[dict[str, Any]] = []
    for design_name, name in itertools.product(designs, estimators):
        try:
            estimators[name].check(designs[design_name])
        except InputError as error:
            message = f"The estimator {name!r} on the design {design_name!r}: {error}"
            raise InputError(message) from None
        labels = designs[design_name].labels(replications)
        count = labels if isinstance(labels, int) else len(labels)
        cell = {"design": design_name, "estimator": name, "replications": count}
        plan.append(cell if isinstance(labels, int) else cell | {"windows": labels})
    require_count(sum(cell["replications"] for cell in plan), "replications")

    workspace = None if out is None else Workspace(out, "study")
    if workspace:
        designs, estimators = as_begun(workspace, designs, estimators)
    stored = workspace and workspace.pieces()
    # A resumed study keeps its chunks' sizes, whatever the machine, so no worker is asked.
    limits, processes = capacity(None if chunk or stored else client, len(plan))
    for c in plan:
        room = (memory or limits.memory) / (
            8 * estimators[c["estimator"]].floats(designs[c["design"]])
        )
        size = chunk or chunk_size(c["replications"], room, limits.replications, processes)
        c["chunk"] = min(size, c["replications"])
    identity = {"the key": key_data, "the number of replications": replications}
    identity |= {f"the design {name!r}": design for name, design in designs.items()}
    identity |= {f"the estimator {name!r}": x.identity() for name, x in estimators.items()}

    estimators = {name: _traced_anew(estimator) for name, estimator in estimators.items()}

    def cell_of(c: Mapping[str, Any]) -> Cell:
        sizes = c["replications"], c["chunk"]
        return Cell(designs[c["design"]], estimators[c["estimator"]], key_data, *sizes)

    if workspace:
        plan = claim_study(workspace, identity, plan, [cell_of(c) for c in plan], client)
    places = {
        chunk_name(number, start): (work, start)
        for number, work in enumerate(map(cell_of, plan))
        for start in chunk_starts(work.replications, work.chunk)
    }
    read = run_tasks(
        {name: functools.partial(run_chunk, *place) for name, place in places.items()},
        workspace,
        lambda: fingerprint((identity, plan)),
        client,
        progress,
        finish=lambda name, stored: functools.partial(finish_chunk, *places[name], stored),
    )
    result = assemble(plan, read)
    if not is_done({"status": result.runs.status.unique()}).any():
        raise InputError(
            f"The study has no result, since every replication raised an exception, the first "
            f"{result.runs.status.iloc[0]}. Mend that, and run it again."
        )
    if failed := int(result.failures()["count"].sum()):
        message = (
            f"{failed} replications failed; see .failures(). The summary counts those that have "
            "an estimate, and its columns that end in _ok leave them out."
        )
        warn(ConvergenceWarning(message))
    return result


def calibration(
    model: Model,
    maturities: Any,
    steps: int,
    dt: Any,
    *,
    key: Any = 0,
    replications: int,
    prior: Mapping[str, Any] | None = None,
    sampler: Sampler | None = None,
    **options: Any,
) -> StudyResult:
    """Simulation-based calibration: truths from the prior, panels from those, then the sampler.

    If the sampler is right, the truth's rank among the draws is uniform; `result.ranks()` tests
    that. `options` are those of `jt.study`.
    """
    designs = {"prior": Design(model, None, maturities, steps, dt, prior)}
    return study(designs, sampler or Sampler(), key=key, replications=replications, **options)
