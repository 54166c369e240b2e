"""Interest rates when the short rate r is max(bound, s), for a Gaussian shadow rate s.

The forward rate for the time t is taken to second order in the cumulants (Priebsch, 2013):

    E r_t - the integral over u < t of cov(r_t, r_u).

With w the standard deviation of s, z = (E s - bound) / w, and C = cov(s_t, s_u), the first two
terms of Mehler's expansion give cov(r_t, r_u) = C Phi(z_t) Phi(z_u) + C^2 phi(z_t) phi(z_u) /
(2 w_t w_u). Krippner's (2012) forward rate has the same mean, but discounts at the shadow rate.

Only the excess over the Gaussian forward rate is integrated, so a bound that is far away leaves the
Gaussian rates as they are. It is interpolated in the root of t, in which it is smooth.
"""

import functools
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxterm.models.processes.diffusion import Diffusion
from jaxterm.models.processes.dynamics import Dynamics
from jaxterm.models.processes.loadings import Loadings, Slopes
from jaxterm.shapes import Array, Elements, Line, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.elementary import gauss_legendre, normal_tail

NODES, _INNER_NODES = 16, 12
# Keeps today's shadow rate, which is known, from having a standard deviation of zero.
_LEAST_VARIANCE = 1e-18


class _Grid(NamedTuple):
    """Chebyshev nodes in the root of time, on (0, 1). Each matrix acts on values at the nodes."""

    roots: Line
    averages: Table  # to the node's root times the mean up to it
    shares: Line  # of the time up to a node, for each of the inner times u
    earlier: Float[Array, "nodes inner nodes"]  # to the values at u
    rest: Float[Array, "nodes inner nodes"]  # to those at t - u


@functools.cache
def _grid(count: int) -> _Grid:
    roots = (1 - np.cos(np.linspace(0, math.pi, count))) / 2
    inner, weights = gauss_legendre(_INNER_NODES)
    earlier, rest = (_basis(roots[:, None] * x, roots) for x in (inner, np.sqrt(1 - inner**2)))
    return _Grid(roots, 2 * roots * (weights @ earlier), 2 * inner * weights, earlier, rest)


def _basis(points: Float[Array, " *points"], roots: Line) -> Float[Array, "*points nodes"]:
    """Lagrange's polynomials on these roots."""
    own = np.eye(len(roots))
    ratios = (points[..., None, None] - roots) / (roots[:, None] - roots + own)
    return (ratios * (1 - own) + own).prod(-1)


def _weights(times: Line, longest: Elements, grid: _Grid, instantaneous: bool) -> Table:
    """From forward rates at the nodes to those at `times`, or to their means up to then."""
    roots = jnp.sqrt(jnp.where(times > 0, times / longest, 1.0))
    basis = _basis(roots, grid.roots)
    weights = basis if instantaneous else basis @ grid.averages / roots[:, None]
    return jnp.where(times[:, None] > 0, weights, grid.roots == 0)


def shadow_law(process: Diffusion, times: Line) -> tuple[Loadings, Line, Table]:
    """The shadow rate's mean and variance at these times, and its covariance with the factors."""
    step, weights = process.coefficients(0).moments(times), process.rate_weights
    slope, shared = (jnp.tensordot(weights, sm.dense(x), 1).T for x in step[1:3])
    mean = Loadings(process.shift + weights @ step.offset, slope)
    return mean, shared @ weights + _LEAST_VARIANCE, shared


class BoundedRates(NamedTuple):
    """Some rates as functions of the factors and the bound."""

    plain: Loadings  # what they would be with no bound
    weights: Array  # (rates, nodes)
    shadow: Loadings  # the shadow rate's mean at each node
    sd: Array  # (nodes,)
    convexity: Array | None = None  # (2, nodes, nodes), for Mehler's two terms

    @classmethod
    def short_rates(cls, process: Diffusion, horizons: Line) -> Self:
        """The short rates that are expected at these horizons, with no approximation."""
        mean, variance, _ = shadow_law(process, horizons)
        return cls(mean, jnp.eye(len(horizons)), mean, jnp.sqrt(variance))

    @classmethod
    def curve(
        cls,
        process: Diffusion,
        plain: Loadings,
        times: Line,
        *,
        instantaneous: bool = False,
        convexity: bool = True,
        wait: Dynamics | None = None,
        nodes: int = NODES,
    ) -> Self:
        """Yields at `times`, or forward rates; or their expectations after the step `wait`."""
        grid, longest = _grid(nodes), jnp.maximum(jnp.max(times), 1e-9)
        mean, variance, shared = shadow_law(process, longest * grid.roots**2)
        own = jnp.sum(grid.rest @ mean.slope * (grid.earlier @ shared), -1)
        squares = own**2
        if wait is not None:
            projected = mean.slope @ sm.dense(wait.base_covariance)
            variance += jnp.sum(projected * mean.slope, 1)
            squares += 2 * own * jnp.sum(projected[:, None] * (grid.earlier @ mean.slope), -1)
            plain, mean = plain.after(wait), mean.after(wait)
        sd = jnp.sqrt(variance)
        terms = jnp.stack([own, squares / (2 * sd[:, None] * jnp.abs(grid.earlier @ sd))])
        years = longest * grid.roots[:, None] ** 2 * grid.shares
        matrices = jnp.einsum("kij,ijl->kil", terms * years, grid.earlier) if convexity else None
        return cls(plain, _weights(times, longest, grid, instantaneous), mean, sd, matrices)

    def heights(self, level: Table, bound: Elements) -> Table:
        """z, with a row for each node. The factors have a column for each date or path."""
        return (self.shadow.at(level) - bound) / self.sd[:, None]

    def chance_at_bound(self, level: Table, bound: Elements) -> Table:
        """For `short_rates`, the chance that the shadow rate is below the bound."""
        return jax.scipy.special.ndtr(-self.heights(level, bound))

    def lift(self, level: Table, bound: Elements) -> tuple[Table, Slopes]:
        """What the bound adds to each rate, and the slope of that in each factor.

        In the slope of the convexity, earlier shadow rates are taken to move as the latest does.
        That is exact for a level factor, which is the one that has much convexity.
        """
        z, sd = self.heights(level, bound), self.sd[:, None]
        below, density = normal_tail(z)
        excess, fall = sd * (density - z * below), below
        if self.convexity is not None:
            first, second = self.convexity
            # Where the shadow rate is known these are steps, whose slope at the bound is no guide.
            is_known = sd**2 < 2 * _LEAST_VARIANCE
            below, density = (
                jnp.where(is_known, jax.lax.stop_gradient(x), x) for x in (below, density)
            )
            above, spread = first.sum(1)[:, None] - first @ below, second @ density
            excess += first.sum(1)[:, None] - (1 - below) * above - density * spread
            fall += density * (above - z * spread) / sd + (1 - below) * (first / sd.T @ density)
        # The approximation's error must not take a rate below the bound.
        lift = jnp.maximum(self.weights @ excess, bound - self.plain.at(level))
        return lift, -(self.shadow.slope.T[:, None] * self.weights) @ fall

    def at(self, level: Table, bound: Elements) -> Table:
        """The rates."""
        return jnp.maximum(self.plain.at(level) + self.lift(level, bound)[0], bound)

    def tangent(self, level: Table, bound: Elements) -> tuple[Table, Slopes]:
        """The rates, and their slopes."""
        lift, slopes = self.lift(level, bound)
        return self.plain.at(level) + lift, self.plain.slope.T[..., None] + slopes

    def rough(self) -> Loadings:
        """The shadow rates."""
        return self.plain
