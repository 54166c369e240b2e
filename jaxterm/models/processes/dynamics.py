"""An affine diffusion as matrices, and the first two moments of its steps."""

from collections.abc import Callable
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp

from jaxterm.shapes import Array, ByFactor, Columns, Elements, Matrices, Scalar
from jaxterm.special import small_matrix as sm
from jaxterm.special.elementary import exprel
from jaxterm.special.linear_flow import LONGEST_FLOW, expm1, linear_flow

# A second-order step over dt / 2^20 leaves a relative error near 1e-12 (kappa dt)^2.
_DOUBLINGS = 20
# Enough for twelve digits while speed times time is below 500.
_MEAN_DOUBLINGS = 12


class Dynamics(NamedTuple):
    """E[x' | x] = offset + matrix x and Var[x' | x] = base_covariance + sum_j x_j slope_j.

    Arrays follow `small_matrix`: factor axes first, then any batch axes. The slope is (l, K, K),
    one matrix for each square-root factor; or `Diagonal`, if the factors are independent and
    each one's variance moves with itself alone; or None, if there is no square-root factor.
    """

    offset: Array
    matrix: sm.Matrix
    base_covariance: sm.Matrix
    covariance_slope: sm.Matrix | None

    def mean(self, state: Columns) -> Columns:
        """The mean of the next state."""
        return self.offset + sm.matvec(self.matrix, state)

    def covariance(self, state: Columns) -> sm.Matrix:
        """The covariance of the next state, given one with no negative square-root factor."""
        slope = self.covariance_slope
        if slope is None:
            return self.base_covariance
        if isinstance(slope, sm.Diagonal):
            return sm.add(self.base_covariance, sm.Diagonal(slope.entries * state))
        return sm.add(self.base_covariance, sm.total(s * state[j] for j, s in enumerate(slope)))

    def step_from_zero(self) -> Columns:
        """The size of a square-root factor's steps near zero, about sigma^2 dt / 2.

        It has a row for every factor, but those of Gaussian factors mean nothing.
        """
        return sm.diagonal(self.base_covariance) / jnp.where(self.offset > 0, self.offset, 1.0)

    def beside(self, gaussian: "Dynamics") -> "Dynamics":
        """These independent square-root factors, followed by Gaussian ones independent of them."""
        matrix = _block_diagonal(self.matrix, gaussian.matrix)
        base = _block_diagonal(self.base_covariance, gaussian.base_covariance)
        still = sm.Diagonal(jnp.zeros_like(gaussian.offset))
        slope = _block_diagonal(cast(sm.Diagonal, self.covariance_slope), still)
        if not (isinstance(matrix, sm.Diagonal) and isinstance(base, sm.Diagonal)):
            slope = jnp.stack(slope_matrices(slope)[: len(self.offset)])
        return Dynamics(jnp.concatenate([self.offset, gaussian.offset]), matrix, base, slope)


def slope_matrices(slope: sm.Matrix | None) -> list[Matrices]:
    """A covariance slope as one (K, K) matrix for each of the first factors."""
    if isinstance(slope, sm.Diagonal):
        return [sm.dense(sm.Diagonal(row)) for row in sm.dense(slope)]
    return [] if slope is None else list(slope)


def _block_diagonal(first: sm.Matrix, second: sm.Matrix) -> sm.Matrix:
    if isinstance(first, sm.Diagonal) and isinstance(second, sm.Diagonal):
        return sm.Diagonal(jnp.concatenate([first.entries, second.entries]))
    first, second = sm.dense(first), sm.dense(second)
    batch = [(0, 0)] * (first.ndim - 2)
    upper = jnp.pad(first, [(0, len(second))] * 2 + batch)
    return upper + jnp.pad(second, [(len(first), 0)] * 2 + batch)


class Coefficients(NamedTuple):
    """dx = (drift - kappa x) dt + dM, with Var[dM] = (covariance + sum_j x_j slope_j) dt.

    Arrays follow `small_matrix`. The slope has the forms that it has in `Dynamics`.
    """

    drift: Array
    kappa: sm.Matrix
    covariance: sm.Matrix
    slope: sm.Matrix | None

    def along(self, axes: int) -> Self:
        """These coefficients with trailing axes of length 1, to broadcast against a batch."""
        return jax.tree.map(lambda x: jnp.reshape(x, jnp.shape(x) + (1,) * axes), self)

    def euler(self, dt: Elements) -> Dynamics:
        """The moments of one Euler step. The batch axes are those of `dt`."""
        drift, kappa, covariance, slope = jax.tree.map(lambda x: x * dt, self.along(jnp.ndim(dt)))
        if isinstance(kappa, sm.Diagonal):
            return Dynamics(drift, sm.Diagonal(1 - kappa.entries), covariance, slope)
        return Dynamics(drift, sm.identity(len(drift), jnp.ndim(dt)) - kappa, covariance, slope)

    def moments(self, dt: Elements) -> Dynamics:
        """The exact moments of a step. The batch axes are those of `dt`."""
        drift, kappa, covariance, slope = batched = self.along(jnp.ndim(dt))
        if slope is not None:
            return _moments_by_doubling(batched, dt)
        if not isinstance(kappa, sm.Diagonal):
            return self._coupled_moments(dt)
        speed = kappa.entries
        spread = _entrywise(covariance, speed, lambda total: dt * exprel(-total * dt))
        offset = drift * dt * exprel(-speed * dt)
        return Dynamics(offset, sm.Diagonal(jnp.exp(-speed * dt)), spread, None)

    def _coupled_moments(self, dt: Elements) -> Dynamics:
        """Of Gaussian factors. The drift enters through one more, which stays at 1."""
        kappa = sm.dense(self.kappa)
        generator = jnp.pad(jnp.c_[-kappa, self.drift], ((0, 1), (0, 0)))
        change, gramian = linear_flow(generator, jnp.pad(sm.dense(self.covariance), (0, 1)), dt)
        is_exact = jnp.abs(kappa).sum(1).max() * dt < LONGEST_FLOW
        matrix = change[:-1, :-1] + sm.identity(len(kappa), jnp.ndim(dt))
        spread = jnp.where(is_exact, gramian[:-1, :-1], jnp.nan)
        return Dynamics(change[:-1, -1], matrix, spread, None)

    def mean_step(self, dt: Scalar) -> Dynamics:
        """The mean of one step, with no covariance. Its gradient is far quicker than `moments`'."""
        kappa = sm.dense(self.kappa)
        change = expm1(jnp.pad(jnp.c_[-kappa, self.drift], ((0, 1), (0, 0))) * dt, _MEAN_DOUBLINGS)
        return Dynamics(change[:-1, -1], change[:-1, :-1] + jnp.eye(len(kappa)), 0 * kappa, None)

    def stationary(self) -> tuple[ByFactor, sm.Matrix]:
        """The mean m and the covariance V, which solves kappa V + V kappa' = Var[dM | m] / dt."""
        if isinstance(self.kappa, sm.Diagonal):
            mean = self.drift / self.kappa.entries
            return mean, _entrywise(
                self.covariance_rate(mean), self.kappa.entries, lambda total: 1 / total
            )
        mean = jnp.linalg.solve(self.kappa, self.drift)
        return mean, sm.solve_lyapunov(self.kappa, sm.dense(self.covariance_rate(mean)))

    def with_integral(self, weights: ByFactor) -> "Coefficients":
        """These Gaussian factors, and the integral of weights'x as one more."""
        kappa = jnp.concatenate([sm.dense(self.kappa), -weights[None]])
        return Coefficients(
            jnp.pad(self.drift, (0, 1)),
            jnp.pad(kappa, ((0, 0), (0, 1))),
            jnp.pad(sm.dense(self.covariance), (0, 1)),
            None,
        )

    def covariance_rate(self, state: Columns) -> sm.Matrix:
        """Var[dM] / dt at this state."""
        return Dynamics(*self).covariance(state)


def _entrywise(
    matrix: sm.Matrix, speed: Columns, weight: Callable[[Elements], Elements]
) -> sm.Matrix:
    """Entry (i, j) of `matrix` times weight(speed_i + speed_j)."""
    if isinstance(matrix, sm.Diagonal):
        return sm.Diagonal(matrix.entries * weight(2 * speed))
    return matrix * weight(speed[:, None] + speed)


def _moments_by_doubling(process: Coefficients, dt: Elements) -> Dynamics:
    """The matrix exponential of the moments' linear equations, by scaling and squaring.

    A tiny Taylor step is composed with itself again and again, by the law of total variance.
    Unlike a formula in eigenvalues, this holds where they coincide or vanish. The loop carries
    matrix - I, in which a tiny step is not rounded away.
    """
    h = dt / 2**_DOUBLINGS
    kappa, unit = sm.dense(process.kappa), sm.identity(len(process.drift), jnp.ndim(dt))
    slopes = slope_matrices(process.slope)

    def mixed(weights: Columns, matrices: list[Matrices]) -> Matrices:
        return sm.total(weights[j] * matrix for j, matrix in enumerate(matrices))

    def first(rate: Matrices, inflow: Columns) -> Matrices:
        outflow = sm.matmul(kappa, rate)
        return h * (rate + h / 2 * (mixed(inflow, slopes) - outflow - sm.transpose(outflow)))

    def double(step: tuple, _: None) -> tuple[tuple, None]:
        offset, change, base, parts = step
        matrix = change + unit
        return (
            2 * offset + sm.matvec(change, offset),
            2 * change + sm.matmul(change, change),
            base + sm.sandwich(matrix, base) + mixed(offset, parts),
            [sm.sandwich(matrix, p) + mixed(matrix[:, k], parts) for k, p in enumerate(parts)],
        ), None

    start = (
        h * (process.drift - h / 2 * sm.matvec(kappa, process.drift)),
        h * (h / 2 * sm.matmul(kappa, kappa) - kappa),
        first(sm.dense(process.covariance), process.drift),
        [first(slope, -kappa[:, k]) for k, slope in enumerate(slopes)],
    )
    (offset, change, base, parts), _ = jax.lax.scan(double, start, length=_DOUBLINGS)
    return Dynamics(offset, change + unit, base, jnp.stack(parts))
