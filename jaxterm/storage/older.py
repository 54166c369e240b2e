"""What is needed only for folders of format 1. Fits of that format read as later ones do."""

import re
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Shaped

from jaxterm.shapes import Array, Key
from jaxterm.storage.schema import fingerprint

# Format 1 named a piece by its key. A run's key was one of this many in a row, or one other.
_KEYS = 4096


def reading_advice(difference: str) -> str:
    """What to add to the refusal of a job that differs in this from the one that was begun."""
    if not re.search("the data|the design", difference):
        return ""
    return (
        " If the yields come from a file, it may now be read more accurately; to read it as "
        'before, pass dt=1/252 for daily data, and quote="zero" if no convention was named.'
    )


def run_keys(key: Key, thin: int, has_piece: Callable[[str], bool]) -> list[Key]:
    """The keys of a checkpoint's runs that began with this thinning, in order."""
    in_a_row = jax.vmap(jax.random.fold_in, (None, 0))(key, np.arange(_KEYS))
    keys = jnp.append(in_a_row, jax.random.split(key, 3)[2:])
    firsts = np.asarray(jax.random.key_data(jax.vmap(jax.random.fold_in, (0, None))(keys, 0)))
    return [keys[i] for i, first in enumerate(firsts) if has_piece(_name(first, thin))]


def piece_name(run_key: Key, first: int, thin: int, number: int) -> str:
    """The name of a chunk at this thinning, in a run that began with the thinning `first`."""
    key = run_key if thin == first else jax.random.fold_in(run_key, 2**31 + thin)
    return _name(jax.random.key_data(jax.random.fold_in(key, number)), thin)


def _name(key_data: Shaped[Array, " words"], thin: int) -> str:
    return fingerprint((key_data, thin))[:32]
