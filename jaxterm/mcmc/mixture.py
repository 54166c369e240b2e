"""A mixture of skewed Student t laws, to propose parameters from."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp
from jaxtyping import Float

from jaxterm.shapes import Array, Elements, Key, Line, Scalar, Square, Table, Vector, Vectors

# Heavier than any normal tail, yet light enough to waste few draws.
_DEGREES_OF_FREEDOM = 16
_SKEWS = np.linspace(-0.8, 0.8, 33)


def _skewed(z: Elements, skew: Elements) -> Elements:
    """The sinh-arcsinh map (Jones and Pewsey, 2009). The opposite skew undoes it."""
    return z * jnp.cosh(skew) + jnp.sqrt(1 + z**2) * jnp.sinh(skew)


def _log_slope(z: Elements, skew: Elements) -> Elements:
    return jnp.log(jnp.cosh(skew) + z / jnp.sqrt(1 + z**2) * jnp.sinh(skew))


class StudentMixture(NamedTuple):
    """For each mode, a Student t of the coordinates once each is standardised and unskewed.

    The log of a weakly identified speed is strongly skewed, and a plain t wastes most draws on it.
    """

    log_weights: Array  # (modes,)
    means: Array  # (modes, D)
    sds: Array
    skews: Array
    centres: Array
    roots: Array  # (modes, D, D), the Cholesky factors of the scale matrices

    @classmethod
    def single(cls, centre: Vector, whitener: Square) -> Self:
        """One law with no skew, whose scale matrix is whitener whitener'."""
        zeros, root = jnp.zeros((1, len(centre))), jnp.linalg.cholesky(whitener @ whitener.T)
        return cls(jnp.zeros(1), zeros, zeros + 1, zeros, zeros + centre, root[None])

    @classmethod
    def fitted(cls, vectors: Vectors, shares: Table) -> Self:
        """Fitted to (N, D) vectors, of which each mode has the (modes, N) `shares`."""

        def one(shares: Line) -> tuple[Elements, ...]:
            mean = shares @ vectors
            sd = jnp.sqrt(shares @ (vectors - mean) ** 2)
            z = (vectors - mean) / sd

            def normal_loglik(skew: Scalar) -> Line:
                even = _skewed(z, -skew)
                variance = shares @ (even - shares @ even) ** 2
                return shares @ _log_slope(z, -skew) - jnp.log(variance) / 2

            skew = jnp.asarray(_SKEWS)[jnp.argmax(jax.lax.map(normal_loglik, _SKEWS), axis=0)]
            centre = shares @ _skewed(z, -skew)
            gaps = _skewed(z, -skew) - centre
            return mean, sd, skew, centre, jnp.linalg.cholesky(shares * gaps.T @ gaps)

        masses = shares.sum(1)
        return cls(jnp.log(masses / masses.sum()), *jax.vmap(one)(shares / masses[:, None]))

    def draw(self, key: Key, count: int) -> Vectors:
        """(count, D) draws."""
        mode_key, normal_key = jax.random.split(key)
        size = self.centres.shape[1]
        modes = jax.random.categorical(mode_key, self.log_weights, shape=(count,))
        normals = jax.random.normal(normal_key, (count, size + _DEGREES_OF_FREEDOM))
        steps = normals[:, :size] / jnp.sqrt(jnp.mean(normals[:, size:] ** 2, 1, keepdims=True))
        own = jax.tree.map(lambda x: jnp.asarray(x)[modes], self)
        even = own.centres + jnp.einsum("nij,nj->ni", own.roots, steps)
        return own.means + own.sds * _skewed(even, own.skews)

    def log_terms(self, vectors: Vectors) -> Float[Array, "modes points"]:
        """(modes, N): each mode's weight times its density, in logs."""
        size, nu = self.centres.shape[1], _DEGREES_OF_FREEDOM
        constant = math.lgamma((nu + size) / 2) - math.lgamma(nu / 2)
        constant -= size / 2 * math.log(nu * math.pi)

        def one(mode: StudentMixture) -> Line:
            z = (vectors - mode.means) / mode.sds
            gaps = _skewed(z, -mode.skews) - mode.centres
            squares = jnp.sum(solve_triangular(mode.roots, gaps.T, lower=True) ** 2, 0)
            log_jacobian = _log_slope(z, -mode.skews) - jnp.log(mode.sds * jnp.diagonal(mode.roots))
            return log_jacobian.sum(1) - (nu + size) / 2 * jnp.log1p(squares / nu)

        return self.log_weights[:, None] + constant + jax.vmap(one)(self)

    def log_density(self, vectors: Vectors) -> Float[Array, " points"]:
        """The mixture's log density at each of (N, D) vectors."""
        return logsumexp(self.log_terms(vectors), axis=0)
