"""Rao-Blackwellised densities from the Euler augmentation, and their maxima.

Each is the mean, over the draws, of a conditional density given the Euler points: equations 3.1
and 3.2 of Feng and Xie. The conditionals carry the fit's prior, so they are normalised on a grid.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from jaxterm.errors import InputError
from jaxterm.estimators.fit import Fit
from jaxterm.mcmc.papers.chart import Chart
from jaxterm.mcmc.papers.euler_bridge import BridgeTarget
from jaxterm.models import Observations
from jaxterm.models.validation import free_parameters
from jaxterm.shapes import Line, Scalar, Vector
from jaxterm.special.lbfgs import maximize

_MOST_DRAWS = 1000
_STARTS = 16
_NODES = {1: 2000, 2: 96}


@dataclasses.dataclass(frozen=True)
class EulerDensities:
    """Posterior densities of dx = (drift - kappa x) dt + sigma sqrt(x) dW.

    Attributes:
        drifts: the joint density as a function of arrays `drift` and `kappa`.
        variance: the density as a function of an array of sigma^2.
        map: the values of drift, kappa and variance at which those are largest.
    """

    drifts: Callable[[Any, Any], np.ndarray]
    variance: Callable[[Any], np.ndarray]
    map: dict[str, float]


def _mixture(log_kernels: Callable[[Line], Line], draws: np.ndarray) -> tuple[Callable, np.ndarray]:
    """The mean of unnormalised densities of a positive vector, and the place of its maximum.

    `log_kernels` gives each one's log at a point, and (N, 1 or 2) `draws` show where their mass is.
    """
    logs, size = np.log(draws), draws.shape[1]
    low, high = np.quantile(logs, [0.0, 1.0], axis=0) + np.outer([-2, 1], logs.std(0))
    axes = np.linspace(low, high, _NODES[size]).T
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, size)
    on_grid = jax.jit(lambda grid: jax.lax.map(log_kernels, jnp.exp(grid), batch_size=64))(grid)
    cell = np.log(axes[:, 1] - axes[:, 0]).sum()
    constants = logsumexp(on_grid + grid.sum(1)[:, None], axis=0) + cell + np.log(len(draws))

    def log_density(point: Vector) -> Scalar:
        return logsumexp(log_kernels(point) - constants)

    def climb(start: Line) -> Any:
        return maximize(lambda x: log_density(jnp.exp(x)), start, 200)

    ends = jax.jit(jax.vmap(climb))(logs[np.linspace(0, len(logs) - 1, _STARTS).astype(int)])
    many = jax.jit(lambda points: jax.lax.map(log_density, points, batch_size=64))

    def density(*values: Any) -> np.ndarray:
        points = np.stack(np.broadcast_arrays(*values), axis=-1).astype(float)
        heights = np.exp(many(points.reshape(-1, size))).reshape(points.shape[:-1])
        return np.where((points > 0).all(-1), heights, 0.0)

    return density, np.exp(ends.point[np.argmax(ends.value)])


def _log_rest(target: BridgeTarget, drift: Scalar, kappa: Scalar, sigma: Scalar) -> Scalar:
    """The prior and the first date's term."""
    values = {"drift": drift, "kappa": kappa, "sigma": sigma}
    point = jnp.stack([values[name] for name in target.chart.owners])
    return target.chart.log_prior(point) + target.log_first(target.chart.params(point))


def euler_densities(fit: Fit) -> EulerDensities:
    """The densities and their maxima, for a fit made with `method="euler-augmentation"`.

    The maxima are found by gradient ascent from 16 of the draws, where the paper uses a genetic
    algorithm.
    """
    if not isinstance(fit, Fit) or "euler_squares" not in fit.stats:
        raise InputError('euler_densities takes a fit made with method="euler-augmentation".')
    fit.warn_if_unconverged()
    _, series = Observations.of(fit.panel).on_dates_with(1)
    target = BridgeTarget(
        Chart(free_parameters(fit.model, fit.panel, fit.prior), ("drift",)), series
    )
    stride = -(-fit.states.shape[0] * fit.states.shape[1] // _MOST_DRAWS)

    def thinned(x: np.ndarray) -> np.ndarray:
        return x.reshape(-1, *x.shape[2:])[::stride]

    drift, kappa, sigma = (thinned(fit.draws[name])[:, 0] for name in ("drift", "kappa", "sigma"))
    precision, moment, squares, steps = (
        thinned(fit.stats[f"euler_{name}"]) for name in ("precision", "moment", "squares", "steps")
    )

    def drift_kernels(pair: Line) -> Line:
        normal = (moment @ pair - precision @ pair @ pair / 2) / sigma**2
        return normal + jax.vmap(lambda sd: _log_rest(target, pair[0], pair[1], sd))(sigma)

    def variance_kernels(variance: Line) -> Line:
        rest = jax.vmap(lambda a, b: _log_rest(target, a, b, jnp.sqrt(variance[0])))(drift, kappa)
        return rest - (steps + 1) / 2 * jnp.log(variance) - squares / (2 * variance)

    drifts, best_drifts = _mixture(drift_kernels, np.c_[drift, kappa])
    variance, best_variance = _mixture(variance_kernels, sigma[:, None] ** 2)
    best = dict(
        zip(("drift", "kappa", "variance"), np.r_[best_drifts, best_variance].tolist(), strict=True)
    )
    return EulerDensities(drifts, variance, best)
