"""The exact likelihood of a Gaussian model on an even panel with no gaps, with no loop over dates.

The factors' posterior precision is then block-tridiagonal with equal blocks, but for the first and
last. Were the first block the steady pivot X = S - C X^-1 C', every pivot of its Cholesky factor
would be X, and forward substitution a recurrence with one matrix. The true first block is a
correction of rank K (Woodbury's identity), much as in the augmented filter of de Jong (1991).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxterm._runtime.device import by_device
from jaxterm.models import Model, Observations, Params
from jaxterm.models.errors.information_form import unless_swamped
from jaxterm.shapes import Flag, Scalar, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import lagged

# Each doubles the number of dates that the pivot has heard of.
_DOUBLINGS = 24


def is_steady(model: Model, data: Observations) -> bool:
    """Whether every date is like the next."""
    are_alike = (x.rows(data).complete and law.has_constant_scale for x, law in model.equations)
    is_even = data.dt.ndim == 0 and data.dates > 2
    return is_even and model.volatility_law.is_constant and all(are_alike)


def _steady_pivot(block: Table, link: Table) -> Table:
    """X, by cyclic reduction (Meini, 2002), with derivatives from its equation."""

    def double(carry: PyTree) -> PyTree:
        pivot, middle, coupling, count = carry
        inverse, _ = sm.invert(middle)
        lost = sm.sandwich(coupling, inverse)
        middle -= lost + sm.sandwich(coupling.T, inverse)
        return pivot - lost, middle, sm.matmul(sm.matmul(coupling, inverse), coupling), count + 1

    def until_settled(start: Table) -> Table:
        def matters(carry: PyTree) -> Flag:
            _, _, coupling, count = carry
            return (jnp.abs(coupling).max() > 1e-14 * jnp.abs(link).max()) & (count < _DOUBLINGS)

        return jax.lax.while_loop(matters, double, (start, block, link, 0))[0]

    def all_doublings(start: Table) -> Table:
        """A GPU would wait for the host at each test of the values, so it only counts."""
        carry = (start, block, link, 0)
        return jax.lax.fori_loop(0, _DOUBLINGS, lambda _, carry: double(carry), carry)[0]

    def solve(_: Callable, start: Table) -> Table:
        return by_device(start, cpu=until_settled, gpu=all_doublings)

    def tangent_solve(linear: Callable, right: Table) -> Table:
        matrix = jax.jacfwd(linear)(right).reshape(right.size, -1)
        return (sm.invert_one(matrix)[0] @ right.ravel()).reshape(right.shape)

    def residual(pivot: Table) -> Table:
        return pivot - block + link @ sm.invert_one(pivot)[0] @ link.T

    return jax.lax.custom_root(residual, block, solve, tangent_solve)


def steady_loglik(model: Model, params: Params, data: Observations) -> Scalar:
    """The log likelihood, where `is_steady`."""
    size, dates, measured = model.factors, data.dates, model.measure(params, data)
    steps = data.real_dates - 1
    offset, matrix, spread, _ = model.dynamics(params, data.dt)
    mean, stationary = model.initial_moments(params)
    step, step_log_det = sm.invert_one(sm.dense(spread), True)
    opening, opening_log_det = sm.invert_one(sm.dense(stationary), True)
    matrix = sm.dense(matrix)
    link, drift, first_drift = step @ matrix, step @ offset, opening @ mean
    onward, back = matrix.T @ link, drift @ matrix

    precision = measured.precision
    first, middle, last = (jnp.take(precision, t, axis=2, mode="clip") for t in (0, 1, steps))
    first, middle, last = first + opening + onward, middle + step + onward, last + step
    link = link if measured.link is None else link + measured.link[..., 1]
    is_first, is_last = np.arange(dates) == 0, np.arange(dates) == steps
    information = measured.score + jnp.stack([first_drift, drift, -back], 1) @ jnp.array(
        [is_first, ~is_first, ~is_last], float
    )

    pivot = _steady_pivot(middle, link)
    inverse, log_det = sm.invert_one(pivot, True)
    last_inverse, last_log_det = sm.invert_one(pivot + last - middle, True)
    # By doubling: the substituted information vector, and the response to one on the first date.
    power, response = link @ inverse, jnp.eye(size)
    for doubling in range((dates - 1).bit_length()):
        information += power @ lagged(information, 2**doubling)
        response = jnp.c_[response, power @ response[:, : size * (dates - 2**doubling)]]
        power @= power
    both = jnp.concatenate([information[..., None], response.reshape(size, dates, size)], axis=2)
    both *= data.where_real(np.ones(dates))[:, None]
    weighted = (inverse @ both.reshape(size, -1)).reshape(-1, size + 1)
    gram = both.reshape(-1, size + 1).T @ weighted
    end = is_last.astype(float) @ both
    gram += end.T @ (last_inverse - inverse) @ end

    # With R R' the response's own Gram matrix, the correction stays symmetric.
    root = jnp.linalg.cholesky(gram[1:, 1:])
    correction, correction_log_det = sm.invert_one(
        np.eye(size) + root.T @ (first - pivot) @ root, True
    )
    heard = root.T @ sm.invert_one(gram[1:, 1:], True)[0] @ gram[1:, 0]
    explained = gram[0, 0] - heard @ heard + heard @ correction @ heard
    at_zero = mean @ first_drift + opening_log_det + steps * (offset @ drift + step_log_det)
    volume = steps * log_det + last_log_det + correction_log_det
    value = measured.log_density(jnp.zeros_like(information)) + (explained - at_zero - volume) / 2
    return unless_swamped(value, steps * mean @ step @ mean)
