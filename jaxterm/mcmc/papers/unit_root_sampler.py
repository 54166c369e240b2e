"""The sampler of the paper on models close to a unit root: appendix F and section 5."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxterm.deferred import SamplingAlgorithm
from jaxterm.mcmc.papers.composer import GibbsState, GibbsTarget, Law, Update, gibbs, tuned
from jaxterm.mcmc.papers.sweeps import (
    Choice,
    first_walk_scales,
    noise_updates,
    normal_proposal,
    one_at_a_time,
    single_site_sweep,
    tukey_walk,
)
from jaxterm.mcmc.papers.tailoring import NormalLaw, linearise, normal_law, volatility_law
from jaxterm.shapes import Array, Count, Elements, Key, Line, Scalar, Vector

_REGRESSION, _INVERSE_GAMMA, _WALK, _WALK_IN_NU, _REGRESSION_IN_NU = range(5)


class _InNu(NamedTuple):
    """A normal proposal for nu = exp(-kappa dt), as a proposal for kappa."""

    law: NormalLaw
    dt: Array

    def draw(self, key: Key) -> Vector:
        point = self.law.draw(key)
        return point.at[self.law.indices].set(-jnp.log(point[self.law.indices]) / self.dt)

    def log_density(self, point: Vector) -> Scalar:
        nu = jnp.exp(-point[self.law.indices] * self.dt)
        in_nu = self.law.log_density(point.at[self.law.indices].set(nu))
        return in_nu + jnp.log(nu * self.dt).sum()


def build(target: GibbsTarget) -> SamplingAlgorithm:
    """One parameter at a time, then the noise, then the factors.

    The means and the shift are proposed from their regressions, each sigma from its inverse gamma
    or a random walk, nu by a random walk (from its regression if one factor is observed), and the
    rest by random walks. The factors alternate between normal proposals and a random walk. The
    walks' steps are tuned in warm-up, since the paper's constants suit its own units only.
    """
    chart, model, dt = target.chart, target.chart.space.model, jnp.mean(target.data.dt)
    is_series = len(target.data.maturities) == len(model.error_free)
    named = {"sigma": _INVERSE_GAMMA, "shift": _REGRESSION}
    named["kappa"] = _REGRESSION_IN_NU if is_series and model.factors == 1 else _WALK_IN_NU
    roles = {name: block.role for name, block in zip(chart.names, chart.space.blocks, strict=True)}
    kinds = jnp.array(
        [named.get(name, _REGRESSION if roles[name] == "level" else _WALK) for name in chart.owners]
    )

    def law(key: Key, state: GibbsState, index: Count, point: Vector) -> Law:
        indices, value = index[None], point[index][None]
        local = linearise(target, point, state.latent, jnp.eye(len(point))[indices])
        regression = normal_law(chart, point, indices, local)
        walk = NormalLaw(
            point, indices, value, jnp.exp(-state.scales["parameters"][index])[None, None]
        )
        nu = jnp.exp(-value * dt)
        linear_in_nu = nu * (1 - dt * (regression.mean - value))
        laws = (
            regression,
            volatility_law(target, point, indices, local),
            walk,
            _InNu(walk._replace(mean=nu, root=walk.root / dt), dt),
            _InNu(regression._replace(mean=linear_in_nu, root=regression.root / (nu * dt)), dt),
        )
        # Where sigma also moves the yields, half of its proposals are random walks.
        walks = (kinds[index] == _INVERSE_GAMMA) & (not is_series) & jax.random.bernoulli(key)
        return Choice(jnp.where(walks, _WALK, kinds[index]), laws)

    scan = one_at_a_time(target, law)

    def parameters(key: Key, state: GibbsState) -> tuple[GibbsState, Line]:
        state, rates = scan(key, state)
        return tuned(state, "parameters", rates), rates

    def first_scales(point: Vector, level: Elements) -> dict[str, Elements]:
        sizes = jnp.abs(point[np.flatnonzero(chart.owners != "noise")])
        scales = {"parameters": jnp.log(0.01 * sizes + 1e-5)}
        if target.is_revealed:
            return scales
        return scales | {"factor_walk": first_walk_scales(target, point, level)}

    updates: dict[str, Update] = {"parameters": parameters} | noise_updates(target)
    if not target.is_revealed:
        updates["factors"] = single_site_sweep(target, normal_proposal(target))
        updates["factor_walk"] = single_site_sweep(target, tukey_walk("factor_walk"), "factor_walk")
    return gibbs(target, updates, first_scales)
