"""The places at which a closely coupled path may meet the wall at zero.

If such a place alone gave way at the wall, the steps on either side of it would be distorted, and a
trajectory would bounce off as from a hard floor. So these dips are placed first, one after another,
each in units w_i of its spread given those before. The rest of the path y follows by regression:

    z_j = y_j + sum over earlier dips i of B_ij (w_i to_positive(z_i / w_i) - z_i).

This is Genz's (1992) order for a truncated normal law, with a soft truncation. A factor that rests
at zero has too many dips to list. So on every date, the factor nearest to the wall goes next, and
that date's other factors follow it in the same way.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxterm.mcmc.maps.factor_map import IsMean, Reference
from jaxterm.mcmc.maps.positive import to_positive
from jaxterm.shapes import (
    Array,
    Blocks,
    Count,
    Elements,
    Indices,
    Line,
    Path,
    Scalar,
    Square,
    Table,
)
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import System, draw_by_reduction

# These were set on CIR with persistent errors, for panel A and the yields of the demo.
# For each factor, up to this many; one factor alone seldom comes near zero.
_DIPS, _DIPS_OF_ONE = 32, 8
# A coordinate's unit, in standard deviations.
_WIDTH = 0.75
# Near the wall, a place whose mean is m gains these over m^2 in precision and over m in its
# information vector. They are roughly what makes a normal coordinate imitate an exponential level.
_PRECISION, _INFORMATION = 0.5, 0.7
# A mean is at least this many standard deviations; the second if it is only a guess.
_LEAST_MEAN, _LEAST_GUESS = 0.15, 0.5

Roots = Float[Array, "dips places"]


def _marginal_variances(law: System, one: Scalar) -> Path:
    def log_volume(block: Blocks) -> Scalar:
        return draw_by_reduction(law._replace(block=block), 0 * law.information, one)[1]

    return -2 * sm.diagonal(jax.grad(log_volume)(law.block))


def _pivoted_cholesky(
    law: System, reference: Reference, count: int, one: Scalar
) -> tuple[Indices, Roots, Line]:
    """The riskiest places, their columns of the covariance's root, and each place's variance.

    That is given the dips before it. A place is risky if it lies few standard deviations above
    zero, and if those are wide against what its neighbours would allow it alone.
    """
    level, alone = jnp.ravel(reference.level), sm.diagonal(law.block).ravel()
    # The draws spread further than the law, whose parameters are fixed, and have heavier tails.
    drawn = 2 * (reference.level_squared.ravel() - level**2)

    def pivot(carry: tuple[Line, Line, Roots, Line], index: Count) -> tuple[tuple, Count]:
        variance, passed_on, roots, taken = carry
        risk = jnp.log(variance * alone)
        risk -= level**2 / jnp.maximum(variance + passed_on, drawn)
        place = jnp.argmax(jnp.where(taken > 0, -jnp.inf, risk))
        unit = 1.0 * (np.arange(len(level)) == place)
        pushed = law._replace(information=unit.reshape(law.information.shape))
        column = draw_by_reduction(pushed, 0 * pushed.information, one)[0].ravel()
        column -= roots[:, place] @ roots
        root = column / jnp.sqrt(column[place])
        # A dip that is near the wall has little room to vary in.
        passed_on += root**2 / (1 + column[place] / level[place] ** 2)
        taken += unit
        variance -= (1 - taken) * root**2
        return (variance, passed_on, roots.at[index].set(root), taken), place

    zeros = jnp.zeros_like(level)
    start = _marginal_variances(law, one).ravel(), zeros, jnp.zeros((count, len(level))), zeros
    (variance, _, roots, _), places = jax.lax.scan(pivot, start, np.arange(count))
    return places, roots, variance


def _lift(x: Elements, width: Elements, shape: Elements) -> Elements:
    """How far above the coordinate `x` the level lies."""
    return width * to_positive(x / width, shape).level - x


def _lifts_in_turn(start: Line, links: Square, width: Line, shape: Line) -> Line:
    """The lift of each dip, which starts from `start` and is moved by the lifts before it."""

    def land(x: Line, dip: tuple) -> tuple[Line, None]:
        index, link, *rest = dip
        return x + link * _lift(x[index], *rest), None

    dips = np.arange(len(start)), links, width, shape
    found, _ = jax.lax.scan(land, *jax.lax.stop_gradient((start, dips)))
    # Derivatives come from one Newton step at the solution, so none passes through the loop.
    slope = jax.grad(lambda x: _lift(x, width, jax.lax.stop_gradient(shape)).sum())(found)
    lifts = _lift(found, width, shape)
    gap = start + lifts @ links - found
    step = jax.scipy.linalg.solve_triangular(-links.T * slope, gap, lower=True, unit_diagonal=True)
    return lifts + slope * step


class Dips(NamedTuple):
    """They are found at reference parameters, and do not move with the others."""

    places: Indices  # in the flattened path
    response: Roots  # of later places to each dip
    leads: Bool[Array, "factors dates"]  # the factor that goes next on each date
    following: Path  # the response of the date's others to it
    width: Path  # the unit of the coordinate of a dip or a leader, and zero elsewhere
    # The wall, as a normal term at every place.
    precision: Path
    information: Path

    @classmethod
    def of(cls, law: System, reference: Reference, is_mean: IsMean, one: Scalar) -> Self:
        """Those of a path whose law, but for the wall, is `law`."""
        factors, level = len(law.information), reference.level
        count = min(_DIPS * factors if factors > 1 else _DIPS_OF_ONE, level.size)
        places, roots, variance = _pivoted_cholesky(law, reference, count, one)
        variance = variance.reshape(level.shape)
        least = jnp.where(is_mean & (level > 0), _LEAST_MEAN, _LEAST_GUESS)
        mean = jnp.sqrt(level**2 + least**2 * variance)
        wall = jnp.exp(-(level**2) / variance / 2) / mean
        precision = _PRECISION * wall / mean

        # The wall narrows the dips' joint law, and leaves that of the rest given them as it is.
        own, turns = roots[:, places], np.arange(count)
        narrowed = jnp.linalg.inv(jnp.eye(count) + (own * precision.ravel()[places]) @ own.T)
        roots = jnp.linalg.cholesky(narrowed).T @ roots
        spread, turn = roots[turns, places], jnp.full(level.size, count).at[places].set(turns)
        response = jnp.where(turns[:, None] < turn, roots / spread[:, None], 0.0)
        width = _WIDTH * jnp.append(spread, 0.0)[turn].reshape(level.shape)

        free = width == 0
        block = sm.add(law.block, sm.Diagonal(precision))
        within, _ = sm.invert(jnp.where(free[:, None] & free, block, sm.identity(factors, 1)))
        nearest = jnp.argmin(jnp.where(free, level**2 / sm.diagonal(within), jnp.inf), axis=0)
        leads = free & (np.arange(factors)[:, None] == nearest)
        following = sm.matvec(within, leads / sm.diagonal(within)) * ~leads
        width = jnp.where(leads, _WIDTH * jnp.sqrt(sm.diagonal(within)), width)
        return cls(places, response, leads, following, width, precision, _INFORMATION * wall)

    def coordinates(self, path: Path, shape: Table, one: Scalar) -> Path:
        """The arguments of `to_positive`, times their widths, from a path that ignores the wall."""
        start, *rest = map(self._at_dips, (path, self.width, shape))
        lifts = _lifts_in_turn(start, self.response[:, self.places], *rest)
        path += (lifts @ self.response).reshape(path.shape)
        if len(path) == 1:
            return path
        start, width, shape = (self._leading(x) / one for x in (path, self.width, shape))
        none = width == 0
        return path + self.following * (_lift(start, width + none, shape + none) / one)

    def path(self, coordinates: Path, level: Path) -> Path:
        """The inverse of `coordinates`, given the levels that they lead to."""
        lifts = level - coordinates
        moved = (self._at_dips(lifts) @ self.response).reshape(level.shape)
        return coordinates - moved - self.following * self._leading(lifts)

    def _at_dips(self, x: Table) -> Line:
        return jnp.broadcast_to(x, self.width.shape).ravel()[self.places]

    def _leading(self, x: Table) -> Line:
        return sm.total(jnp.where(self.leads, x, 0.0))
