"""Quasi-maximum likelihood on the Kalman filter.

`maximize_kalman` is a sequence of jitted pieces with no decision on the host, so it can be run
under `jax.vmap` over panels.
"""

import functools

import jax

from jaxterm.compiling import brief_jit, large_jit
from jaxterm.filters.routes import quasi_loglik, quickest, route
from jaxterm.inference.verdict import Optimum
from jaxterm.lanes import by_rows
from jaxterm.mcmc.search import ascend, best_end, no_whitener, whitener_from_hessian
from jaxterm.models import Observations, ParameterSpace
from jaxterm.shapes import ByDate, Count, Scalar, Square, Vector, Vectors
from jaxterm.special.differences import jacobian_by_differences
from jaxterm.special.lbfgs import Maximum, maximize

_MOST_EVALUATIONS = 600
_TOLERANCE = 1e-8


def climb_kalman(
    space: ParameterSpace,
    data: Observations,
    starts: Vectors,
    evaluations: int = _MOST_EVALUATIONS,
    whitener: Square | None = None,
) -> Maximum:
    """Where an ascent from each of `starts` ends."""
    return by_rows(lambda some: _climb(space, data, some, evaluations, whitener), starts)


@large_jit
def _climb(
    space: ParameterSpace,
    data: Observations,
    starts: Vectors,
    evaluations: Count,
    whitener: Square | None,
) -> Maximum:
    loglik = quickest(quasi_loglik, space.model, data)

    def objective(vector: Vector) -> Scalar:
        return loglik(space.model, space.constrain(vector), data)

    return jax.vmap(lambda start: maximize(objective, start, evaluations, _TOLERANCE, whitener))(
        starts
    )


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
    climber, batch = functools.partial(climb_kalman, space, data), len(starts)
    score_outer = functools.partial(_score_outer, space, data)
    if is_near:
        whitener = whitener_from_hessian(-score_outer(starts[0]))
        best = best_end(climber(starts, _MOST_EVALUATIONS, whitener))
    else:
        whitener = no_whitener(space)
        best = best_end(ascend(climber, space, starts, _MOST_EVALUATIONS))
    hessian = jacobian_by_differences(lambda v: climber(v, 1, whitener).gradient, best.point, batch)
    return Optimum(best.point, best.value, best.gradient, hessian, score_outer(best.point))
