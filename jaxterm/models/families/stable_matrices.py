"""Stable speed matrices: their coordinates, and a start for one by least squares on a panel.

Adding c I to a matrix adds c to each eigenvalue. So any matrix, whose smallest real part is s, can
be moved until that is softplus(s). Far from the boundary this changes nothing, and a likelihood
that is nearly normal in the entries stays so. A real root and a complex pair are treated alike.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxterm.models.observations import Observations
from jaxterm.shapes import ByMaturity, Line, Scalar, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.eigenvalues import eigenvalues, slope

# A start is kept at least this far from a unit root.
_SLOWEST = 0.02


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


def projected_factors(
    data: Observations, intercept: ByMaturity, slope: Table, macro: Sequence[str]
) -> tuple[Table, Table]:
    """Each date's factors from its own yields, and then the macro series; and the residuals.

    Where they are not known, they are interpolated.
    """
    size, seen = slope.shape[1], jnp.broadcast_to(data.seen, data.yields.shape)
    gaps = seen * (data.yields - intercept[:, None])
    precision = (slope.T[:, None] * slope.T) @ data.seen + 1e-9 * sm.identity(size, 1)
    level = sm.matvec(sm.invert(precision)[0], slope.T @ gaps)
    residuals = gaps - seen * (slope @ level)
    counts = seen.sum(0)
    level = jnp.where(counts >= jnp.minimum(size, counts.max()), level, jnp.nan)
    rows = jnp.concatenate([level, *(data.series[name][None] for name in macro)])
    return jax.vmap(_interpolated)(rows), residuals


def _interpolated(row: Line) -> Line:
    dates, known = np.arange(len(row), dtype=float), ~jnp.isnan(row)
    before = jax.lax.cummax(jnp.where(known, dates, jnp.argmax(known)))
    after = jax.lax.cummin(jnp.where(known, dates, before[-1]), reverse=True)
    low, high = row[before.astype(int)], row[after.astype(int)]
    return low + (high - low) * (dates - before) / jnp.maximum(after - before, 1)


def autoregression(level: Table, data: Observations) -> tuple[Table, Line, Table]:
    """A stable speed matrix, the mean and the covariance per year, by least squares."""
    dates, dt, unit = data.real_dates, jnp.mean(data.dt), np.eye(len(level))
    mean, counted = data.where_real(level).sum(1) / dates, data.where_real(np.ones(data.dates))[1:]
    before, change = counted * (level[:, :-1] - mean[:, None]), counted * jnp.diff(level)
    decay = -jnp.linalg.solve(before @ before.T + 1e-12 * unit, before @ change.T).T
    shocks = change + decay @ before
    kappa = decay / dt
    kappa += jnp.maximum(_SLOWEST - slowest_speed(kappa), 0.0) * unit
    return kappa, mean, shocks @ shocks.T / (dates - 1) / dt + 1e-10 * unit
