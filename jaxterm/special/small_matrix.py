"""Algebra on small matrices, usually many at once.

The matrix axes come first and any batch axes (usually dates) last: a vector is (K, ...) and a
matrix (K, K, ...). Every operation is then elementwise along the long axis, which vectorises on a
CPU and coalesces on a GPU, where batched LAPACK calls on 3 x 3 matrices are slow. Operands must
have the same number of batch axes.
"""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Num, PyTree, Shaped

from jaxterm._runtime.device import by_device
from jaxterm.shapes import Array, Count, Scalar, Table
from jaxterm.special.elementary import fast_log

# Up to this many rows, an elimination is written out with no loop.
_UNROLLED_ROWS = 9

Batch: TypeAlias = Num[Array, "..."]
Column: TypeAlias = Num[Array, "_rows ..."]
Dense: TypeAlias = Shaped[Array, "_rows _columns ..."]


class Diagonal(NamedTuple):
    """A diagonal matrix, kept as its (K, ...) entries so that its zeros cost nothing."""

    entries: Column


Matrix: TypeAlias = Dense | Diagonal


def total(terms: Iterable[Batch]) -> Batch:
    """The sum of a few arrays. Unlike a reduction, it fuses with its neighbours."""
    return functools.reduce(operator.add, terms)


def identity(size: int, batch_axes: int) -> Bool[np.ndarray, "size size ..."]:
    """The identity matrix as booleans, with `batch_axes` trailing axes of length 1."""
    return np.eye(size, dtype=bool).reshape((size, size) + (1,) * batch_axes)


def dense(a: Matrix) -> Dense:
    """`a` with all its entries."""
    if isinstance(a, Diagonal):
        return jnp.where(identity(len(a.entries), a.entries.ndim - 1), a.entries[None], 0.0)
    return a


def diagonal(a: Matrix) -> Column:
    """The (K, ...) diagonal."""
    if isinstance(a, Diagonal):
        return a.entries
    if a.ndim == 2:
        # Without a batch, this is fewer operations, and has no scatter in its gradient.
        return jnp.where(identity(len(a), 0), a, 0.0).sum(0)
    return jnp.stack([a[k, k] for k in range(len(a))])


@overload
def transpose(a: Dense) -> Dense: ...
@overload
def transpose(a: Matrix) -> Matrix: ...
def transpose(a: Matrix) -> Matrix:
    """a'."""
    return a if isinstance(a, Diagonal) else jnp.swapaxes(a, 0, 1)


@overload
def add(a: Dense, b: Matrix) -> Dense: ...
@overload
def add(a: Matrix, b: Dense) -> Dense: ...
@overload
def add(a: Matrix, b: Matrix) -> Matrix: ...
def add(a: Matrix, b: Matrix) -> Matrix:
    """a + b."""
    if isinstance(a, Diagonal) and isinstance(b, Diagonal):
        return Diagonal(a.entries + b.entries)
    return dense(a) + dense(b)


def dot(x: Column, y: Column) -> Batch:
    """x'y."""
    return total(x * y)


def matvec(a: Matrix, x: Column) -> Column:
    """a x."""
    if isinstance(a, Diagonal):
        return a.entries * x
    return total(a[:, k] * x[k] for k in range(len(x)))


@overload
def matmul(a: Dense, b: Matrix) -> Dense: ...
@overload
def matmul(a: Matrix, b: Dense) -> Dense: ...
@overload
def matmul(a: Matrix, b: Matrix) -> Matrix: ...
def matmul(a: Matrix, b: Matrix) -> Matrix:
    """a b."""
    if isinstance(a, Diagonal):
        if isinstance(b, Diagonal):
            return Diagonal(a.entries * b.entries)
        return a.entries[:, None] * b
    if isinstance(b, Diagonal):
        return a * b.entries[None]
    return total(a[:, k, None] * b[None, k] for k in range(len(b)))


@overload
def sandwich(a: Dense, b: Matrix) -> Dense: ...
@overload
def sandwich(a: Matrix, b: Dense) -> Dense: ...
@overload
def sandwich(a: Matrix, b: Matrix) -> Matrix: ...
def sandwich(a: Matrix, b: Matrix) -> Matrix:
    """a b a'."""
    return matmul(matmul(a, b), transpose(a))


@overload
def invert(a: Dense) -> tuple[Dense, Batch]: ...
@overload
def invert(a: Matrix) -> tuple[Matrix, Batch]: ...
def invert(a: Matrix) -> tuple[Matrix, Batch]:
    """The inverse and log determinant of a positive definite a, by sweeps (Goodnight, 1979)."""
    if isinstance(a, Diagonal):
        return Diagonal(1 / a.entries), total(fast_log(a.entries))
    pivots = []
    for k, unit in enumerate(identity(len(a), a.ndim - 2)):
        pivots.append(a[k, k])
        column = jnp.where(unit, -1.0, a[k])
        a = jnp.where(unit[:, None] | unit[None], 0.0, a) - column[:, None] * column / a[k, k]
    return -a, total(fast_log(pivot) for pivot in pivots)


@overload
def cholesky(a: Dense) -> Dense: ...
@overload
def cholesky(a: Matrix) -> Matrix: ...
def cholesky(a: Matrix) -> Matrix:
    """The lower triangular L with L L' = a."""
    if isinstance(a, Diagonal):
        return Diagonal(jnp.sqrt(a.entries))
    size = len(a)
    rows = np.arange(size).reshape((size,) + (1,) * (a.ndim - 2))
    columns = []
    for k in range(size):
        columns.append(jnp.where(rows >= k, a[k], 0.0) / jnp.sqrt(a[k, k]))
        a = a - columns[k][:, None] * columns[k]
    return jnp.stack(columns, axis=1)


def solve_lower(lower: Dense, x: Column) -> Column:
    """lower^-1 x, for a lower triangular matrix."""
    solved = []
    for k in range(len(x)):
        solved.append(x[k] / lower[k, k])
        x = x - lower[:, k] * solved[k]
    return jnp.stack(solved)


@jax.custom_vjp
def fast_matmul(a: Dense, b: Dense) -> Dense:
    """a b, for (I, J, T) and (J, K, T), with a gradient three times as fast as autodiff's.

    It has no forward mode, and nor have `fast_matvec` and `inverse_cholesky`.
    """
    return dense(matmul(a, b))


fast_matmul.defvjp(
    lambda a, b: (fast_matmul(a, b), (a, b)),
    lambda saved, g: (fast_matmul(g, transpose(saved[1])), fast_matmul(transpose(saved[0]), g)),
)


def fast_matvec(a: Dense, x: Table) -> Table:
    """a x, for (I, J, T) and (J, T)."""
    return fast_matmul(a, x[:, None])[:, 0]


@jax.custom_vjp
def inverse_cholesky(block: Dense) -> Dense:
    """R, lower triangular, with R block R' = I."""
    size = len(block)
    rows = list(jnp.concatenate([block, jnp.broadcast_to(identity(size, 1), block.shape)], 1))
    for k in range(size):
        rows[k] /= jnp.sqrt(rows[k][k])
        for i in range(k + 1, size):
            rows[i] -= rows[k][i] * rows[k]
    return jnp.stack(rows)[:, size:]


def _inverse_cholesky_transposed(own: Dense, cotangent: Dense) -> tuple[Dense]:
    """From dR = -tril(R dblock R') R, with the triangle's diagonal halved."""
    half = (np.tri(len(own)) - np.eye(len(own)) / 2)[..., None]
    inner = fast_matmul(cotangent, transpose(own)) * half
    return (fast_matmul(transpose(own), fast_matmul((inner + transpose(inner)) / -2, own)),)


inverse_cholesky.defvjp(lambda block: (inverse_cholesky(block),) * 2, _inverse_cholesky_transposed)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def invert_one(matrix: Table, positive: bool = False) -> tuple[Table, Scalar]:
    """The inverse and log |det| of one matrix. With `positive`, NaN unless it is positive definite.

    For a single matrix, time goes on the number of operations, in compiling and in running. So on a
    CPU this is a LAPACK call or two with a rule for its derivatives, and with no pivoting, which
    would add a loop. A GPU takes a batch of QR factors one at a time, so there it is elementwise.
    """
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


@invert_one.defjvp
def _invert_one_jvp(positive: bool, primals: PyTree, tangents: PyTree) -> PyTree:
    inverse, _ = found = invert_one(*primals, positive)
    return found, (-inverse @ tangents[0] @ inverse, jnp.sum(inverse.T * tangents[0]))


def solve_lyapunov(matrix: Table, right: Table) -> Table:
    """The V with matrix V + V matrix' = right."""
    unit = np.eye(len(matrix))
    operator = jnp.kron(matrix, unit) + jnp.kron(unit, matrix)
    return (invert_one(operator)[0] @ right.ravel()).reshape(unit.shape)
