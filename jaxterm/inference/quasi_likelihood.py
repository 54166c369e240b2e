"""Quasi-maximum likelihood on the Kalman filter.

`maximize_kalman` is a sequence of jitted pieces with no decision on the host, so it can be run
under `jax.vmap` over panels.
"""

import functools

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxterm._runtime.compiling import brief_jit, large_jit, large_under_vmap
from jaxterm._runtime.threads import by_rows
from jaxterm.checks import array_module
from jaxterm.filters.routes import quasi_loglik, quickest, route
from jaxterm.inference.verdict import Optimum
from jaxterm.mcmc.search import ascend, best_end, no_whitener, whitener_from_hessian
from jaxterm.models import Observations, ParameterSpace
from jaxterm.shapes import Array, ByDate, Count, Scalar, Square, Vector, Vectors
from jaxterm.special.differences import jacobian_by_differences
from jaxterm.special.lbfgs import Maximum, maximize

_MOST_EVALUATIONS = 600
_TOLERANCE = 1e-8


def _rounds(space: ParameterSpace, starts: int) -> int:
    """Enough for a Hessian's differences, which then take one call of the ascents' program."""
    return -(-2 * space.size // starts)


def climb_kalman(
    space: ParameterSpace,
    data: Observations,
    starts: Vectors,
    evaluations: int = _MOST_EVALUATIONS,
    whitener: Square | None = None,
) -> Maximum:
    """Where an ascent from each of `starts` ends."""
    only_first = evaluations * (np.arange(_rounds(space, len(starts))) == 0)
    repeated = array_module(starts).repeat(starts[:, None], len(only_first), axis=1)
    ends = by_rows(lambda some: _climb(space, data, some, only_first, whitener), repeated)
    return jax.tree.map(lambda x: x[:, 0], ends)


def _hessian(
    space: ParameterSpace, data: Observations, point: Vector, starts: int, whitener: Square | None
) -> Square:
    once = np.ones(_rounds(space, starts), int)

    def gradients(points: Vectors) -> Vectors:
        rows = points.reshape(starts, len(once), space.size)
        ends = by_rows(lambda some: _climb(space, data, some, once, whitener), rows)
        return ends.gradient.reshape(points.shape)

    return jacobian_by_differences(gradients, point, starts * len(once))


@large_under_vmap
@large_jit
def _climb(
    space: ParameterSpace,
    data: Observations,
    starts: Float[Array, "starts rounds parameters"],
    evaluations: Int[Array, " rounds"],
    whitener: Square | None,
) -> Maximum:
    loglik = quickest(quasi_loglik, space.model, data)

    def objective(vector: Vector) -> Scalar:
        return loglik(space.model, space.constrain(vector), data)

    def one_round(given: tuple[Vector, Count]) -> Maximum:
        return maximize(objective, *given, _TOLERANCE, whitener)

    return jax.vmap(lambda start: jax.lax.map(one_round, (start, evaluations)))(starts)


@large_under_vmap
@brief_jit
def _score_outer(space: ParameterSpace, data: Observations, point: Vector) -> Square:
    """The sum over dates of the outer product of each one's score."""

    def terms(vector: Vector) -> ByDate:
        return route(space.model).filter(space.model, space.constrain(vector), data).loglik

    scores = jacobian_by_differences(lambda some: jax.lax.map(terms, some), point, 2 * len(point))
    return scores @ scores.T


def maximize_kalman(
    space: ParameterSpace, data: Observations, starts: Vectors, is_near: bool = False
) -> Optimum:
    """Climb from all of `starts` at once and keep the best.

    If they are known to be near the maximum, the outer product of the scores at the first
    preconditions the ascent, whose first step is then that of Berndt and others (1974).
    """
    climber = functools.partial(climb_kalman, space, data)
    score_outer = functools.partial(_score_outer, space, data)
    if is_near:
        whitener = whitener_from_hessian(-score_outer(starts[0]))
        best = best_end(climber(starts, _MOST_EVALUATIONS, whitener))
    else:
        whitener = no_whitener(space)
        best = best_end(ascend(climber, space, starts, _MOST_EVALUATIONS))
    hessian = _hessian(space, data, best.point, len(starts), whitener)
    return Optimum(best.point, best.value, best.gradient, hessian, score_outer(best.point))
