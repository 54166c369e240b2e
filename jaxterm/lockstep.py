"""Many runs of ordinary Python code, whose heavy calls are gathered and made under one `vmap`.

A fit decides on the host what to do next, so it cannot itself be vmapped. Here each run is a
coroutine that pauses at a function made by `shared_jit`. Once all are paused, the calls of one
function with the same shapes are stacked and made at once, and those runs go on. A study therefore
runs the very code of a single fit.
"""

import collections
import contextvars
import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from greenlet import getcurrent, greenlet
from jaxtyping import PyTree

from jaxterm._runtime.compiling import (
    Arguments,
    Result,
    ascent_jit,
    batch_jit,
    large_jit,
    threaded_jit,
)
from jaxterm.checks import is_key, is_traced


class _Call(NamedTuple):
    kind: tuple[Callable[..., PyTree], object, tuple[object, ...]]  # function, structure, shapes
    leaves: list[PyTree]


class _Run(greenlet):
    """One of the runs of `run_together`."""


_is_lone_run = contextvars.ContextVar("is_lone_run", default=False)


def is_in_lockstep() -> bool:
    """Whether this code is one of the runs of `run_together`, or that of `run_alone`."""
    return isinstance(getcurrent(), _Run) or _is_lone_run.get()


def run_alone(function: Callable[[], Result]) -> Result:
    """What `run_together` would give for it, from the programs of a single fit."""
    context = contextvars.copy_context()
    context.run(_is_lone_run.set, True)
    return context.run(function)


def shared_jit(
    function: Callable[Arguments, Result], jit: Callable = threaded_jit
) -> Callable[Arguments, Result]:
    """`jit(function)`, except that inside `run_together` its calls are batched."""
    alone: Callable[..., Result] = jit(function)
    batched = batch_jit(jax.vmap(function))

    @functools.wraps(function)
    def call(*arguments: PyTree) -> Result:
        run = getcurrent()
        if not isinstance(run, _Run) or run.parent is None or is_traced(arguments):
            return alone(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        return run.parent.switch(_Call((batched, structure, tuple(map(np.shape, leaves))), leaves))

    return cast(Callable[Arguments, Result], call)


def shared_lane_jit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The same for a program that runs in lanes, and so keeps to one thread."""
    return shared_jit(function, large_jit)


def shared_ascent_jit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The same for a search."""
    return shared_jit(function, ascent_jit)


def _stacked(*leaves: PyTree) -> PyTree:
    if is_key(leaves[0]):
        data: PyTree = np.stack([jax.random.key_data(key) for key in leaves])
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaves[0]))
    return np.stack(leaves)


def run_together(
    functions: Sequence[Callable[[], Result]],
    width: int,
    place: Callable[[PyTree], PyTree] = lambda tree: tree,
) -> list[Result]:
    """The result of each function. Calls go `width` at a time, through `place` to their devices.

    A batch that is not full is padded, so each function is compiled once.
    """
    runs = [_Run(function) for function in functions]
    states: list[PyTree] = [run.switch() for run in runs]
    while waiting := [i for i, run in enumerate(runs) if not run.dead]:
        groups = collections.defaultdict(list)
        for i in waiting:
            groups[states[i].kind].append(i)
        (batched, structure, _), members = max(groups.items(), key=lambda item: len(item[1]))
        # Only full batches while there are any, since those left over may yet find company.
        for first in range(0, max(len(members) - width + 1, 1), width):
            batch = members[first : first + width]
            leaves = map(_stacked, *(states[i].leaves for i in np.resize(batch, width)))
            results = jax.device_get(batched(*place(jax.tree.unflatten(structure, leaves))))
            for row, i in enumerate(batch):
                states[i] = runs[i].switch(jax.tree.map(operator.itemgetter(row), results))
    return states
