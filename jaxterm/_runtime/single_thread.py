"""Programs that each run on one thread of a CPU, in a private client of XLA.

XLA hands any kernels that are ready at once to the idle threads of its pool. With kernels as small
as a sampler's, that makes two programs side by side half as slow again. The shared pool cannot be
made smaller (see `runtime.reserve_threads`), but a pool of one thread has nobody to wait for.
"""

import contextlib
import dataclasses
import functools
import itertools
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax._src.util import cache
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jaxlib.xla_client import make_cpu_client
from jaxtyping import PyTree

from jaxterm.checks import is_key

_CREATING = threading.Lock()
# Python traces on one core anyway, and the first program can be compiling while the next is traced.
_TRACING = threading.RLock()


def on_host(arrays: PyTree) -> PyTree:
    """`jax.device_get` for a CPU's arrays, in a fraction of the time."""
    return jax.tree.map(lambda x: jax.device_get(x) if is_key(x) else np.asarray(x), arrays)


@functools.cache
def _new_device(index: int) -> Any:
    # XLA takes the size of a client's pool from nowhere else.
    before, os.environ["PJRT_NPROC"] = os.environ.get("PJRT_NPROC"), "1"
    try:
        client: Any = make_cpu_client(num_devices=1)
        return client.devices()[0]
    finally:
        os.environ.pop("PJRT_NPROC") if before is None else os.environ.update(PJRT_NPROC=before)


def _device(index: int) -> Any:
    with _CREATING:
        return _new_device(index)


@dataclasses.dataclass
class _Program:
    """One function at one set of shapes, by the client that it is loaded into."""

    jitted: Any
    loaded: dict[int, Any] = dataclasses.field(default_factory=dict)
    busy: set[int] = dataclasses.field(default_factory=set)
    compiling: Any = dataclasses.field(default_factory=threading.Lock)

    def _compiled(self, index: int, arrays: list[np.ndarray]) -> Any:
        with _TRACING, jax.default_device(_device(index)):
            lowered = self.jitted.lower(*arrays)
        return lowered.compile()

    def _copied(self, index: int, arrays: list[np.ndarray]) -> Any:
        settings, device = jax.config.values, _device(index)
        # A program that was read from JAX's cache cannot be serialised, but can be read again.
        if not (settings["jax_compilation_cache_dir"] and settings["jax_enable_compilation_cache"]):
            with contextlib.suppress(Exception):  # as for one with a callback
                code, given, results = serialize(self.loaded[0])
                return deserialize_and_load(code, given, results, device.client, [device])
        return self._compiled(index, arrays)

    def run(self, arrays: list[np.ndarray]) -> PyTree:
        """In the first client that is not running it already."""
        with self.compiling:
            if not self.loaded:
                self.loaded[0] = self._compiled(0, arrays)
            self.busy.add(index := next(i for i in itertools.count() if i not in self.busy))
        try:
            if index not in self.loaded:
                self.loaded[index] = self._copied(index, arrays)
            return on_host(self.loaded[index](*arrays))
        finally:
            with self.compiling:
                self.busy.remove(index)


def on_one_thread(
    function: Callable[..., PyTree], options: dict[str, Any]
) -> Callable[..., PyTree]:
    """`jit(function)` for concrete arguments. Its results are on the host."""

    # Unlike the standard library's, this cache follows JAX's settings, and `jax.clear_caches`.
    @cache()
    def program(structure: Any, generators: tuple[Any, ...], shapes: Hashable) -> _Program:
        def flat(*arrays: Any) -> PyTree:
            pairs = zip(arrays, generators, strict=True)
            leaves = [x if g is None else jax.random.wrap_key_data(x, impl=g) for x, g in pairs]
            return function(*jax.tree.unflatten(structure, leaves))

        flat.__name__ = function.__name__
        return _Program(jax.jit(flat, compiler_options=options))

    def call(*arguments: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)
        generators = tuple(jax.random.key_impl(x) if is_key(x) else None for x in leaves)
        arrays = [np.asarray(jax.random.key_data(x) if is_key(x) else x) for x in leaves]
        with _CREATING:
            found = program(structure, generators, tuple((x.shape, x.dtype) for x in arrays))
        return found.run(arrays)

    return call
