"""Programs that each run on one thread of a CPU, in a private client of XLA.

XLA hands any kernels that are ready at once to the idle threads of its pool. With kernels as small
as a sampler's, that makes two programs side by side half as slow again. The shared pool cannot be
made smaller (see `settings.reserve_threads`), but a pool of one thread has nobody to wait for.
"""

import functools
import itertools
import os
import threading
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxterm._runtime import private
from jaxterm._runtime.programs import Program
from jaxterm.keys import is_key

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
        return private.new_cpu_device()
    finally:
        os.environ.pop("PJRT_NPROC") if before is None else os.environ.update(PJRT_NPROC=before)


def _device(index: int) -> Any:
    with _CREATING:
        return _new_device(index)


def is_offered() -> bool:
    """Whether this jaxlib makes private clients. If not, programs run in the shared one."""
    return _device(0) is not None


class Copies:
    """A program in as many private clients as there have been calls of it at once."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._lock = threading.Lock()
        self.loaded: dict[int, jax.stages.Compiled] = {}
        self.busy: set[int] = set()

    def _load(self, index: int, arrays: tuple[np.ndarray, ...]) -> jax.stages.Compiled:
        device = _device(index)
        if (copy := self._program.copy(device)) is not None:
            return copy
        with _TRACING:
            lowered = self._program.lower(device, arrays)
        return self._program.compile(device, lowered)

    def run(self, *arrays: np.ndarray) -> PyTree:
        """Its results, from the first client that is not running it already."""
        with self._lock:
            if not self.loaded:
                self.loaded[0] = self._load(0, arrays)
            self.busy.add(index := next(i for i in itertools.count() if i not in self.busy))
        try:
            if index not in self.loaded:
                self.loaded[index] = self._load(index, arrays)
            return jax.block_until_ready(self.loaded[index](*arrays))
        finally:
            with self._lock:
                self.busy.remove(index)
