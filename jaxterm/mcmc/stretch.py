"""A linear map that speeds trajectories along the few directions in which draws spread widest.

Under heavy tails, a date whose yields the model misses may be fitted at the short end or at the
long end. Those fits lie many units apart, along a direction that is no coordinate of the noise, and
an unaided trajectory could only diffuse between them.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.linalg import eigh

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
    def fitted(cls, draws: Float[np.ndarray, "_ noise"]) -> Self:
        """Along their widest principal axes, as far as those stand out from the next."""
        gaps, count = draws - draws.mean(0), len(draws)
        squares, weights = eigh(gaps @ gaps.T, subset_by_index=(count - _DIRECTIONS - 1, count - 1))
        if not squares[0] > 1e-9 * squares[-1]:
            return cls.blank(draws.shape[1])
        spreads = np.sqrt(squares)
        return cls((weights / spreads).T[1:] @ gaps, spreads[1:] / spreads[0])

    def apply(self, noise: Noises, power: int = 1) -> Noises:
        """The stretch, or with a `power` of -1 its inverse."""
        return noise + (noise @ self.directions.T * (self.lengths**power - 1)) @ self.directions
