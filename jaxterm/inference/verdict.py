"""Whether an optimiser's end point is a maximum, and the covariance of the estimate."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool

from jaxterm.shapes import Array

STATUSES = ("converged", "boundary", "not converged", "failed")
# Coordinates are logs or of order one, so a standard error of 10 says that nothing is known.
_FLAT = 1e-2
# The squared distance to the maximum, in standard errors, that a Newton step still sees.
_LARGEST_DECREMENT = 0.05
# Beyond this logit, a value is within a thousandth of its range from an end.
_AT_END = 7.0


class Optimum(NamedTuple):
    """The best end of several ascents, and the curvature there."""

    vector: Array
    value: Array
    gradient: Array
    hessian: Array
    # The sum over dates of the outer product of each date's gradient; None if no sandwich is due.
    score_outer: Array | None


class Verdict(NamedTuple):
    """Covariances are those of the unconstrained vector."""

    status: Array  # an index into STATUSES
    covariance: Array  # the inverse of minus the Hessian
    sandwich: Array | None
    flat: Array  # which coordinates the likelihood says nothing about


def judge(optimum: Optimum, may_rest: Bool[Array, " parameters"]) -> Verdict:
    """Classify an optimum by its gradient and curvature.

    A coordinate that `may_rest` and has run to an end of its range is held there, with no error.
    """
    is_free = ~(may_rest & (jnp.abs(optimum.vector) > _AT_END))
    both = is_free[:, None] & is_free
    hessian = jnp.where(both, (optimum.hessian + optimum.hessian.T) / 2, -jnp.eye(len(both)))
    curvatures, directions = jnp.linalg.eigh(-hessian)
    floor = jnp.maximum(jnp.abs(curvatures), _FLAT / 100)
    covariance = both * ((directions / floor) @ directions.T)
    is_flat = jnp.abs(curvatures) < _FLAT
    decrement = jnp.sum((optimum.gradient @ directions) ** 2 / jnp.maximum(floor, _FLAT))
    is_maximum = (decrement < _LARGEST_DECREMENT) & (curvatures > -_FLAT).all()
    status = jnp.select([~jnp.isfinite(optimum.value), ~is_maximum, is_flat.any()], [3, 2, 1], 0)
    outer = optimum.score_outer
    sandwich = None if outer is None else covariance @ outer @ covariance
    return Verdict(status, covariance, sandwich, directions**2 @ is_flat.astype(float) > 0.1)
