"""The modified Bessel function I and the noncentral chi-square density.

Both come from one kernel: the density at v of a gamma variable whose shape is `shape` plus a
Poisson(u) count,

    p(v) = exp(-u - v) (v / u)^(q / 2) I_q(2 sqrt(u v)),    q = shape - 1.

It has two branch-free regimes, split on w = sqrt(q^2 + 4 u v): the power series (DLMF 10.25.2)
up to w = 30, and beyond it Debye's expansion (DLMF 10.41.3), written in 1 / w and q^2 / w^2 so
that it also holds at q <= 0.
"""

import functools
import math
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool

from jaxterm.checks import require_double_precision
from jaxterm.shapes import Array, Elements
from jaxterm.special.derivatives import with_slopes_of
from jaxterm.special.elementary import fast_log, polynomial, stirling_remainder

# At the switch, the first term dropped from either expansion is below 1e-13 of the sum.
_SWITCH = 30.0
_SERIES_TERMS = 41
_DEBYE_TERMS = 10
_TINY = 1e-290
# Where the series applies the shape is below this. Elsewhere the cap keeps the series finite.
_LARGEST_SHAPE = _SWITCH + 2
_SCALE = float(math.factorial(_SERIES_TERMS))
# The asymptotic series of digamma, in 1 / w^2; w is at least 41 where it is used.
_DIGAMMA = (1 / 12, -1 / 120, 1 / 252, -1 / 240)


def _debye_coefficients() -> list[list[float]]:
    """Row k holds U_k(p) / p^k as a polynomial in p^2, by the recurrence DLMF 10.41.9."""
    rows = [[Fraction(1)]]
    for k in range(_DEBYE_TERMS):
        row = [Fraction(0)] * (k + 2)
        for j, coefficient in enumerate(rows[-1]):
            power = k + 2 * j
            row[j] += coefficient * (Fraction(power, 2) + Fraction(1, 8 * (power + 1)))
            row[j + 1] -= coefficient * (Fraction(power, 2) + Fraction(5, 8 * (power + 3)))
        rows.append(row)
    return [[float(coefficient) for coefficient in row] for row in rows]


_DEBYE = _debye_coefficients()
# The same sum after r d/dr (r = 1 / w, at fixed q), and after d/d(p^2).
_DEBYE_BY_LOG_R = [[(k + 2 * j) * c for j, c in enumerate(row)] for k, row in enumerate(_DEBYE)]
_DEBYE_BY_P2 = [[j * c for j, c in enumerate(row)][1:] or [0.0] for row in _DEBYE]


# Both expansions are unrolled, so that each is one vectorised kernel. Only second derivatives go
# through them, and those compile far sooner from the same sums written over an axis.
def _powers(x: Elements, count: int) -> Elements:
    return jnp.expand_dims(x, -1) ** np.arange(count)


def _debye_sum(table: list[list[float]], r: Elements, p2: Elements) -> Elements:
    def unrolled(r: Elements, p2: Elements) -> Elements:
        return polynomial([polynomial(row, p2) for row in table], r)

    def compact(r: Elements, p2: Elements) -> Elements:
        square = np.array([np.pad(row, (0, len(table) - len(row))) for row in table])
        return jnp.sum(_powers(r, len(table)) @ square * _powers(p2, len(table)), -1)

    return with_slopes_of(compact, unrolled)(r, p2)


def _series(shape: Elements, y: Elements, terms: int, first: int = 0) -> tuple[Elements, Elements]:
    """The sum over k of y^k / (k! Gamma(shape + k)), and its derivative in `shape`, both scaled.

    The scale is terms! Gamma(shape + terms), which clears every denominator. With `first` = 1 the
    sum is differentiated once in y and has the same scale.
    """

    def unrolled(shape: Elements, y: Elements) -> tuple[Elements, Elements]:
        weights, by_shape = [jnp.ones_like(shape)], [jnp.zeros_like(shape)]
        for k in range(terms - 1, first - 1, -1):
            count = k + 1 - first
            factor = count * shape + count * k
            by_shape.insert(0, by_shape[0] * factor + count * weights[0])
            weights.insert(0, weights[0] * factor)
        # Even and odd terms apart, so that a processor works on two chains of products at once.
        total, total_by_shape = (
            polynomial(x[::2], y * y) + y * polynomial(x[1::2], y * y) for x in (weights, by_shape)
        )
        return total * terms**first, total_by_shape

    def compact(shape: Elements, y: Elements) -> tuple[Elements, Elements]:
        k = np.arange(first, terms)
        shifted, is_later = jnp.expand_dims(shape, -1) + k, k[:, None] >= np.append(k, terms)
        parts = jnp.exp(jnp.log((k + 1 - first) * shifted) @ is_later) * _powers(y, len(k) + 1)
        return parts.sum(-1) * terms**first, jnp.sum(parts * ((1 / shifted) @ is_later), -1)

    return with_slopes_of(compact, unrolled)(shape, y)


class _Point(NamedTuple):
    """Quantities shared by the density and its derivatives, finite in both regimes."""

    near: Bool[Array, "..."]  # whether the power series applies
    y: Elements  # u v
    w: Elements  # Debye's variable; in the series regime, the argument of Stirling's formula
    r: Elements  # 1 / w
    p2: Elements  # (q / w)^2
    half_sum: Elements  # (q + w) / 2
    ratio: Elements  # the saddle point, v / half_sum, which is 1 at the centre of the density
    excess: Elements  # ratio - 1, without the cancellation
    log_ratio: Elements  # in the series regime, log w
    inverse: Elements  # 1 over the sum of whichever expansion applies


# Jitted so that their thousand operations are traced and batched once, not at every use.
@jax.jit
def _locate(shape: Elements, u: Elements, v: Elements, log_v: Elements) -> _Point:
    q = shape - 1
    w2 = q * q + 4 * u * v
    near = w2 <= _SWITCH**2
    y = jnp.where(near, u * v, 0.0)
    w = jnp.sqrt(jnp.where(near, (shape + _SERIES_TERMS) ** 2, w2))
    r = 1 / w
    p2 = (q * r) ** 2
    half_sum = (q + w) / 2
    ratio = jnp.where(near, w, jnp.maximum(v, _TINY)) / jnp.where(near, 1.0, half_sum)
    excess = (v - u - q) / (half_sum + u)
    underflow = jnp.where(near | (v >= _TINY), 0.0, log_v - math.log(_TINY))
    series, _ = _series(jnp.minimum(shape, _LARGEST_SHAPE), y, _SERIES_TERMS)
    # Dividing last makes XLA store the sum once instead of recomputing it for each use.
    inverse = jnp.where(near, _SCALE, 1.0) / jnp.where(near, series, _debye_sum(_DEBYE, r, p2))
    return _Point(near, y, w, r, p2, half_sum, ratio, excess, fast_log(ratio) + underflow, inverse)


def _assemble(
    of_log: bool, at: _Point, shape: Elements, u: Elements, v: Elements, log_v: Elements
) -> Elements:
    q = shape - 1
    stirling = at.w * (at.log_ratio - 1) + stirling_remainder(at.r)
    near = (shape if of_log else q) * log_v - u - v - stirling
    far = q * (at.log_ratio - (at.ratio - 1)) - u * at.excess**2 + (log_v if of_log else 0.0)
    root = jnp.sqrt(jnp.where(at.near, at.r, at.w) * math.tau)
    return jnp.where(at.near, near, far) - fast_log(at.inverse * root)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def poisson_gamma_logpdf(
    of_log: bool, shape: Elements, u: Elements, v: Elements, log_v: Elements
) -> Elements:
    """The log density of v, or with `of_log` that of log v.

    `log_v` is passed beside `v` because it stays finite when v underflows, as it does for a
    factor resting at zero. The arguments broadcast and are not checked.
    """
    return _assemble(of_log, _locate(shape, u, v, log_v), shape, u, v, log_v)


@poisson_gamma_logpdf.defjvp
def _poisson_gamma_jvp(
    of_log: bool, primals: tuple[Elements, ...], tangents: tuple[Elements, ...]
) -> tuple[Elements, Elements]:
    at = _locate(*primals)
    partials = _partials(of_log, at, *primals)
    by_shape, by_u, by_v, by_log_v = (a * b for a, b in zip(partials, tangents, strict=True))
    return _assemble(of_log, at, *primals), by_shape + by_u + by_v + by_log_v


@functools.partial(jax.jit, static_argnums=0)
def _partials(
    of_log: bool, at: _Point, shape: Elements, u: Elements, v: Elements, log_v: Elements
) -> tuple[Elements, ...]:
    """Derivatives by hand, in differentiable operations so that higher orders follow."""
    q = shape - 1
    capped = jnp.minimum(shape, _LARGEST_SHAPE)
    series_by_y, _ = _series(capped, at.y, _SERIES_TERMS, first=1)
    _, series_by_shape = _series(capped, at.y, _SERIES_TERMS)
    by_y, by_order = (
        jnp.where(at.near, series, _debye_sum(table, at.r, at.p2))
        * at.inverse
        / jnp.where(at.near, _SCALE, 1.0)
        for series, table in ((series_by_y, _DEBYE_BY_LOG_R), (series_by_shape, _DEBYE_BY_P2))
    )
    digamma = at.log_ratio - at.r / 2 - at.r**2 * polynomial(_DIGAMMA, at.r**2)
    by_half_w2 = -(0.5 + by_y) * at.r**2
    return (
        jnp.where(
            at.near,
            log_v - digamma + by_order,
            at.log_ratio + q * (by_half_w2 + 2 * at.r**2 * by_order),
        ),
        jnp.where(at.near, v * by_y - 1, at.excess + 2 * v * by_half_w2),
        jnp.where(at.near, u * by_y - 1, 2 * u * by_half_w2),
        jnp.where(at.near, shape if of_log else q, int(of_log) - at.excess * at.half_sum),
    )


def ncx2_logpdf(x: ArrayLike, df: ArrayLike, nc: ArrayLike) -> Elements:
    """The log density of the noncentral chi-square law, for df > 0 and noncentrality nc >= 0.

    Good to 1e-12 (relative, or absolute below 1), and twice differentiable in every argument.
    Arguments broadcast. It is -inf for x < 0, and NaN where df or nc is invalid.
    """
    require_double_precision()
    x, df, nc = (jnp.asarray(value, dtype=float) for value in (x, df, nc))
    return _ncx2_logpdf(x, df, nc)


@jax.jit
def _ncx2_logpdf(x: Elements, df: Elements, nc: Elements) -> Elements:
    inside = (x > 0) & (x < jnp.inf)
    v = jnp.where(inside, x, 1.0) / 2
    value = poisson_gamma_logpdf(False, df / 2, nc / 2, v, fast_log(v))
    at_zero = jnp.where(df == 2, -nc / 2, jnp.where(df < 2, jnp.inf, -jnp.inf))
    value = jnp.where(inside, value, jnp.where(x == 0, at_zero, -jnp.inf)) - math.log(2)
    return jnp.where((df > 0) & (nc >= 0) & ~jnp.isnan(x), value, jnp.nan)


def log_bessel_i(order: ArrayLike, z: ArrayLike) -> Elements:
    """log I_order(z), for real order > -1 and z >= 0.

    Good to 1e-12 (relative, or absolute below 1), and twice differentiable in both arguments.
    Arguments broadcast. It is NaN outside the domain.
    """
    require_double_precision()
    return _log_bessel_i(jnp.asarray(order, dtype=float), jnp.asarray(z, dtype=float))


@jax.jit
def _log_bessel_i(order: Elements, z: Elements) -> Elements:
    # Past 1e150 the square of z overflows, and log I equals z to the last digit.
    inside = (z > 0) & (z < 1e150)
    half = jnp.where(inside, z, 1.0) / 2
    log_half = fast_log(half)
    value = poisson_gamma_logpdf(False, order + 1, half, half, log_half) + z
    at_zero = jnp.where(order == 0, 0.0, jnp.where(order < 0, jnp.inf, -jnp.inf))
    value = jnp.where(inside, value, jnp.where(z == 0, at_zero, z))
    return jnp.where((order > -1) & (z >= 0), value, jnp.nan)
