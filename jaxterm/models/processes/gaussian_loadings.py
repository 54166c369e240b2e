"""Yield loadings of Gaussian factors, in closed form.

The integral of the short rate is normal, so a yield is (its mean - its variance / 2) / maturity.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxterm.models.processes.dynamics import Coefficients
from jaxterm.shapes import Array, ByFactor, ByMaturity, Elements, Line, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.elementary import exprel, exprel2, gauss_legendre
from jaxterm.special.linear_flow import FEW_DOUBLINGS, linear_flow

# Stands in for a maturity of zero, where a yield is a limit.
SHORTEST_MATURITY = 1e-30
_SMALL = 0.25
_NODES, _WEIGHTS = gauss_legendre(6)

Slopes = Float[Array, "factors maturities"]


def gaussian_loadings(
    process: Coefficients, weights: ByFactor, maturities: ByMaturity
) -> tuple[ByMaturity, Slopes]:
    """The intercept (n,) and slope (K, n) of yields, for the short rate weights'x.

    They and their derivatives are accurate for speeds of either sign, zero, or equal.
    """
    if not isinstance(process.kappa, sm.Diagonal):
        found = Exposures.of(process.kappa, weights, maturities)
        return found.intercept(process.drift, sm.dense(process.covariance)), found.slope.T
    x = process.kappa.entries[:, None] * maturities
    if isinstance(process.covariance, sm.Diagonal):
        variances = (process.covariance.entries * weights**2)[:, None] * _overlap(x, x)
    else:
        covariance = process.covariance * weights * weights[:, None]
        variances = sm.total(covariance[..., None] * _overlap(x[:, None], x))
    means = (process.drift * weights)[:, None] * exprel2(-x)
    return maturities * sm.total(means - maturities * variances / 2), weights[:, None] * exprel(-x)


def _overlap(x: Elements, y: Elements) -> Elements:
    """The integral over (0, 1) of (1 - e^(-x s)) (1 - e^(-y s)) / (x y).

    One closed form divides by x + y and another by x y. Where both would cancel, x and y are
    small, and six Gauss-Legendre nodes are exact to rounding.
    """
    by_sum = jnp.abs(x + y) > _SMALL
    by_product = jnp.minimum(jnp.abs(x), jnp.abs(y)) > _SMALL
    ex, ey = exprel(-x), exprel(-y)
    numerator = jnp.where(by_sum, exprel2(-x) + exprel2(-y) - ex * ey, 1 - ex - ey + exprel(-x - y))
    closed = numerator / jnp.where(by_sum, x + y, jnp.where(by_product, x * y, 1.0))
    integrand = exprel(-x[..., None] * _NODES) * exprel(-y[..., None] * _NODES)
    return jnp.where(by_sum | by_product, closed, integrand @ (_WEIGHTS * _NODES**2))


class Exposures(NamedTuple):
    """With b(s) the log price's exposure at maturity s, each is divided by the maturity."""

    slope: Float[Array, "maturities size"]  # b
    mean: Float[Array, "maturities size"]  # the integral of b
    square: Float[Array, "maturities size size"]  # the integral of b b'

    @classmethod
    def of(cls, kappa: Table, weights: ByFactor, maturities: ByMaturity, **options: Any) -> Self:
        """u = (b, 1) solves a linear equation, and these are parts of its flow and Gramian."""
        years, last = jnp.maximum(maturities, SHORTEST_MATURITY), np.eye(len(kappa) + 1)[-1]
        generator = jnp.pad(jnp.c_[-kappa.T, weights], ((0, 1), (0, 0)))
        found = linear_flow(generator, np.diag(last), years, **options)
        change, gramian = (jnp.moveaxis(x / years, -1, 0) for x in found)
        return cls(change[:, :-1, -1], gramian[:, :-1, -1], gramian[:, :-1, :-1])

    def intercept(self, drift: ByFactor, covariance: Table) -> ByMaturity:
        """That of the yields."""
        return self.mean @ drift - jnp.sum(self.square * covariance, axis=(1, 2)) / 2


def companion_matrix(characteristic: Line) -> Table:
    """The speed matrix of z, the short rate and the first K - 1 derivatives of its expected path.

    With the pricing speeds' polynomial (s + k_1) ... (s + k_K) = s^K + e_1 s^(K-1) + ... + e_K, the
    last element of z has the drift d - e_K z_0 - ... - e_1 z_(K-1). Everything is analytic in e, so
    equal and complex speeds need no case of their own.
    """
    size = len(characteristic)
    return np.eye(size)[-1][:, None] * characteristic[::-1] - np.eye(size, k=1)


def of_other_rate(found: Exposures, characteristic: Line, weights: Line) -> Exposures:
    """The exposures of bonds that are discounted at weights'z, from those of the short rate z_0.

    With kappa the companion matrix, z_j has the weights (-kappa')^j e_0. That power commutes with
    the flow, so it also takes the short rate's exposures to those of z_j.
    """
    step, matrix = -companion_matrix(characteristic).T, weights[-1] * np.eye(len(weights))
    for weight in weights[-2::-1]:
        matrix = step @ matrix + weight * np.eye(len(weights))
    return Exposures(
        found.slope @ matrix.T, found.mean @ matrix.T, matrix @ found.square @ matrix.T
    )


def _of_polynomial(characteristic: Line, maturities: Line) -> Exposures:
    kappa, weights = companion_matrix(characteristic), np.eye(len(characteristic))[0]
    return Exposures.of(kappa, weights, maturities, doublings=FEW_DOUBLINGS, product=sm.matmul)


@jax.jit
def _with_jacobian(characteristic: Line, maturities: Line) -> PyTree:
    return jax.jacfwd(lambda e: (_of_polynomial(e, maturities),) * 2, has_aux=True)(characteristic)


exposures = jax.custom_jvp(jax.jit(_of_polynomial))


def _exposures_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    """A density uses these several times. The compiler merges their Jacobians, where it could not
    merge the passes of reverse mode."""
    jacobian, value = _with_jacobian(*primals)
    zero = jax.custom_derivatives.SymbolicZero
    if not isinstance(tangents[1], zero):
        dense = tuple(jnp.zeros(t.shape) if isinstance(t, zero) else t for t in tangents)
        return jax.jvp(_of_polynomial, primals, dense)
    return value, jax.tree.map(lambda x: x @ tangents[0], jacobian)


exposures.defjvp(_exposures_jvp, symbolic_zeros=True)
