"""Where chunks run: on the devices here, on a Dask cluster, or on the hosts of a JAX job."""

import contextlib
import importlib.util
import pickle
import queue
import threading
from collections.abc import Callable, Generator, Iterator, Mapping
from importlib import import_module
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from jaxterm.errors import InputError, quietly
from jaxterm.studies.chunks import Arrays, Capacity, local_capacity

Tasks: TypeAlias = Mapping[str, Callable[[], Arrays]]
Outcomes: TypeAlias = Generator[tuple[str, Arrays | Exception], None, None]
# Chunks handed to a cluster at a time. It bounds the scheduler's memory, not the parallelism.
_MOST_PENDING = 10_000
_RETRIES = 2


def _as_client(client: Any) -> contextlib.AbstractContextManager[Any]:
    if hasattr(client, "submit"):
        return contextlib.nullcontext(client)
    if not isinstance(client, str):
        raise InputError(f"client must be a Dask client or a scheduler's address, not {client!r}.")
    try:
        return import_module("distributed").Client(client, set_as_default=False)
    except ImportError:
        raise InputError("A cluster needs Dask: pip install 'jaxterm[cluster]'.") from None
    except (OSError, ValueError) as error:
        message = f"No Dask scheduler answers at {client} ({error}); check the address."
        raise InputError(message) from None


def _not_installed(module: str, where: str) -> InputError:
    return InputError(
        f"{where} cannot import {module}. Dask's scheduler and all its workers need jaxterm and "
        "any module of yours that the study uses; install them there, and start them again."
    )


def _explained(error: Exception) -> Exception:
    """The error, or its true cause if that is a module which some part of the cluster lacks."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, ModuleNotFoundError) and cause.name:
            return _not_installed(cause.name, "The scheduler or a worker")
        cause = cause.__cause__
    return error


@contextlib.contextmanager
def _connected(client: Any) -> Iterator[Any]:
    """The cluster's client, once its scheduler and present workers are seen to have jaxterm."""
    with _as_client(client) as cluster:
        # Dask sends a function of the standard library by name, so any process can run it.
        if cluster.run_on_scheduler(importlib.util.find_spec, "jaxterm") is None:
            raise _not_installed("jaxterm", "The scheduler")
        if not cluster.nthreads():
            # A task waits for the first worker, and makes an adaptive cluster start one.
            cluster.submit(int, pure=False, retries=_RETRIES).result()
        found = cluster.run(importlib.util.find_spec, "jaxterm", on_error="ignore")
        if lacking := [address for address, spec in found.items() if spec is None]:
            raise _not_installed("jaxterm", f"The worker at {lacking[0]}")
        try:
            yield cluster
        except (RuntimeError, ModuleNotFoundError) as error:
            raise _explained(error) from error.__cause__


def _attempt(task: Callable[[], Arrays]) -> Arrays | Exception:
    try:
        return task()
    except Exception as error:
        return error


def capacity(client: Any, cells: int) -> tuple[Capacity, int]:
    """What the devices that will run a chunk can take, and how many processes share a cell."""
    if client is None:
        return local_capacity(), jax.process_count()
    with _connected(client) as cluster:
        found = cluster.submit(local_capacity, pure=False, retries=_RETRIES).result()
        return found, len(cluster.nthreads()) // cells or 1


def in_turn(tasks: Tasks) -> Outcomes:
    """Each chunk, one after another."""
    return ((name, task()) for name, task in tasks.items())


def on_devices(tasks: Tasks) -> Outcomes:
    """Chunks that each keep to one device, with a thread for each local device."""
    devices = jax.local_devices()[: len(tasks)]
    if len(devices) < 2:
        yield from in_turn(tasks)
        return
    waiting, lock = list(tasks)[::-1], threading.Lock()
    finished: queue.SimpleQueue[tuple[str, Arrays | Exception]] = queue.SimpleQueue()

    def take() -> str | None:
        with lock:
            return waiting.pop() if waiting else None

    def work(device: Any) -> None:
        with jax.default_device(device), quietly():
            for name in iter(take, None):
                finished.put((name, _attempt(tasks[name])))

    # Unlike a pool's threads, these do not hold up an interrupted program.
    for device in devices:
        threading.Thread(target=work, args=(device,), daemon=True).start()
    try:
        yield from (finished.get() for _ in tasks)
    finally:
        with lock:
            waiting.clear()


def _unpickle(content: bytes) -> None:
    pickle.loads(content)


def _require_modules(cluster: Any, tasks: Tasks) -> None:
    """Try the tasks' modules on each worker, since one that cannot read a task stops."""
    content = import_module("cloudpickle").dumps(dict(tasks))
    for address, error in cluster.run(_unpickle, content, on_error="return").items():
        if isinstance(error, ModuleNotFoundError):
            raise _not_installed(str(error.name), f"The worker at {address}")


def on_cluster(tasks: Tasks, client: Any) -> Outcomes:
    """Each chunk as a Dask worker finishes it, or its error once the retries are spent."""
    with _connected(client) as cluster:
        _require_modules(cluster, tasks)
        for first in range(0, len(tasks), _MOST_PENDING):
            wave = list(tasks)[first : first + _MOST_PENDING]
            names = {cluster.submit(tasks[x], pure=False, retries=_RETRIES): x for x in wave}
            try:
                for future in import_module("distributed").as_completed(names, loop=cluster.loop):
                    outcome = _attempt(future.result)
                    if isinstance(outcome, Exception):
                        outcome = _explained(outcome)
                    yield names.pop(future), outcome
                    # Once it is stored, the death of its worker must not have it computed again.
                    future.release()
            finally:
                cluster.cancel(list(names))


def _from_every_host(value: object) -> list[Any]:
    """The value that each host passes. All must make this call together."""
    content = np.frombuffer(pickle.dumps(value), np.uint8)
    sizes = process_allgather(np.int64(content.size))
    # A power of two, since each length is compiled.
    length = 1 << int(sizes.max()).bit_length()
    rows = process_allgather(np.pad(content, (0, length - content.size)))
    return [pickle.loads(row[:size].tobytes()) for row, size in zip(rows, sizes, strict=True)]


def on_hosts(tasks: Tasks, digest: str) -> Outcomes:
    """Every chunk of the study with this digest, on each host of a `jax.distributed` job.

    In each round every host runs one chunk, and all gather the results. Hosts whose studies differ
    run their own alone.
    """
    try:
        digests = _from_every_host(digest)
    except jax.errors.JaxRuntimeError as error:
        raise InputError(
            "The other hosts of this jax.distributed job did not answer. All of them must start "
            "each study or backtest together; for hosts that work apart, use Dask with client=."
        ) from error
    if len(set(digests)) > 1:
        yield from ((name, _attempt(task)) for name, task in tasks.items())
        return
    names, hosts, host = list(tasks), jax.process_count(), jax.process_index()
    for first in range(0, len(names), hosts):
        turn = names[first : first + hosts]
        mine = _attempt(tasks[turn[host]]) if host < len(turn) else None
        yield from zip(turn, _from_every_host(mine), strict=False)
