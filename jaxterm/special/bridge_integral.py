"""The law of the area under a squared Bessel bridge, as a function of one normal variable.

Z follows dZ = s dt + sqrt(2 Z) dW from Z(0) = u to Z(1) = v. Given a count N, which has the
Bessel law P(N = n) ~ (u v)^n / (n! Gamma(s + n)), its area I has the transform (Pitman and Yor,
1982)

    E exp(-x^2 I) = (x / sinh x)^(s + 2 N) exp(-(u + v) (x coth x - 1)).

Inverting that for each step of each path would be far too slow. But I / E I has a shape that
depends smoothly on three bounded numbers, so its quantiles are tabulated once in a process, as a
Chebyshev series. With c the coefficient of variation, the quantile r at the normal score z solves

    sqrt(r) - 1 / sqrt(r) = c (z + correction(z)).

With no correction that is the law of Birnbaum and Saunders (1969), whose tails already have the
right form. So the correction is small, and the series stays a proper law beyond its range.
"""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial import chebyshev, polynomial
from scipy import special

from jaxterm.checks import array_module
from jaxterm.shapes import Array, Elements
from jaxterm.special import elementary

# The table is fitted to this many laws, in which s and u + v range over these sizes.
_LAWS, _SIZES = 500, (0.02, 60.0)
# Its degrees in the normal score, and in the law's three numbers; and a lower one for a check.
_SCORE_DEGREE, _DEGREE, _ROUGH_DEGREE = 7, 6, 4
# It keeps the coefficients small, and so the series tame for laws beyond those sizes.
_RIDGE = 2e-4
# A score is mapped into (-1, 1) round this centre and with this width.
_CENTRE, _WIDTH = 1.0, 4.0
# The first number is the spread of log I, up to this.
_WIDEST = 1.7
# Each law is inverted at this many points, of which those within this normal score are kept.
_TILTS, _FARTHEST = 48, 14.0
_COUNTS, _CONTOUR = np.arange(160), 0.2 * (np.arange(55) + 0.5)


class Area(NamedTuple):
    """What the area's law depends on."""

    shape: Array  # s
    ends: Array  # u + v
    dimension: Array  # the mean of s + 2 N
    dimension_variance: Array

    @property
    def mean(self) -> Elements:
        """E I."""
        return self.ends / 3 + self.dimension / 6

    @property
    def variance(self) -> Elements:
        """Var I."""
        return self.ends * 2 / 45 + self.dimension / 90 + self.dimension_variance / 36

    @property
    def variation(self) -> Elements:
        """The coefficient of variation."""
        return self.variance**0.5 / self.mean


class Quantiles(NamedTuple):
    """Those of I / E I."""

    variation: Array
    coefficients: Array  # of the correction, along the first axis

    @classmethod
    def of(cls, area: Area, rough: bool = False) -> Self:
        """From the table, or from a `rough` one that has fewer terms."""
        degree = _ROUGH_DEGREE if rough else _DEGREE
        return cls(area.variation, jnp.tensordot(_table(degree), _terms(area, degree), 1))

    def at(self, score: Elements) -> Elements:
        """The quantile at each normal score. The area's axes broadcast with the last of these."""
        unit, stretch = _mapped(score)
        correction = stretch * elementary.polynomial(list(self.coefficients), unit)
        gap = self.variation * (score + correction)
        larger = 1 + gap**2 / 2 + jnp.abs(gap) * jnp.sqrt(1 + gap**2 / 4)
        return jnp.where(gap >= 0, larger, 1 / larger)


def _mapped(score: Elements) -> tuple[Elements, Elements]:
    """The series' variable, and a factor that makes the series linear in the far tails."""
    stretch = ((score - _CENTRE) ** 2 + _WIDTH**2) ** 0.5
    return (score - _CENTRE) / stretch, stretch


def _terms(area: Area, degree: int) -> Float[Array, "terms ..."]:
    """Products of Chebyshev polynomials. They vanish as the law tends to a normal one."""
    xp, size = array_module(area), area.ends + area.dimension
    spread = xp.minimum(xp.sqrt(xp.log1p(area.variation**2)) / _WIDEST, 1.0)
    units = 2 * xp.stack([spread, area.ends / size, area.shape / area.dimension]) - 1
    orders = [xp.ones_like(units), units]
    while len(orders) <= degree:
        orders.append(2 * units * orders[-1] - orders[-2])
    first, second, third = xp.stack(orders, 1)
    degrees = np.indices((degree + 1,) * 3)
    i, j, k = degrees[:, degrees.sum(0) <= degree]
    return spread * first[i] * second[j] * third[k]


def _log_transform(
    rate: Complex[np.ndarray, "..."], shape: float, ends: float, counts: Float[np.ndarray, " _"]
) -> Complex[np.ndarray, "..."]:
    """log E exp(-rate I), where N has the probabilities `counts`."""
    x = np.sqrt(rate)
    decay = np.exp(-2 * x)
    log_ratio = np.log(2 * x) - x - np.log(1 - decay)
    of_count = np.log(polynomial.polyval(np.exp(2 * log_ratio), counts))
    return shape * log_ratio + of_count - ends * (x * (1 + decay) / (1 - decay) - 1)


def exact_quantiles(shape: float, start: float, end: float) -> tuple[Area, np.ndarray, np.ndarray]:
    """One law, and some normal scores with the quantiles of I / E I there.

    Each quantile is the mean under an exponential tilt. Its tail's probability is Bromwich's
    integral along a hyperbola through that saddle point, so it keeps its digits however small.
    """
    n = _COUNTS
    counts = special.softmax(
        n * np.log(start * end) - special.gammaln(n + 1) - special.gammaln(n + shape)
    )
    area = Area(shape, start + end, shape + 2 * counts @ n, 4 * counts @ (n - counts @ n) ** 2)
    transform = functools.partial(_log_transform, shape=shape, ends=start + end, counts=counts)
    # The transform's first singularity is at -pi^2.
    down, up = 2 * np.arcsinh(0.8 / area.variance**0.5 + np.array([0.0, 5 / area.mean]))
    tilt = np.pi**2 * np.expm1(np.linspace(up, -down, _TILTS))
    room = np.minimum(np.abs(tilt), np.pi**2 + tilt)
    below, at, above = (transform(tilt + h * room + 1e-30j).real for h in (-1e-3, 0, 1e-3))
    quantile = (below - above) / (2e-3 * room)
    width = room * np.minimum(1e-3 / np.sqrt(np.abs(below + above - 2 * at)), 1.0)
    u, step = _CONTOUR[:, None], _CONTOUR[1] - _CONTOUR[0]
    rate = tilt + width * (1j * np.sinh(u) - 0.4 * (np.cosh(u) - 1))
    slope = width * (1j * np.cosh(u) - 0.4 * np.sinh(u))
    terms = np.exp(transform(rate) - at + (rate - tilt) * quantile) * slope / rate
    log_tail = at + tilt * quantile + np.log(np.abs(terms.imag.sum(0)) * step / np.pi)
    return area, np.sign(tilt) * special.ndtri_exp(log_tail), quantile / area.mean


@functools.cache
def _exact_corrections() -> tuple[Area, Float[np.ndarray, "laws powers"]]:
    """Laws that are evenly spread, by Kronecker's sequence, and each one's coefficients."""
    # It takes a tenth of a second to import, and most models never come here.
    from scipy.interpolate import CubicSpline

    units = chebyshev.chebpts1(4 * _SCORE_DEGREE)
    stretch = _WIDTH / np.sqrt(1 - units**2)
    wanted, areas, corrections = _CENTRE + units * stretch, [], []
    for point in np.outer(np.arange(1, _LAWS + 1), np.sqrt([2, 3, 5])) % 1:
        shape, ends = _SIZES[0] * (_SIZES[1] / _SIZES[0]) ** point[:2]
        ends *= -np.expm1(-10 * ends)  # so that some bridges begin and end at zero
        share = np.sin(np.pi / 4 * point[2]) ** 2
        # The outermost tilts may overflow, and are not needed.
        with np.errstate(all="ignore"):
            area, scores, quantiles = exact_quantiles(shape, ends * share, ends * (1 - share))
        is_kept = np.abs(scores) < _FARTHEST
        scores, roots = scores[is_kept], np.sqrt(quantiles[is_kept])
        correction = ((roots - 1 / roots) / area.variation - scores) / _mapped(scores)[1]
        corrections.append(CubicSpline(scores, correction)(wanted.clip(*scores[[0, -1]])))
        areas.append(area)
    powers = polynomial.polyfit(units, np.transpose(corrections), _SCORE_DEGREE, w=stretch**-4)
    return Area(*np.transpose(areas)), powers.T


@functools.cache
def _table(degree: int) -> Float[np.ndarray, "powers terms"]:
    """Those coefficients regressed on `_terms`. Laws with s near 0 are rough, and count less."""
    areas, powers = _exact_corrections()
    terms = _terms(areas, degree)
    weighted = terms * (areas.shape / (areas.shape + 0.3)) ** 2
    return np.linalg.solve(weighted @ terms.T + _RIDGE**2 * np.eye(len(terms)), weighted @ powers).T
