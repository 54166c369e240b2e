"""Physical steps whose Gaussian shocks are made larger or smaller from date to date."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxterm.models.parameters import Params
from jaxterm.models.processes.dynamics import Dynamics
from jaxterm.models.processes.process import Process, State, factors_first
from jaxterm.shapes import Array, Elements, Key, Matrices, Scalar, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.elementary import fast_log


class ShockScale(eqx.Module):
    """The process's own steps. `MovingScale` changes them."""

    def moments(self, dynamics: Dynamics) -> Dynamics:
        """Those of the steps, from the process's own with dates last."""
        return dynamics

    def whitening(self, factors: int) -> tuple[Matrices, Table, Elements]:
        """The inverse of what multiplies each date's shocks, and that multiplier's log determinant.

        The inverse is a sum of a few (terms, K, K) matrices, each times a number for each date.
        """
        return np.eye(factors)[None], np.ones((1, 1)), 0.0

    def step_logpdf(
        self, process: Process, params: Params, previous: State, current: State, dt: Elements
    ) -> Elements:
        """As `Process.step_logpdf`. The states' last batch axis broadcasts with the dates."""
        return process.step_logpdf(params, previous, current, dt)

    def draw_step(
        self, key: Key, process: Process, params: Params, state: State, dt: Scalar
    ) -> State:
        """As `Process.draw_step`, for one date."""
        return process.draw_step(key, params, state, dt)


class MovingScale(ShockScale):
    """The Gaussian factors' distance from their conditional mean is multiplied by a matrix S.

    Let W take that distance to some independent shocks, and M be the factors' response to those,
    so that W M = I. Then S = I + M diag(size - 1) W multiplies each of the shocks by its size.
    """

    matrix: Array  # (G, G, T)
    inverse: Array
    log_determinant: Array  # (T,)
    parts: Array  # (G, G, shocks, 1), the terms of M W, which are the same on all dates
    inverse_size: Array  # (shocks, T)

    @classmethod
    def of(cls, response: Table, whitener: Table, size: Float[Array, "shocks dates"]) -> Self:
        """From M, W and the sizes."""
        parts, unit = response[:, None] * whitener.T, np.eye(len(response))[..., None]
        matrix, inverse = (unit + parts @ (x - 1) for x in (size, 1 / size))
        return cls(matrix, inverse, fast_log(size).sum(0), parts[..., None], 1 / size)

    def whitening(self, factors: int) -> tuple[Matrices, Table, Elements]:
        parts = jnp.moveaxis(self.parts[..., 0], -1, 0)
        matrices = jnp.concatenate([np.eye(factors)[None] - parts.sum(0), parts])
        return (
            matrices,
            jnp.pad(self.inverse_size, ((1, 0), (0, 0)), constant_values=1.0),
            self.log_determinant,
        )

    def moments(self, dynamics: Dynamics) -> Dynamics:
        roots = len(dynamics.offset) - len(self.matrix)
        whole = jnp.pad(self.matrix, [(roots, 0), (roots, 0), (0, 0)])
        whole += np.diag(np.arange(len(whole)) < roots)[..., None]
        slope = dynamics.covariance_slope
        # A diagonal slope bears on the square-root factors alone.
        if slope is not None and not isinstance(slope, sm.Diagonal):
            slope = jnp.stack([sm.sandwich(whole, one) for one in slope])
        base = sm.sandwich(whole, dynamics.base_covariance)
        return dynamics._replace(base_covariance=base, covariance_slope=slope)

    def step_logpdf(
        self, process: Process, params: Params, previous: State, current: State, dt: Elements
    ) -> Elements:
        unscaled = _moved(self.inverse, process, params, previous, current, dt)
        return process.step_logpdf(params, previous, unscaled, dt) - self.log_determinant

    def draw_step(
        self, key: Key, process: Process, params: Params, state: State, dt: Scalar
    ) -> State:
        unscaled = process.draw_step(key, params, state, dt)
        moved = _moved(self.matrix, process, params, state, unscaled, dt)
        return jax.tree.map(lambda new, old: new.reshape(old.shape), moved, unscaled)


def _moved(
    matrix: Matrices,
    process: Process,
    params: Params,
    previous: State,
    current: State,
    dt: Elements,
) -> State:
    """`current`, with its Gaussian factors' distance from their mean multiplied by `matrix`."""
    axes, roots = max(previous.level.ndim, current.level.ndim, 2) - 1, process.square_root_factors
    before, level = (factors_first(x.level, axes) for x in (previous, current))
    mean = process.dynamics(params, jnp.array(dt, ndmin=axes)).mean(before)[roots:]
    matrix = jnp.expand_dims(matrix, tuple(range(2, axes + 1)))
    gaussian = mean + sm.matvec(matrix, level[roots:] - mean)
    kept = jnp.broadcast_to(level[:roots], (roots, *gaussian.shape[1:]))
    return current._replace(level=jnp.moveaxis(jnp.concatenate([kept, gaussian]), 0, -1))
