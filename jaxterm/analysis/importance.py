"""Importance sampling of the marginal likelihood, from a mixture of Student t laws."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxterm.deferred import blackjax

# Heavy enough to cover a skewed posterior, light enough to waste few draws on a normal one.
_DEGREES_OF_FREEDOM = 8


class StudentMixture(NamedTuple):
    """One Student t for each mode."""

    log_weights: Array  # (modes,)
    centres: Array  # (modes, D)
    roots: Array  # (modes, D, D), the Cholesky factors of the scale matrices

    @classmethod
    def fitted(cls, vectors: Array, shares: Array) -> Self:
        """With the moments of (N, D) vectors, of which each mode has the (modes, N) `shares`."""
        masses = shares.sum(1)
        shares /= masses[:, None]
        centres = shares @ vectors
        gaps = vectors - centres[:, None]
        roots = jnp.linalg.cholesky(jnp.einsum("mn,mni,mnj->mij", shares, gaps, gaps))
        return cls(jnp.log(masses / masses.sum()), centres, roots)

    def draw(self, key: Array, count: int) -> Array:
        """(count, D) draws."""
        mode_key, normal_key = jax.random.split(key)
        size = self.centres.shape[1]
        modes = jax.random.categorical(mode_key, self.log_weights, shape=(count,))
        normals = jax.random.normal(normal_key, (count, size + _DEGREES_OF_FREEDOM))
        steps = normals[:, :size] / jnp.sqrt(jnp.mean(normals[:, size:] ** 2, 1, keepdims=True))
        return self.centres[modes] + jnp.einsum("nij,nj->ni", self.roots[modes], steps)

    def log_terms(self, vectors: Array) -> Array:
        """(modes, N): each mode's weight times its density, in logs."""
        size, nu = self.centres.shape[1], _DEGREES_OF_FREEDOM
        gaps = (vectors - self.centres[:, None]).swapaxes(1, 2)
        squares = jnp.sum(jax.scipy.linalg.solve_triangular(self.roots, gaps, lower=True) ** 2, 1)
        constant = (
            math.lgamma((nu + size) / 2) - math.lgamma(nu / 2) - size / 2 * math.log(nu * math.pi)
        )
        log_dets = jnp.log(jnp.diagonal(self.roots, axis1=1, axis2=2)).sum(1)
        heights = (self.log_weights - log_dets + constant)[:, None]
        return heights - (nu + size) / 2 * jnp.log1p(squares / nu)

    def log_density(self, vectors: Array) -> Array:
        """The mixture's log density at each of (N, D) vectors."""
        return logsumexp(self.log_terms(vectors), axis=0)


@jax.jit
def tail_index(log_weights: Array) -> Array:
    """The Pareto k of the largest weights. Above 0.7 their mean and its error are unreliable."""
    return blackjax.diagnostics.pareto_khat(jnp.exp(log_weights - log_weights.max()), "upper")
