"""A function at one set of types, traced and compiled at most once if the cache may keep it.

The cache has two kinds of entry. A trace goes by the name that `provenance` gives the program.
Compiled code goes by that name, the program's whole text, the compiler's options and the device.
If JAX cannot store or load either, the program is traced or compiled as if there were no cache.
"""

import contextlib
import functools
import hashlib
import pickle
import platform
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jaxtyping import PyTree

from jaxterm._runtime import cache, private, provenance

# JAX remembers the traces of inner functions, which may date from a patch that has been undone.
# Under this context it remembers only those that were made for the cache, from unchanged code.
_FOR_THE_CACHE = jax.make_user_context(False)
# JAX goes on reading a cache that it has opened, even if its folder is then unset.
_JAX_HAS_READ = threading.Event()


def _note_reading(event: str, **_: object) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _JAX_HAS_READ.set()


jax.monitoring.register_event_listener(_note_reading)


@functools.cache
def _processor() -> list[str]:
    """What decides the instructions that XLA may use. Unlike machines may share a home."""
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:
        return list(platform.uname())
    return [x for x in lines if x.startswith(("model", "flags", "Features", "CPU part", "cpu\t"))]


def _stored_trace(content: bytes | None) -> Callable[..., PyTree] | None:
    if content is None:
        return None
    try:
        program, outline = pickle.loads(content)
        exported, structure = jax.export.deserialize(program), jax.tree.structure(outline)
    except Exception:  # each of the two formats has errors of its own
        return None
    return lambda *arrays: jax.tree.unflatten(structure, exported.call(*arrays))


def _new_trace(function: Callable[..., PyTree], arrays: Sequence[Any]) -> bytes | None:
    structures: list[Any] = []

    def flat(*arrays: Any) -> list[Any]:
        results, structure = jax.tree.flatten(function(*arrays))
        structures.append(structure)
        return results

    types = map(jax.typeof, arrays)
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    try:
        with _FOR_THE_CACHE(True):
            exported = jax.export.export(jax.jit(flat))(*shapes)
        # The structure of an Equinox module does not survive pickling, but the module does.
        outline = jax.tree.unflatten(structures[0], range(structures[0].num_leaves))
        content = pickle.dumps((exported.serialize(), outline))
    except Exception:  # JAX exports only some operations; the function's own error comes again
        return None
    return content if exported.nr_devices == 1 and provenance.is_code_unchanged() else None


def _serialised(compiled: jax.stages.Compiled) -> tuple[bytes, Any, Any] | None:
    shardings = jax.tree.leaves(compiled.output_shardings)
    # A program that was read from JAX's own cache cannot be serialised, but can be read again.
    may_have_been_read = cache.is_jax_caching() or _JAX_HAS_READ.is_set()
    if not may_have_been_read and all(x.num_devices == 1 for x in shardings):
        with contextlib.suppress(Exception):  # as for a program with a callback
            return serialize(compiled)
    return None


class Program:
    """`jit(function)` for one list of arrays' types, and one device at a time.

    Args:
        description: all that the trace depends on, but for the code and JAX's settings.
        keeps_trace: whether to store the trace too. That commits the results to their device.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        options: dict[str, Any],
        description: object,
        keeps_trace: bool,
    ) -> None:
        self._function, self._options = function, options
        folder = cache.use_compilation_cache()
        self._name = None if folder is None else provenance.name_of(description)
        self._folder = None if self._name is None else folder
        self._portable: tuple[bytes, Any, Any] | None = None
        body = function
        if keeps_trace and self.is_stored:
            body = functools.wraps(function)(lambda *arrays: self._through_trace(*arrays))
        self.jitted = jax.jit(body, compiler_options=options)

    @property
    def is_stored(self) -> bool:
        """Whether the cache is on, and the program is jaxterm's alone."""
        return self._folder is not None

    def _entry(self, kind: str, *details: object) -> str:
        digest = hashlib.sha256(repr((self._name, details)).encode()).hexdigest()
        label = "".join(filter(str.isidentifier, self._function.__name__))[:40]
        return f"{kind}_{label}-{digest}"

    def _through_trace(self, *arrays: Any) -> PyTree:
        assert self._folder is not None
        entry = self._entry("trace")
        traced = _stored_trace(cache.read(self._folder, entry))
        if traced is None and (content := _new_trace(self._function, arrays)):
            cache.write(self._folder, entry, content)
            # As later processes will: in JAX 0.12 only a stored trace drops unused arguments.
            traced = _stored_trace(content)
        return (traced or self._function)(*arrays)

    def lower(self, device: Any, arrays: Sequence[Any]) -> jax.stages.Lowered:
        """The program's text for this device."""
        with jax.default_device(device):
            return self.jitted.lower(*arrays)

    def compile(self, device: Any, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
        """Its code, from the cache if it is there."""
        entry = None
        if self._folder is not None:
            machine = device.id, device.device_kind, device.client.platform_version, _processor()
            settings = self._options, private.xla_flags_in_force()
            entry = self._entry("code", machine, settings, lowered.as_text())
            if code := cache.read(self._folder, entry):
                self._portable = code, lowered.in_tree, lowered.out_tree
                if (loaded := self.copy(device)) is not None:
                    return loaded
        compiled = lowered.compile()
        self._portable = _serialised(compiled)
        if self._folder and entry and self._portable:
            cache.write(self._folder, entry, self._portable[0])
        return compiled

    def copy(self, device: Any) -> jax.stages.Compiled | None:
        """What `compile` gave, loaded anew for this device; or None if it cannot be."""
        if self._portable is not None:
            with contextlib.suppress(Exception):  # XLA refuses code for another processor
                return deserialize_and_load(*self._portable, device.client, [device])
        return None
