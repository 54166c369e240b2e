"""Square-root factors between two dates on which their values are known.

A change of time and scale turns each into a squared Bessel bridge Z on (0, 1), in the units of
`bridge_integral`. With t the share of the step that has passed, x = kappa dt / 2, and any skew r,

    factor(t) = unit g(t)^2 Z(tau(t)),    unit = sigma^2 dt sinh(x) / (2 x),
    g = r h(t) + h(1 - t) / r,    tau = r h(t) / g,    h(t) = sinh(x t) / sinh(x).

The area under Z then weighs the factor's path by g^-4, which the skew can tilt to either end.
Arrays have an axis for the times at which paths are sampled, if any, then one for the factors.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp

from jaxterm.models.processes.square_root import SquareRoot
from jaxterm.shapes import Array, Elements, Rows
from jaxterm.special.bridge_integral import Area
from jaxterm.special.elementary import exprel, gauss_legendre

# Eight nodes integrate exp(-kappa t) to 1e-6 while kappa dt is below 12.
TIMES, TIME_WEIGHTS = gauss_legendre(8)


def by_time(values: Elements, like: Elements) -> Elements:
    """A value for each of the `TIMES`, along an axis before those of `like`."""
    return values.reshape(-1, *[1] * like.ndim)


def time_average(values: Elements) -> Rows:
    """The mean over the step of values at the `TIMES`."""
    return jnp.sum(by_time(TIME_WEIGHTS, values[0]) * values, 0)


class Bridges(NamedTuple):
    """Each factor's change of time and scale, and the ends of its Z."""

    tau: Array
    speed: Array  # d tau / d t
    height: Array  # unit g^2
    start: Array
    end: Array
    log_end: Array

    @classmethod
    def of(
        cls,
        roots: SquareRoot,
        dt: Elements,
        ends: tuple[Rows, Rows, Rows],
        log_skew: Elements | None = None,
    ) -> Self:
        """From (the levels before, the levels after, their logs).

        Without a skew, the ends are the u and v of `poisson_gamma_logpdf` for the step.
        """
        x = roots.kappa * dt / 2
        skew, t = jnp.exp(-x / 2 if log_skew is None else log_skew), by_time(TIMES, x)
        ratio = jnp.exp(x) * exprel(-2 * x)  # sinh(x) / x
        rising = t * jnp.exp(x * t) * exprel(-2 * x * t) / ratio
        g, unit = skew * rising + rising[::-1] / skew, roots.sigma**2 * dt * ratio / 2
        (before, level, log_level), rate = ends, 1 / (unit * skew**2)
        of_ends = before * (skew**2 / unit), level * rate, log_level + jnp.log(rate)
        return cls(skew * rising / g, 1 / (ratio * g**2), unit * g**2, *of_ends)

    def area(self, shape: Rows, count: Rows) -> Area:
        """That under Z, given the mean of its Bessel count, which also gives the variance."""
        variance = jnp.clip(self.start * self.end - count * (count + shape - 1), 0.0, count)
        return Area(shape, self.start + self.end, shape + 2 * count, 4 * variance)

    def mean_path(self, dimension: Rows) -> Elements:
        """The factors' means at the `TIMES`."""
        done, left = self.tau, 1 - self.tau
        return self.height * (self.start * left**2 + self.end * done**2 + dimension * done * left)

    def response(self, area: Area) -> Elements:
        """The covariance of the factors at the `TIMES` with their areas."""
        done, left = self.tau, 1 - self.tau
        of_ends = self.start * left * (1 + left) + self.end * done * (1 + done)
        of_dimension = area.dimension * done * left + area.dimension_variance / 2
        return self.height * done * left * (of_ends + of_dimension) / 3
