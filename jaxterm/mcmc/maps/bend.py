"""A curved change of the whitened parameters, which takes out their skews, ridges and funnels.

It is triangular, so it has an inverse and a cheap Jacobian (Parno and Marzouk, 2018). With s the
argument z, softly limited in size, and with sums over j and k below i,

    x_i = shift_i + sum linear_ij z_j + sum ridge_ijk s_j s_k / 2
          + exp(log_scale_i + sum funnel_ij s_j / 2) f_i(z_i),

    f(z) = A (sinh(t asinh(z / A) + e) - sinh e) / (t cosh e),

where f is the sinh-arcsinh map of Jones and Pewsey (2009), with e = A skew / 3 and
t = 1 + 3 A^2 tails. To first order, a standard normal z then gives x the log density
-x'x / 2 + T(x, x, x) / 6 + sum tails x^4, for the symmetric T whose T_ijk, T_iij and T_iii are
`ridge`, `funnel` and `skew`. That cubic is the leading way in which a posterior is not normal.

The coefficients are fitted by matching scores (Hyvaerinen, 2005): under a perfect bend, z plus the
gradient in z would be zero at every draw. So a few hundred draws suffice for thousands of them.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxterm.shapes import Array, Count, Scalar, Square, Vector, Vectors

# These were set on Gaussian(3) for German yields and for the demo's, with moving volatility.
# No s is larger than the first, so ridges and funnels level off beyond the draws. The second is A.
_REACH, _ROUNDING = 6.0, 2.0
# The largest `tails`. It makes t = 2, which turns normal tails into exponential ones.
_EXPONENTIAL = 1 / (3 * _ROUNDING**2)
_STEPS, _RATE = 120, 0.1
# A draw counts less if its squared mismatch is above this many times the median.
_OUTLYING = 5.0
# A bend has about the cube of the parameters' number in coefficients, too many beyond this.
MOST_PARAMETERS = 50


def _limited(z: Float[Array, "*batch parameters"]) -> Float[Array, "*batch parameters"]:
    return z * jax.lax.rsqrt(1 + (z / _REACH) ** 2)


class Bend(NamedTuple):
    """The coefficients. They are zero wherever the sums above do not reach."""

    shift: Vector
    log_scale: Vector
    linear: Square
    tails: Vector
    skew: Vector
    funnel: Square
    ridge: Float[Array, "parameters parameters parameters"]

    @classmethod
    def identity(cls, size: int) -> Self:
        """The one that changes nothing."""
        return cls(*(np.zeros((size,) * axes) for axes in (1, 1, 2, 1, 1, 2, 3)))

    def forward(self, z: Vector) -> tuple[Vector, Scalar]:
        """x, and the log Jacobian."""
        (shift, log_scale), (e, t) = self._given_earlier(z), self._own_shape()
        angle, unit = t * jnp.arcsinh(z / _ROUNDING) + e, jnp.exp(log_scale) / jnp.cosh(e)
        x = shift + unit * _ROUNDING * (jnp.sinh(angle) - jnp.sinh(e)) / t
        return x, jnp.log(unit * jnp.cosh(angle) * jax.lax.rsqrt(1 + (z / _ROUNDING) ** 2)).sum()

    def inverse(self, x: Vector) -> Vector:
        """z."""
        return jax.lax.fori_loop(0, len(x), lambda _, z: self._nearer(z, x), jnp.asarray(x))

    def mismatch(self, z: Vector, gradient: Vector) -> Vector:
        """z plus the log density's gradient in z, given its gradient in x."""
        _, pull_back = jax.vjp(self.forward, z)
        return z + pull_back((gradient, jnp.ones(())))[0]

    def _given_earlier(self, z: Vector) -> tuple[Vector, Vector]:
        s = _limited(z)
        shift = self.shift + self.linear @ z + self.ridge @ s @ s / 2
        return shift, self.log_scale + self.funnel @ s / 2

    def _own_shape(self) -> tuple[Vector, Vector]:
        """e and t."""
        return _ROUNDING * self.skew / 3, 1 + self.tails / _EXPONENTIAL

    def _nearer(self, z: Vector, x: Vector) -> Vector:
        """A guess at the inverse of x, in which one more leading element is exact than in z."""
        (shift, log_scale), (e, t) = self._given_earlier(z), self._own_shape()
        height = (x - shift) * jnp.exp(-log_scale) * t * jnp.cosh(e) / _ROUNDING + jnp.sinh(e)
        return _ROUNDING * jnp.sinh((jnp.arcsinh(height) - e) / t)


def _improved(bend: Bend, z: Vectors, mismatch: Vectors, rate: float) -> Bend:
    """A step towards a mismatch that no change of the coefficients would explain.

    Cubic coefficients are shrunk by one standard error, since most of them are truly near zero.
    """
    (count, size), squares = z.shape, jnp.sum(mismatch**2, axis=1, keepdims=True)
    mismatch *= jnp.sqrt(jnp.minimum(1.0, _OUTLYING * jnp.median(squares) / squares))
    s, rest = (x - x.mean(0) for x in (_limited(z), mismatch))
    second = (rest.T @ s + s.T @ rest) / (2 * count)
    third = jnp.tensordot(rest, s[:, :, None] * s[:, None], (0, 0))
    third = (third + third.swapaxes(0, 1) + third.swapaxes(0, 2)) / (3 * count)
    below, repeated = np.tri(size, k=-1), jnp.einsum("iij->ij", third)
    cubes = s**3 - s * jnp.sum(s**4, 0) / jnp.sum(s**2, 0)
    tails = jnp.sum(rest * cubes, 0) / jnp.sum(4 * cubes**2, 0)
    plain = mismatch.mean(0), jnp.diag(second) / 2, below * second, tails
    cubic = jnp.diag(repeated), below * repeated, below[:, :, None] * below[:, None] * third
    moved = jax.tree.map(lambda old, step: old + rate * step, bend, Bend(*plain, *cubic))
    moved = moved._replace(tails=jnp.clip(moved.tails, 0.0, _EXPONENTIAL))
    error = rate * jnp.sqrt(jnp.mean(mismatch**2) / (3 * count))
    return Bend(*moved[:4], *(x - jnp.clip(x, -error, error) for x in moved[4:]))


def improve_bend(
    bend: Bend, z: Vectors, points: Vectors, gradients: Vectors, steps: int, rate: float
) -> Bend:
    """Take some steps towards the bend for whitened points x, with the gradient at each.

    `z` is a guess at the inverses of the points under `bend`.
    """

    def one_step(_: Count, carry: PyTree) -> PyTree:
        bend, z = carry
        z = jax.lax.fori_loop(0, 2, lambda _, z: jax.vmap(bend._nearer)(z, points), z)
        return _improved(bend, z, jax.vmap(bend.mismatch)(z, gradients), rate), z

    return jax.lax.fori_loop(0, steps, one_step, (bend, z))[0]


def fit_bend(points: Vectors, gradients: Vectors) -> Bend:
    """The bend for whitened draws x, with the log density's gradient at each."""
    return improve_bend(Bend.identity(points.shape[1]), points, points, gradients, _STEPS, _RATE)
