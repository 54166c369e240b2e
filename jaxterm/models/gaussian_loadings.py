"""Yield loadings of Gaussian factors, in closed form.

The integral of the short rate is normal, so a yield is (its mean - its variance / 2) / maturity.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxterm.models.coefficients import Coefficients
from jaxterm.shapes import Array, ByFactor, ByMaturity, Elements, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.elementary import exprel, exprel2, gauss_legendre
from jaxterm.special.linear_flow import linear_flow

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
