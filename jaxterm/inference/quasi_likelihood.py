"""Quasi-maximum likelihood on the Kalman filter, for each of a batch of fits.

The host makes no decision between its programs, so all of it can also be traced.
"""

import functools

import jax

from jaxterm._runtime.batching import for_each, is_lone_fit
from jaxterm._runtime.compiling import brief_jit
from jaxterm._runtime.device import takes_gpu_branches
from jaxterm.filters.routes import quasi_loglik, quickest, require_moments, route
from jaxterm.inference.verdict import Optimum
from jaxterm.mcmc.ascents import (
    Climber,
    Evaluations,
    Starts,
    best_ends,
    climb_in_rounds,
    whitener_from_hessian,
)
from jaxterm.mcmc.target import Target
from jaxterm.shapes import ByDate, Points, Scalar, Square, Vector
from jaxterm.special.derivatives import jacobian_by_differences
from jaxterm.special.lbfgs import Maximum

_MOST_EVALUATIONS = 600
_TOLERANCE = 1e-8


@functools.partial(for_each, shared=(2,))
def _climb_kalman(
    target: Target, starts: Starts, evaluations: Evaluations, whitener: Square | None
) -> Maximum:
    loglik = quickest(quasi_loglik, target.model, target.data)

    def objective(vector: Vector) -> Scalar:
        return loglik(target.model, target.space.constrain(vector), target.data)

    return climb_in_rounds(objective, _TOLERANCE, starts, evaluations, whitener)


@functools.partial(for_each, jit=brief_jit)
def _score_outer(target: Target, point: Vector) -> Square:
    """The sum over dates of the outer product of each one's score."""
    model, constrain = target.model, target.space.constrain

    def terms(vector: Vector) -> ByDate:
        return route(model).filter(model, constrain(vector), target.data).loglik

    scores = jacobian_by_differences(lambda some: jax.lax.map(terms, some), point)
    return scores @ scores.T


def _climber(targets: Target, starts: Points, is_near: bool) -> Climber:
    require_moments(targets.model)
    abreast = starts.shape[1]
    if is_lone_fit() and not takes_gpu_branches():
        # Two halves can climb on two cores.
        abreast = -(-abreast // 2)
    return Climber(_climb_kalman, targets, abreast, is_near or targets.model.starts_near_mode)


def climb_kalman(targets: Target, starts: Points) -> Maximum:
    """The highest end of each fit's ascents."""
    return best_ends(_climber(targets, starts, False).ascend(starts, _MOST_EVALUATIONS))


def maximize_kalman(targets: Target, starts: Points, is_near: bool = False) -> Optimum:
    """Climb from all of each fit's starts and keep the best.

    If they are known to be near the maximum, the outer product of the scores at the first
    preconditions the ascent, whose first step is then that of Berndt and others (1974).
    """
    climber = _climber(targets, starts, is_near)
    if is_near:
        whiteners = whitener_from_hessian(-_score_outer(targets, starts[:, 0]))
        best = best_ends(climber.climb(starts, _MOST_EVALUATIONS, whiteners))
    else:
        best = climb_kalman(targets, starts)
    hessian, outer = climber.hessian(best.point), _score_outer(targets, best.point)
    return Optimum(best.point, best.value, best.gradient, hessian, outer)
