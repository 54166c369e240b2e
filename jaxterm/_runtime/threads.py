"""One batch in equal parts, which run at once on a CPU's cores.

XLA spreads a kernel over threads, but a sampler's kernels are too small to gain by that. Whole
programs side by side do gain.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import PyTree, Shaped

from jaxterm._runtime.compiling import Result
from jaxterm._runtime.private import is_tracing
from jaxterm._runtime.settings import programs_at_once
from jaxterm.lockstep import is_in_lockstep, run_alone
from jaxterm.shapes import Array


def free_lanes() -> int:
    """How many programs may run at once from here."""
    is_alone = not is_tracing() and not is_in_lockstep() and jax.default_backend() == "cpu"
    return programs_at_once() if is_alone else 1


def in_background(function: Callable[[], Result]) -> Future[Result]:
    """Start `function` in a thread of its own."""
    # JAX keeps these settings for each thread.
    device, x64 = jax.default_device.value, jax.enable_x64.value

    def finish() -> Result:
        with jax.default_device(device), jax.enable_x64(x64):
            return jax.block_until_ready(function())

    future = (pool := ThreadPoolExecutor(1)).submit(finish)
    pool.shutdown(wait=False)
    return future


def side_by_side(functions: Sequence[Callable[[], Result]]) -> list[Result]:
    """The result of each function. All but the first run in threads."""
    others = [in_background(function) for function in functions[1:]]
    return [functions[0](), *(future.result() for future in others)]


def taking_turns(functions: Sequence[Callable[[], Result]]) -> list[Result]:
    """The result of each function. Each free lane takes the next one, which keeps to that lane."""
    waiting, results = collections.deque(enumerate(functions)), {}

    def take() -> tuple[int, Callable[[], Result]] | None:
        try:
            return waiting.popleft()
        except IndexError:
            return None

    def work() -> None:
        try:
            while (task := take()) is not None:
                results[task[0]] = run_alone(task[1])
        finally:
            waiting.clear()

    try:
        side_by_side([work] * min(free_lanes(), len(functions)))
    finally:
        # After an interrupt, the threads finish only what they have begun.
        waiting.clear()
    return [results[index] for index in range(len(functions))]


def in_lanes(
    function: Callable[[int, Shaped[Array, "_part ..."]], Result], rows: Shaped[Array, "rows ..."]
) -> list[Result]:
    """`function(lane, part)` for equal parts of the rows."""
    count = max(n for n in range(1, free_lanes() + 1) if len(rows) % n == 0)
    if count == 1:
        return [function(0, rows)]
    parts = enumerate(np.split(np.asarray(rows), count))
    return side_by_side([functools.partial(function, *part) for part in parts])


def by_rows(
    function: Callable[[Shaped[Array, "_part ..."]], PyTree], rows: Shaped[Array, "rows ..."]
) -> PyTree:
    """`function(rows)`, for a function that treats each row alone."""
    parts = in_lanes(lambda _, part: function(part), rows)
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *x: np.concatenate(x), *parts)
