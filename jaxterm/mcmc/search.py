"""The search for the modes of a posterior or a likelihood, from many random starts."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxterm._runtime.compiling import brief_jit, in_batches, nth_key
from jaxterm._runtime.threads import by_rows
from jaxterm.checks import array_module, is_traced, require_count
from jaxterm.filters.routes import quickest, route, surrogate_loglik
from jaxterm.lockstep import shared_ascent_jit
from jaxterm.mcmc.target import Target
from jaxterm.models import Model, Observations, ParameterSpace, is_bounded
from jaxterm.models.observations import BLANK_LEVEL
from jaxterm.shapes import Count, Key, Path, Scalar, Square, Vector, Vectors
from jaxterm.special import small_matrix as sm
from jaxterm.special.differences import jacobian_by_differences
from jaxterm.special.lbfgs import Maximum, maximize

# Starts climb in batches of one size, so that one compiled function serves them all.
_BATCH = 32
_EVALUATIONS = 250
# Preconditioned ascents go in rounds, each with a new Hessian and this share of the evaluations.
_ROUNDS = (0.1, 0.5)
# With one factor and no more dates, a search is over before a second lane could load its program.
_FEW_DATES = 1024
MOST_MODES = 6
_TOLERANCE = 1e-3
# Two points are one mode if their squared distance, in posterior standard deviations, is below
# this plus the number of parameters.
_SAME_MODE = 16.0
# So are two with no valley deeper than this between them, at these shares of the way.
_SHALLOW_NATS, _WAYPOINTS = 0.5, np.array([0.05, 0.15, 0.3, 0.5, 0.7, 0.9])
# The surrogate likelihood errs by a few hundredths of a nat per square-root factor and date, so a
# mode this far behind cannot be the best. The smoother's errs by far less while none is at zero.
_SURROGATE_NATS, _ROUGH_NATS, _SMOOTH_NATS = 50.0, 0.25, 0.025


class Candidate(NamedTuple):
    """A local maximum of the surrogate posterior."""

    vector: Vector
    value: Scalar
    whitener: Square  # a square root of the inverse Hessian
    level: Path  # the factors fitted there


def climb(
    target: Target, starts: Vectors, evaluations: Count, whitener: Square | None = None
) -> Maximum:
    """Maximise the surrogate posterior from each start."""
    if target.model.factors == 1 and target.data.dates <= _FEW_DATES:
        return _climb(target, starts, evaluations, whitener)
    return by_rows(lambda some: _climb(target, some, evaluations, whitener), starts)


@shared_ascent_jit
def _climb(target: Target, starts: Vectors, evaluations: Count, whitener: Square | None) -> Maximum:
    loglik = quickest(surrogate_loglik, target.model, target.data)

    def objective(vector: Vector) -> Scalar:
        params, log_prior = target.space.evaluate(vector)
        return log_prior + loglik(target.model, params, target.data)

    return jax.vmap(lambda start: maximize(objective, start, evaluations, _TOLERANCE, whitener))(
        starts
    )


def whitener_from_hessian(hessian: Square) -> Square:
    """A square root of minus the inverse Hessian, no wider than 2 in a flat direction."""
    xp = array_module(hessian)
    finite = xp.where(xp.isfinite(hessian), hessian, 0.0)
    values, vectors = xp.linalg.eigh(-(finite + finite.T) / 2)
    return vectors / xp.sqrt(xp.maximum(xp.abs(values), 0.25))


def no_whitener(space: ParameterSpace) -> Square | None:
    """The `whitener` of a plain ascent, in the form that this model's ascents are compiled for."""
    return np.eye(space.size) if space.model.starts_near_mode else None


def ascend(
    climber: Callable[..., Maximum], space: ParameterSpace, starts: Vectors, evaluations: int
) -> Maximum:
    """`climber(starts, evaluations, whitener)`. Near a mode, the Hessian there preconditions it."""
    if (plain := no_whitener(space)) is None:
        return climber(starts, evaluations, None)
    ends = climber(starts, 1, plain)
    for share in _ROUNDS:
        hessian = jacobian_by_differences(
            lambda some: climber(some, 1, plain).gradient, best_end(ends).point, len(starts)
        )
        ends = climber(ends.point, int(share * evaluations), whitener_from_hessian(hessian))
    return ends


def best_end(ends: Maximum) -> Maximum:
    """The highest."""
    xp = array_module(ends)
    return jax.tree.map(lambda x: xp.asarray(x)[xp.argmax(xp.asarray(ends.value)), ...], ends)


def is_same_mode(vector: Vector, centre: Vector, whitener: Square) -> bool:
    """Whether `vector` lies within the mode at `centre`."""
    distance = np.linalg.solve(whitener, np.asarray(vector) - np.asarray(centre))
    return bool(distance @ distance < _SAME_MODE + len(distance))


@brief_jit
def _standard_vectors(space: ParameterSpace, vectors: Vectors) -> Vectors:
    return jax.vmap(space.standard_vector)(vectors)


@functools.partial(brief_jit, static=(2,))
def draw_starts(
    key: Key, space: ParameterSpace, count: int, data: Observations | None = None
) -> Vectors:
    """Points from which to search."""
    return jax.vmap(space.draw_start, (0, None))(jax.random.split(key, count), data)


@brief_jit
def fitted_level(target: Target, vector: Vector) -> Path:
    """The surrogate's factors at these parameters."""
    if not target.has_factors and not target.model.square_root_factors:
        # No map is built round them, so they are not worth compiling.
        return jnp.zeros((target.model.factors, target.data.dates))
    params = target.space.constrain(vector)
    level = route(target.model).surrogate(target.model, params, target.data)[1]
    return target.data.where_real(level, BLANK_LEVEL)


def search_size(model: Model, starts: object = None) -> int:
    """The number of starts that was asked for, or the model's own."""
    return model.search_size if starts is None else require_count(starts, "starts")


def _batch_size(target: Target) -> int:
    return min(_BATCH, target.model.search_size)


def _ascents(key: Key, target: Target, starts: int) -> Maximum:
    """Where at least this many ascents end, with the factors in their standard order."""
    space, size = target.space, _batch_size(target)

    def batch(index: Count) -> Maximum:
        points = draw_starts(nth_key(key, index), space, size, target.data)
        end = ascend(functools.partial(climb, target), space, points, _EVALUATIONS)
        return end._replace(point=_standard_vectors(target.space, end.point))

    count = -(-starts // size)
    if is_traced((key, target)):
        return jax.tree.map(
            lambda x: jax.lax.collapse(x, 0, 2), jax.lax.map(batch, np.arange(count))
        )
    return jax.tree.map(lambda *parts: np.concatenate(parts), *map(batch, range(count)))


def _candidate(target: Target, vector: Vector, value: Scalar) -> Candidate:
    batch = 2 * len(vector) if is_traced(vector) else _batch_size(target)
    plain = no_whitener(target.space)
    hessian = jacobian_by_differences(lambda x: climb(target, x, 1, plain).gradient, vector, batch)
    return Candidate(vector, value, whitener_from_hessian(hessian), fitted_level(target, vector))


def relabelled(target: Target, candidate: Candidate) -> Candidate | None:
    """The same mode with its factors in their standard order, unless they are in it already."""
    vector, value, whitener, _ = candidate
    standard = functools.partial(_standard_vectors, target.space)
    batch = _batch_size(target)
    moved = standard(np.tile(vector, (batch, 1)))[0]
    if not np.isfinite(moved).all() or is_same_mode(moved, vector, whitener):
        return None
    whitener = jacobian_by_differences(standard, vector, batch).T @ whitener
    return Candidate(moved, value, whitener, np.asarray(fitted_level(target, moved)))


def best_candidate(key: Key, target: Target, starts: int) -> Candidate:
    """The first of `find_candidates`, with no decision on the host."""
    ends = _ascents(key, target, starts)
    return _candidate(target, ends.point[ends.value.argmax()], ends.value.max())


def _is_on_a_slope(target: Target, point: Vector, value: Scalar, peaks: list[Candidate]) -> bool:
    """Whether no valley parts this end from one of the peaks (Ursem, 1999).

    The surrogate of square-root factors has a kink wherever one meets zero, and ascents stop there.
    """
    model = target.model
    if not peaks or model.square_root_factors < model.factors:
        return False
    between = np.concatenate([point + _WAYPOINTS[:, None] * (x.vector - point) for x in peaks])
    batches, plain = in_batches(between, _batch_size(target)), no_whitener(target.space)
    heights = np.concatenate([climb(target, some, 1, plain).value for some in batches])
    lowest = heights[: len(between)].reshape(len(peaks), -1).min(1)
    return bool(np.any(lowest > value - _SHALLOW_NATS))


def find_candidates(
    key: Key, target: Target, starts: int, most: int = MOST_MODES
) -> list[Candidate]:
    """Up to `most` distinct local maxima, best first, from at least `starts` starts."""
    points, values, _, settled = _ascents(key, target, starts)
    candidates: list[Candidate] = []
    for index in np.argsort(-values):
        if len(candidates) == most or not np.isfinite(values[index]):
            break
        known = (is_same_mode(points[index], old.vector, old.whitener) for old in candidates)
        if candidates and (not settled[index] or any(known)):
            continue
        if not _is_on_a_slope(target, points[index], values[index], candidates):
            candidates.append(jax.device_get(_candidate(target, points[index], values[index, ...])))
    return candidates


def promising_candidates(space: ParameterSpace, candidates: list[Candidate]) -> list[Candidate]:
    """Those of `find_candidates` that the exact likelihood might rank first."""
    bounded = space.model.square_root_factors

    def doubt(candidate: Candidate) -> float:
        levels = np.array([candidates[0].level, candidate.level])[:, :bounded]
        is_smooth = bounded < space.model.factors and np.all(levels > 0)
        return _SURROGATE_NATS + (_SMOOTH_NATS if is_smooth else _ROUGH_NATS) * levels[0].size

    kept = [i for i, x in enumerate(candidates) if candidates[0].value - x.value < doubt(x)]
    return candidates[: max(kept, default=-1) + 1]


@jax.jit
def filtered_level(target: Target, vector: Vector) -> Path:
    """The filter's factors at these parameters, with square-root ones kept off zero."""
    model, params = target.model, target.space.constrain(vector)
    mean, covariance = route(model).filter(model, params, target.data).filtered
    floor = jnp.where(is_bounded(model), jnp.sqrt(sm.diagonal(covariance)) / 4, -jnp.inf)
    return jnp.maximum(mean, floor)
