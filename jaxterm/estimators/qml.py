"""`jt.qml`."""

import numpy as np

from jaxterm._runtime.batching import as_batch, row
from jaxterm._runtime.seeds import seed_of
from jaxterm.checks import require_count
from jaxterm.data.panel import Panel
from jaxterm.errors import ApproximationWarning, warn
from jaxterm.estimators.estimate import Estimate, build_estimate
from jaxterm.inference.quasi_likelihood import maximize_kalman
from jaxterm.keys import as_key
from jaxterm.mcmc.ascents import draw_starts
from jaxterm.mcmc.target import concrete_target, padded
from jaxterm.models import Model
from jaxterm.models.observations import room_for
from jaxterm.shapes import Seed

_STARTS = 16


def qml(model: Model, panel: Panel, *, key: Seed = 0, starts: int | None = None) -> Estimate:
    """Maximise the Kalman filter's likelihood, which is exact only for Gaussian models.

    With a lower bound, or an observable that is not linear, the filter is the iterated extended
    one, which is approximate too.

    Args:
        key: a JAX random key or an integer seed, for the starting points.
        starts: how many ascents run side by side; by default 16, or fewer for the extended filter.

    Warns:
        ApproximationWarning: if a square-root factor reaches zero (2 kappa theta / sigma^2 < 1).
        ConvergenceWarning: if the result is not an interior maximum.
    """
    target = concrete_target(model, panel)
    model = target.model
    if starts is None:
        starts = _STARTS if model.is_linear else model.search_size
    key, starts = as_key(key), require_count(starts, "starts")
    targets = as_batch(padded(target, room_for(target.data.dates, coarse=True)))
    optimum = maximize_kalman(targets, draw_starts(as_batch(seed_of(key)), targets, starts))
    estimate = build_estimate(target.space, panel, row(optimum))
    estimate.warn_if_unconverged()
    shapes = np.asarray(model.without_euler().boundary_shape(estimate.params))
    if np.any(shapes < 1):
        warn(
            ApproximationWarning(
                f"QML is not to be trusted here: 2*kappa*theta/sigma^2 is {shapes.min():.3g} for "
                f"factor {shapes.argmin()}. Below 1 a factor reaches zero, where its steps are "
                "not normal and the filter's truncation biases the estimates. Use jt.sample or "
                "jt.mle."
            )
        )
    return estimate
