"""The factors' conditional posterior, were their steps normal with variances held fixed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxterm.mcmc.factor_map import Given
from jaxterm.models import Dynamics, Measured, dynamics_by_date, is_bounded, lagged
from jaxterm.shapes import Array, Path
from jaxterm.special import small_matrix as sm


class NormalPath(NamedTuple):
    """The normal approximation of the factors at a reference path."""

    block: Array  # (K, K, T), the precision within each date
    link: sm.Matrix  # minus the precision between each date and the one before
    force: Array  # (K, T), the gradient of the log density


def approximate_path(given: Given, level: Path, widened: bool = True) -> NormalPath:
    """The approximation at `level`. Unless `widened`, steps have their own variances."""
    model, params, data, measured = given
    dynamics = dynamics_by_date(model.without_euler(), params, data)
    covariance = dynamics.covariance(lagged(level))
    if widened and model.square_root_factors:
        # From zero a step has an exponential tail, far wider than its variance suggests.
        tail = jnp.where(is_bounded(model), 2 * dynamics.step_from_zero() ** 2, 0.0)
        covariance = sm.add(covariance, sm.Diagonal(tail))
    return path_with_covariance(dynamics, covariance, measured, level)


def path_with_covariance(
    dynamics: Dynamics, covariance: sm.Matrix, measured: Measured, level: Path
) -> NormalPath:
    """The approximation at `level`, for steps with this covariance."""
    precision, _ = sm.invert(covariance)
    backward = sm.transpose(dynamics.matrix)
    link = sm.matmul(precision, dynamics.matrix)
    pull = sm.matvec(precision, level - dynamics.mean(lagged(level)))
    from_next = jax.tree.map(lambda x: lagged(x, -1), sm.matmul(backward, link))
    fit = measured.score - sm.matvec(measured.precision, level)
    if measured.link is not None:
        fit += sm.matvec(measured.link, lagged(level))
        fit += lagged(sm.matvec(sm.transpose(measured.link), level), -1)
        link = sm.add(link, measured.link)
    return NormalPath(
        sm.add(measured.precision, sm.add(precision, from_next)),
        link,
        fit - pull + lagged(sm.matvec(backward, pull), -1),
    )
