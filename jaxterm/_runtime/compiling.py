"""`jax.jit` for jaxterm's own programs, whose tracing and compiling is most of a first fit's time.

The wrappers choose XLA's options and use the cache. On a CPU, those for a fit return NumPy arrays.
On the GPU's branches all leave their results on the device, and take arguments that are sharded
over several. Within another program each is a plain `jax.jit`. Static arguments go by position.
"""

import dataclasses
import functools
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, ParamSpec, TypeVar, cast

import jax
import jax.extend.backend
import numpy as np
from jaxtyping import PyTree, Shaped

from jaxterm._runtime import single_thread
from jaxterm._runtime.device import takes_gpu_branches
from jaxterm._runtime.private import is_tracing
from jaxterm._runtime.programs import Program
from jaxterm._runtime.provenance import jax_settings
from jaxterm._runtime.settings import FUSIONS, HAS_FAULTY_FUSIONS, has_many_threads
from jaxterm.checks import is_traced, require_unforked
from jaxterm.keys import is_key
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
# A processor with vectors this wide runs long kernels a fifth faster with them. Others ignore it.
WIDE_VECTORS: Option = ("xla_cpu_prefer_vector_width", 512, "vector_width")
LIGHTLY_OPTIMISED: Option = ("xla_backend_optimization_level", 1, "optimization_level")
UNOPTIMISED: Option = ("xla_backend_optimization_level", 0, "optimization_level")
# The import puts these in XLA_FLAGS, unless JAX has started. Then they are given to each program.
_CPU_DEFAULTS: tuple[Option, ...] = ((FUSIONS, "", FUSIONS),) if HAS_FAULTY_FUSIONS else ()
_GPU_DEFAULTS: tuple[Option, ...] = (("xla_gpu_deterministic_ops", True, "deterministic_ops"),)
_MOST_PROGRAMS = 512  # of one function, that are held in memory


@functools.cache
def _is_known(name: str, value: Value) -> bool:
    try:
        jax.jit(lambda x: x).lower(0.0).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(*options: Option) -> dict[str, Value]:
    """Those that this XLA has, and the user has left open. They come and go between releases."""
    flags = os.environ.get("XLA_FLAGS", "")
    wanted = (*options, *_CPU_DEFAULTS) if jax.default_backend() == "cpu" else _GPU_DEFAULTS
    return {n: x for n, x, word in wanted if word not in flags and _is_known(n, x)}


class _Types(NamedTuple):
    """What tells one of a function's programs from another."""

    structure: Any
    static: tuple[tuple[int, type, Hashable], ...]  # position, type and value
    arrays: tuple[Any, ...]
    generators: tuple[Any, ...]  # for each array, that of the key whose data it is, or None
    places: tuple[Any, ...]  # for each array, the sharding that it is committed to, or None
    in_private: bool
    to_host: bool
    settings: Hashable


def _place(x: object) -> Any:
    return x.sharding if isinstance(x, jax.Array) and x.committed else None


def _only_device(places: tuple[Any, ...]) -> Any | None:
    """The device on which a program with these arguments runs, unless it may span several."""
    devices = {device for place in places if place is not None for device in place.device_set}
    if len(devices) > 1 or not jax.sharding.get_abstract_mesh().empty:
        return None
    return devices.pop() if devices else jax.extend.backend.get_default_device()


def _in_shared_client(program: Program, device: Any | None) -> Callable[..., PyTree]:
    """The function that runs it on this device, or if there is none wherever `jax.jit` would."""
    # Two threads would each compile the same program. A call only starts its work, so they take
    # turns at that.
    lock = threading.RLock()
    loaded: list[jax.stages.Compiled] = []

    def run(*arrays: Any) -> PyTree:
        with lock:
            if device is None or not program.is_stored:
                return program.jitted(*arrays)
            if not loaded:
                loaded.append(program.compile(device, program.lower(device, arrays)))
            return loaded[0](*arrays)

    return run


@dataclasses.dataclass
class _Jit:
    """The programs of one function.

    Attributes:
        to_host: whether a CPU's results become NumPy arrays, which lets the trace be stored.
        private: whether a CPU runs it in a private client of one thread.
    """

    function: Callable[..., PyTree]
    static: tuple[int, ...]
    options: tuple[Option, ...]
    to_host: bool = True
    private: bool = False

    def __post_init__(self) -> None:
        # Only the outermost program may have options.
        self._inner = jax.jit(self.function, static_argnums=self.static)
        self._lock = threading.RLock()
        self._runner = functools.lru_cache(_MOST_PROGRAMS)(self._new_runner)
        jax.extend.backend.register_backend_cache(self._runner, "jaxterm's programs")

    def __reduce__(self) -> tuple[Any, ...]:
        return _Jit, (self.function, self.static, self.options, self.to_host, self.private)

    def _new_runner(self, types: _Types) -> Callable[..., PyTree]:
        def flat(*arrays: Any) -> PyTree:
            pairs = zip(arrays, types.generators, strict=True)
            leaves = [x if g is None else jax.random.wrap_key_data(x, impl=g) for x, g in pairs]
            arguments, keywords = jax.tree.unflatten(types.structure, leaves)
            for position, _, value in types.static:
                arguments[position] = value
            return self.function(*arguments, **keywords)

        flat.__name__ = getattr(self.function, "__name__", "program")
        arrays = [(x.shape, str(x.dtype), x.weak_type) for x in types.arrays]
        layout = arrays, repr(types.generators), repr(types.places)
        static = [(position, value) for position, _, value in types.static]
        description = self.function, types.structure, static, layout
        device = _only_device(types.places)
        keeps_trace = types.to_host and device is not None
        program = Program(flat, compiler_options(*self.options), description, keeps_trace)
        if types.in_private:
            return single_thread.Copies(program).run
        return _in_shared_client(program, device)

    def __call__(self, *arguments: PyTree, **keywords: PyTree) -> PyTree:
        dynamic = [None if i in self.static else x for i, x in enumerate(arguments)]
        leaves, structure = jax.tree.flatten((dynamic, keywords))
        if is_tracing() or is_traced(leaves):
            return self._inner(*arguments, **keywords)
        require_unforked()
        to_host = self.to_host and not takes_gpu_branches()
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            result = self._inner(*arguments, **keywords)
            return single_thread.on_host(result) if to_host else result
        in_private = self.private and to_host and has_many_threads() and single_thread.is_offered()
        generators: tuple[Any, ...] = (None,) * len(leaves)
        if in_private:
            # Another client takes only the host's arrays.
            generators = tuple(jax.random.key_impl(x) if is_key(x) else None for x in leaves)
            leaves = [np.asarray(jax.random.key_data(x) if is_key(x) else x) for x in leaves]
        types = _Types(
            structure,
            tuple((i, type(arguments[i]), arguments[i]) for i in self.static),
            tuple(map(jax.typeof, leaves)),
            generators,
            tuple(map(_place, leaves)),
            in_private,
            to_host,
            jax_settings(),
        )
        with self._lock:
            run = self._runner(types)
        # A stored trace ties its results to a device, for which JAX would compile the next anew.
        return single_thread.on_host(run(*leaves)) if to_host else run(*leaves)


def _jit(
    function: Callable[Arguments, Result], static: tuple[int, ...], *options: Option, **how: bool
) -> Callable[Arguments, Result]:
    programs = _Jit(function, static, options, **how)

    @functools.wraps(function)
    def call(*arguments: PyTree, **keywords: PyTree) -> Result:
        return programs(*arguments, **keywords)

    return cast(Callable[Arguments, Result], call)


def large_jit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jit` for a long loop of small kernels, which a CPU runs on one thread."""
    return _jit(function, (), OLD_EMITTERS, ONE_THREAD, WIDE_VECTORS, private=True)


def ascent_jit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`large_jit` for a search, which would not repay the last fifth of the compiler's time."""
    return _jit(function, (), OLD_EMITTERS, ONE_THREAD, LIGHTLY_OPTIMISED, private=True)


def threaded_jit(
    function: Callable[Arguments, Result], static: tuple[int, ...] = ()
) -> Callable[Arguments, Result]:
    """`jit` for kernels that are large enough to share among a CPU's threads."""
    return _jit(function, static, OLD_EMITTERS)


def brief_jit(
    function: Callable[Arguments, Result], static: tuple[int, ...] = ()
) -> Callable[Arguments, Result]:
    """`jit` for work that runs in far less time than an optimiser would spend on it."""
    return _jit(function, static, OLD_EMITTERS, ONE_THREAD, UNOPTIMISED)


def batch_jit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jit` for a batch that may span devices. Its results stay on them, on a CPU too."""
    return _jit(function, (), OLD_EMITTERS, to_host=False)


def cached_jit(
    function: Callable[..., Result], static: tuple[int, ...] = ()
) -> Callable[..., Result]:
    """A plain `jit`, with its results on the device, whose compiled code the cache may keep."""
    return _jit(function, static, to_host=False)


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
    if takes_gpu_branches() or 2 * size <= most:
        return jax.vmap(function)(*rows)
    return jax.lax.map(lambda row: function(*row), rows, batch_size=size)
