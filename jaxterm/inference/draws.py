"""Recorded draws, and the names of their parameters."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxterm._runtime.compiling import in_batches, large_jit
from jaxterm.inference.diagnostics import Description, describe
from jaxterm.models import ParameterSpace
from jaxterm.models.space import element_names
from jaxterm.shapes import Drawn, Key, Vectors

# Vectors are named this many at a time, so that their number is no part of a program.
_BATCH = 256


class Draws(NamedTuple):
    """Recorded draws, with the factors in the sampler's own order."""

    vector: Float[np.ndarray, "chains draws parameters"]
    states: Float[np.ndarray, "chains draws dates factors"]
    # Each is a mean over the transitions behind a draw, such as "acceptance" or "divergent".
    stats: dict[str, np.ndarray]
    records: dict[str, np.ndarray] = {}  # noqa: RUF012  # further values of the draw itself


# (key, state, thin) to the next state and some more draws, with `thin` transitions to each.
Advance = Callable[[Key, PyTree, int], tuple[PyTree, Draws]]


class Stepper(NamedTuple):
    """What the driver needs of a sampler. Its state is any pytree of arrays."""

    advance: Advance
    # (state, draws) to a state at the last of those draws, which a checkpoint may need.
    restart: Callable[[PyTree, Draws], PyTree]
    # Whether stored draws are from the mode that it samples.
    owns: Callable[[Draws], bool] = lambda _: True


@large_jit
def _name_vectors(space: ParameterSpace, vectors: Vectors) -> PyTree:
    return jax.vmap(space.reported)(vectors)


# Only its names are used, and `jit` remembers them.
_derived = jax.jit(lambda space, vector: space.model.derived(space.constrain(vector)))


def named_draws(
    space: ParameterSpace, vectors: Drawn
) -> tuple[dict[str, np.ndarray], Int[np.ndarray, "chains draws factors"]]:
    """Parameters and derived values at the vectors, and each draw's factor order."""
    *shape, size = vectors.shape
    count = math.prod(shape)
    batches = in_batches(np.reshape(vectors, (count, size)), _BATCH)
    values, order = jax.tree.map(
        lambda *parts: np.concatenate(parts)[:count].reshape(*shape, *parts[0].shape[1:]),
        *(_name_vectors(space, batch) for batch in batches),
    )
    stated = [block.name for block in space.blocks]
    derived = _derived.eval_shape(space, vectors[0, 0])
    # A parameter that is derived too, or not kept, gives its place to the one it stands for.
    replaced = iter(sorted(values.keys() - {*stated, *derived}))
    kept = values.keys() - derived.keys()
    names = [name if name in kept else next(replaced, name) for name in stated]
    return {name: values[name] for name in (*names, *values)}, order


def as_columns(
    values: dict[str, np.ndarray],
) -> tuple[list[str], Float[np.ndarray, "chains draws quantities"]]:
    """Named (chain, draw, ...) arrays as labels and one (chain, draw, quantity) array."""
    labels = [label for name, x in values.items() for label in element_names(name, x.shape[2:])]
    return labels, np.concatenate([x.reshape(*x.shape[:2], -1) for x in values.values()], axis=2)


def described(space: ParameterSpace, vectors: Drawn) -> tuple[list[str], Description]:
    """The labels and the summary of every quantity that a fit would report."""
    labels, columns = as_columns(named_draws(space, vectors)[0])
    return labels, describe(columns)
