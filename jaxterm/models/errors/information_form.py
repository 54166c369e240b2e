"""What the data say about the factors, as a precision and an information vector for each date."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxterm.models.observations import Observations
from jaxterm.models.processes.loadings import Loadings
from jaxterm.shapes import Blocks, ByDate, ByMaturity, Elements, Matrices, Path, Scalar, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import lagged
from jaxterm.special.elementary import fast_log, stored

# Beyond this, rounding moves a log density by whole nats, and a search would climb the error.
_LARGEST_CONSTANT = 1e15


class InformationForm(NamedTuple):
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

    def plus(self, other: "InformationForm") -> "InformationForm":
        """What these data and others say together, if their errors are independent."""

        def both(first: PyTree, second: PyTree) -> PyTree:
            if first is None or second is None:
                return second if first is None else first
            return jax.tree.map(jnp.add, first, second)

        return InformationForm(
            self.precision + other.precision,
            self.score + other.score,
            both(self.link, other.link),
            self.constant + other.constant,
            lambda level: self.date_terms(level) + other.date_terms(level),
            both(self.ahead, other.ahead),
        )


def unless_swamped(value: Scalar, cancelled: Scalar) -> Scalar:
    """A log density in which terms of this size cancel, or -inf where rounding would swamp it."""
    return jnp.where(jnp.abs(cancelled) > _LARGEST_CONSTANT, -jnp.inf, value)


def exactly_normal(
    precision: Blocks,
    score: Path,
    constant: Scalar,
    link: Blocks | None = None,
    ahead: tuple[Blocks, Path] | None = None,
) -> InformationForm:
    """For an approximation that is exact, and so several times faster than the residuals.

    Cancellation leaves an error near 1e-16 (yield / noise)^2 per yield; where that matters, the
    density is -inf.
    """

    def date_terms(level: Path) -> ByDate:
        linear = score if link is None else score + sm.matvec(link, lagged(level))
        return sm.dot(level, linear - sm.matvec(precision, level) / 2)

    return InformationForm(
        precision, score, link, unless_swamped(constant, constant), date_terms, ahead
    )


def squared_gaps(intercept: ByMaturity, data: Observations) -> ByMaturity:
    """The sum over dates of the squares of the yields less their intercepts."""
    count, total, squares = data.power_sums
    return squares - intercept * (2 * total - count * intercept)


def uncorrelated(
    loadings: Loadings, variance: ByMaturity, data: Observations
) -> tuple[Blocks, Path]:
    """The precision and the score, for affine yields whose errors are the same on every date."""
    intercept, slope = loadings
    weighted = slope.T / variance
    # In a complete panel each date has all the yields, or none if it is blank.
    seen, any_seen = (data.seen[:, :1], data.seen[0]) if data.complete else (data.seen, 1.0)
    yields = data.yields
    if data.weights is not None:
        seen, yields = seen * data.weights, yields * data.weights
    precision = (weighted[:, None] * slope.T) @ seen * any_seen
    return precision, weighted @ yields - (weighted * intercept) @ seen * any_seen


def of_regression(
    gaps: Table,
    slope: Matrices,
    weight: Table,
    carried: Table | None,
    exact: Callable[[Path], ByDate],
) -> InformationForm:
    """For gaps = slope x + errors, with (n, T) gaps and a slope that is (K, n, T) or (K, n, 1).

    Each error less the share `carried` of the last date's has the precision `weight`.
    """
    is_constant = slope.shape[2] == 1
    before = slope if is_constant else lagged(slope)

    # Over this many rows, a reduction has a gradient twice as quick as `small_matrix`'s sums.
    def summed(left: Elements, right: Table) -> Elements:
        return left[..., 0] @ right if is_constant else jnp.sum(left * right, axis=-2)

    outer = slope[:, None] * slope
    precision, constant = summed(outer, weight), jnp.zeros(())
    if carried is None:
        return InformationForm(precision, summed(slope, weight * gaps), None, constant, exact)
    weighted = weight * (gaps - carried * lagged(gaps))
    ahead = (
        summed(outer, lagged(weight * carried**2, -1)),
        -summed(slope, lagged(carried * weighted, -1)),
    )
    score, link = (
        summed(slope, weighted) + ahead[1],
        summed(slope[:, None] * before, weight * carried),
    )
    return InformationForm(precision + ahead[0], score, link, constant, exact, ahead)


def evenly_persistent(
    loadings: Loadings,
    variance: ByMaturity,
    carried: ByMaturity,
    data: Observations,
    size: Elements,
) -> InformationForm:
    """Normal errors that keep the share `carried` from each date to the next, with no gaps.

    Each date's shocks are multiplied by its `size`. The parameters meet the yields in one matrix
    product.
    """
    intercept, slope = loadings
    # The last dates may have no yields, though their factors are real, as while a fit is updated.
    real = data.seen[0] if data.padding else jnp.ones(data.dates)
    weight, kept = stored(real / size**2), 1 - carried**2
    follows = weight * lagged(real)
    first, precedes = weight - follows, lagged(follows, -1)
    weighted = jnp.stack([slope.T * carried**power / (variance * kept) for power in range(3)])
    outer = (weighted @ slope)[..., None]
    sums = weighted @ data.yields - (weighted @ intercept)[..., None]
    ahead = outer[2] * precedes, (sums[2] - lagged(sums[1], -1)) * precedes
    precision = outer[0] * weight - outer[2] * first + ahead[0]
    score = sums[0] * weight - sums[2] * first - lagged(sums[1]) * follows + ahead[1]

    gaps = data.yields - intercept[:, None]
    squares = jnp.sum((gaps - carried[:, None] * lagged(gaps)) ** 2 * follows, axis=1)
    misfit = (squares / kept + gaps[:, 0] ** 2 * first[0]) / variance
    count = data.power_sums[0]
    volume = count * jnp.log(math.tau * variance) + (count - 1) * jnp.log(kept)
    volume += 2 * jnp.sum(real * fast_log(jnp.asarray(size)))
    return exactly_normal(
        precision, score, -jnp.sum(misfit + volume) / 2, outer[1] * follows, ahead
    )
