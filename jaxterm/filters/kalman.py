"""The Kalman filter on a model's first two moments.

It is exact for Gaussian models. For square-root factors it is the quasi-likelihood of Chen and
Scott (1995), as in equations 16 to 19 of Fruehwirth-Schnatter and Geyer: the variance of a step is
taken at the filtered mean, and a negative filtered mean is set to zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxterm.filters.inversion import quasi_likelihood_terms, reveal
from jaxterm.filters.observations import (
    Observations,
    dynamics_by_date,
    information,
    measurement_logpdf,
)
from jaxterm.models.base import Model, Params
from jaxterm.models.dynamics import Dynamics
from jaxterm.special import small_matrix as sm


class Gaussian(NamedTuple):
    """A normal law of the factors, factor axes first."""

    mean: Array
    covariance: sm.Matrix


class Filtered(NamedTuple):
    """The filter's output, dates last."""

    predicted: Gaussian
    filtered: Gaussian  # before negative means are set to zero
    loglik: Array  # (T,), each date's term


def predict(dynamics: Dynamics, belief: Gaussian) -> Gaussian:
    """The law of the next date's factors."""
    spread = sm.sandwich(dynamics.matrix, belief.covariance)
    return Gaussian(dynamics.mean(belief.mean), sm.add(spread, dynamics.covariance(belief.mean)))


def update(prior: Gaussian, precision: Array, score: Array) -> tuple[Gaussian, Array]:
    """The law after a cross-section, and log p(yields) - log p(yields | x = its mean)."""
    prior_precision, prior_log_det = sm.invert(prior.covariance)
    covariance, log_det = sm.invert(sm.add(prior_precision, precision))
    move = sm.matvec(covariance, score - sm.matvec(precision, prior.mean))
    surprise = sm.dot(move, sm.matvec(prior_precision, move)) + prior_log_det + log_det
    return Gaussian(prior.mean + move, covariance), -surprise / 2


def truncate(model: Model, mean: Array) -> Array:
    """`mean`, with negative square-root factors set to zero."""
    bounded = np.arange(model.factors) < model.square_root_factors
    return jnp.where(bounded.reshape((-1,) + (1,) * (mean.ndim - 1)) & (mean < 0), 0.0, mean)


def kalman_filter(model: Model, params: Params, data: Observations) -> Filtered:
    """Run the filter over all dates."""
    if model.error_free:
        revealed = reveal(model, params, data)
        mean, covariance, loglik = quasi_likelihood_terms(model, params, revealed)
        known = revealed.known
        filtered = Gaussian(jnp.where(known, revealed.level, mean), jnp.where(known, 0, covariance))
        return Filtered(Gaussian(mean, covariance), filtered, loglik)
    precision, score, _ = information(model, params, data)
    precision = jnp.broadcast_to(precision, (*precision.shape[:2], data.dates))

    def step(belief: Gaussian, inputs: tuple[Dynamics, Array, Array]) -> tuple[Gaussian, Filtered]:
        predicted = predict(inputs[0], belief)
        filtered, adjustment = update(predicted, *inputs[1:])
        carried = filtered._replace(mean=truncate(model, filtered.mean))
        return carried, Filtered(predicted, filtered, adjustment)

    inputs = (dynamics_by_date(model, params, data), precision, score)
    nothing = Gaussian(jnp.zeros(model.factors), jnp.zeros((model.factors, model.factors)))
    _, result = jax.lax.scan(step, nothing, jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), inputs))
    result = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), result)
    fit = measurement_logpdf(model, params, data, result.filtered.mean)
    return result._replace(loglik=result.loglik + fit)


def kalman_loglik(model: Model, params: Params, data: Observations) -> Array:
    """The log likelihood, or quasi-likelihood, of the whole panel."""
    return kalman_filter(model, params, data).loglik.sum()
