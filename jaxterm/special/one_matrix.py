"""Algebra on a single small matrix, in few operations.

Here time goes on the number of operations, in compiling and in running. So on a CPU each
function is a LAPACK call or two with a rule for its derivatives, and none pivots, which would add a
loop. A GPU's solver takes a batch of QR factors one at a time, so there the steps are elementwise.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import PyTree

from jaxterm._runtime.device import by_device
from jaxterm.shapes import Count, Line, Scalar, Table

# A Taylor step over 2^-9 of the time is accurate to 1e-12 while speed times time is below 60.
DOUBLINGS, ORDER = 9, 8
FACTORIALS = np.array([math.factorial(k) for k in range(ORDER)], float)
# Up to this many rows, an elimination is written out with no loop.
_UNROLLED_ROWS = 9


def diagonal(matrix: Table) -> Line:
    """The diagonal, with no scatter in its gradient."""
    return jnp.sum(matrix * np.eye(len(matrix)), axis=0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def invert(matrix: Table, positive: bool = False) -> tuple[Table, Scalar]:
    """The inverse and log |det|. With `positive`, NaN unless the matrix is positive definite."""
    return _invert_by_device(matrix, positive)


@functools.partial(jax.jit, static_argnums=1)
def _invert_by_device(matrix: Table, positive: bool) -> tuple[Table, Scalar]:
    cpu, gpu = (functools.partial(way, positive=positive) for way in (_by_lapack, by_elimination))
    return by_device(matrix, cpu=cpu, gpu=gpu)


def by_elimination(matrix: Table, positive: bool) -> tuple[Table, Scalar]:
    """The inverse and log |det| by Gauss-Jordan elimination, with no call to a solver.

    With `positive` no rows are exchanged, and both are NaN unless all the pivots are positive.
    """
    size, rows = len(matrix), np.arange(len(matrix))[:, None]

    def eliminate(table: Table, k: Count) -> tuple[Table, Scalar]:
        if not positive:
            best = jnp.argmax(jnp.where(rows[:, 0] >= k, jnp.abs(table[:, k]), -1.0))
            table = jnp.where(rows == k, table[best], jnp.where(rows == best, table[k], table))
        pivot = jnp.where(positive & (table[k, k] <= 0), jnp.nan, table[k, k])
        row = table[k] / pivot
        return jnp.where(rows == k, row, table - table[:, k, None] * row), pivot

    start = jnp.c_[(matrix + matrix.T) / 2 if positive else matrix, np.eye(size)]
    table, pivots = jax.lax.scan(eliminate, start, rows[:, 0], unroll=size <= _UNROLLED_ROWS)
    return table[:, size:], jnp.log(jnp.abs(pivots)).sum()


def _by_lapack(matrix: Table, positive: bool) -> tuple[Table, Scalar]:
    if positive:
        root = jnp.linalg.cholesky(matrix)
        half = solve_triangular(root, np.eye(len(root)), lower=True)
        return half.T @ half, 2 * jnp.log(diagonal(root)).sum()
    turn, triangle = jnp.linalg.qr(matrix)
    return solve_triangular(triangle, turn.T), jnp.log(jnp.abs(diagonal(triangle))).sum()


@invert.defjvp
def _invert_jvp(positive: bool, primals: PyTree, tangents: PyTree) -> PyTree:
    inverse, _ = found = invert(*primals, positive)
    return found, (-inverse @ tangents[0] @ inverse, jnp.sum(inverse.T * tangents[0]))


def solve_lyapunov(matrix: Table, right: Table) -> Table:
    """The V with matrix V + V matrix' = right."""
    unit = np.eye(len(matrix))
    operator = jnp.kron(matrix, unit) + jnp.kron(unit, matrix)
    return (invert(operator)[0] @ right.ravel()).reshape(unit.shape)


def powers(matrix: Table) -> jax.Array:
    """Its powers from 0 to ORDER - 1."""
    found = jnp.eye(len(matrix))[None]
    while len(found) < ORDER:
        found, matrix = jnp.concatenate([found, found @ matrix]), matrix @ matrix
    return found


def expm1(matrix: Table) -> Table:
    """exp(matrix) - I, by scaling and squaring."""
    change = jnp.tensordot((np.arange(ORDER) > 0) / FACTORIALS, powers(matrix / 2**DOUBLINGS), 1)
    for _ in range(DOUBLINGS):
        change = 2 * change + change @ change
    return change
