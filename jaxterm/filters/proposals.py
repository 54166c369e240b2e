"""Ways to move particles from one date to the next. Particles are (K, N), factors first.

A proposal is set up for given parameters and data. Whatever approximations it makes, it reports
the density of what it really drew, so the filter's estimate of the likelihood is unbiased.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jax.scipy.stats import norm
from jaxtyping import PyTree

from jaxterm.filters import tempering
from jaxterm.filters.boundary import CutNormal, Spike, draw_mixture, spike_beside
from jaxterm.filters.guide import (
    Potential,
    boundary_shapes,
    build_guide,
    guide_dynamics,
    linear_smoother,
    linearize,
    measured,
    step_scale,
    true_step,
    without_bound,
)
from jaxterm.filters.kalman import Belief
from jaxterm.models import (
    Model,
    Observations,
    Params,
    State,
    dynamics_by_date,
    is_bounded,
    steps_by_date,
)
from jaxterm.models.observations import on_date
from jaxterm.shapes import Array, Count, Elements, Indices, Line, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import lagged
from jaxterm.special.elementary import fast_log

# The share of draws from an exponential tail, for a factor at zero. It bounds the weights there.
_TAIL_SHARE = 0.1
_LARGEST_SPIKE = 0.9
_RIDGE = 1e-10


class Noise(NamedTuple):
    """One date's random numbers."""

    key: Array  # for draws from the model's own transition
    uniforms: Array  # (K, N), in (0, 1), for draws by inversion
    offset: Array  # (), for resampling


class Cloud(NamedTuple):
    """Particles, with the factor axis first."""

    level: Array  # (K, ...)
    log_level: Array  # (l, ...)


class Proposal(NamedTuple):
    """Two functions of a date's number and the particles of the date before."""

    # The log of a guess at how well each particle will explain what is to come.
    foresee: Callable[[Array, Cloud], Array]
    # New particles, and the log of their density under the model over that under the proposal.
    move: Callable[[Array, Cloud, Noise], tuple[Cloud, Array]]


def step_logpdf(
    model: Model, params: Params, data: Observations, date: Count, previous: Cloud, current: Cloud
) -> Line:
    """The model's log density of the step into `date`, or on the first date of `current` alone."""
    state, dt = State.from_rows(*current), steps_by_date(data)[date]
    scale = on_date(date, model.sizes(params, data).shocks)
    step = scale.step_logpdf(model, params, State.from_rows(*previous), state, dt)
    return jnp.where(date == 0, model.initial_logpdf(params, state), step)


def bootstrap(model: Model, params: Params, data: Observations) -> Proposal:
    """The model's own transition (Gordon, Salmond and Smith, 1993)."""

    def move(date: Count, previous: Cloud, noise: Noise) -> tuple[Cloud, Line]:
        count, dt = previous.level.shape[1], steps_by_date(data)[date]
        scale = on_date(date, model.sizes(params, data).shocks)
        state = jax.lax.cond(
            date == 0,
            lambda: model.draw_initial(noise.key, params, (count,)),
            lambda: scale.draw_step(noise.key, model, params, State.from_rows(*previous), dt),
        )
        return Cloud(state.level.T, state.log_level.T), jnp.zeros(count)

    return Proposal(lambda _, previous: jnp.zeros(previous.level.shape[1]), move)


def auxiliary(model: Model, params: Params, data: Observations) -> Proposal:
    """The transition, from particles picked by the yields' density at their expected next value.

    This is the auxiliary particle filter of Pitt and Shephard (1999), with the particles' average
    added to each guess. Yields are sharp, so the bare guess rules out particles that a large step
    would have saved, and the estimate is then nearly always far too low.
    """
    by_date = (dynamics_by_date(model, params, data), measured(model, params, data))

    def foresee(date: Count, previous: Cloud) -> Line:
        dynamics, evidence = on_date(date, by_date)
        guess = jax.nn.softmax(evidence.log_value(dynamics.mean(previous.level)))
        return fast_log(guess + guess.mean())

    return bootstrap(model, params, data)._replace(foresee=foresee)


def _draw_in_turn(
    model: Model,
    law: Belief,
    order: Indices,
    uniforms: Table,
    near_zero: Callable[[Count, Line, Line], tuple[CutNormal, Spike, Elements, Elements]],
) -> tuple[Cloud, Line]:
    """Draw the factors in `order`, each given the earlier ones; and the draw's log density.

    Under `law` each is normal. For a square-root factor, `near_zero(factor, mean, variance)`
    turns that normal into the arguments of `draw_mixture`.
    """
    bounded = model.square_root_factors

    def draw_bounded(factor: Count, mean: Line, variance: Line) -> tuple[Line, Line, Line]:
        return draw_mixture(uniforms[factor], *near_zero(factor, mean, variance))

    def draw_normal(factor: Count, mean: Line, variance: Line) -> tuple[Line, Line, Line]:
        value = mean + jnp.sqrt(variance) * ndtri(uniforms[factor])
        return value, value, norm.logpdf(value, mean, jnp.sqrt(variance))

    def draw_each(draw: Callable, law: Belief, factors: Indices) -> PyTree:
        def step(law: Belief, factor: Count) -> PyTree:
            mean, column = law.mean[factor], sm.dense(law.covariance)[factor]
            drawn = draw(factor, mean, column[factor])
            coefficients = column / column[factor]
            covariance = sm.dense(law.covariance) - coefficients[:, None] * column
            return Belief(law.mean + coefficients * (drawn[0] - mean), covariance), drawn

        return jax.lax.scan(step, law, factors)

    law = law._replace(mean=jnp.broadcast_to(law.mean, uniforms.shape))
    parts = []
    for draw, factors in ((draw_bounded, order[:bounded]), (draw_normal, order[bounded:])):
        if len(factors):
            law, drawn = draw_each(draw, law, factors)
            parts.append(drawn)
    level, log_level, log_density = map(jnp.concatenate, zip(*parts, strict=True))
    place = jnp.argmax(order[:, None] == jnp.arange(model.factors), axis=0)
    return Cloud(level[place], log_level[place[:bounded]]), sm.total(log_density)


def _nearest_zero_first(model: Model, law: Belief) -> Indices:
    """(K, T) orders. Once the factors that a bound bends are drawn, the rest are nearly normal."""
    height = jnp.nan_to_num(law.mean / jnp.sqrt(sm.diagonal(law.covariance)))
    return jnp.argsort(jnp.where(is_bounded(model), height, jnp.inf), axis=0)


def measurement(model: Model, params: Params, data: Observations) -> Proposal:
    """The yields' density as a function of the factors: a normal cut off at zero.

    This is the proposal of the paper on CIR by particle filter. Several factors are drawn one
    after another. Two things are added so that it serves any panel: a date with fewer yields than
    factors draws from the transition, and a factor with q < 0 that may be at zero draws up to half
    its particles from x^q, without which the weights can have no variance.
    """
    evidence, shape = measured(model, params, data), boundary_shapes(model, params)
    # The relative ridge keeps factors with equal loadings from making the precision singular.
    ridge = sm.Diagonal(_RIDGE * sm.diagonal(evidence.precision))
    covariance, _ = sm.invert(sm.add(evidence.precision, ridge))
    laws = Belief(sm.matvec(covariance, evidence.score), covariance)
    orders = _nearest_zero_first(model, laws)
    scales = step_scale(model, guide_dynamics(model, params, data))
    fallback = bootstrap(model, params, data)

    def from_yields(date: Count, previous: Cloud, noise: Noise) -> tuple[Cloud, Line]:
        law, order, scale = on_date(date, (laws, orders, scales))

        def near_zero(factor: Count, mean: Line, variance: Line) -> PyTree:
            body = CutNormal.of(mean, variance)
            share = jnp.exp(-(jnp.maximum(mean, 0.0) ** 2) / (2 * variance)) / 2
            width = jnp.minimum(body.moments()[0], scale[factor])
            spike = Spike(jnp.minimum(shape[factor], 1.0), width, share * (shape[factor] < 1))
            return body, spike, jnp.zeros(()), body.sd

        cloud, log_density = _draw_in_turn(model, law, order[:, 0], noise.uniforms, near_zero)
        return cloud, step_logpdf(model, params, data, date, previous, cloud) - log_density

    def move(date: Count, previous: Cloud, noise: Noise) -> tuple[Cloud, Line]:
        enough = data.seen[:, date].sum() >= model.factors
        return jax.lax.cond(enough, from_yields, fallback.move, date, previous, noise)

    if min(len(data.maturities), model.priced_factors) < model.factors:
        return fallback
    return fallback._replace(move=from_yields if data.complete else move)


def lookahead(model: Model, params: Params, data: Observations, horizon: bool = True) -> Proposal:
    """Nearly the law of the factors given the last date's and all yields to come.

    The guide's view of later dates twists the filter, as in Guarniero, Johansen and Lee (2017).
    For a Gaussian model it is exact, and the estimate has no variance. With `horizon` off, only
    the current date's yields are heard, which suits filtered factors better.
    """
    guide, shape = build_guide(model, params, data, spikes=True), boundary_shapes(model, params)
    steps = guide_dynamics(model, params, data)
    evidence, future = measured(model, params, data, True).times(guide.bounds), guide.future
    ahead = model.measure(params, data).ahead
    if horizon:
        evidence = evidence.times(future)
    else:
        evidence = evidence.times(Potential(-ahead[0], -ahead[1])) if ahead else evidence
        _, future = linear_smoother(model, steps, guide.level, evidence, horizon=False)
    # The next date's term bears on this date's factors through their errors too.
    future = future.times(Potential(*ahead)) if ahead else future
    usual, _ = linearize(model, steps, lagged(guide.level), guide.level)
    usual_precision, _ = sm.invert(usual.covariance)
    spread, _ = sm.invert(sm.add(usual_precision, evidence.precision))
    # How far a factor follows its own step's mean rather than the yields.
    follows = sm.diagonal(spread) / sm.diagonal(usual.covariance)
    anchors = guide.level - follows * steps.mean(lagged(guide.level))
    orders = _nearest_zero_first(model, guide.smoothed)
    foresight = jax.tree.map(lagged, future)

    def move(date: Count, previous: Cloud, noise: Noise) -> tuple[Cloud, Line]:
        dynamics, known, bounds, anchor, follow, order = on_date(
            date, (steps, evidence, guide.bounds, anchors, follows, orders)
        )
        expected, scale = dynamics.mean(previous.level), step_scale(model, dynamics)
        likely = jnp.maximum(anchor + follow * expected, 0.0)
        normal, _ = linearize(model, dynamics, previous.level, likely)
        step_precision, _ = sm.invert(normal.covariance)
        gradient = known.slope(normal.mean)
        gradient = (
            gradient if known.link is None else gradient + sm.matvec(known.link, previous.level)
        )

        def tempered(power: Elements) -> Belief:
            """The law if all but the bounds are heard only in part."""
            precision = sm.add(
                power * known.precision, sm.Diagonal((1 - power) * bounds.precision.entries)
            )
            slope = power * gradient + (1 - power) * bounds.slope(normal.mean)
            covariance, _ = sm.invert(sm.add(step_precision, precision))
            return Belief(normal.mean + sm.matvec(covariance, slope), covariance)

        has_heavy_tails = data.weights is not None
        power = tempering.draw(noise.key, previous.level.shape[1]) if has_heavy_tails else 1.0
        law = tempered(power)
        exact = true_step(shape, scale, expected, normal)

        def near_zero(factor: Count, mean: Line, variance: Line) -> PyTree:
            bound = (bounds.precision.entries[factor], bounds.score[factor])
            body = CutNormal.of(*without_bound(mean, variance, *bound))
            step = jax.tree.map(lambda x: x[factor], exact)
            spike, typical = spike_beside(body, step), body.moments()[0]
            spike = spike._replace(share=jnp.minimum(spike.share, _LARGEST_SPIKE))
            return body, spike, _TAIL_SHARE * jnp.minimum(body.sd / typical, 1.0) ** 2, 2 * typical

        cloud, log_density = _draw_in_turn(model, law, order[:, 0], noise.uniforms, near_zero)
        if has_heavy_tails:
            log_density += tempering.log_ratio(tempered, law, cloud.level)
        return cloud, step_logpdf(model, params, data, date, previous, cloud) - log_density

    def foresee(date: Count, previous: Cloud) -> Line:
        potential: Potential = on_date(date, foresight)
        return potential.log_value(previous.level)

    return Proposal(foresee, move)


PROPOSALS: dict[str, Callable[[Model, Params, Observations], Proposal]] = {
    "lookahead": lookahead,
    "adapted": functools.partial(lookahead, horizon=False),
    "measurement": measurement,
    "auxiliary": auxiliary,
    "bootstrap": bootstrap,
}
