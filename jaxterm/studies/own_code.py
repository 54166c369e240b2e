"""What can be seen of a user's function without running it."""

import functools
import inspect
import sysconfig
import types
from collections.abc import Iterator

import jax
import numpy as np

from jaxterm.inference.workspace import fingerprint

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
# Entry points whose Monte Carlo results differ between releases and machines.
_MONTE_CARLO = {"sample", "mle", "evidence", "compare", "smooth", "backtest"}
_VALUES = (bool, int, float, str, np.generic, np.ndarray, jax.Array)


def code_digest(function: object) -> str:
    """A digest of its source, its bound and enclosed values, and those of the helpers it names.

    A change means that results may differ. No change does not mean that they cannot.
    """
    return fingerprint([_described(part) for part in _parts(function, {})])


def calls_monte_carlo(function: object) -> bool:
    """Whether it, or a helper, names one of jaxterm's Monte Carlo estimators."""
    functions = (part for part in _parts(function, {}) if inspect.isfunction(part))
    return any(_MONTE_CARLO & {*_names(part.__code__)} for part in functions)


def _described(part: object) -> object:
    if not inspect.isfunction(part):
        return part
    try:
        return inspect.getsource(part)
    except OSError:  # typed at a prompt
        return part.__code__.co_code.hex(), [
            x for x in part.__code__.co_consts if isinstance(x, _VALUES)
        ]


def _names(code: types.CodeType) -> list[str]:
    inner = (x for x in code.co_consts if isinstance(x, types.CodeType))
    return [*code.co_names, *(name for x in inner for name in _names(x))]


def _parts(value: object, seen: dict[int, object]) -> Iterator[object]:
    """The user's functions and the plain values that `value` leads to."""
    if isinstance(value, _VALUES):
        yield value
        return
    if id(value) in seen:
        return
    seen[id(value)] = value
    further: list[object] = []
    if isinstance(value, tuple):
        further = list(value)
    elif isinstance(value, functools.partial):
        further = [value.func, *value.args, *sorted(value.keywords.items())]
    elif inspect.ismethod(value):
        further = [value.__func__]
    elif inspect.isfunction(value) and _is_users(value):
        yield value
        # Lists and the like are left out, since a function may log or count in them.
        further = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        further += [_contents(cell) for cell in value.__closure__ or ()]
        further += filter(callable, map(value.__globals__.get, _names(value.__code__)))
    elif callable(value) and not inspect.isclass(value):
        further = [getattr(value, "__wrapped__", None), type(value).__call__]
    for part in further:
        yield from _parts(part, seen)


def _contents(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return None


def _is_users(function: types.FunctionType) -> bool:
    is_ours = (function.__module__ or "").startswith("jaxterm.")
    return not is_ours and not function.__code__.co_filename.startswith(_LIBRARIES)
