"""Where chunks run: on the devices here, on a Dask cluster, or on the hosts of a JAX job."""

import contextlib
import pickle
import queue
import threading
from collections.abc import Callable, Generator, Mapping
from importlib import import_module
from typing import Any, TypeAlias

import jax
from jax._src.distributed import global_state

from jaxterm.errors import InputError, quietly
from jaxterm.studies.chunks import Arrays, Capacity, local_capacity

Tasks: TypeAlias = Mapping[str, Callable[[], Arrays]]
Outcomes: TypeAlias = Generator[tuple[str, Arrays | Exception], None, None]
# Chunks handed to a cluster at a time. It bounds the scheduler's memory, not the parallelism.
_MOST_PENDING = 10_000
_RETRIES = 2
# JAX itself ends the job when a host dies, so a slow one is awaited for as long as it takes.
_PATIENCE_MS = 365 * 86_400_000


def _connected(client: Any) -> contextlib.AbstractContextManager[Any]:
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


def on_cluster(tasks: Tasks, client: Any) -> Outcomes:
    """Each chunk as a Dask worker finishes it, or its error once the retries are spent."""
    with _connected(client) as cluster:
        for first in range(0, len(tasks), _MOST_PENDING):
            wave = list(tasks)[first : first + _MOST_PENDING]
            names = {cluster.submit(tasks[x], pure=False, retries=_RETRIES): x for x in wave}
            try:
                for future in import_module("distributed").as_completed(names, loop=cluster.loop):
                    yield names.pop(future), _attempt(future.result)
                    # Once it is stored, the death of its worker must not have it computed again.
                    future.release()
            finally:
                cluster.cancel(list(names))


def on_hosts(tasks: Tasks, digest: str) -> Outcomes:
    """Every chunk of the study with this digest, on each host of a `jax.distributed` job.

    A host runs its own share, and then any that nobody has begun. Results pass through the job's
    key-value store, since a collective would hang unless all hosts made the same call together.
    """
    store: Any = global_state.client
    hosts, host = jax.process_count(), jax.process_index()
    call = f"jaxterm/{digest}/{store.key_value_increment(f'jaxterm/{digest}/calls/{host}', 1)}"
    for share in (*range(host, hosts), *range(host)):
        mine = store.key_value_increment(f"{call}/claims/{share}", 1) == 1
        for name in list(tasks)[share::hosts]:
            key = f"{call}/{name}"
            if mine:
                store.key_value_set_bytes(key, pickle.dumps(_attempt(tasks[name])))
            yield name, pickle.loads(store.blocking_key_value_get_bytes(key, _PATIENCE_MS))
