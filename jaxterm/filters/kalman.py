"""The Kalman filter on a model's first two moments.

It is exact for Gaussian models. For square-root factors it is the quasi-likelihood of Chen and
Scott (1995), as in equations 16 to 19 of Fruehwirth-Schnatter and Geyer: the variance of a step is
taken at the filtered mean, and a negative filtered mean is set to zero.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxterm._runtime.device import by_device
from jaxterm.filters.associative import filtered_moments
from jaxterm.models import Dynamics, Model, Observations, Params, dynamics_by_date
from jaxterm.models.observations import scan_dates
from jaxterm.shapes import Array, Blocks, ByFactor, Columns, Elements, Matrices, Path, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import lagged


class Belief(NamedTuple):
    """A normal law of the factors, factor axes first."""

    mean: Array
    covariance: sm.Matrix


class Filtered(NamedTuple):
    """The filter's output, dates last."""

    predicted: Belief
    filtered: Belief  # before negative means are set to zero
    loglik: Array  # (T,), each date's term
    # The transition into each date, if the state holds more than the factors, which come first.
    matrix: Array | None = None


def predict(dynamics: Dynamics, belief: Belief) -> Belief:
    """The law of the next date's factors."""
    spread = sm.sandwich(dynamics.matrix, belief.covariance)
    return Belief(dynamics.mean(belief.mean), sm.add(spread, dynamics.covariance(belief.mean)))


def update(prior: Belief, precision: Matrices, score: Columns) -> tuple[Belief, Elements]:
    """The law after a cross-section, and log p(yields) - log p(yields | x = its mean)."""
    prior_precision, prior_log_det = sm.invert(prior.covariance)
    covariance, log_det = sm.invert(sm.add(prior_precision, precision))
    move = sm.matvec(covariance, score - sm.matvec(precision, prior.mean))
    surprise = sm.dot(move, sm.matvec(prior_precision, move)) + prior_log_det + log_det
    return Belief(prior.mean + move, covariance), -surprise / 2


def truncate(model: Model, mean: Columns) -> Columns:
    """`mean`, whose first rows are the factors, with negative square-root ones set to zero."""
    bounded = np.arange(len(mean)) < model.square_root_factors
    return jnp.where(bounded.reshape(-1, *[1] * (mean.ndim - 1)) & (mean < 0), 0.0, mean)


def _step(dynamics: Dynamics, belief: Belief, precision: Matrices, score: Columns) -> Filtered:
    predicted = predict(dynamics, belief)
    return Filtered(predicted, *update(predicted, precision, score))


def date_by_date(model: Model, dynamics: Dynamics, precision: Blocks, score: Path) -> Filtered:
    """The least work, which suits a CPU. `loglik` still lacks the yields' density at the mean."""

    def step(belief: Belief, inputs: tuple[Dynamics, Table, ByFactor]) -> tuple[Belief, Filtered]:
        result = _step(inputs[0], belief, *inputs[1:])
        return result.filtered._replace(mean=truncate(model, result.filtered.mean)), result

    nothing = Belief(jnp.zeros(model.factors), jnp.zeros((model.factors, model.factors)))
    return scan_dates(step, nothing, (dynamics, precision, score))


def all_at_once(dynamics: Dynamics, precision: Blocks, score: Path) -> Filtered:
    """`date_by_date` for Gaussian factors by the shortest chain of steps, which suits a GPU."""
    before = Belief(*map(lagged, filtered_moments(dynamics, precision, score)))
    return _step(dynamics, before, precision, score)


def kalman_filter(model: Model, params: Params, data: Observations) -> Filtered:
    """Run the filter over all dates."""
    precision, score, *_ = model.measure(params, data, banded=False)
    precision = jnp.broadcast_to(precision, (*precision.shape[:2], data.dates))
    inputs = (dynamics_by_date(model, params, data), precision, score)
    in_turn = functools.partial(date_by_date, model)
    # A square-root factor's variance depends on the last belief, so its steps do not associate.
    if model.square_root_factors:
        result = in_turn(*inputs)
    else:
        result = by_device(*inputs, cpu=in_turn, gpu=all_at_once)
    fit = model.measured_log_density(params, data, result.filtered.mean)
    return result._replace(loglik=result.loglik + fit)
