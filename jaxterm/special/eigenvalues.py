"""The eigenvalues of one small real matrix, with no visit to the host.

On a GPU, JAX's own solver copies the matrix to the host and waits for LAPACK. So off a CPU they
come from closed forms up to three rows, and beyond that from a fixed number of shifted QR steps.
All of it is elementwise, since a call to a solver costs a GPU more than such a matrix's arithmetic.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Inexact, PyTree

from jaxterm._runtime.device import by_device
from jaxterm.shapes import Array, Count, Line, Scalar, Table
from jaxterm.special import small_matrix as sm

# Steps for each eigenvalue but the last two. Most settle within 12, but a repeated one with a
# single eigenvector can take 30.
_STEPS = 40
# As shares of the largest entry: what may be left beside an eigenvalue, and a gap that is rounding.
_UNSETTLED, _TIE = 1e-10, 1e-13


@jax.jit
def eigenvalues(matrix: Table) -> Complex[Array, " _"]:
    """In no particular order."""
    return by_device(matrix, cpu=jnp.linalg.eigvals, gpu=by_fixed_steps)


@jax.custom_jvp
def by_fixed_steps(matrix: Table) -> Complex[Array, " _"]:
    """The eigenvalues, by operations whose number depends on the size alone."""
    return _of_three_rows(matrix) if len(matrix) == 3 else _by_qr_steps(matrix)


def _of_three_rows(matrix: Table) -> Complex[Array, " _"]:
    """One real eigenvalue from the characteristic cubic, and the other two by deflation.

    The cubic's own double root would have only half the digits (Scherzinger and Dohrmann, 2008).
    """
    unit, centre = np.eye(3), jnp.trace(matrix) / 3
    scale = _unless_zero(jnp.abs(matrix - centre * unit).max())
    rows = (matrix - centre * unit) / scale
    determinant = jnp.sum(rows[0] * jnp.cross(rows[1], rows[2]))
    lone = _lone_root(jnp.sum(rows * rows.T) / 6, determinant / 2)

    # Any two rows of a singular matrix are normal to its null vector, so take the surest pair.
    singular = rows - lone * unit
    normals = jnp.cross(singular, jnp.roll(singular, 1, axis=0))
    vector, row = _longest(normals), _longest(singular)
    # If the rows are nearly parallel that is mostly rounding, and must be made normal to them.
    vector = jnp.cross(row, jnp.cross(vector, row))
    projector = unit - vector[:, None] * vector / _unless_zero(jnp.sum(vector**2))
    # Across that eigenvector, and about their mean, the other two are plus and minus one number.
    rest = sm.sandwich(projector, rows + lone / 2 * unit)
    half_gap = jnp.sqrt(jnp.sum(rest * rest.T) / 2 + 0j)
    return centre + scale * jnp.stack([lone, half_gap - lone / 2, -half_gap - lone / 2])


def _longest(rows: Table) -> Line:
    return rows[jnp.argmax(jnp.sum(rows**2, axis=1))]


def _lone_root(p: Scalar, q: Scalar) -> Scalar:
    """The real root of x^3 = 3 p x + 2 q that is furthest from the other roots."""
    discriminant, radius = q**2 - p**3, jnp.sqrt(jnp.abs(p))
    cube_root = jnp.cbrt(jnp.abs(q) + jnp.sqrt(jnp.abs(discriminant)))
    by_cardano = cube_root + p / _unless_zero(cube_root)
    by_viete = 2 * radius * jnp.cos(jnp.arctan2(jnp.sqrt(jnp.abs(discriminant)), jnp.abs(q)) / 3)
    return jnp.where(q < 0, -1, 1) * jnp.where(discriminant > 0, by_cardano, by_viete)


def _by_qr_steps(matrix: Table) -> Complex[Array, " _"]:
    """Splits off the last row until two are left. All are NaN if a row does not settle."""
    block, scale = jnp.asarray(matrix, complex), jnp.abs(matrix).max()
    if len(block) == 1:
        return block[0]
    # A first shift off both axes breaks any symmetry that would stall the others.
    nudges = scale * (0.6 + 0.3j) * (np.arange(_STEPS) == 0)
    found, left = [], jnp.zeros(())
    while len(block) > 2:
        block, _ = jax.lax.scan(_qr_step, block, nudges)
        found.append(block[-1, -1])
        block, left = block[:-1, :-1], left + jnp.abs(block[-1, :-1]).sum()
    last = _corner_eigenvalue(block)
    values = jnp.stack([jnp.trace(block) - last, last, *found])
    return jnp.where(left <= _UNSETTLED * scale, values, jnp.nan)


@by_fixed_steps.defjvp
def _by_fixed_steps_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    values = by_fixed_steps(*primals)
    slopes = jax.vmap(slope, (None, None, 0))(primals[0], values, np.arange(len(values)))
    return values, jnp.sum(slopes * tangents[0], axis=(1, 2))


def slope(matrix: Table, values: Complex[Array, " _"], index: Count) -> Complex[Array, "_ _"]:
    """The gradient of the eigenvalue `values[index]`, or of the mean of those that tie with it.

    It is the transposed projector, and Sylvester's formula for that needs no eigenvectors.
    """
    unit, gaps = np.eye(len(matrix)), values[index] - values
    ties = jnp.abs(gaps) <= _TIE * jnp.abs(matrix).max()
    projector = unit
    for other, gap, tie in zip(values, jnp.where(ties, 1.0, gaps), ties, strict=True):
        projector = projector @ jnp.where(tie, unit, (matrix - other * unit) / gap)
    return projector.T / jnp.sum(projector * unit)


def _qr_step(
    block: Complex[Array, "_ _"], nudge: Complex[Array, ""]
) -> tuple[Complex[Array, "_ _"], None]:
    shift = (_corner_eigenvalue(block) + nudge) * np.eye(len(block))
    block, mirrors, rows = block - shift, [], np.arange(len(block))
    # Householder's reflections make the block R, and then from the right make it R Q.
    for k in rows[:-1]:
        column, size = jnp.where(rows >= k, block[:, k], 0.0), jnp.abs(block[k, k])
        phase = jnp.where(size == 0, 1.0, block[k, k] / _unless_zero(size))
        normal = column + (rows == k) * phase * jnp.linalg.norm(column)
        normal /= _unless_zero(jnp.linalg.norm(normal))
        mirrors.append(normal)
        block -= 2 * normal[:, None] * jnp.sum(normal.conj()[:, None] * block, axis=0)
    for normal in mirrors:
        block -= 2 * jnp.sum(block * normal, axis=1)[:, None] * normal.conj()
    return block + shift, None


def _corner_eigenvalue(block: Complex[Array, "_ _"]) -> Complex[Array, ""]:
    """Wilkinson's shift: of the last two rows and columns, the one nearer the last entry."""
    half, product = (block[-2, -2] - block[-1, -1]) / 2, block[-2, -1] * block[-1, -2]
    root = jnp.sqrt(half**2 + product)
    far = half + jnp.where((half.conj() * root).real < 0, -root, root)
    return block[-1, -1] - product / _unless_zero(far)


def _unless_zero(divisor: Inexact[Array, ""]) -> Inexact[Array, ""]:
    """The divisor, or 1 in place of 0."""
    return jnp.where(divisor == 0, 1.0, divisor)
