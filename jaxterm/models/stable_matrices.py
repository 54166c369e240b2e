"""Coordinates for the matrices whose eigenvalues all have positive real parts.

Adding c I to a matrix adds c to each eigenvalue. So any matrix, whose smallest real part is s, can
be moved until that is softplus(s). Far from the boundary this changes nothing, and a likelihood
that is nearly normal in the entries stays so. A real root and a complex pair are treated alike.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxterm.shapes import Scalar, Table
from jaxterm.special.eigenvalues import eigenvalues, slope


@jax.custom_jvp
def slowest_speed(matrix: Table) -> Scalar:
    """The smallest real part of an eigenvalue."""
    return eigenvalues(matrix).real.min()


@slowest_speed.defjvp
def _slowest_speed_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    """The slope of that eigenvalue alone, which needs no eigenvectors."""
    values = eigenvalues(*primals)
    gradient = slope(primals[0], values, jnp.argmin(values.real)).real
    return slowest_speed(*primals), jnp.sum(gradient * tangents[0])


def to_stable(matrix: Table, width: Scalar) -> tuple[Table, Scalar]:
    """The stable matrix and the log Jacobian. The bend at zero is about `width` wide."""
    slowest = slowest_speed(matrix) / width
    move = width * jax.nn.softplus(-slowest)
    return matrix + move * np.eye(len(matrix)), jax.nn.log_sigmoid(slowest)


def from_stable(matrix: Table, width: Scalar) -> Table:
    """The inverse of `to_stable`, with NaN if the matrix is not stable."""
    move = width * jnp.log(-jnp.expm1(-slowest_speed(matrix) / width))
    return matrix + move * np.eye(len(matrix))
