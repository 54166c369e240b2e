"""Elementary operations where the stock ones are too slow, or lose digits near zero."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from numpy.polynomial import Chebyshev, Polynomial
from numpy.polynomial.legendre import leggauss
from scipy.special import erfcx

from jaxterm.shapes import Elements, Line, Scalar

_ONE_BITS = 0x3FF0000000000000
_TWO_TO_52_BITS = 0x4330000000000000
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_SMALLEST_NORMAL = 2.2250738585072014e-308
_SQRT_TAU = math.sqrt(math.tau)


def polynomial(coefficients: Sequence[float | Elements], x: Elements) -> Elements:
    """The sum of `coefficients[k] x^k` by Horner's rule, unrolled so that XLA fuses it."""
    total = coefficients[-1] * jnp.ones_like(x)
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


@jax.custom_jvp
def fast_log(x: Elements) -> Elements:
    """`log` in plain arithmetic, good to two units in the last place.

    On a CPU, XLA calls the C library for each double-precision logarithm, which stops the whole
    fused loop from being vectorised. Here x = 2^e m with m near 1, and log m = 2 atanh(s) with
    s = (m - 1) / (m + 1).
    """
    # Unsigned shifts and no conversion from integers, which AVX2 lacks for 64 bits.
    bits = jax.lax.bitcast_convert_type(x, jnp.uint64) + (_ONE_BITS - _SQRT_HALF_BITS)
    exponent = jax.lax.bitcast_convert_type((bits >> 52) | _TWO_TO_52_BITS, jnp.float64)
    # A product rather than a mask, so that the body has the right derivative too: JAX can drop
    # the rule below from a loop that is differentiated twice. Two halves cannot overflow.
    mantissa = x
    for power in (1535 - (bits >> 53), 1534 + (bits >> 53) - (bits >> 52)):
        mantissa = mantissa * jax.lax.bitcast_convert_type(power << 52, jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = polynomial([2 / (2 * k + 1) for k in range(10)], s * s)
    value = (exponent - (2**52 + 1023)) * math.log(2) + s * series
    irregular = jnp.where(x > 1, x, jnp.where(x >= 0, -jnp.inf, jnp.nan))
    return jnp.where((x >= _SMALLEST_NORMAL) & (x < jnp.inf), value, irregular)


fast_log.defjvps(lambda tangent, _, x: tangent / x)


def fast_log1p(x: Elements) -> Elements:
    """`log1p` by `fast_log`, good to 1e-13."""
    small = jnp.abs(x) < 2e-3
    series = polynomial([(-1) ** k / (k + 1) for k in range(5)], jnp.where(small, x, 0.0))
    return jnp.where(small, x * series, fast_log(1 + x))


def exprel(x: Elements) -> Elements:
    """(e^x - 1) / x, accurate with its derivatives through x = 0."""
    small = jnp.abs(x) < 0.05
    series = polynomial([1 / math.factorial(k + 1) for k in range(9)], jnp.where(small, x, 0.0))
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, series, jnp.expm1(safe) / safe)


def exprel2(x: Elements) -> Elements:
    """(e^x - 1 - x) / x^2, accurate with its derivatives through x = 0."""
    small = jnp.abs(x) < 0.2
    series = polynomial([1 / math.factorial(k + 2) for k in range(10)], jnp.where(small, x, 0.0))
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, series, (jnp.expm1(safe) - safe) / safe**2)


def logrel(x: Elements) -> Elements:
    """log(1 + x) / x, accurate with its derivatives through x = 0."""
    small = jnp.abs(x) < 0.02
    series = polynomial([(-1) ** k / (k + 1) for k in range(10)], jnp.where(small, x, 0.0))
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, series, jnp.log1p(safe) / safe)


def log_gamma(x: Elements) -> Elements:
    """log Gamma(x) for x > 0. It compiles to one kernel where `gammaln` needs a dozen."""
    # Gamma(x) = Gamma(x + 12) / (x (x + 1) ... (x + 11)), and Stirling's series holds from 12.
    small = x < 12
    low = jnp.where(small, x, 1.0)
    rising = jnp.where(small, math.prod(low + k for k in range(12)), 1.0)
    x = jnp.where(small, x + 12, x)
    return (x - 0.5) * jnp.log(x) - x + stirling_remainder(1 / x) - jnp.log(rising / _SQRT_TAU)


def stirling_remainder(r: Elements) -> Elements:
    """log Gamma(x) less Stirling's formula, at r = 1 / x, to 3e-15 for x >= 12 (DLMF 5.11.1)."""
    return r * polynomial((1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188), r * r)


def log_gamma_half_step(x: Elements) -> Elements:
    """log(Gamma(x + 1/2) / (Gamma(x) sqrt(x))), without the cancellation as x grows."""
    r = 1 / (x + 12)
    series = r * polynomial((-1 / 8, 1 / 192, -1 / 640, 17 / 14336, -31 / 18432), r * r)
    steps = jnp.log1p(0.5 / (jnp.expand_dims(x, -1) + jnp.arange(12))).sum(-1)
    return series - steps - jnp.log(r * x) / 2


def softly_positive(x: Elements, softness: Elements) -> Elements:
    """The positive root y of y (y - x) = `softness`, which is nearly x where x is large."""
    return (x + jnp.sqrt(x**2 + 4 * softness)) / 2


def gauss_legendre(count: int) -> tuple[Line, Line]:
    """Nodes and weights on (0, 1)."""
    nodes, weights = leggauss(count)
    return (nodes + 1) / 2, weights / 2


# The tail times exp(z^2 / 2), as a polynomial in 4 / (4 + z), fitted for z from 0 to 9.
_TAIL = (
    Chebyshev.interpolate(lambda t: erfcx((4 / t - 4) / math.sqrt(2)) / 2, 12, (4 / 13, 1))
    .convert(kind=Polynomial)
    .coef.tolist()
)


@jax.custom_jvp
def normal_tail(z: Elements) -> tuple[Elements, Elements]:
    """Phi(-z), within 1e-11, and phi(z). Unlike `erf` it vectorises, and needs one `exp`."""
    height = jnp.exp(-(z**2) / 2)
    tail = height * polynomial(_TAIL, 4 / (4 + jnp.abs(z)))
    return jnp.where(z > 0, tail, 1 - tail), height / _SQRT_TAU


@normal_tail.defjvp
def _normal_tail_jvp(primals: tuple[Elements], tangents: tuple[Elements]) -> tuple[tuple, tuple]:
    _, density = found = normal_tail(*primals)
    return found, (-density * tangents[0], -primals[0] * density * tangents[0])


def hidden_one() -> Scalar:
    """A 1 that the compiler cannot see. XLA never duplicates a division, so it keeps a quotient.

    It must not come from an argument. Under `vmap` that would make it an array, whose reciprocal
    XLA takes once, turning each division into a product that it duplicates again.
    """
    return jax.lax.optimization_barrier(jnp.ones(()))


def stored(x: Elements) -> Elements:
    """`x`, computed once. A barrier on `x` itself does nothing on a CPU before JAX 0.12."""
    return x / hidden_one()
