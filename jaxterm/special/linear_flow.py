"""The solution of u' = G u at many times, and the covariance that shocks to u pile up."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxterm.shapes import Elements, Matrices, Table
from jaxterm.special import small_matrix as sm

# A Taylor step over 2^-9 of the time is accurate to 1e-12 while speed times time is below 60.
FEW_DOUBLINGS, _ORDER = 9, 8
_FACTORIALS = np.array([math.factorial(k) for k in range(_ORDER)], float)
_DOUBLINGS = 16
# Up to this speed times time, the covariance is right to six digits.
LONGEST_FLOW = 2.0 ** (_DOUBLINGS - 1)


def _powers(matrix: Table) -> jax.Array:
    """Its powers from 0 to _ORDER - 1."""
    found = jnp.eye(len(matrix))[None]
    while len(found) < _ORDER:
        found, matrix = jnp.concatenate([found, found @ matrix]), matrix @ matrix
    return found


def expm1(matrix: Table, doublings: int = FEW_DOUBLINGS) -> Table:
    """exp(matrix) - I, by scaling and squaring."""
    change = jnp.tensordot((np.arange(_ORDER) > 0) / _FACTORIALS, _powers(matrix / 2**doublings), 1)
    for _ in range(doublings):
        change = 2 * change + change @ change
    return change


def _product(a: Matrices, b: Matrices) -> Matrices:
    """`sm.matmul` as a reduction, which takes half the time in reverse mode and more in forward."""
    return jnp.sum(a[:, :, None] * b, axis=1)


def linear_flow(
    generator: Table,
    rate: Table,
    times: Elements,
    doublings: int = _DOUBLINGS,
    product: Callable[[Matrices, Matrices], Matrices] = _product,
) -> tuple[Matrices, Matrices]:
    """exp(G t) - I, and the integral of exp(G s) `rate` exp(G s)' up to t.

    A Taylor step is doubled many times. Unlike a formula in eigenvalues, this holds where they
    coincide or vanish. The batch axes are those of `times`.
    """
    series, step, orders = _powers(generator), times / 2**doublings, np.arange(_ORDER)
    terms = jnp.stack([step**k / _FACTORIALS[k] for k in range(_ORDER)])
    change = jnp.tensordot(series[1:], terms[1:], (0, 0))
    # The coefficient of step^(n + 1) / n! sums the products of powers j and k with j + k = n.
    j, k = np.ogrid[:_ORDER, :_ORDER]
    shares = (j + k == orders[:, None, None]) / np.outer(_FACTORIALS, _FACTORIALS)
    shares *= (_FACTORIALS / (orders + 1))[:, None, None]
    coefficients = jnp.einsum("njk,jab,kcb->nac", shares, series @ rate, series)
    gramian = jnp.tensordot(coefficients, step * terms, (0, 0))

    def double(carry: tuple[Matrices, Matrices], _: None) -> tuple[PyTree, None]:
        change, gramian = carry
        matrix = change + sm.identity(len(change), jnp.ndim(times))
        later = product(product(matrix, gramian), sm.transpose(matrix))
        return (2 * change + product(change, change), gramian + later), None

    return jax.lax.scan(double, (change, gramian), length=doublings)[0]
