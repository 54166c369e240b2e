"""Checks of user input that the entry points share. Traced values pass unchecked.

The reader uses them too, and must work before JAX is imported.
"""

import numbers
import os
import sys
import threading
from collections.abc import Collection
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from jaxterm.errors import InputError

FileName: TypeAlias = str | os.PathLike[str]
# Set in a process that was forked from one in which JAX had started.
FORKED_FROM_JAX = threading.Event()
# The most work that one call takes on. Past these, a number is more likely a slip than a wish.
_LIMITS = {
    "chains": 100_000,
    "designs": 10_000,
    "draws": 10_000_000,
    "particles": 10_000_000,
    "paths": 10_000_000,
    "replications": 10_000_000,
    "starts": 10_000,
    "steps": 10_000_000,
    "thin": 100_000,
    "warmup": 10_000_000,
}


def require_unforked() -> None:
    """Refuse to compute in such a process, where JAX would wait for ever for its lost threads."""
    if FORKED_FROM_JAX.is_set():
        raise InputError(
            "This process was forked from one that had used JAX, so JAX would hang here. Start "
            'the pool with spawn instead: multiprocessing.get_context("spawn").Pool(), or '
            'mp_context=multiprocessing.get_context("spawn") for an executor.'
        )


def require_double_precision() -> None:
    """Refuse to compute in single precision, where a log likelihood is off by whole nats.

    Every entry point calls it before it computes, so it refuses a forked process too.
    """
    import jax

    require_unforked()
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise InputError(
            "jaxterm needs double precision, but it is turned off. Unset JAX_ENABLE_X64, or call "
            'jax.config.update("jax_enable_x64", True).'
        )


def is_traced(tree: object) -> bool:
    """Whether any leaf is a placeholder of `jit`, `vmap` or `grad`, with no value to check."""
    if (jax := sys.modules.get("jax")) is None:
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(tree: object) -> ModuleType:
    """JAX's NumPy if anything is traced; else NumPy, so that concrete values compile nothing."""
    return sys.modules["jax.numpy"] if is_traced(tree) else np


def as_floats(value: Any, name: str) -> Any:
    """`value` as a float64 array: a NumPy copy if it is concrete, else a JAX array."""
    if is_traced(value):
        return array_module(value).asarray(value, dtype=float)
    try:
        # NumPy would drop an imaginary part, and take a date or a duration for a bare count.
        if (dtype := np.asarray(value).dtype).kind in "cmM":
            raise TypeError(f"it holds {dtype}")
        if np.ma.isMaskedArray(value):
            return np.ma.filled(value.astype(float), np.nan)
        return np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{name} must be a number or a rectangular array of real numbers ({error})."
        ) from None


def require_count(value: object, name: str, least: int = 1) -> int:
    """`value` as an int of at least `least`, and within any limit on counts of this name."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    count = int(value)
    if name in _LIMITS and count > _LIMITS[name]:
        raise InputError(
            f"{name} is {count:,}, past the limit of {_LIMITS[name]:,}; ask for fewer, or divide "
            "the work among several calls."
        )
    return count


def require_choice(value: object, name: str, choices: Collection[str]) -> str:
    """`value`, if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise InputError(f"{name} is {value!r}; choose one of {listed}.")
    return value
