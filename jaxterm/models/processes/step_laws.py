"""Laws of the next state that are built from its mean and covariance.

Square-root factors come first and are independent of each other. The Gaussian ones are normal
given those, with the mean and covariance of a linear regression on them. Arrays follow
`small_matrix`.
"""

import math
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.scipy import special

from jaxterm.shapes import Array, Elements, Key, Rows
from jaxterm.special import small_matrix as sm
from jaxterm.special.bessel import poisson_gamma_logpdf
from jaxterm.special.draws import draw_log_gamma, draw_log_poisson_gamma
from jaxterm.special.elementary import fast_log, log_gamma

_LOG_TAU = math.log(math.tau)


class PositiveLaw(Protocol):
    """A family of laws on the positive numbers, indexed by a mean and a variance."""

    def logpdf(
        self, mean: Elements, variance: Elements, level: Elements, log_level: Elements
    ) -> Elements:
        """The log density of log(level), elementwise."""

    def draw_log(self, key: Key, mean: Elements, variance: Elements) -> Elements:
        """The log of a draw."""


class StationaryGamma(NamedTuple):
    """The gamma law, which is the stationary law of a lone square-root factor."""

    def logpdf(
        self, mean: Elements, variance: Elements, level: Elements, log_level: Elements
    ) -> Elements:
        rate = mean / variance
        return mean * rate * (log_level + jnp.log(rate)) - rate * level - log_gamma(mean * rate)

    def draw_log(self, key: Key, mean: Elements, variance: Elements) -> Elements:
        return draw_log_gamma(key, mean**2 / variance) + jnp.log(variance / mean)


class NoncentralChiSquare(NamedTuple):
    """scale * Gamma(shape + Poisson(carried / scale)), the step of a lone square-root factor.

    `carried` is the part of the mean that is left of the factor's own last value. The rest of
    the mean, and the variance, then fix the shape and the scale.
    """

    carried: Array

    def _arguments(self, mean: Elements, variance: Elements) -> tuple[Elements, Elements, Elements]:
        rate = (mean + self.carried) / variance
        return (mean - self.carried) * rate, self.carried * rate, rate

    def logpdf(
        self, mean: Elements, variance: Elements, level: Elements, log_level: Elements
    ) -> Elements:
        shape, count, rate = self._arguments(mean, variance)
        return poisson_gamma_logpdf(True, shape, count, rate * level, log_level + fast_log(rate))

    def draw_log(self, key: Key, mean: Elements, variance: Elements) -> Elements:
        shape, count, rate = self._arguments(mean, variance)
        return draw_log_poisson_gamma(key, shape, count) - fast_log(rate)


class PositiveNormal(NamedTuple):
    """An Euler step's normal law, conditioned on being positive."""

    def logpdf(
        self, mean: Elements, variance: Elements, level: Elements, log_level: Elements
    ) -> Elements:
        variance = _not_degenerate(mean, variance)
        normal = -((level - mean) ** 2 / variance + fast_log(variance) + _LOG_TAU) / 2
        return normal + log_level - special.log_ndtr(mean / jnp.sqrt(variance))

    def draw_log(self, key: Key, mean: Elements, variance: Elements) -> Elements:
        sd = jnp.sqrt(_not_degenerate(mean, variance))
        tail = (1 - jax.random.uniform(key, mean.shape)) * special.ndtr(mean / sd)
        return fast_log(mean - sd * special.ndtri(tail))


def _not_degenerate(mean: Elements, variance: Elements) -> Elements:
    """An Euler step from zero has no variance; it is given that of rounding."""
    return jnp.maximum(variance, (1e-15 * mean) ** 2)


def normal_logpdf(errors: Rows, covariance: sm.Matrix) -> Elements:
    """The log density of a centred normal vector."""
    precision, log_det = sm.invert(covariance)
    return -(sm.dot(errors, sm.matvec(precision, errors)) + log_det + len(errors) * _LOG_TAU) / 2


class StepLaw(NamedTuple):
    """The law of all factors, of which the first `bounded` follow the family `positive`."""

    mean: Array
    covariance: sm.Matrix
    bounded: int = 0
    positive: PositiveLaw = StationaryGamma()

    def log_terms(self, level: Rows, log_level: Rows) -> Rows:
        """Terms whose sum is the log density of the positive factors' logs and the others' levels.

        They run along the first axis, and there is one per factor if the covariance is diagonal.
        """
        head, terms = level[: self.bounded], []
        if self.bounded:
            terms.append(self.positive.logpdf(*self._marginals(), head, log_level))
        if self.bounded < len(level):
            mean, covariance = self._given(head)
            errors = level[self.bounded :] - mean
            if isinstance(covariance, sm.Diagonal):
                terms.append(normal_logpdf(errors[None], sm.Diagonal(covariance.entries[None])))
            else:
                terms.append(normal_logpdf(errors, covariance)[None])
        return jnp.concatenate(terms)

    def draw(self, key: Key, shape: tuple[int, ...]) -> tuple[Rows, Rows]:
        """Levels (K, *shape), and the logs of the positive ones."""
        positive_key, normal_key = jax.random.split(key)
        log_level = jnp.zeros((0, *shape))
        if self.bounded:
            moments = (jnp.broadcast_to(x, (self.bounded, *shape)) for x in self._marginals())
            log_level = self.positive.draw_log(positive_key, *moments)
        level = jnp.exp(log_level)
        if self.bounded < len(self.mean):
            mean, covariance = self._given(level)
            shocks = jax.random.normal(normal_key, (len(mean), *shape))
            level = jnp.concatenate([level, mean + sm.matvec(sm.cholesky(covariance), shocks)])
        return level, log_level

    def _marginals(self) -> tuple[Rows, Rows]:
        return self.mean[: self.bounded], sm.diagonal(self.covariance)[: self.bounded]

    def _given(self, head: Rows) -> tuple[Rows, sm.Matrix]:
        """The Gaussian factors' moments given the positive ones."""
        mean, covariance, bounded = self.mean, self.covariance, self.bounded
        if isinstance(covariance, sm.Diagonal):
            return mean[bounded:], sm.Diagonal(covariance.entries[bounded:])
        for value in head:
            coefficients = covariance[1:, 0] / _not_degenerate(mean[0], covariance[0, 0])
            mean = mean[1:] + coefficients * (value - mean[0])
            covariance = covariance[1:, 1:] - coefficients[:, None] * covariance[0, 1:]
        return mean, covariance
