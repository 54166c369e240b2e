"""What the yields say about the factors, and its closed forms for normal errors."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jaxterm.models.observations import Observations, lagged
from jaxterm.shapes import Blocks, ByDate, ByMaturity, Path, Scalar, Table
from jaxterm.special import small_matrix as sm

# Beyond this, rounding moves a log density by whole nats, and a search would climb the error.
_LARGEST_CONSTANT = 1e15


class Measured(NamedTuple):
    """What the yields say about the factors, at given parameters.

    `log_density` is exact. The other fields describe a normal approximation, whose log density is
    the sum over dates of x_t' (score + link x_(t-1) - precision x_t / 2), plus a constant.
    """

    precision: Blocks
    score: Path
    link: Blocks | None  # None if it is zero
    constant: Scalar
    date_terms: Callable[[Path], ByDate]  # with `constant`, they add up to `log_density`
    # If there is a link, the parts of the precision and the score that the next date's term adds.
    ahead: tuple[Blocks, Path] | None = None

    def log_density(self, level: Path) -> Scalar:
        """log p(all yields | factors)."""
        return self.constant + self.date_terms(level).sum()


def unless_swamped(value: Scalar, cancelled: Scalar) -> Scalar:
    """A log density in which terms of this size cancel, or -inf where rounding would swamp it."""
    return jnp.where(jnp.abs(cancelled) > _LARGEST_CONSTANT, -jnp.inf, value)


def exactly_normal(
    precision: Blocks,
    score: Path,
    constant: Scalar,
    link: Blocks | None = None,
    ahead: tuple[Blocks, Path] | None = None,
) -> Measured:
    """For an approximation that is exact, and so several times faster than the residuals.

    Cancellation leaves an error near 1e-16 (yield / noise)^2 per yield; where that matters, the
    density is -inf.
    """

    def date_terms(level: Path) -> ByDate:
        pull = score if link is None else score + sm.matvec(link, lagged(level))
        return sm.dot(level, pull - sm.matvec(precision, level) / 2)

    return Measured(precision, score, link, unless_swamped(constant, constant), date_terms, ahead)


def squared_gaps(intercept: ByMaturity, data: Observations) -> ByMaturity:
    """The sum over dates of the squares of the yields less their intercepts."""
    count, total, squares = data.power_sums
    return squares - intercept * (2 * total - count * intercept)


def evenly_persistent(
    intercept: ByMaturity,
    slope: Table,
    variance: ByMaturity,
    carried: ByMaturity,
    data: Observations,
) -> Measured:
    """Normal errors that keep the share `carried` from each date to the next, with no gaps.

    The parameters then meet the yields in one matrix product.
    """
    # The last dates may have no yields, though their factors are real, as while a fit is updated.
    real = data.seen[0] if data.padding else jnp.ones(data.dates)
    follows, precedes = real * lagged(real), lagged(real, -1)
    first, kept = real - follows, 1 - carried**2
    weighted = jnp.stack([slope.T * carried**power / (variance * kept) for power in range(3)])
    outer = (weighted @ slope)[..., None]
    pull = weighted @ data.yields - (weighted @ intercept)[..., None] * real
    ahead = outer[2] * precedes, pull[2] * precedes - lagged(pull[1], -1)
    precision = outer[0] * real - outer[2] * first + ahead[0]
    score = pull[0] - pull[2] * first - lagged(pull[1]) * follows + ahead[1]

    changes = (data.yields - lagged(data.yields)) ** 2 @ follows
    ends = sum((data.yields @ end - intercept) ** 2 for end in (first, real - precedes))
    squares = (1 - carried) * ((1 - carried) * squared_gaps(intercept, data) + carried * ends)
    misfit = (squares + carried * changes) / (variance * kept)
    count = data.power_sums[0]
    volume = count * jnp.log(math.tau * variance) + (count - 1) * jnp.log(kept)
    return exactly_normal(
        precision, score, -jnp.sum(misfit + volume) / 2, outer[1] * follows, ahead
    )
