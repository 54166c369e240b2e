"""Derivatives that plain autodiff would be slow to compile, or could not take."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxterm.checks import array_module
from jaxterm.shapes import Array, Elements, Scalar

# Coordinates are logs or of order one, and posterior standard deviations are 1e-3 or more.
_STEP = 2e-5


def jacobian_by_differences(
    function: Callable[[Elements], Elements],
    point: Float[Array, "*batch parameters"],
    step: float = _STEP,
) -> Elements:
    """The (*batch, parameters, ...) derivatives at `point`, by central differences.

    `function` takes (*batch, points, parameters) to (*batch, points, ...). Compiling a second
    derivative of a filter takes far longer than running its first a few dozen times.
    """
    size = point.shape[-1]
    offsets = step * np.concatenate([np.eye(size), -np.eye(size)])
    values = function(point[..., None, :] + offsets)
    xp = array_module(values)
    above, below = xp.split(xp.asarray(values), 2, axis=point.ndim - 1)
    return (above - below) / (2 * step)


def differentiable_as(
    plain: Callable[..., Scalar], quick: Callable[..., Scalar]
) -> Callable[..., Scalar]:
    """`quick`, which has only a reverse mode, with every mode and order of an equal function.

    Its first derivatives all come from its own gradient, and only higher ones from `plain`.
    """

    def with_gradient(function: Callable[..., Scalar]) -> Callable[[PyTree, PyTree], PyTree]:
        return jax.value_and_grad(lambda moving, still: function(*eqx.combine(moving, still)))

    first_order = jax.custom_jvp(with_gradient(quick))
    first_order.defjvp(functools.partial(jax.jvp, with_gradient(plain)))

    @eqx.filter_custom_jvp
    def wrapped(*arguments: PyTree) -> Scalar:
        return quick(*arguments)

    @wrapped.def_jvp
    def by_gradient(primals: PyTree, tangents: PyTree) -> tuple[Scalar, Scalar]:
        moves = jax.tree.map(lambda _, tangent: tangent is not None, primals, tangents)
        value, gradient = first_order(*eqx.partition(primals, moves))
        changes = jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, tangents))
        return value, sum(changes, jnp.zeros(()))

    return wrapped


def with_slopes_of(
    compact: Callable[[Elements, Elements], PyTree],
    unrolled: Callable[[Elements, Elements], PyTree],
) -> Callable[[Elements, Elements], PyTree]:
    """An elementwise function, differentiated through an equal one that has fewer operations."""
    function = jax.custom_jvp(unrolled)

    @function.defjvp
    def by_slopes(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        (x, y), (dx, dy) = primals, tangents
        _, by_x = jax.jvp(lambda x: compact(x, y), (x,), (jnp.ones_like(x),))
        _, by_y = jax.jvp(lambda y: compact(x, y), (y,), (jnp.ones_like(y),))
        return function(x, y), jax.tree.map(lambda a, b: a * dx + b * dy, by_x, by_y)

    return function
