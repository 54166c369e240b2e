"""Derivatives by central differences of a function that is already compiled for batches.

Compiling a second derivative of a filter takes far longer than running it a few dozen times.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxterm.checks import array_module
from jaxterm.shapes import Array, Vectors

# Coordinates are logs or of order one, and posterior standard deviations are 1e-3 or more.
_STEP = 2e-5


def jacobian_by_differences(
    function: Callable[[Vectors], Float[Array, "points ..."]],
    point: Float[Array, " parameters"],
    batch: int,
    step: float = _STEP,
) -> Float[Array, "parameters ..."]:
    """The derivatives at `point` of a function that takes `batch` points at a time."""
    size = len(point)
    offsets = step * np.concatenate([np.eye(size), -np.eye(size)])
    batches = np.resize(offsets, (-(-2 * size // batch), batch, size))
    point = array_module(point).asarray(point)
    parts = [function(point + offsets) for offsets in batches]
    values = array_module(parts).concatenate(parts)
    return (values[:size] - values[size : 2 * size]) / (2 * step)
