"""The search for the modes of a posterior from many random starts, for each of a batch of fits."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxterm._runtime.batching import as_batch, for_each, in_parts, is_lone_fit, put, row, take
from jaxterm._runtime.compiling import ascent_jit, brief_jit, cached_jit
from jaxterm._runtime.device import takes_gpu_branches
from jaxterm._runtime.seeds import Seeds, seed_of
from jaxterm.checks import require_count
from jaxterm.filters.routes import quickest, route, surrogate_loglik
from jaxterm.mcmc.ascents import (
    Climber,
    Evaluations,
    Starts,
    best_ends,
    climb_in_rounds,
    draw_starts,
    whitener_from_hessian,
)
from jaxterm.mcmc.target import Target
from jaxterm.models import Model, ParameterSpace, is_bounded
from jaxterm.models.observations import BLANK_LEVEL
from jaxterm.shapes import (
    Array,
    ByFit,
    Flags,
    Key,
    Path,
    Points,
    Scalar,
    Square,
    Squares,
    Vector,
    VectorByFit,
    Vectors,
)
from jaxterm.special import small_matrix as sm
from jaxterm.special.derivatives import jacobian_by_differences
from jaxterm.special.lbfgs import Maximum

# These were set on CIR with one to three factors, for panel A and the Federal Reserve's curve.
# A search has a multiple of this many starts, unless the model asks for fewer.
_STARTS = 32
# So many are tried first round a guess. Many fits fill a program even with so few each.
_FEW_STARTS = 4
_EVALUATIONS = 250
# With one factor and no more dates, a search is over before a second thread could load its program.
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
    """A local maximum of the surrogate posterior.

    A search gives a table of them with the leading axes (fits, `MOST_MODES`), best first. Where a
    fit has fewer, the value is -inf.
    """

    vector: Array
    value: Array
    whitener: Array  # a square root of the inverse Hessian
    level: Array  # the factors fitted there

    def ranked(self, rank: int) -> Self:
        """From a table, each fit's candidate of this rank."""
        return jax.tree.map(lambda x: x[:, rank], self)


def _climb_posterior(
    target: Target, starts: Starts, evaluations: Evaluations, whitener: Square | None
) -> Maximum:
    loglik = quickest(surrogate_loglik, target.model, target.data)

    def objective(vector: Vector) -> Scalar:
        params, log_prior = target.space.evaluate(vector)
        return log_prior + loglik(target.model, params, target.data)

    return climb_in_rounds(objective, _TOLERANCE, starts, evaluations, whitener)


_climb = for_each(_climb_posterior, jit=ascent_jit, shared=(2,))


def posterior_climber(targets: Target) -> Climber:
    """That of the surrogate posterior, which is the true one where the factors are Gaussian."""
    model, abreast = targets.model, min(_STARTS, targets.model.search_size)
    if not is_lone_fit():
        abreast = min(abreast, _FEW_STARTS)
    elif not takes_gpu_branches() and (model.factors > 1 or targets.data.dates > _FEW_DATES):
        abreast = -(-abreast // 2)
    return Climber(_climb, targets, abreast, model.starts_near_mode)


def is_same_mode(
    vectors: Float[Array, "*#batch points parameters"],
    centre: Float[Array, "*#batch parameters"],
    whitener: Float[Array, "*#batch parameters parameters"],
) -> Bool[np.ndarray, "*#batch points"]:
    """Whether each of the vectors lies within the mode at `centre`."""
    with np.errstate(invalid="ignore", over="ignore"):
        distances = np.linalg.solve(whitener, (vectors - centre[..., None, :]).mT)
        return np.sum(distances**2, axis=-2) < _SAME_MODE + centre.shape[-1]


@functools.partial(for_each, jit=brief_jit)
def _standardise(space: ParameterSpace, vectors: Vectors) -> Vectors:
    return jax.vmap(space.standard_vector)(vectors)


def standard_vectors(targets: Target, vectors: Points) -> Points:
    """With the factors in their standard order."""
    return in_parts(_standardise, targets.space, vectors, _STARTS)


def _fitted_level(target: Target, vector: Vector) -> Path:
    """The surrogate's factors at these parameters."""
    if not target.has_factors and not target.model.square_root_factors:
        # No map is built round them, so they are not worth compiling.
        return jnp.zeros((target.model.factors, target.data.dates))
    params = target.space.constrain(vector)
    level = route(target.model).surrogate(target.model, params, target.data)[1]
    return target.data.where_real(level, BLANK_LEVEL)


fitted_levels = for_each(_fitted_level, jit=brief_jit)


def search_size(model: Model, starts: object = None) -> int:
    """The number of starts that was asked for, or the model's own."""
    return model.search_size if starts is None else require_count(starts, "starts")


def _ascents(climber: Climber, starts: Points) -> Maximum:
    ends = climber.ascend(starts, _EVALUATIONS)
    return ends._replace(point=standard_vectors(climber.targets, ends.point))


def _random_ascents(seeds: Seeds, climber: Climber, starts: int) -> Maximum:
    """Where at least this many ascents end."""
    size = min(_STARTS, climber.targets.model.search_size)
    return _ascents(climber, draw_starts(seeds, climber.targets, size * -(-starts // size)))


def _candidate(climber: Climber, vector: VectorByFit, value: ByFit) -> Candidate:
    whitener = whitener_from_hessian(climber.hessian(vector))
    return Candidate(vector, value, whitener, fitted_levels(climber.targets, vector))


def best_candidates(seeds: Seeds, targets: Target, starts: int) -> Candidate:
    """The first of `find_candidates`, with no decision on the host."""
    climber = posterior_climber(targets)
    best = best_ends(_random_ascents(seeds, climber, starts))
    return _candidate(climber, best.point, best.value)


def _is_on_a_slope(climber: Climber, point: VectorByFit, value: ByFit, peaks: Candidate) -> Flags:
    """Whether no valley parts each fit's point from one of its table of peaks (Ursem, 1999).

    The surrogate of square-root factors has a kink wherever one meets zero, and ascents stop there.
    """
    model, is_joined = climber.targets.model, np.zeros(len(point), bool)
    fits, ranks = np.nonzero(np.isfinite(peaks.value))
    if len(fits) and model.square_root_factors == model.factors:
        way = (peaks.vector[fits, ranks] - point[fits])[:, None]
        heights = climber.of_fits(fits).at(point[fits, None] + _WAYPOINTS[:, None] * way).value
        is_joined[fits[heights.min(1) > value[fits] - _SHALLOW_NATS]] = True
    return is_joined


def _distinct_maxima(climber: Climber, ends: Maximum, most: int) -> Candidate:
    """The table of the distinct ends. In each pass, every fit looks at its best remaining one."""
    (count, _, size), targets = ends.point.shape, climber.targets
    found = Candidate(
        vector=np.zeros((count, MOST_MODES, size)),
        value=np.full((count, MOST_MODES), -np.inf),
        whitener=np.tile(np.eye(size), (count, MOST_MODES, 1, 1)),
        level=np.zeros((count, MOST_MODES, targets.model.factors, targets.data.dates)),
    )
    remains, known = np.isfinite(ends.value), np.zeros(count, int)
    while len(fits := np.flatnonzero(remains.any(1) & (known < most))):
        best = np.where(remains[fits], ends.value[fits], -np.inf).argmax(1)
        point, value = ends.point[fits, best], ends.value[fits, best]
        remains[fits, best] = False
        # Only the highest end counts even if its ascent was cut short.
        remains[fits] &= ends.converged[fits]
        is_new = ~_is_on_a_slope(climber.of_fits(fits), point, value, take(found, fits))
        if len(fits := fits[is_new]):
            new = _candidate(climber.of_fits(fits), point[is_new], value[is_new])
            for column, entries in zip(found, new, strict=True):
                column[fits, known[fits]] = entries
            remains[fits] &= ~is_same_mode(ends.point[fits], new.vector, new.whitener)
            known[fits] += 1
    return found


def find_candidates(
    seeds: Seeds,
    targets: Target,
    starts: int,
    most: int = MOST_MODES,
    guesses: VectorByFit | None = None,
) -> Candidate:
    """The table of up to `most` distinct local maxima of each fit, from at least `starts` starts.

    With `guesses`, such as the truth of a simulation, a fit first climbs from its guess and from a
    few random starts. If those all reach the same maximum, it searches no further.
    """
    climber = posterior_climber(targets)
    if guesses is None:
        return _distinct_maxima(climber, _random_ascents(seeds, climber, starts), most)
    few = draw_starts(seeds, targets, _FEW_STARTS - 1)
    ends = _ascents(climber, np.concatenate([guesses[:, None], few], axis=1))
    found = _distinct_maxima(climber, ends, 1)
    best = found.ranked(0)
    agree = is_same_mode(ends.point, best.vector, best.whitener) & np.isfinite(ends.value)
    if (is_open := ~agree.all(1)).any():
        whole = find_candidates(seeds[is_open], take(targets, is_open), starts, most)
        found = put(found, is_open, whole)
    return found


def are_promising(model: Model, candidates: Candidate) -> Bool[np.ndarray, "fits modes"]:
    """Those of a table that the exact likelihood might rank first, and any ahead of those."""
    levels = candidates.level[:, :, : model.square_root_factors]
    is_smooth = np.all(levels > 0, axis=(2, 3)) & (model.square_root_factors < model.factors)
    per_date = np.where(is_smooth & is_smooth[:, :1], _SMOOTH_NATS, _ROUGH_NATS)
    doubt = _SURROGATE_NATS + per_date * levels[0, 0].size
    is_close = candidates.value > candidates.value[:, :1] - doubt
    return np.logical_or.accumulate(is_close[:, ::-1], axis=1)[:, ::-1]


def promising_candidates(key: Key, target: Target, starts: int) -> list[Candidate]:
    """For a method that takes one fit at a time: its promising candidates, best first."""
    table = find_candidates(as_batch(seed_of(key)), as_batch(target), starts)
    ranks = np.flatnonzero(are_promising(target.model, table)).tolist()
    return [row(table.ranked(rank)) for rank in ranks]


def relabelled(
    targets: Target, centre: VectorByFit, whitener: Squares
) -> tuple[Flags, VectorByFit, Squares]:
    """Whether the factors' standard order makes another mode of each, and that mode's region."""
    moved = standard_vectors(targets, centre[:, None])
    differs = np.isfinite(moved).all((1, 2)) & ~is_same_mode(moved, centre, whitener)[:, 0]
    if differs.any():
        jacobian = jacobian_by_differences(functools.partial(standard_vectors, targets), centre)
        whitener = jacobian.mT @ whitener
    return differs, moved[:, 0], whitener


@cached_jit
def filtered_level(target: Target, vector: Vector) -> Path:
    """The filter's factors at these parameters, with square-root ones kept off zero."""
    model, params = target.model, target.space.constrain(vector)
    mean, covariance = route(model).filter(model, params, target.data).filtered
    floor = jnp.where(is_bounded(model), jnp.sqrt(sm.diagonal(covariance)) / 4, -jnp.inf)
    return jnp.maximum(mean, floor)
