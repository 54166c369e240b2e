"""Random keys, from what users give."""

import numbers

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxterm.checks import require_unforked
from jaxterm.errors import InputError


def is_key(x: object) -> bool:
    """Whether it is an array of typed random keys."""
    dtype = getattr(x, "dtype", None)
    is_numpy = isinstance(dtype, np.dtype | None)
    return not is_numpy and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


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
