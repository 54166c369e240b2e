"""Independent pieces of work, side by side on a CPU's cores.

XLA spreads a kernel over threads, but a sampler's kernels are too small to gain by that. Whole
programs side by side do gain. No result depends on how many threads there are.
"""

import collections
import contextvars
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import jax

from jaxterm._runtime import single_thread
from jaxterm._runtime.compiling import Result
from jaxterm._runtime.device import takes_gpu_branches
from jaxterm._runtime.settings import programs_at_once

_has_a_share = contextvars.ContextVar("has_a_share", default=False)


def free_threads(in_private: bool = False) -> int:
    """How many programs may run at once from here. Work that is already shared out gets one.

    Programs that run `in_private` clients, as those of `large_jit` do, can each have a core.
    """
    if _has_a_share.get() or takes_gpu_branches():
        return 1
    return programs_at_once(in_private and single_thread.is_offered())


def in_background(function: Callable[[], Result]) -> Future[Result]:
    """Start `function` in a thread of its own, with the settings of this one."""
    device, x64 = jax.default_device.value, jax.enable_x64.value

    def finish() -> Result:
        with jax.default_device(device), jax.enable_x64(x64):
            return jax.block_until_ready(function())

    pool = ThreadPoolExecutor(1)
    future = pool.submit(contextvars.copy_context().run, finish)
    pool.shutdown(wait=False)
    return future


def side_by_side(
    functions: Sequence[Callable[[], Result]], in_private: bool = False
) -> list[Result]:
    """The result of each function. Whichever thread is free takes the next one."""
    threads = min(free_threads(in_private), len(functions))
    if threads < 2:
        return [function() for function in functions]
    waiting, results = collections.deque(enumerate(functions)), {}

    def take() -> tuple[int, Callable[[], Result]] | None:
        try:
            return waiting.popleft()
        except IndexError:
            return None

    def work() -> None:
        token = _has_a_share.set(True)
        try:
            for index, function in iter(take, None):
                results[index] = function()
        finally:
            # After an error or an interrupt, the other threads finish only what they have begun.
            waiting.clear()
            _has_a_share.reset(token)

    others = [in_background(work) for _ in range(threads - 1)]
    work()
    for other in others:
        other.result()
    return [results[index] for index in range(len(functions))]
