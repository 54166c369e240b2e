"""The frozen part of the transport map: how each date's factors lean on their neighbours'.

The precision has identity blocks on its diagonal and -link below it. With its block Cholesky
factor L, `gather` applies the inverse of L and `color` that of L'. Each is a linear recurrence,
run by doubling: a few steps that treat all dates at once, instead of one step per date. Stopping
the doubling early leaves a triangular map with the same determinant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxterm.filters.observations import lagged
from jaxterm.special import small_matrix as sm


class Coupling(NamedTuple):
    """The inverse of L as a product of sparse factors."""

    own: Array  # (K, K, T), the inverses of its diagonal blocks
    jumps: tuple[Array, ...]  # (K, K, T) each; the j-th reaches back 2^j dates
    log_det: Array
    neglected: Array  # the sum of squares of the first jump left out

    def gather(self, x: Array) -> Array:
        """L^-1 x."""
        x = sm.matvec(self.own, x)
        for j, jump in enumerate(self.jumps):
            x += sm.matvec(jump, lagged(x, 2**j))
        return x

    def color(self, x: Array) -> Array:
        """L'^-1 x, which gives white noise the covariance of the factors."""
        for j, jump in reversed(list(enumerate(self.jumps))):
            x += lagged(sm.matvec(sm.transpose(jump), x), -(2**j))
        return sm.matvec(sm.transpose(self.own), x)


def factorize_coupling(link: Array, reach: int) -> Coupling:
    """Factorise the precision whose (K, K, T) blocks below the diagonal are -link."""
    identity = jnp.eye(len(link))

    def step(previous: Array, link: Array) -> tuple[Array, tuple[Array, Array]]:
        lean = link @ previous.T
        lower = jnp.linalg.cholesky(identity - lean @ lean.T)
        own = jax.scipy.linalg.solve_triangular(lower, identity, lower=True)
        return own, (own, own @ lean)

    _, blocks = jax.lax.scan(step, identity, jnp.moveaxis(link, -1, 0))
    own, jump = (jnp.moveaxis(x, 0, -1) for x in blocks)
    jumps: list[Array] = []
    while 2 ** len(jumps) < min(reach + 1, link.shape[-1]):
        jumps.append(jump)
        jump = jnp.einsum("ijt,jkt->ikt", jump, lagged(jump, 2 ** (len(jumps) - 1)))
    return Coupling(own, tuple(jumps), jnp.log(sm.diagonal(own)).sum(), jnp.sum(jump**2))
