"""A surrogate likelihood of square-root factors, cheap enough to climb from many starts.

Each date's factors are fitted to its own yields by least squares, with square-root factors held
at or above zero, so all dates are computed in parallel. The fitted path is then scored by the
true shape of the transition, widened by the error of the fit. The Kalman quasi-likelihood would
not do: it sets negative factors to zero for free and takes skewed steps for normal ones, and an
optimiser exploits both.

One date's yields often cannot tell Gaussian factors apart, so models that have them take the
surrogate of `normal_smoother` instead.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Bool, PyTree

from jaxterm.models import Model, Observations, Params, dynamics_by_date
from jaxterm.shapes import Array, Blocks, Elements, Matrices, Path, Scalar
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import lagged
from jaxterm.special.bessel import poisson_gamma_logpdf
from jaxterm.special.elementary import fast_log, hidden_one, log_gamma

_LOG_TAU = math.log(math.tau)
_RIDGE = 1e-2


def bounded_least_squares(precision: Blocks, score: Path, bounded: int) -> Path:
    """The (K, T) maximiser of score'x - x' precision x / 2 whose first rows are not negative.

    Block principal pivoting finds the factors held at zero. Derivatives come from one Newton step
    at the solution, so none passes through the loop.
    """
    size = len(score)
    may_hold = (jnp.arange(size) < bounded)[:, None]
    frozen_precision, frozen_score = jax.lax.stop_gradient((precision, score))

    def pivot(_: int, carry: tuple[PyTree, PyTree, PyTree]) -> tuple[PyTree, PyTree, PyTree]:
        free = carry[0][:, None] & carry[0]
        inverse = sm.invert(jnp.where(free, frozen_precision, sm.identity(size, 1)))[0]
        inverse = jnp.where(free, inverse, 0.0)
        point = sm.matvec(inverse, frozen_score)
        gradient = frozen_score - sm.matvec(frozen_precision, point)
        return ~may_hold | jnp.where(carry[0], point > 0, gradient > 0), inverse, point

    start = (jnp.ones(score.shape, bool), jnp.zeros((size, *score.shape)), jnp.zeros(score.shape))
    _, inverse, point = jax.lax.fori_loop(0, bounded + 1, pivot, start)
    point += sm.matvec(inverse, score - sm.matvec(precision, point))
    return jnp.where(may_hold & (point < 0), 0.0, point)


def _square_root_steps(
    shape: Elements, scale: Elements, mean: Elements, level: Elements, blur: Elements, one: Scalar
) -> Elements:
    """The log density of steps to `level`, which is known to within a variance of `blur`.

    `one` is a `hidden_one`.
    """
    shape, scale, mean, level, blur = (x / one for x in (shape, scale, mean, level, blur))
    scale = (scale + blur / jnp.sqrt(mean**2 + blur)) / one
    log_scale = fast_log(scale) / one
    count = jnp.sqrt((mean - shape * scale) ** 2 + blur) / scale
    smooth = jnp.sqrt(level**2 + blur) / scale
    body = poisson_gamma_logpdf(False, shape, count, smooth, fast_log(smooth) / one) - log_scale
    # The mass nearer to zero than the fit can resolve, which the height of the density misses.
    resolution = jnp.log(blur) / 2 / one
    atom = shape * (resolution - log_scale) - count - log_gamma(shape + 2) / one
    atom -= level**2 / (2 * blur) + resolution + _LOG_TAU / 2
    atom, body = atom / one, body / one
    return jnp.maximum(atom, body) + fast_log(1 + jnp.exp(-jnp.abs(atom - body)))


def _copula(
    steps: Path, variances: Path, error: Matrices, counted: Bool[Array, " #dates"]
) -> Scalar:
    """What a normal law gains by knowing that the fit's errors in the (K, T) steps are correlated.

    The joint term is written round a frozen inverse, which gives the right value and gradient
    without differentiating the inversion. Only the `counted` dates contribute.
    """
    covariance = sm.add(sm.Diagonal(variances), error)
    precision, log_det = sm.invert(jax.lax.stop_gradient(covariance))
    gradient = sm.matvec(precision, jax.lax.stop_gradient(steps))
    weights = gradient[:, None] * gradient - precision
    alone = variances + sm.diagonal(error)
    by_factor = steps**2 / alone + fast_log(alone) - 2 * gradient * steps + 1
    joint = jnp.sum(counted * weights * covariance) - jnp.sum(counted * log_det)
    return (joint + jnp.sum(counted * by_factor)) / 2


def _carried_over(level: Path, known: Bool[Array, " #dates"]) -> Path:
    """The (K, T) path with each date that is not `known` at the level of the last one that is."""
    return level[:, jax.lax.cummax(jnp.where(known, jnp.arange(len(known)), jnp.argmax(known)))]


def least_squares_surrogate(
    model: Model, params: Params, data: Observations
) -> tuple[Scalar, Path]:
    """The rough log likelihood, and the (K, T) factors behind it."""
    model, size = model.without_euler(), model.factors
    measured = model.measure(params, data, banded=False)
    dynamics = dynamics_by_date(model, params, data)
    # A very wide ridge, so that dates with too few yields have a solution.
    precision = sm.add(measured.precision, sm.Diagonal(jnp.full((size, 1), _RIDGE)))
    fitted = bounded_least_squares(precision, measured.score, size)
    # Such dates would look like a fall to zero, so they and the steps into them do not count.
    counts = data.seen.sum(0)
    known = counts >= jnp.minimum(size, counts.max())
    level, share = (
        fitted if data.complete else _carried_over(fitted, known),
        known.mean(dtype=float),
    )
    error, precision_log_det = sm.invert((known * precision).mean(-1) / share)
    mean, scale = dynamics.mean(lagged(level)), dynamics.step_from_zero()

    volume = share * data.dates * (size * _LOG_TAU - precision_log_det) / 2
    shape, blur = model.boundary_shape(params)[:, None], sm.diagonal(error)[:, None]
    steps = _square_root_steps(shape, scale, mean, level, blur, hidden_one())
    value = measured.log_density(fitted) + volume + jnp.sum(known * steps)
    if size > 1:
        # A variance that grows with the step keeps a jump from zero from counting as an outlier.
        variances = scale * (mean + level + scale)
        value += _copula(level - mean, variances, 2 * error[..., None], known)
    return value, level
