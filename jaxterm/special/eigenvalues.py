"""The eigenvalues of one small real matrix, with no visit to the host.

On a GPU, JAX's own solver copies the matrix to the host and waits for LAPACK. So off a CPU they
come from a fixed number of shifted QR steps.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, PyTree

from jaxterm.shapes import Array, Count, Table

# Steps for each eigenvalue but the last two. Most settle within 12, but a repeated one with a
# single eigenvector can take 30.
_STEPS = 40
# As shares of the largest entry: what may be left beside an eigenvalue, and a gap that is rounding.
_UNSETTLED, _TIE = 1e-10, 1e-13


@jax.jit
def eigenvalues(matrix: Table) -> Complex[Array, " _"]:
    """In no particular order."""
    return jax.lax.platform_dependent(matrix, cpu=jnp.linalg.eigvals, default=by_fixed_steps)


@jax.custom_jvp
def by_fixed_steps(matrix: Table) -> Complex[Array, " _"]:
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
    turn, triangle = jnp.linalg.qr(block - shift)
    return triangle @ turn + shift, None


def _corner_eigenvalue(block: Complex[Array, "_ _"]) -> Complex[Array, ""]:
    """Wilkinson's shift: of the last two rows and columns, the one nearer the last entry."""
    half, product = (block[-2, -2] - block[-1, -1]) / 2, block[-2, -1] * block[-1, -2]
    root = jnp.sqrt(half**2 + product)
    far = half + jnp.where((half.conj() * root).real < 0, -root, root)
    return block[-1, -1] - product / jnp.where(far == 0, 1.0, far)
