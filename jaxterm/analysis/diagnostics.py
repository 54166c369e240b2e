"""Summaries of draws and checks on their convergence."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax import diagnostics
from jax import Array


class Description(NamedTuple):
    """One entry per quantity. Diagnostics are NaN for a quantity that never moves."""

    mean: Array
    sd: Array
    hpd_low: Array
    hpd_high: Array
    r_hat: Array
    ess_bulk: Array
    ess_tail: Array
    inefficiency: Array  # draws per effective draw


def shortest_interval(draws: Array, probability: float) -> tuple[Array, Array]:
    """The ends of the highest-density interval of (draws, quantities), if it has one mode."""
    ordered = jnp.sort(draws, axis=0)
    span = int(probability * len(draws))
    first = jnp.argmin(ordered[span:] - ordered[: len(draws) - span], axis=0)[None]
    low, high = (jnp.take_along_axis(ordered, end, axis=0)[0] for end in (first, first + span))
    return low, high


@jax.jit
def describe(draws: Array) -> Description:
    """Summarise (chains, draws, quantities), with 95% intervals.

    R-hat and the effective sizes are the rank-normalised split ones of Vehtari, Gelman, Simpson,
    Carpenter and Buerkner (2021).
    """
    pooled = draws.reshape(-1, draws.shape[-1])
    moves = (pooled != pooled[0]).any(0)
    r_hat, bulk, tail = (
        jnp.where(moves, statistic(draws), jnp.nan)
        for statistic in (diagnostics.rhat, diagnostics.ess_bulk, diagnostics.ess_tail)
    )
    mean = jnp.where(moves, pooled.mean(0), pooled[0])
    sd = jnp.where(moves, pooled.std(0, ddof=1), 0.0)
    interval = shortest_interval(pooled, 0.95)
    return Description(mean, sd, *interval, r_hat, bulk, tail, len(pooled) / bulk)
