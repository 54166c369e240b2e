"""`jax.jit` for a fit's own programs, whose tracing and compiling is most of a first fit's time."""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import jax
import numpy as np
from jax._src.config import disable_jit
from jax._src.core import trace_state_clean
from jaxtyping import PyTree, Shaped

from jaxterm._runtime.cache import use_compilation_cache
from jaxterm._runtime.settings import has_many_threads
from jaxterm._runtime.single_thread import on_host, on_one_thread
from jaxterm._runtime.traces import traced_once
from jaxterm.checks import is_traced
from jaxterm.shapes import Count, Key

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Value = Any  # a flag, a number or a word, though JAX's annotation leaves out numbers

# Options of XLA for a CPU, each with the word by which XLA_FLAGS shows that the user has chosen.
Option = tuple[str, Value, str]
# The older code generator compiles in two thirds of the time.
OLD_EMITTERS: Option = ("xla_cpu_use_fusion_emitters", False, "fusion_emitters")
# Sharing each small kernel among threads costs more than the kernel. Hoisting constants out of a
# loop makes equal loops within it look different, so that they are no longer merged.
_SLOW_PASSES = "cpu-parallel-task-assigner,while-loop-invariant-code-motion"
ONE_THREAD: Option = ("xla_disable_hlo_passes", _SLOW_PASSES, "hlo_passes")
LIGHTLY_OPTIMISED: Option = ("xla_backend_optimization_level", 1, "optimization_level")
UNOPTIMISED: Option = ("xla_backend_optimization_level", 0, "optimization_level")
_SETTING_UP = threading.RLock()


@functools.cache
def _is_known(name: str, value: Value) -> bool:
    try:
        jax.jit(lambda x: x).lower(0.0).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(*options: Option) -> dict[str, Value]:
    """Those that this XLA has, and the user has left open. They come and go between releases."""
    flags, on_cpu = os.environ.get("XLA_FLAGS", ""), jax.default_backend() == "cpu"
    return {n: x for n, x, word in options if on_cpu and word not in flags and _is_known(n, x)}


def _once(make: Callable[[], Result]) -> Callable[[], Result]:
    made = functools.cache(make)

    def get() -> Result:
        with _SETTING_UP:
            return made()

    return get


def _jit(
    function: Callable[Arguments, Result],
    static: tuple[int, ...],
    *options: Option,
    private: bool = False,
) -> Callable[Arguments, Result]:
    # Only the outermost program may have options.
    inner = jax.jit(function, static_argnums=static)

    @_once
    def body() -> Callable[..., Result]:
        folder = use_compilation_cache()
        return function if folder is None else traced_once(function, static, folder)

    shared = _once(
        lambda: jax.jit(body(), static_argnums=static, compiler_options=compiler_options(*options))
    )
    alone = _once(lambda: on_one_thread(body(), compiler_options(*options)))

    # Two threads would each compile the same program. A call only starts its work, so they take
    # turns at that.
    locks: dict[object, threading.RLock] = {}

    @functools.wraps(function)
    def call(*arguments: PyTree) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        is_outermost = trace_state_clean() and not is_traced(leaves)
        is_on_host = is_outermost and jax.default_backend() == "cpu"
        if is_on_host and private and has_many_threads() and not disable_jit.value:
            return alone()(*arguments)
        with locks.setdefault(structure, threading.RLock()):
            result = (shared() if is_outermost else inner)(*arguments)
        # A stored trace ties its results to a device, for which JAX would compile the next anew.
        return on_host(result) if is_on_host else result

    return cast(Callable[Arguments, Result], call)


def large_jit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a long loop of small kernels. It is kept in the cache, and takes no keywords."""
    return _jit(function, (), OLD_EMITTERS, ONE_THREAD, private=True)


def ascent_jit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The same for a search, which would not repay the last fifth of the compiler's time."""
    return _jit(function, (), OLD_EMITTERS, ONE_THREAD, LIGHTLY_OPTIMISED, private=True)


def threaded_jit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The same for kernels that are large enough to share among threads."""
    return _jit(function, (), OLD_EMITTERS)


def brief_jit(
    function: Callable[Arguments, Result], static: tuple[int, ...] = ()
) -> Callable[Arguments, Result]:
    """The same for work that runs in far less time than an optimiser would spend on it."""
    return _jit(function, static, OLD_EMITTERS, ONE_THREAD, UNOPTIMISED)


def large_under_vmap(jitted: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jitted`, for which a `vmap` outside any `jit` makes a program of `large_jit`."""

    function: Callable[..., PyTree] = jitted

    @functools.cache
    def program(axes: tuple[int | None, ...]) -> Callable[..., PyTree]:
        def batch(*arguments: PyTree) -> PyTree:
            in_axes = jax.tree.unflatten(jax.tree.structure(arguments), axes)
            return jax.vmap(function, in_axes)(*arguments)

        # A stored trace goes by its function's name.
        batch.__qualname__ = f"{jitted.__module__}.{jitted.__qualname__}{axes}"
        return large_jit(batch)

    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def _(size: int, is_batched: PyTree, *arguments: PyTree) -> PyTree:
        results = program(tuple(0 if x else None for x in jax.tree.leaves(is_batched)))(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    def call(*arguments: PyTree) -> Result:
        is_whole = jax.default_backend() == "cpu" and jax.local_device_count() == 1
        return (mapped if is_whole and is_traced(arguments) else function)(*arguments)

    return cast(Callable[Arguments, Result], call)


def batch_jit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a batch that may span devices, which a stored trace cannot."""
    compiled = functools.cache(
        lambda: jax.jit(function, compiler_options=compiler_options(OLD_EMITTERS))
    )

    def call(*arguments: PyTree) -> Result:
        use_compilation_cache()
        return compiled()(*arguments)

    return cast(Callable[Arguments, Result], call)


_fold_in = jax.jit(jax.random.fold_in)


def nth_key(key: Key, index: Count) -> Key:
    """`jax.random.fold_in`, which unless jitted takes as long as several transitions."""
    return _fold_in(key, index if is_traced(index) else np.uint32(index))


def in_batches(rows: Shaped[np.ndarray, "_ ..."], size: int) -> Shaped[np.ndarray, "_ size ..."]:
    """Batches of `size` rows, the last filled up with repeats, so that one program serves all."""
    return np.resize(rows, (-(-len(rows) // size), size, *rows.shape[1:]))


def map_rows(function: Callable[..., PyTree], *rows: PyTree, most: int) -> PyTree:
    """`vmap(function)(*rows)`. A CPU takes up to `most` at a time, so they stay in its cache."""
    count = len(jax.tree.leaves(rows)[0])
    size = max(n for n in range(1, most + 1) if count % n == 0)
    if jax.default_backend() != "cpu" or 2 * size <= most:
        return jax.vmap(function)(*rows)
    return jax.lax.map(lambda row: function(*row), rows, batch_size=size)
