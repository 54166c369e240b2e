"""Traced programs kept on disk, since JAX's cache saves compiling but not tracing.

An entry is named by all that the trace depends on: the function, the types of its arguments, the
package's source, its libraries' versions and JAX's settings. A user's own classes can change
unseen, so programs that involve them are traced anew.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import tempfile
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
from jax._src.compilation_cache import compress_executable, decompress_executable
from jaxtyping import PyTree

_LIBRARIES = ("blackjax", "equinox", "jax", "jaxlib", "numpy", "optax", "scipy")
_KNOWN_PACKAGES = {"builtins", "copyreg", "jaxterm", *_LIBRARIES}


@functools.cache
def _code() -> str:
    digest = hashlib.sha256(repr([version(name) for name in _LIBRARIES]).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


class _KnownOnly(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        is_named = isinstance(value, type) or hasattr(value, "__qualname__")
        module = getattr(value if is_named else type(value), "__module__", None) or "builtins"
        if module.split(".")[0] not in _KNOWN_PACKAGES:
            raise pickle.PicklingError(module)
        return NotImplemented


def _name(description: object) -> str | None:
    pickler = _KnownOnly(stream := io.BytesIO())
    # Without a memo, equal values give equal bytes whichever of them are one object.
    pickler.fast = True
    settings = sorted((n, repr(x)) for n, x in jax.config.values.items() if "cache" not in n)
    try:
        pickler.dump((_code(), settings, description))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    return hashlib.sha256(stream.getvalue()).hexdigest()


def _read(path: Path) -> tuple[jax.export.Exported, PyTree] | None:
    try:
        program, outline = pickle.loads(decompress_executable(path.read_bytes()))
        return jax.export.deserialize(program), jax.tree.structure(outline)
    except Exception:  # absent or damaged, in any of the three layers
        return None


def _write(path: Path, exported: jax.export.Exported, structure: PyTree) -> None:
    # The structure of an Equinox module does not survive pickling, but the module does.
    outline = jax.tree.unflatten(structure, range(structure.num_leaves))
    content = compress_executable(pickle.dumps((exported.serialize(), outline)))
    with contextlib.suppress(OSError):
        handle, draft = tempfile.mkstemp(dir=path.parent, suffix="-cache")
        with os.fdopen(handle, "wb") as file:
            file.write(content)
        os.replace(draft, path)


def traced_once(function: Callable, static: tuple[int, ...], folder: Path) -> Callable:
    """`function`, for `jax.jit` with these static arguments, through its trace in `folder`."""

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        held = {i: arguments[i] for i in static}
        leaves, given = jax.tree.flatten(
            [None if i in held else x for i, x in enumerate(arguments)]
        )
        types = [jax.typeof(x) for x in leaves]
        shapes = [(x.shape, str(x.dtype), x.weak_type) for x in types]
        name = _name((function.__module__, function.__qualname__, held, given, shapes))
        is_own = function.__module__.startswith("jaxterm.")
        if name is None or not is_own or jax.default_backend() != "cpu":
            return function(*arguments)
        path, structures = folder / f"trace_{function.__name__}-{name}-cache", []

        def flat(*leaves: PyTree) -> list[PyTree]:
            rebuilt = jax.tree.unflatten(given, leaves)
            results, structure = jax.tree.flatten(
                function(*(held.get(i, x) for i, x in enumerate(rebuilt)))
            )
            structures.append(structure)
            return results

        if (stored := _read(path)) is None:
            specs = (jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types)
            try:
                stored = jax.export.export(jax.jit(flat))(*specs), structures[0]
                _write(path, *stored)
            except (NotImplementedError, ValueError, ImportError):
                # JAX exports only some operations. An error of the function's own comes again.
                return function(*arguments)
        return jax.tree.unflatten(stored[1], stored[0].call(*leaves))

    return call
