"""Whether a program is made of jaxterm's own code alone, and if so its name in the cache.

A stored trace stands in for running the code, so its name must cover all that the code depends on:
the function, the types of its arguments, JAX's settings, and the package and its libraries as they
were imported. A program has no name if it involves any of the user's code, or once anything in the
package or its libraries has been replaced, in memory or on disk.
"""

import functools
import hashlib
import io
import operator
import os
import pickle
import re
import sys
import threading
from collections.abc import Callable, Iterable, Mapping
from importlib.util import find_spec
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

_LIBRARIES = ("blackjax", "equinox", "jax", "jaxlib", "numpy", "optax", "scipy")
_KNOWN_PACKAGES = {"builtins", "copyreg", "functools", "jaxterm", *_LIBRARIES}
# Python itself adds these to modules and classes as they are used.
_BOOKKEEPING = {"__annotations__", "__annotations_cache__", "__slotnames__", "__warningregistry__"}
_JITTED: Any = type(jax.jit(abs))
# The settings of JAX with these words change what is reported or kept, and never a program.
_BYSTANDERS = re.compile("cache|explain|guard|log_|logging|traceback")
_FUNCTION_PARTS = operator.attrgetter("__code__", "__defaults__", "__kwdefaults__")


def _package(module: object) -> str:
    return str(module).partition(".")[0]


def _stamps(paths: Iterable[Path]) -> list[tuple[int, int]] | None:
    try:
        return [(found.st_size, found.st_mtime_ns) for found in map(os.stat, paths)]
    except OSError:
        return None


def _are_same(now: Iterable[object], before: list[object]) -> bool:
    now = list(now)
    return len(now) == len(before) and all(map(operator.is_, now, before))


def _is_outsider(value: object, library: ModuleType) -> bool:
    """Whether it is a function that was installed neither beside the library nor with Python."""
    if not isinstance(value, FunctionType):
        return False
    home = value.__globals__
    package = _package(home.get("__name__"))
    if package in _KNOWN_PACKAGES or package in sys.stdlib_module_names:
        return False
    installed = Path(sys.modules[_package(library.__name__)].__file__ or "").parents[1]
    return not Path(home.get("__file__") or "").is_relative_to(installed)


class _Code:
    """The package and its libraries as they were at import."""

    def __init__(self) -> None:
        self.digest = ""
        self._is_changed = True
        self._lock = threading.Lock()
        self._seen: set[int] = set()
        self._checks: list[Callable[[], bool]] = []

    def remember(self) -> None:
        sources = sorted(Path(__file__).parents[1].rglob("*.py"))
        libraries = [Path(getattr(find_spec(name), "origin", None) or "") for name in _LIBRARIES]
        stamps = _stamps([*libraries, *sources])
        # In an archive or a frozen program there are no files to name the code by.
        if self.digest or stamps is None or not sources:
            return
        versions = sys.version, jax.__version__, jax.lib.__version__, np.__version__
        digest = hashlib.sha256(repr((versions, libraries, stamps[: len(libraries)])).encode())
        for path in sources:
            digest.update(path.read_bytes())
        self.digest, self._is_changed = digest.hexdigest(), False
        self._checks.append(lambda: _stamps([*libraries, *sources]) == stamps)
        for name, module in list(sys.modules.items()):
            if _package(name) == "jaxterm":
                self._watch_names(vars(module))
        self._watch_libraries()

    def is_unchanged(self) -> bool:
        with self._lock:
            if not self._is_changed:
                self._watch_libraries()
                self._is_changed |= not all(check() for check in self._checks)
            return not self._is_changed

    def _watch_libraries(self) -> None:
        """Watch the functions of their public modules, some of which are imported late."""
        for name, module in list(sys.modules.items()):
            if _package(name) in _LIBRARIES and "._" not in name and id(module) not in self._seen:
                self._watch_library(module)

    def _watch_library(self, module: ModuleType) -> None:
        if getattr(module.__spec__, "_initializing", False):
            return
        self._seen.add(id(module))
        names = vars(module)
        functions = {name: x for name, x in list(names.items()) if callable(x)}
        values = list(functions.values())
        self._is_changed |= any(_is_outsider(x, module) for x in values)
        self._checks.append(lambda: _are_same(map(names.get, functions), values))

    def _watch_names(self, names: Mapping[Any, Any]) -> None:
        def values() -> list[object]:
            items = list(names.items())
            return [x for n, x in items if n not in _BOOKKEEPING and type(x) is not ModuleType]

        before = values()
        self._checks.append(lambda: _are_same(values(), before))
        for value in before:
            self._watch(value)

    def _watch(self, value: Any) -> None:
        """Watch what can be changed within a value, without binding its name to another."""
        if id(value) in self._seen or isinstance(value, _Code):
            return
        self._seen.add(id(value))
        kind = value if isinstance(value, type) else type(value)
        if isinstance(value, FunctionType):
            parts = list(_FUNCTION_PARTS(value))
            self._checks.append(lambda: _are_same(_FUNCTION_PARTS(value), parts))
            self._watch(value.__kwdefaults__)
            self._watch(getattr(value, "__wrapped__", None))
        elif isinstance(value, _JITTED | staticmethod | classmethod):
            self._watch(value.__wrapped__)
        elif isinstance(value, property):
            self._watch(value.fget)
        elif isinstance(value, jax.custom_jvp | jax.custom_vjp):
            self._watch_names(vars(value))
        elif isinstance(value, np.ndarray):
            content = value.tobytes()
            self._checks.append(lambda: value.tobytes() == content)
        elif isinstance(value, dict):
            if value is not vars(sys.modules["builtins"]):
                self._watch_names(value)
        elif isinstance(value, list | tuple | set):
            items = list(value)
            self._checks.append(lambda: _are_same(value, items))
            for item in items:
                self._watch(item)
        elif _package(kind.__module__) == "jaxterm" and hasattr(value, "__dict__"):
            self._watch_names(vars(value))


_CODE = _Code()


def remember_code() -> None:
    """Note the package as it is now, which must be at the end of its import."""
    _CODE.remember()


def is_code_unchanged() -> bool:
    """Whether the package and its libraries are as they were then, and never seen otherwise."""
    return _CODE.is_unchanged()


def _is_found_by_name(value: Any) -> bool:
    try:
        module = sys.modules[value.__module__]
        return functools.reduce(getattr, value.__qualname__.split("."), module) is value
    except (KeyError, AttributeError):
        return False


class _OwnOnly(pickle.Pickler):
    """Describes values, closures included, and refuses any class or function of the user's."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, _JITTED):
            return tuple, ([value.__wrapped__],)
        if isinstance(value, FunctionType):
            # `functools.wraps` copies a function's `__module__`, but not its globals.
            modules = [value.__module__, value.__globals__.get("__name__")]
        elif isinstance(value, ModuleType):
            modules = [value.__name__]
        elif hasattr(value, "__qualname__"):
            modules = [value.__module__ or "builtins"]
        else:
            modules = [type(value).__module__]
        if any(_package(module) not in _KNOWN_PACKAGES for module in modules):
            raise pickle.PicklingError(f"{modules} is not all jaxterm's or its libraries'")
        if isinstance(value, ModuleType):
            return tuple, (modules,)
        if not isinstance(value, FunctionType):
            return NotImplemented
        parts = [*modules, value.__qualname__, value.__code__.co_firstlineno]
        if not _is_found_by_name(value):
            parts += [value.__defaults__, value.__kwdefaults__]
            parts += [cell.cell_contents for cell in value.__closure__ or ()]
        return tuple, (parts,)


@functools.cache
def _can_matter(setting: str) -> bool:
    return _BYSTANDERS.search(setting) is None


def jax_settings() -> tuple[tuple[str, Any], ...]:
    """Those of this thread's settings that can change a program."""
    mesh = ("mesh", jax.sharding.get_abstract_mesh())
    return (*(item for item in jax.config.values.items() if _can_matter(item[0])), mesh)


def name_of(description: object) -> str | None:
    """A digest of the description, the code and JAX's settings; or None if none can be given."""
    pickler = _OwnOnly(stream := io.BytesIO())
    # Without a memo, equal values give equal bytes whichever of them are one object.
    pickler.fast = True
    settings = sorted(map(repr, jax_settings()))
    try:
        pickler.dump((_CODE.digest, settings, description))
    except Exception:  # an object may refuse to be pickled in any way
        return None
    return hashlib.sha256(stream.getvalue()).hexdigest() if is_code_unchanged() else None
