"""Feng and Xie's data augmentation for an observed CIR short rate, with correct bridges.

M Euler points lie between each pair of observations. The paper draws them forward without looking
at the next observation, which does not give the posterior. Here their square roots are a Brownian
bridge of volatility sigma / 2, corrected by Metropolis-Hastings. The chain holds the bridge's
standard normal shocks, not the points, so sigma is not pinned by the points' quadratic variation,
and mixing does not decay as M grows.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxterm.deferred import SamplingAlgorithm, blackjax
from jaxterm.mcmc.papers.composer import GibbsState, GibbsTarget, Law, gibbs, metropolis, tuned
from jaxterm.mcmc.papers.tailoring import Linearised, NormalLaw, Quadratic, normal_law
from jaxterm.models import Params, State
from jaxterm.shapes import Array, Elements, Key, Line, Path, Scalar, Table, Vector
from jaxterm.special.elementary import fast_log


class EulerSums(NamedTuple):
    """Sufficient statistics of an Euler path x with steps d and moves m, summed over its steps."""

    precision: Array  # (2, 2): d z z' / x, for z = (1, -x); the paper's A, B and -(T - 1)(M + 1)
    moment: Array  # (2,): z m / x; its C and D
    squares: Array  # (m - (drift - kappa x) d)^2 / (x d); twice its F


class BridgeTarget(GibbsTarget):
    """The density of the parameters and the (M + 1, T - 1) shocks. No rate may be missing."""

    def first_latent(self, level: Float[Array, "factors _"], inner_points: int) -> Elements:
        return jnp.zeros((inner_points + 1, self.data.dates - 1))

    def level(self, params: Params, latent: Elements) -> Path:
        shift = self.chart.space.model.loadings(params, self.data.maturities).intercept
        return self.data.yields - shift

    def path(self, params: Params, shocks: Table) -> tuple[Table, Elements, Table]:
        """Square roots of the rate, (M + 2, T - 1); the step; and the shocks, pinned."""
        count = len(shocks)
        ends, step = jnp.sqrt(self.level(params, shocks)[0]), self.data.dt / count
        pinned, share = shocks - shocks.mean(0), jnp.arange(count + 1)[:, None] / count
        walk = np.tri(count + 1, count, -1) @ pinned
        line = (1 - share) * ends[:-1] + share * ends[1:]
        return line + params.sigma[0] * jnp.sqrt(step) / 2 * walk, step, pinned

    def log_weights(self, params: Params, shocks: Table) -> Line:
        """For each interval, the Euler density of its points over that of their proposal."""
        roots, step, pinned = self.path(params, shocks)
        x, count = roots**2, len(shocks)
        errors = jnp.diff(x, axis=0) - params.kappa[0] * (params.theta[0] - x[:-1]) * step
        variance = params.sigma[0] ** 2 * step
        excess = pinned**2 - errors**2 / (variance * x[:-1])
        # The inner points' Euler variances cancel against the Jacobian of the square root.
        value = (excess.sum(0) - fast_log(math.tau * count * variance * x[0])) / 2
        return jnp.where((roots > 0).all(0), value, -jnp.inf)

    def log_first(self, params: Params) -> Scalar:
        """The log density of the first rate, unless the model takes it as given."""
        model = self.chart.space.model
        if model.first_date_given:
            return jnp.zeros(())
        first = State.from_level(self.level(params, jnp.zeros(()))[:, 0], 1)
        return model.initial_logpdf(params, first) - first.log_level[0]

    def log_likelihood(self, params: Params, latent: Elements) -> Scalar:
        return self.log_first(params) + self.log_weights(params, latent).sum()

    def records(self, params: Params, latent: Elements) -> dict[str, Elements]:
        sums = self.sums(params, latent)._asdict() | {"steps": jnp.full((), latent.size)}
        return {f"euler_{name}": value for name, value in sums.items()}

    def sums(self, params: Params, shocks: Table) -> EulerSums:
        """What the conditionals of the parameters, given the points, depend on."""
        roots, step, _ = self.path(params, shocks)
        x, moves = roots[:-1] ** 2, jnp.diff(roots**2, axis=0)
        errors = moves - params.kappa[0] * (params.theta[0] - x) * step
        inverse, time, level = (jnp.sum(step * term) for term in (1 / x, jnp.ones_like(x), x))
        return EulerSums(
            jnp.array([[inverse, -time], [-time, level]]),
            jnp.array([jnp.sum(moves / x), -jnp.sum(moves)]),
            jnp.sum(errors**2 / (x * step)),
        )


def build(target: BridgeTarget) -> SamplingAlgorithm:
    """The shocks, interval by interval; the drift from its regression (2.11); then sigma."""
    chart, intervals = target.chart, target.data.dates - 1
    drifts = jnp.asarray(np.r_[chart.indices("drift"), chart.indices("kappa")])
    sigma = jnp.asarray(chart.indices("sigma"))

    def bridges(key: Key, state: GibbsState) -> tuple[GibbsState, Line]:
        shock_key, accept_key = jax.random.split(key)
        params = chart.params(state.point)
        shocks = jnp.stack([state.latent, jax.random.normal(shock_key, state.latent.shape)])
        old, new = jax.vmap(target.log_weights, (None, 0))(params, shocks)
        (kept, weights), (_, rates, _) = jax.vmap(blackjax.mcmc.proposal.static_binomial_sampling)(
            jax.random.split(accept_key, intervals),
            new - old,
            (shocks[0].T, old),
            (shocks[1].T, new),
        )
        log_density = chart.log_prior(state.point) + target.log_first(params) + weights.sum()
        return state._replace(latent=kept.T, log_density=log_density), rates

    def regression(key: Key, state: GibbsState) -> tuple[GibbsState, Scalar]:
        sums = target.sums(chart.params(state.point), state.latent)
        variance = state.point[sigma] ** 2

        def law(point: Vector) -> Law:
            gradient = (sums.moment - sums.precision @ point[drifts]) / variance
            steps, silent = Quadratic(gradient, sums.precision / variance), Quadratic(*jnp.zeros(2))
            return normal_law(chart, point, drifts, Linearised(silent, steps, jnp.zeros(1)))

        return metropolis(key, target, state, law)

    def drift_walk(key: Key, state: GibbsState) -> tuple[GibbsState, Scalar]:
        # Where the regression's mass is mostly at a negative kappa, its draws are refused.
        def law(point: Vector) -> Law:
            root = jnp.diag(jnp.exp(-state.scales["drift_walk"]) / point[drifts])
            return NormalLaw(point, drifts, point[drifts], root)

        moved, rate = metropolis(key, target, state, law)
        return tuned(moved, "drift_walk", rate), rate

    def volatility(key: Key, state: GibbsState) -> tuple[GibbsState, Scalar]:
        # A walk whose step is 2.4 posterior standard deviations, which M does not change.
        def law(point: Vector) -> Law:
            root = math.sqrt(2 * intervals) / (2.4 * point[sigma][None])
            return NormalLaw(point, sigma, point[sigma], root)

        return metropolis(key, target, state, law)

    updates = {"bridges": bridges, "drifts": regression, "drift_walk": drift_walk}
    return gibbs(
        target, updates | {"volatility": volatility}, lambda *_: {"drift_walk": jnp.full((), -1.0)}
    )
