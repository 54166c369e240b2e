"""The search for the modes of a posterior or a likelihood, from many random starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxterm.filters.observations import Observations
from jaxterm.filters.screening import screen
from jaxterm.models.space import ParameterSpace
from jaxterm.optimize.lbfgs import Maximum, maximize

# Starts climb in batches of one size, so that one compiled function serves them all.
_BATCH = 32
_EVALUATIONS = 250
_TOLERANCE = 1e-3
_DIFFERENCE = 1e-4
# Two points are one mode if their squared distance, in posterior standard deviations, is below
# this plus the number of parameters.
_SAME_MODE = 16.0


class Candidate(NamedTuple):
    """A local maximum of the screening posterior."""

    vector: Array
    value: Array
    whitener: Array  # a square root of the inverse Hessian
    level: Array  # (K, T), the factors fitted there


def climb(space: ParameterSpace, data: Observations, start: Array, evaluations: int) -> Maximum:
    """Maximise the screening posterior from one start."""

    def objective(vector: Array) -> Array:
        params, log_prior = space.evaluate(vector)
        return log_prior + screen(space.model, params, data)[0]

    return maximize(objective, start, evaluations, _TOLERANCE)


def standard_vector(space: ParameterSpace, vector: Array) -> Array:
    """`vector` with interchangeable factors in their standard order."""
    ordered = space.unconstrain(space.in_standard_order(space.constrain(vector))[0])
    return jnp.where(jnp.isfinite(ordered).all(), ordered, vector)


def whitener_from_hessian(hessian: Array) -> Array:
    """A square root of minus the inverse Hessian, no wider than 2 in a flat direction."""
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(-(hessian + hessian.T) / 2))
    return vectors / jnp.sqrt(jnp.maximum(jnp.abs(values), 0.25))


def is_same_mode(vector: Array, centre: Array, whitener: Array) -> bool:
    """Whether `vector` lies within the mode at `centre`."""
    distance = np.linalg.solve(whitener, np.asarray(vector) - np.asarray(centre))
    return bool(distance @ distance < _SAME_MODE + len(distance))


_climb_batch = jax.jit(jax.vmap(climb, (None, None, 0, None)))
_standard_batch = jax.jit(jax.vmap(standard_vector, (None, 0)))
_whitener = jax.jit(whitener_from_hessian)


@jax.jit
def _draw_batch(key: Array, index: int, space: ParameterSpace) -> Array:
    return jax.vmap(space.draw_start)(jax.random.split(jax.random.fold_in(key, index), _BATCH))


@jax.jit
def _fitted_level(space: ParameterSpace, data: Observations, vector: Array) -> Array:
    return screen(space.model, space.constrain(vector), data)[1]


def _hessian(space: ParameterSpace, data: Observations, vector: np.ndarray) -> np.ndarray:
    """Central differences of the gradient, which reuse the compiled climb."""
    size = len(vector)
    points = vector + _DIFFERENCE * np.concatenate([np.eye(size), -np.eye(size)])
    batches = np.resize(points, (-(-len(points) // _BATCH), _BATCH, size))
    gradients = np.concatenate([_climb_batch(space, data, batch, 1).gradient for batch in batches])
    return (gradients[:size] - gradients[size : 2 * size]) / (2 * _DIFFERENCE)


def _informative_dates(data: Observations, factors: int) -> tuple[np.ndarray, Observations]:
    """The dates with enough yields to place the factors, and the data on those dates alone."""
    counts = np.broadcast_to(np.asarray(data.seen).sum(0), (data.dates,))
    dates = np.flatnonzero(counts >= min(factors, counts.max()))
    if len(dates) == data.dates:
        return dates, data
    times = np.cumsum(np.r_[0.0, np.broadcast_to(data.dt, (data.dates - 1,))])
    yields = np.where(data.seen, data.yields, np.nan)[:, dates]
    return dates, Observations.from_arrays(yields.T, data.maturities, np.diff(times[dates]))


def find_candidates(
    key: Array, space: ParameterSpace, data: Observations, starts: int, most: int
) -> list[Candidate]:
    """Up to `most` distinct local maxima, best first, from at least `starts` starts."""
    dates, screened = _informative_dates(data, space.model.factors)
    ends = [
        _climb_batch(space, screened, np.asarray(_draw_batch(key, index, space)), _EVALUATIONS)
        for index in range(-(-starts // _BATCH))
    ]
    points = np.concatenate([_standard_batch(space, end.point) for end in ends])
    values = np.concatenate([end.value for end in ends])
    settled = np.concatenate([end.settled for end in ends])

    candidates: list[Candidate] = []
    for index in np.argsort(-values):
        vector = points[index]
        if len(candidates) == most or not np.isfinite(values[index]):
            break
        if candidates and not settled[index]:
            continue
        if any(is_same_mode(vector, known.vector, known.whitener) for known in candidates):
            continue
        fitted = np.asarray(_fitted_level(space, screened, vector))
        level = np.stack([np.interp(np.arange(data.dates), dates, row) for row in fitted])
        whitener = _whitener(_hessian(space, screened, vector))
        candidates.append(Candidate(vector, values[index], whitener, jnp.asarray(level)))
    return candidates
