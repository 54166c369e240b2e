"""A normal approximation of the factors given all yields, which guides the exact filters.

It places the quadrature's nodes and shapes the look-ahead proposal. Neither depends on it to be
right, only to be efficient. Two things are iterated round a linear smoother:

- A square-root factor's step is nearly normal in sqrt(x). It is linearised at the current path,
  which is a Gauss-Newton step.
- The bound at zero is replaced by a normal factor that matches the bounded law's moments, as in
  expectation propagation (Minka, 2001).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxterm.filters.boundary import CutNormal, Step, mixture_moments, spike_beside
from jaxterm.filters.kalman import Belief
from jaxterm.models import Dynamics, Model, Observations, Params, dynamics_by_date, is_bounded
from jaxterm.models.observations import scan_dates
from jaxterm.shapes import Array, Columns, Count, Elements, Flag, Path
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import lagged

_MOST_ITERATIONS = 60
_SETTLED = 0.1  # the largest move, in standard deviations, at which the iteration stops
_DAMPING = 0.7
# The most that a bound may multiply a precision by. It is subtracted again later.
_FIRMEST = 1e6
_SMALLEST_SCALE = 1e-9


class Potential(NamedTuple):
    """The function exp(score'x - x' precision x / 2), factor axes first."""

    precision: Any  # dense or `Diagonal`
    score: Array
    link: Array | None = None  # adds link (the factors of the date before) to the score

    def times(self, other: "Potential") -> "Potential":
        """The product with a potential that has no link."""
        precision = sm.add(self.precision, other.precision)
        return Potential(precision, self.score + other.score, self.link)

    def log_value(self, x: Columns) -> Elements:
        """Its log."""
        return sm.dot(x, self.score - sm.matvec(self.precision, x) / 2)

    def slope(self, x: Columns) -> Columns:
        """The gradient of its log."""
        return self.score - sm.matvec(self.precision, x)


class Guide(NamedTuple):
    """The approximation, dates last."""

    smoothed: Belief
    future: Potential  # what later yields say about each date's factors
    bounds: Potential  # stands in for the bounds at zero
    level: Array  # (K, T), the path of linearisation, with no square-root factor below zero


def guide_dynamics(model: Model, params: Params, data: Observations) -> Dynamics:
    """The moments of each date's step. An Euler step from zero has no variance, so would not do."""
    return dynamics_by_date(model.without_euler(), params, data)


def boundary_shapes(model: Model, params: Params) -> Columns:
    """q + 1 as a (K, 1) column, with 1 for Gaussian factors."""
    gaussian = jnp.ones(model.factors - model.square_root_factors)
    return jnp.concatenate([model.boundary_shape(params), gaussian])[:, None]


def step_scale(model: Model, dynamics: Dynamics) -> Columns:
    """The size of steps near zero, (K, ...); it is 1 for Gaussian factors."""
    return jnp.where(
        is_bounded(model), jnp.maximum(dynamics.step_from_zero(), _SMALLEST_SCALE), 1.0
    )


def linearize(
    model: Model, dynamics: Dynamics, previous: Columns, level: Columns
) -> tuple[Belief, Columns]:
    """The normal that stands in for a step from `previous` to near `level`, both (K, ...).

    With m the step's mean and s its scale, sqrt(x + s) - sqrt(m + s) is taken to be normal and
    linear near `level`. The second result is the derivative of the normal's mean in m.
    """
    mean, covariance = dynamics.mean(previous), dynamics.covariance(previous)
    if not model.square_root_factors:
        return Belief(mean, covariance), jnp.ones_like(mean)
    bounded, scale = is_bounded(model), step_scale(model, dynamics)
    gain = jnp.sqrt(jnp.where(bounded, (level + scale) / (jnp.abs(mean) + scale), 1.0))
    # From zero a step has an exponential tail, far wider than its variance suggests.
    covariance = sm.add(covariance, sm.Diagonal(jnp.where(bounded, 2 * scale**2, 0.0)))
    mean = jnp.where(bounded, level + 2 * (level + scale) * (1 / gain - 1), mean)
    return Belief(mean, sm.sandwich(sm.Diagonal(gain), covariance)), gain


def true_step(shape: Columns, scale: Columns, mean: Columns, normal: Belief) -> Step:
    """Each factor's step of this mean, beside the normal that stands in for it."""
    rate = jnp.maximum(mean / scale - shape, 0.0)
    return Step(shape, scale, rate, normal.mean, sm.diagonal(normal.covariance))


def without_bound(
    mean: Elements, variance: Elements, precision: Elements, score: Elements
) -> tuple[Elements, Elements]:
    """A factor's mean and variance once its own bound's potential is divided out."""
    free = variance / jnp.maximum(1 - variance * precision, 0.1 / _FIRMEST)
    return free * (mean / variance - score), free


def linear_smoother(
    model: Model, dynamics: Dynamics, level: Path, evidence: Potential, horizon: bool = True
) -> tuple[Belief, Potential]:
    """The smoothed law, and what later dates say, with steps linearised at the path `level`.

    With `horizon` off, each date hears only of the next one.
    """
    normal, gain = linearize(model, dynamics, lagged(level), level)
    matrix = sm.matmul(sm.Diagonal(gain), dynamics.matrix)
    offset = normal.mean - sm.matvec(matrix, lagged(level))
    step_precision, _ = sm.invert(normal.covariance)

    def backward(future: Potential, inputs: PyTree) -> PyTree:
        evidence, step_precision, link, matrix, offset = inputs
        known = evidence.times(future) if horizon else evidence
        covariance, _ = sm.invert(sm.add(known.precision, step_precision))
        response, slope = sm.matmul(covariance, link), known.slope(offset)
        back, centre = sm.transpose(response), offset + sm.matvec(covariance, slope)
        precision = sm.matmul(back, sm.matmul(known.precision, matrix))
        score = sm.matvec(back, slope)
        if known.link is not None:
            response += sm.matmul(covariance, known.link)
            precision -= sm.matmul(back, known.link) + sm.matmul(sm.transpose(known.link), response)
            score += sm.matvec(sm.transpose(known.link), centre)
        earlier = Potential((precision + sm.transpose(precision)) / 2, score)
        return earlier, (future, centre, response, covariance)

    def forward(law: Belief, inputs: PyTree) -> tuple[Belief, Belief]:
        offset, response, covariance = inputs
        spread = sm.sandwich(response, law.covariance)
        law = Belief(offset + sm.matvec(response, law.mean), sm.add(spread, covariance))
        return law, law

    vector, square = jnp.zeros(model.factors), jnp.zeros((model.factors, model.factors))
    inputs = (evidence, step_precision, sm.matmul(step_precision, matrix), matrix, offset)
    future, *conditional = scan_dates(backward, Potential(square, vector), inputs, reverse=True)
    return scan_dates(forward, Belief(vector, square), conditional), future


def measured(model: Model, params: Params, data: Observations, banded: bool = False) -> Potential:
    """What the yields say about each date's factors, were the errors' shocks normal."""
    precision, score, link, *_ = model.measure(params, data, banded)
    return Potential(jnp.broadcast_to(precision, (model.factors, *score.shape)), score, link)


def build_guide(model: Model, params: Params, data: Observations, spikes: bool) -> Guide:
    """Iterate to a fixed point. Not differentiable.

    Without `spikes`, a factor that rests at zero gets the wider law that a plain bound implies.
    """
    dynamics, evidence = guide_dynamics(model, params, data), measured(model, params, data, True)
    bounded, shape = is_bounded(model), boundary_shapes(model, params)

    def improve(carry: tuple[Guide, Flag, Count]) -> tuple[Guide, Flag, Count]:
        guide, _, iteration = carry
        smoothed, future = linear_smoother(
            model, dynamics, guide.level, evidence.times(guide.bounds)
        )
        if not model.square_root_factors:
            return Guide(smoothed, future, guide.bounds, smoothed.mean), jnp.array(False), iteration
        marginal = sm.diagonal(smoothed.covariance)
        old = (guide.bounds.precision.entries, guide.bounds.score, guide.level)
        centre, free = without_bound(smoothed.mean, marginal, *old[:2])
        body = CutNormal.of(centre, free)
        mean, variance = body.moments()
        if spikes:
            previous = lagged(guide.level)
            normal, _ = linearize(model, dynamics, previous, guide.level)
            step = true_step(shape, step_scale(model, dynamics), dynamics.mean(previous), normal)
            mean, mixed = mixture_moments(body, spike_beside(body, step))
            variance = jnp.maximum(mixed, 0.02 * variance)
        variance = jnp.clip(variance, free / _FIRMEST, free)
        new = (1 / variance - 1 / free, mean / variance - centre / free, mean)
        rate = jnp.where(iteration == 0, 1.0, _DAMPING)
        precision, score, level = (
            jnp.where(bounded, a + rate * (b - a), 0.0) for a, b in zip(old, new, strict=True)
        )
        # The path can stand still while damping has yet to release a bound or to move the level.
        gap = jnp.abs(smoothed.mean - guide.smoothed.mean)
        gap += bounded * (jnp.abs(smoothed.mean - mean) + jnp.abs(level - mean))
        moving = jnp.any(gap**2 > _SETTLED**2 * marginal)
        bounds = Potential(sm.Diagonal(precision), score)
        guide = Guide(smoothed, future, bounds, jnp.where(bounded, level, smoothed.mean))
        return guide, moving, iteration + 1

    vector, square = jnp.zeros_like(evidence.score), jnp.zeros_like(evidence.precision)
    start = Guide(
        Belief(vector + jnp.inf, square),
        Potential(square, vector),
        Potential(sm.Diagonal(vector), vector),
        vector + dynamics.offset[:, :1],
    )
    return jax.lax.while_loop(
        lambda carry: carry[1] & (carry[2] < _MOST_ITERATIONS),
        improve,
        (start, jnp.array(True), jnp.array(0)),
    )[0]
