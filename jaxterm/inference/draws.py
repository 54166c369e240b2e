"""Recorded draws, and the names of their parameters."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxterm._runtime.batching import as_batch, for_each, in_parts, row
from jaxterm._runtime.compiling import nth_key, threaded_jit
from jaxterm.inference.diagnostics import Description, describe_each
from jaxterm.models import ParameterSpace
from jaxterm.models.priors.space import element_names
from jaxterm.shapes import Drawn, Key, Vectors

# Vectors are named this many at a time, so that their number is no part of a program.
_BATCH = 256

DrawnByFit = Float[np.ndarray, "fits chains draws parameters"]


class Draws(NamedTuple):
    """Recorded draws, with the factors in the sampler's own order.

    Every array has the axes (chains, draws, ...), and in a batch an axis of fits before those.
    """

    vector: Any
    states: Any  # (..., dates, factors); None if they are not kept
    # Each is a mean over the transitions behind a draw, such as "acceptance" or "divergent".
    stats: dict[str, np.ndarray]
    records: dict[str, Any] = {}  # noqa: RUF012  # further values of the draw itself


# (the rows of some fits, their state, the call's number at this thinning, thin) to their next state
# and some more draws, with `thin` transitions to each.
Advance = Callable[[Int[np.ndarray, " _"], PyTree, int, int], tuple[PyTree, Draws]]


class Stepper(NamedTuple):
    """What the driver needs of a sampler. Its state is any pytree of arrays.

    The last two serve checkpoints, and so take the draws of a lone fit.
    """

    advance: Advance
    # (state, draws) to a state at the last of those draws.
    restart: Callable[[PyTree, Draws], PyTree]
    # Whether stored draws are from the mode that it samples.
    owns: Callable[[Draws], bool] = lambda _: True


def lone_advance(key: Key, step: Callable[[Key, PyTree, int], tuple[PyTree, Draws]]) -> Advance:
    """The `Advance` of a sampler whose `step(key, state, thin)` knows of one fit only."""

    def advance(_: object, state: PyTree, number: int, thin: int) -> tuple[PyTree, Draws]:
        state, draws = step(nth_key(nth_key(key, thin), number), state, thin)
        return state, as_batch(draws)

    return advance


@functools.partial(for_each, jit=threaded_jit)
def _name_vectors(space: ParameterSpace, vectors: Vectors) -> PyTree:
    return jax.vmap(space.reported)(vectors)


# Only its names are used, and `jit` remembers them.
_derived = jax.jit(lambda space, vector: space.model.derived(space.constrain(vector)))


def name_each(
    spaces: ParameterSpace, vectors: DrawnByFit
) -> tuple[dict[str, np.ndarray], Int[np.ndarray, "fits chains draws factors"]]:
    """Parameters and derived values at each fit's vectors, and each draw's factor order."""
    *shape, size = vectors.shape
    found = in_parts(_name_vectors, spaces, vectors.reshape(len(vectors), -1, size), _BATCH)
    values, order = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[2:]), found)
    stated = [block.name for block in spaces.blocks]
    derived = _derived.eval_shape(row(spaces), vectors[0, 0, 0])
    # A parameter that is derived too, or not kept, gives its place to the one it stands for.
    replaced = iter(sorted(values.keys() - {*stated, *derived}))
    kept = values.keys() - derived.keys()
    names = [name if name in kept else next(replaced, name) for name in stated]
    return {name: values[name] for name in (*names, *values)}, order


def named_draws(
    space: ParameterSpace, vectors: Drawn
) -> tuple[dict[str, np.ndarray], Int[np.ndarray, "chains draws factors"]]:
    """`name_each` for one fit."""
    values, order = name_each(as_batch(space), np.asarray(vectors)[None])
    return {name: x[0] for name, x in values.items()}, order[0]


def as_columns(values: Mapping[str, np.ndarray], axes: int = 2) -> tuple[list[str], np.ndarray]:
    """Named arrays as labels and one array, with quantities after the `axes` that they share."""
    labels = [label for name, x in values.items() for label in element_names(name, x.shape[axes:])]
    return labels, np.concatenate([x.reshape(*x.shape[:axes], -1) for x in values.values()], axes)


def described(spaces: ParameterSpace, vectors: DrawnByFit) -> tuple[list[str], Description]:
    """The labels and the summaries of every quantity that each fit would report."""
    labels, columns = as_columns(name_each(spaces, vectors)[0], 3)
    return labels, describe_each(columns)
