"""A bijection onto the positive numbers that opens up a square-root factor's near-atom at zero.

With h = (t + sqrt(t^2 + 4)) / 2 and the boundary shape e = q + 1,

    log x = log h - 1 / (e h (1 + 30 h^3)).

Far to the right x is t, so the ridges that yields impose stay straight. Far to the left log x is
t / e, so a density that goes as x^q becomes a unit exponential tail, whatever q is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxterm.shapes import Array, Count, Elements
from jaxterm.special.elementary import fast_log

# How quickly the left tail's term dies away once h passes about 1/3. Set on CIR(2) for panel A.
_CUTOFF = 30.0
_WIDEST = 32.0  # of asinh(t)


class Positive(NamedTuple):
    """x, log x and d(log x)/dt."""

    level: Array
    log_level: Array
    log_slope: Array


def to_positive(t: Elements, shape: Elements) -> Positive:
    """The positive value at coordinate `t`."""
    root = jnp.sqrt(t * t + 4)
    outer = (root + jnp.abs(t)) / 2
    inner = 1 / outer
    h, inverse_h = jnp.where(t >= 0, outer, inner), jnp.where(t >= 0, inner, outer)
    damping = 1 / (1 + _CUTOFF * h**3)
    gap = inverse_h * damping / shape
    return Positive(h * jnp.exp(-gap), fast_log(h) - gap, (1 + gap * (4 - 3 * damping)) / root)


def from_positive(log_level: Elements, shape: Elements) -> Elements:
    """The inverse of `to_positive`, by bisection on asinh(t)."""

    def halve(index: Count, low: Elements) -> Elements:
        middle = low + _WIDEST / 2.0**index
        return jnp.where(to_positive(jnp.sinh(middle), shape).log_level <= log_level, middle, low)

    return jnp.sinh(jax.lax.fori_loop(0, 60, halve, 0 * log_level - _WIDEST))
