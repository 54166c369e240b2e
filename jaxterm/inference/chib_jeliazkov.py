"""The marginal likelihood from reduced runs of the blocked sampler.

Chib and Jeliazkov (2001) write each block's ordinate, given the blocks before it, as

    E[acceptance(to the point) proposal(to the point)] / E[acceptance(away from the point)],

the first with the block free and the second with it held. For a block drawn from its own
conditional, every move is accepted and this is the estimator of Chib (1995).
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from jaxterm._runtime.batching import as_batch
from jaxterm._runtime.compiling import cached_jit
from jaxterm._runtime.seeds import seed_of
from jaxterm.filters.methods import Method
from jaxterm.inference.driver import key_stream
from jaxterm.inference.marginal import Marginal, logliks
from jaxterm.mcmc.autocorrelation import newey_west_variance
from jaxterm.mcmc.papers import PAPERS, runner
from jaxterm.mcmc.papers.blocked_sampler import parameter_blocks
from jaxterm.mcmc.papers.chart import Chart
from jaxterm.mcmc.papers.composer import GibbsTarget
from jaxterm.mcmc.papers.runner import Sweeps
from jaxterm.mcmc.target import Target
from jaxterm.shapes import Array, Key, Path, Scalar, Table, Vector, Vectors

_REDUCED_WARMUP, _NEWEY_WEST_LAGS, _LIKELIHOOD_RUNS = 300, 100, 25


@functools.partial(cached_jit, static=(1,))
def _log_arrivals(target: GibbsTarget, name: str, star: Vector, sweeps: Sweeps) -> Table:
    """For each draw, the log density of a move of the block `name` that ends at `star`."""
    block = parameter_blocks(target)[name]

    def one(point: Vector, level: Path, log_density: Scalar) -> Scalar:
        moved = point.at[block.indices].set(star[block.indices])
        forward = block.law(level, point).log_density(moved)
        back = block.law(level, moved).log_density(point)
        value = jnp.minimum(forward, target.log_density(moved, level) - log_density + back)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    return jax.vmap(jax.vmap(one))(sweeps.point, sweeps.level, sweeps.log_density)


def by_chib_jeliazkov(
    key: Key,
    posterior: Target,
    vectors: Vectors,
    latents: Float[Array, "chains factors dates"],
    method: Method,
    sweeps: int,
) -> Marginal:
    """Likelihood times prior over posterior ordinate, at the posterior median."""
    keys, space, data, paper = key_stream(key), posterior.space, posterior.data, PAPERS["blocked"]
    target, blocked, vector = paper.augment(space, data), paper.build, np.median(vectors, axis=0)
    star, log_prior = jax.device_get(_point_and_prior(target.chart, vector))
    chains, names = len(latents), list(parameter_blocks(target))
    start = runner.start_chains(blocked, target, np.tile(star, (chains, 1)), latents)

    ordinate = variance = 0.0
    for held in range(len(names) + 1):
        states = runner.warm_up(next(keys), blocked, target, start, _REDUCED_WARMUP, held)
        arrivals, departures = [], []
        for _ in range(-(-sweeps // runner.CHUNK)):
            states, chunk = runner.advance(next(keys), blocked, target, states, 1, 0.0, held)
            if held < len(names):
                arrivals.append(np.exp(_log_arrivals(target, names[held], star, chunk)))
            if held:
                departures.append(chunk.acceptance[names[held - 1]])
        influence = 0.0
        for sign, terms in ((1, arrivals), (-1, departures)):
            if terms:
                series = np.concatenate(terms, axis=1)
                ordinate += sign * math.log(series.mean())
                influence = influence + sign * series / series.mean()
        # The delta method's variance of a sum of logs of means.
        variance += np.mean(newey_west_variance(np.transpose(influence), _NEWEY_WEST_LAGS)) / chains

    repeated = np.tile(vector, (1, _LIKELIHOOD_RUNS, 1))
    values = logliks(as_batch(seed_of(next(keys))), method, as_batch(posterior), repeated)[0][0]
    loglik = float(logsumexp(values) - math.log(len(values)))
    variance += np.exp(values - loglik).var(ddof=1) / len(values)
    parts = {"loglik": loglik, "log_prior": float(log_prior), "log_ordinate": ordinate}
    return Marginal(loglik + float(log_prior) - ordinate, float(variance), len(values), parts=parts)


@cached_jit
def _point_and_prior(chart: Chart, vector: Vector) -> tuple[Vector, Scalar]:
    point = chart.point(chart.space.constrain(vector))
    return point, chart.log_prior(point)
