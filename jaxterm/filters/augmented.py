"""The Kalman filter with each maturity's error in its state (Durbin and Koopman, 2012, 3.2).

It is exact for Gaussian factors and autocorrelated normal errors, whatever is missing. Other shocks
make it a quasi-likelihood: a date's first K whitened prediction errors, which mostly measure the
factors' step, are scored as normal, and the rest by the shocks' own law.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular
from jax.scipy.stats import norm
from jaxtyping import PyTree

from jaxterm._runtime.device import by_device
from jaxterm.filters.associative import Span, singular_filtered_moments
from jaxterm.filters.kalman import Belief, Filtered, truncate
from jaxterm.models import Model, Observations, Params, dynamics_by_date
from jaxterm.models.errors.residuals import StateSpaceForm
from jaxterm.models.observations import scan_dates
from jaxterm.shapes import Array
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import lagged


class _Step(NamedTuple):
    """One date of the filter."""

    predicted: Belief
    filtered: Belief
    matrix: Array  # the transition into the date
    heard: Array  # the slope of what is seen, with zeros for what is not
    root: Array  # of the covariance of the prediction errors
    surprise: Array  # the whitened prediction errors
    gain: Array  # their covariance with the state


def _stacked(parts: list[StateSpaceForm]) -> StateSpaceForm:
    dates = max(part.slope.shape[2] for part in parts)
    parts = [
        x._replace(slope=jnp.broadcast_to(x.slope, (*x.slope.shape[:2], dates))) for x in parts
    ]
    return StateSpaceForm(*map(jnp.concatenate, zip(*parts, strict=True)))


def augmented_filter(model: Model, params: Params, data: Observations) -> Filtered:
    """Run over all dates. The state lists the factors and then the errors that need it."""
    parts = [one.state_space_form() for one in model.residuals(params, data)]
    gaps, slope, seen, log_multiplier, variance, carried, fresh = _stacked(parts)
    in_state = np.concatenate([np.full(len(x.gaps), len(x.carried) > 0) for x in parts])
    size, count, by_date = model.factors, len(carried), slope.shape[2] > 1
    nothing = Belief(jnp.zeros(size + count), jnp.zeros((size + count,) * 2))

    def step(belief: Belief, inputs: PyTree) -> _Step:
        dynamics, carried, fresh, gaps, seen, variance, own = inputs
        rows = jnp.c_[own if by_date else slope[..., 0], np.eye(len(gaps))[:, in_state]]
        matrix = block_diag(sm.dense(dynamics.matrix), jnp.diag(carried))
        shocks = block_diag(sm.dense(dynamics.covariance(belief.mean[:size])), jnp.diag(fresh))
        mean = matrix @ belief.mean + jnp.pad(dynamics.offset, (0, count))
        spread = matrix @ belief.covariance @ matrix.T + shocks
        heard = seen[:, None] * rows
        root = jnp.linalg.cholesky(heard @ spread @ heard.T + jnp.diag(1 - seen + seen * variance))
        both = jnp.c_[heard @ spread, seen * gaps - heard @ mean]
        both = solve_triangular(root, both, lower=True)
        gain, surprise = both[:, :-1], both[:, -1]
        filtered = Belief(mean + surprise @ gain, spread - gain.T @ gain)
        return _Step(Belief(mean, spread), filtered, matrix, heard, root, surprise, gain)

    def date_by_date(inputs: PyTree) -> PyTree:
        def carry_on(belief: Belief, inputs: PyTree) -> tuple[Belief, PyTree]:
            found = step(belief, inputs)
            kept = found.filtered._replace(mean=truncate(model, found.filtered.mean))
            return kept, _outputs(found)

        return scan_dates(carry_on, nothing, inputs)

    def all_at_once(inputs: PyTree) -> PyTree:
        spans = jax.vmap(lambda one: _as_span(step(nothing, one)), -1, -1)(inputs)
        before = Belief(*map(lagged, singular_filtered_moments(spans)))
        return jax.vmap(lambda *one: _outputs(step(*one)), -1, -1)(before, inputs)

    dynamics = dynamics_by_date(model, params, data)
    inputs = (dynamics, carried, fresh, gaps, seen, variance, slope if by_date else None)
    # A square-root factor's variance depends on the last belief, so its steps do not associate.
    if model.square_root_factors:
        outputs = date_by_date(inputs)
    else:
        outputs = by_device(inputs, cpu=date_by_date, gpu=all_at_once)
    predicted, filtered, matrix, surprise, sd = outputs
    is_of_yields = np.arange(len(seen)) < len(parts[0].carried)
    is_shock = (seen.cumsum(0) > model.priced_factors) & is_of_yields[:, None]
    by_law = model.measurement.shock_logpdf(params, surprise)
    terms = jnp.where(is_shock, by_law, norm.logpdf(surprise)) - log_multiplier
    return Filtered(predicted, filtered, jnp.sum(seen * terms - jnp.log(sd), axis=0), matrix)


def _outputs(step: _Step) -> PyTree:
    return step.predicted, step.filtered, step.matrix, step.surprise, jnp.diagonal(step.root)


def _as_span(from_zero: _Step) -> Span:
    """A date's step from any known state, given its step from a state known to be zero."""
    # How far the whitened prediction errors fall as the state before the date rises.
    response = solve_triangular(from_zero.root, from_zero.heard @ from_zero.matrix, lower=True)
    return Span(
        offset=from_zero.filtered.mean,
        matrix=from_zero.matrix - from_zero.gain.T @ response,
        covariance=from_zero.filtered.covariance,
        score=from_zero.surprise @ response,
        precision=response.T @ response,
    )
