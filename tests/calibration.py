"""Simulation-based calibration of the default sampler, search and warm-up included.

Parameters are drawn from the prior and yields given them. If the sampler is right, the true value
is distributed like one more posterior draw, so its rank among the draws is uniform.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxterm as jt
from jaxterm.models.priors.space import ParameterSpace


def chain(key, target, draws, thin=1):
    """Warm up, and return the positions of one chain."""
    warmup_key, key = jax.random.split(key)
    state, tuning = jt.mcmc.warmup(warmup_key, target, starts=1)
    kernel = jt.mcmc.transport(target, tuning)

    def step(state, key):
        state, _ = kernel.step(key, state)
        return state, state.position

    return jax.lax.scan(step, state, jax.random.split(key, draws * thin))[1][::thin]


def draw_truth(key, space):
    """The first of several tries that the prior's limits accept."""
    keys = jnp.concatenate([key[None], jax.random.split(jax.random.fold_in(key, 1), 20)])
    tries = jax.vmap(space.draw_prior)(keys)
    return tries[jnp.isfinite(tries).all(1).argmax()]


def watched_factors(model, params, states):
    return {"factors": states[np.array([0, len(states) // 2, -1])]}


def rank_scores(key, model, prior, maturities, dates, dt, replications, draws=50):
    """z-scores of the first two Legendre moments of the ranks, each N(0, 1) for a right sampler.

    It is the whole method of `jt.sample`, whose search is not told the truth. The columns are the
    parameters and derived values, then each factor on the first, middle and last date.
    """
    sampler = jt.studies.Sampler(draws=draws, thin=2, starts=1, statistics=watched_factors)
    with warnings.catch_warnings(action="ignore", category=jt.ConvergenceWarning):
        result = jt.studies.calibration(
            model,
            maturities,
            dates,
            dt,
            key=key,
            replications=replications,
            prior=prior,
            sampler=sampler,
        )
    table = result.ranks()
    assert table.used.min() > 0.95 * replications
    return table[["shift", "spread"]].to_numpy().T


def kernel_rank_scores(key, model, prior, maturities, dates, dt, replications, draws=200):
    """The same for `jt.mcmc.warmup` and `jt.mcmc.transport`, under one `vmap`."""
    space, watched = ParameterSpace(model, len(maturities), prior), np.array([0, dates // 2, -1])

    def one(key):
        truth_key, panel_key, chain_key, factor_key = jax.random.split(key, 4)
        truth = space.constrain(draw_truth(truth_key, space))
        sim = jt.simulate(model, truth, maturities, dates, dt, key=panel_key)
        target = jt.Target(model, sim.panel, prior)
        positions = chain(chain_key, target, draws, thin=2)
        factors = jax.vmap(target.draw_factors)(jax.random.split(factor_key, draws), positions)
        gaps = jnp.c_[
            (positions - target.unconstrain(truth, sim.states))[:, : space.size],
            (factors - sim.states)[:, watched].reshape(draws, -1),
        ]
        # Factors resting at zero can underflow to a tie.
        return ((gaps < 0) + (gaps == 0) / 2).mean(0)

    ranks = 2 * np.array(jax.jit(jax.vmap(one))(jax.random.split(key, replications))) - 1
    moments = np.stack([ranks * 3**0.5, (3 * ranks**2 - 1) / 2 * 5**0.5])
    return moments.mean(1) * len(ranks) ** 0.5
