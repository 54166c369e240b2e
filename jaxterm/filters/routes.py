"""Which algorithms suit a model. No filter or sampler has to tell models apart itself."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp

from jaxterm.errors import InputError
from jaxterm.filters.augmented import augmented_filter
from jaxterm.filters.factors import smooth_kalman
from jaxterm.filters.inversion import (
    inversion_filter,
    inversion_loglik,
    inversion_surrogate,
    revealed_factors,
)
from jaxterm.filters.kalman import Filtered, kalman_filter
from jaxterm.filters.normal_smoother import draw_smoothed, smoother_loglik, smoother_surrogate
from jaxterm.filters.steady import is_steady, steady_loglik
from jaxterm.filters.surrogate import least_squares_surrogate
from jaxterm.models import Model, Observations, Params
from jaxterm.shapes import Key, Path, Scalar, Yields
from jaxterm.special.derivatives import differentiable_as

# Under a lower bound, on US yields since 1990, each pass about halves the gap that is left. Smooth
# observables need fewer. The smoother is only a guide.
_FILTER_PASSES, _SMOOTHER_PASSES = 12, 6
_REWEIGHTINGS = 12  # of iteratively reweighted least squares, which need only come near the mode
_Result = TypeVar("_Result")
_Linear = Callable[[Model, Params, Observations], _Result]


def _iterated(
    run: _Linear[_Result], level_of: Callable[[_Result], Path], passes: int
) -> _Linear[_Result]:
    """`run`, repeated with the observables' tangent at the factors that the last pass found.

    Round a filter, the fixed point is the iterated extended Kalman filter; round a smoother, it is
    the path's mode (Bell, 1994). The number of passes is fixed, so the result is smooth.
    """

    def repeated(model: Model, params: Params, data: Observations) -> _Result:
        def one_pass(around: Path, _: None) -> tuple[Path, _Result]:
            result = run(model, params, data._replace(around=around))
            return level_of(result)[: model.factors], result

        unknown = jnp.full((model.factors, data.dates), jnp.nan)
        return jax.tree.map(lambda x: x[-1], jax.lax.scan(one_pass, unknown, length=passes)[1])

    return repeated


def extended_filter(linear: _Linear[Filtered]) -> _Linear[Filtered]:
    """The iterated form of a Kalman filter."""
    return _iterated(linear, lambda result: result.filtered.mean, _FILTER_PASSES)


def extended_surrogate(linear: _Linear[tuple[Scalar, Path]]) -> _Linear[tuple[Scalar, Path]]:
    """The iterated form of a surrogate likelihood with its factors."""
    return _iterated(linear, lambda result: result[1], _SMOOTHER_PASSES)


def for_particles(model: Model, params: Params, data: Observations) -> Observations:
    """The data with their `sizes`, and set up for a normal approximation at the path's mode.

    That takes a tangent if the model is not linear, and `weights` if its shocks are not normal.
    """
    data = data._replace(sizes=model.sizes(params, data))
    model, params, still = jax.lax.stop_gradient((model, params, data))
    if not model.is_linear:
        _, mode = extended_surrogate(smoother_surrogate)(model, params, still)
        still = still._replace(around=mode)
    if model.measurement.follows_recursion and not model.measurement.has_normal_shocks:

        def reweighted(weights: Yields, _: None) -> tuple[Yields, None]:
            level = smoother_surrogate(model, params, still._replace(weights=weights))[1]
            return cast(Yields, model.residuals(params, still)[0].weights(level)), None

        start = jnp.ones(data.yields.shape)
        data = data._replace(weights=jax.lax.scan(reweighted, start, length=_REWEIGHTINGS)[0])
    return data._replace(around=still.around)


class Route(NamedTuple):
    """Functions of (model, params, data). `method` and the rest need factors that integrate out."""

    filter: Callable[[Model, Params, Observations], Filtered]  # on the first two moments
    # A cheap likelihood for a search to climb, and the factors behind it.
    surrogate: Callable[[Model, Params, Observations], tuple[Scalar, Path]]
    method: str | None = None  # the name of the likelihood in closed form
    loglik: Callable[[Model, Params, Observations], Scalar] | None = None
    draw_factors: Callable[[Model, Params, Observations, Key], Path] | None = None
    is_quick: bool = True  # whether `loglik` is quicker than sampling the factors


_INVERSION = Route(
    inversion_filter,
    inversion_surrogate,
    "inversion",
    inversion_loglik,
    lambda model, params, data, _: revealed_factors(model, params, data),
)


def _gaussian_loglik(model: Model, params: Params, data: Observations) -> Scalar:
    loglik = steady_loglik if is_steady(model, data) else smoother_loglik
    return loglik(model, params, data._replace(sizes=model.sizes(params, data)))


def _draw_by_filter(model: Model, params: Params, data: Observations, key: Key) -> Path:
    _, paths = smooth_kalman(key, model, params, data, augmented_filter(model, params, data), 1)
    assert paths is not None
    return paths[0].T


def route(model: Model, complete: bool = True) -> Route:
    """The algorithms that the parts' declarations allow, on a panel with or without gaps."""
    if model.error_free:
        return _INVERSION
    is_white = model.has_normal_errors and model.has_independent_errors
    run = kalman_filter if is_white else augmented_filter
    are_all_roots = model.square_root_factors == model.factors
    surrogate = least_squares_surrogate if are_all_roots else smoother_surrogate
    if not model.is_linear:
        return Route(extended_filter(run), extended_surrogate(surrogate))
    if not (model.has_normal_steps and model.has_normal_errors):
        return Route(run, surrogate)
    if complete or not model.has_errors_across_gaps:
        return Route(run, surrogate, "kalman", _gaussian_loglik, draw_smoothed)
    # An error that lasts across a gap ties distant dates, which no narrow band holds.
    return Route(run, surrogate, "kalman", quasi_loglik, _draw_by_filter, is_quick=False)


def require_moments(model: Model) -> None:
    """Refuse a model of which a filter on the first two moments would pass over a part."""
    if not model.follows_diffusion:
        raise InputError(
            f"QML and the Kalman filter know only the diffusion's moments, not the transition law "
            f"of {type(model).__name__}. Use jt.mle, jt.sample, or jt.loglik with no method."
        )
    if not model.measurement.follows_recursion:
        raise InputError(
            f"QML and the Kalman filter cannot use {type(model.measurement).__name__}.log_density. "
            'Use jt.mle, jt.sample or method="particle". If it only changes what the yields '
            "measure, as a spread does, write a jt.Observable, which they can use."
        )


def quasi_loglik(model: Model, params: Params, data: Observations) -> Scalar:
    """The log likelihood of the filter on the first two moments."""
    return route(model).filter(model, params, data).loglik.sum()


def quickest(
    rough: Callable[[Model, Params, Observations], Scalar], model: Model, data: Observations
) -> Callable[[Model, Params, Observations], Scalar]:
    """A likelihood to climb: `rough`, unless Gaussian factors integrate out more cheaply."""
    return _gaussian_loglik if route(model, data.complete).loglik is _gaussian_loglik else rough


def with_all_derivatives(found: Route) -> Route:
    """The quick Gaussian likelihood has rules only for a gradient. The filter supplies the rest."""
    if found.loglik is not _gaussian_loglik:
        return found
    return found._replace(loglik=differentiable_as(quasi_loglik, _gaussian_loglik))


def surrogate_loglik(model: Model, params: Params, data: Observations) -> Scalar:
    """The value of the route's surrogate."""
    return route(model).surrogate(model, params, data)[0]
