"""Checks of user input that the entry points share. Traced values pass unchecked."""

import numbers
import os
import threading
from collections.abc import Collection
from types import ModuleType
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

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
    require_unforked()
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise InputError(
            "jaxterm needs double precision, but it is turned off. Unset JAX_ENABLE_X64, or call "
            'jax.config.update("jax_enable_x64", True).'
        )


def is_traced(tree: object) -> bool:
    """Whether any leaf is a placeholder of `jit`, `vmap` or `grad`, with no value to check."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_key(x: object) -> bool:
    """Whether it is an array of typed random keys."""
    dtype = getattr(x, "dtype", None)
    is_numpy = isinstance(dtype, np.dtype | None)
    return not is_numpy and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def array_module(tree: object) -> ModuleType:
    """JAX's NumPy if anything is traced; else NumPy, so that concrete values compile nothing."""
    return jax.numpy if is_traced(tree) else np


def as_floats(value: Any, name: str) -> Any:
    """`value` as a float64 array: a NumPy copy if it is concrete, else a JAX array."""
    if is_traced(value):
        return jax.numpy.asarray(value, dtype=float)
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


def as_key(key: object) -> PRNGKeyArray:
    """A typed random key from a typed key, a raw `PRNGKey` or an integer seed."""
    require_unforked()
    if isinstance(key, numbers.Integral) and not isinstance(key, bool | np.timedelta64):
        if not -(2**63) <= int(key) < 2**64:
            raise InputError("An integer key must fit in 64 bits; pass key % 2**64.")
        # JAX takes the same 64 bits only as a signed number.
        return jax.random.key((int(key) + 2**63) % 2**64 - 2**63)
    if isinstance(key, jax.Array | np.ndarray):
        if is_key(key) and key.shape == ():
            return key  # type: ignore[return-value]
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jax.numpy.asarray(key))
    raise InputError(f"key must be one random key, such as jax.random.key(0), not {key!r}.")
