"""Which algorithms suit a model. No filter or sampler has to tell models apart itself."""

from collections.abc import Callable
from typing import NamedTuple

from jaxterm.filters.augmented import augmented_filter
from jaxterm.filters.extended import extended_filter, extended_smoother
from jaxterm.filters.inversion import (
    inversion_filter,
    inversion_loglik,
    inversion_surrogate,
    revealed_factors,
)
from jaxterm.filters.kalman import Filtered, kalman_filter
from jaxterm.filters.normal_smoother import draw_smoothed, smoother_surrogate
from jaxterm.filters.steady import is_steady, steady_loglik
from jaxterm.filters.surrogate import least_squares_surrogate
from jaxterm.models import Model, Observations, Params
from jaxterm.shapes import Key, Path, Scalar


class Route(NamedTuple):
    """Functions of (model, params, data). The last three exist only if factors integrate out."""

    filter: Callable[[Model, Params, Observations], Filtered]  # on the first two moments
    # A cheap likelihood for a search to climb, and the factors behind it.
    surrogate: Callable[[Model, Params, Observations], tuple[Scalar, Path]]
    method: str | None = None  # the name of the likelihood in closed form
    loglik: Callable[[Model, Params, Observations], Scalar] | None = None
    draw_factors: Callable[[Model, Params, Observations, Key], Path] | None = None


_INVERSION = Route(
    inversion_filter,
    inversion_surrogate,
    "inversion",
    inversion_loglik,
    lambda model, params, data, _: revealed_factors(model, params, data),
)


def _smoother_loglik(model: Model, params: Params, data: Observations) -> Scalar:
    if is_steady(model, data):
        return steady_loglik(model, params, data)
    return smoother_surrogate(model, params, data)[0]


def route(model: Model, complete: bool = True) -> Route:
    """The algorithms for this process and this measurement, on a panel with or without gaps."""
    law = model.measurement
    if model.error_free:
        return _INVERSION
    run = kalman_filter if law.is_independent_normal else augmented_filter
    if model.shadow_bound:
        return Route(extended_filter(run), extended_smoother)
    if model.square_root_factors == model.factors:
        return Route(run, least_squares_surrogate)
    # An error that lasts across a gap ties distant dates, which no narrow band holds.
    if model.square_root_factors or not law.is_normal or (law.has_memory and not complete):
        return Route(run, smoother_surrogate)
    return Route(run, smoother_surrogate, "kalman", _smoother_loglik, draw_smoothed)


def quasi_loglik(model: Model, params: Params, data: Observations) -> Scalar:
    """The log likelihood of the filter on the first two moments."""
    return route(model).filter(model, params, data).loglik.sum()


def quickest(
    rough: Callable[[Model, Params, Observations], Scalar], model: Model, data: Observations
) -> Callable[[Model, Params, Observations], Scalar]:
    """A likelihood to climb: `rough`, unless Gaussian factors integrate out more cheaply."""
    return _smoother_loglik if route(model, data.complete).method == "kalman" else rough


def surrogate_loglik(model: Model, params: Params, data: Observations) -> Scalar:
    """The value of the route's surrogate."""
    return route(model).surrogate(model, params, data)[0]
