"""A linear map that speeds trajectories along the few directions in which draws spread widest.

Under heavy tails, a date whose yields the model misses may be fitted at the short end or at the
long end. Those fits lie many units apart, along a direction that is no coordinate of the noise, and
an unaided trajectory could only diffuse between them.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float

from jaxterm.shapes import Array

_DIRECTIONS = 16

Noises = Float[Array, "*batch noise"]


class Stretch(NamedTuple):
    """Orthonormal directions, and the factor by which each is lengthened."""

    directions: Float[Array, "directions noise"]
    lengths: Float[Array, " directions"]

    @classmethod
    def blank(cls, size: int) -> Self:
        """One that changes nothing, so that chains that learn another need no compiling."""
        return cls(np.zeros((_DIRECTIONS, size)), np.ones(_DIRECTIONS))

    @classmethod
    def fitted(cls, draws: Float[Array, "_ noise"]) -> Self:
        """Along their widest principal axes, as far as those stand out from the next."""
        gaps, (count, size) = draws - draws.mean(0), draws.shape
        blank, widest = cls.blank(size), slice(-_DIRECTIONS, None)
        if min(count, size) <= _DIRECTIONS:
            return blank
        # Either Gram matrix has the same leading eigenvalues, and the smaller is quicker.
        squares, axes = jnp.linalg.eigh(gaps @ gaps.T if count < size else gaps.T @ gaps)
        spreads, following = jnp.sqrt(squares[widest]), squares[-_DIRECTIONS - 1]
        directions = (axes[:, widest] / spreads).T @ gaps if count < size else axes[:, widest].T
        found = cls(directions, spreads / jnp.sqrt(following))
        return optax.tree.where(following > 1e-9 * squares[-1], found, blank)

    def apply(self, noise: Noises, power: int = 1) -> Noises:
        """The stretch, or with a `power` of -1 its inverse. A batch takes a table for each."""
        gains = self.lengths**power - 1
        gains = gains[:, None] if gains.ndim > 1 else gains
        return noise + (noise @ self.directions.mT * gains) @ self.directions
