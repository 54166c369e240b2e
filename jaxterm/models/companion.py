"""Gaussian bond prices from the characteristic polynomial of the pricing speeds.

The state z lists the short rate and the first K - 1 time derivatives of its expected path. With
the polynomial (s + k_1) ... (s + k_K) = s^K + e_1 s^(K-1) + ... + e_K, its last element has the
drift d - e_K z_0 - ... - e_1 z_(K-1). Everything is analytic in e, so equal and complex speeds
need no case of their own.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxterm.models.gaussian_loadings import Exposures
from jaxterm.shapes import Line, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.one_matrix import DOUBLINGS


def companion_matrix(characteristic: Line) -> Table:
    """The speed matrix of z."""
    size = len(characteristic)
    return np.eye(size)[-1][:, None] * characteristic[::-1] - np.eye(size, k=1)


def _of_polynomial(characteristic: Line, maturities: Line) -> Exposures:
    kappa, weights = companion_matrix(characteristic), np.eye(len(characteristic))[0]
    return Exposures.of(kappa, weights, maturities, doublings=DOUBLINGS, product=sm.matmul)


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
