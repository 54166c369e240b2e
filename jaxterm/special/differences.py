"""Derivatives by central differences of a function that is already compiled for many points.

Compiling a second derivative of a filter takes far longer than running it a few dozen times.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxterm.checks import array_module
from jaxterm.shapes import Array, Elements

# Coordinates are logs or of order one, and posterior standard deviations are 1e-3 or more.
_STEP = 2e-5


def jacobian_by_differences(
    function: Callable[[Elements], Elements],
    point: Float[Array, "*batch parameters"],
    step: float = _STEP,
) -> Elements:
    """The (*batch, parameters, ...) derivatives at `point`.

    `function` takes (*batch, points, parameters) to (*batch, points, ...).
    """
    size = point.shape[-1]
    offsets = step * np.concatenate([np.eye(size), -np.eye(size)])
    values = function(point[..., None, :] + offsets)
    xp = array_module(values)
    above, below = xp.split(xp.asarray(values), 2, axis=point.ndim - 1)
    return (above - below) / (2 * step)
