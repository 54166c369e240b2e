"""Random keys as plain arrays, so that the host can take and put them like any other row."""

import jax
import numpy as np
from jaxtyping import UInt32

from jaxterm._runtime.batching import for_each
from jaxterm._runtime.compiling import brief_jit
from jaxterm.checks import array_module
from jaxterm.shapes import Array, Count, Key

_GENERATOR = "threefry2x32"

KeyData = UInt32[Array, "2"]
Seeds = UInt32[Array, "fits 2"]


def seed_of(key: Key) -> KeyData:
    """The key's own words, or for another generator than JAX's default, words drawn from it."""
    if jax.random.key_impl(key) == _GENERATOR:
        words = jax.random.key_data(key)
    else:
        words = jax.random.bits(key, (2,), np.uint32)
    return array_module(words).asarray(words)


def key_of(seed: KeyData) -> Key:
    """The inverse of `seed_of`."""
    return jax.random.wrap_key_data(seed, impl=_GENERATOR)


def _nth_seed(seed: KeyData, index: Count) -> KeyData:
    """The seed of a stage, which does not depend on which other stages a fit goes through."""
    return seed_of(jax.random.fold_in(key_of(seed), index))


nth_seeds = for_each(_nth_seed, jit=brief_jit, shared=(1,))
