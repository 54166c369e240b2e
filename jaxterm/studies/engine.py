"""Runs the chunks of a long job that are not yet stored, wherever they are to run."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxterm.inference.progress import Progress
from jaxterm.storage.folders import Workspace
from jaxterm.studies.chunks import Arrays, is_done
from jaxterm.studies.placement import Outcomes, Tasks, in_turn, on_cluster, on_hosts


def run_tasks(
    tasks: Tasks,
    workspace: Workspace | None,
    digest: Callable[[], str],
    client: Any,
    progress: bool | None,
    locally: Callable[[Tasks], Outcomes] = in_turn,
    finish: Callable[[str, Arrays], Callable[[], Arrays]] | None = None,
    unit: str = "replications",
) -> Callable[[str], Arrays]:
    """Finish every task, and return the function that reads one's result, once.

    An exception is no result: a chunk that has nothing else is not stored, and one that has some
    counts as unfinished.

    Args:
        digest: gives what tells this job from others on the hosts of a `jax.distributed` job.
        locally: runs them if there is neither a cluster nor another host.
        finish: gives the task that completes an unfinished chunk. By default it is all run again.
        unit: what a chunk's rows are.
    """
    kept: dict[str, Arrays] = {}

    def read(name: str) -> Arrays:
        return kept.pop(name) if workspace is None or name in kept else workspace.read(name)

    def store(name: str, chunk: Arrays) -> None:
        if workspace and is_done(chunk).any():
            workspace.write(name, chunk)
        else:
            kept[name] = chunk

    tasks, stored, rows = dict(tasks), set(), 0
    for name in tasks.keys() & (workspace.pieces() if workspace else ()):
        done = is_done(chunk := read(name))
        rows += done.sum()
        if done.all():
            stored.add(name)
        elif finish:
            tasks[name] = finish(name, chunk)
    missing = {name: task for name, task in tasks.items() if name not in stored}
    if workspace and rows:
        workspace.announce(
            f"{rows} {unit} are done, and {len(missing)} of {len(tasks)} chunks are left to run"
        )
    outcomes = locally(missing)
    if client is not None and missing:
        outcomes = on_cluster(missing, client)
    elif client is None and jax.process_count() > 1:
        # Another host may lack what this one has stored.
        reading = {name: functools.partial(read, name) for name in stored & set(tasks)}
        outcomes = on_hosts({**tasks, **reading}, digest())

    errors = []
    stage = Progress(progress).stage(f"Running {len(missing)} chunks", len(missing))
    with stage as tick, contextlib.closing(outcomes):
        for name, outcome in outcomes:
            if isinstance(outcome, Exception):
                errors.append(outcome)
            elif name in missing:
                store(name, outcome)
                tick(1)
    if errors:
        errors[0].add_note(f"{len(errors)} of {len(tasks)} chunks failed; out= keeps the others.")
        raise errors[0]
    return read
