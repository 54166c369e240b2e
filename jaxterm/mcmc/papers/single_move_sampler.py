"""The single-move sampler of Fruehwirth-Schnatter and Geyer, section 3.2, for multi-factor CIR."""

import jax.numpy as jnp

from jaxterm.deferred import SamplingAlgorithm
from jaxterm.mcmc.papers.composer import GibbsState, GibbsTarget, Law, gibbs
from jaxterm.mcmc.papers.sweeps import (
    Choice,
    noise_updates,
    normal_proposal,
    one_at_a_time,
    single_site_sweep,
)
from jaxterm.mcmc.papers.tailoring import linearise, normal_law, volatility_law
from jaxterm.shapes import Count, Key, Vector


def build(target: GibbsTarget) -> SamplingAlgorithm:
    """Each factor on each date (39), each parameter (31, 36, 37, 38), then the noise (28, 29)."""
    chart = target.chart
    is_sigma = jnp.asarray(chart.owners == "sigma", int)

    def law(key: Key, state: GibbsState, index: Count, point: Vector) -> Law:
        local = linearise(target, point, state.latent, jnp.eye(len(point))[index][None])
        steps = volatility_law(target, point, index[None], local)
        # Equation 35: the yields' normal law for 1 / sigma^2, as a gamma with the same moments.
        by_precision = -(point[index] ** 3) / 2
        information = local.yields.precision[0] * by_precision**2
        mean = point[index] ** -2 + local.yields.gradient * by_precision / information
        rate = jnp.where(mean > 0, mean * information, 0.0)
        gamma = steps._replace(shape=steps.shape + mean * rate, scale=steps.scale + rate)
        return Choice(is_sigma[index], (normal_law(chart, point, index[None], local), gamma))

    updates = {
        "factors": single_site_sweep(target, normal_proposal(target)),
        "parameters": one_at_a_time(target, law),
    }
    return gibbs(target, updates | noise_updates(target))
