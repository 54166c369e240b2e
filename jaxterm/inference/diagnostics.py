"""Summaries of draws and checks on their convergence.

They are in NumPy, since compiling them would take a hundred times as long as they run. The figures
are those of BlackJAX's diagnostics.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft
from scipy.special import ndtri

from jaxterm.deferred import blackjax
from jaxterm.mcmc.chains import superchains
from jaxterm.shapes import Array, Drawn, Line, Scalar, Table, Vector

_SHORT_CHAIN = 200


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


def shortest_interval(draws: Table, probability: float) -> tuple[Line, Line]:
    """The ends of the highest-density interval of (draws, quantities), if it has one mode."""
    ordered = np.sort(draws, axis=0)
    span = int(probability * len(draws))
    first = np.argmin(ordered[span:] - ordered[: len(draws) - span], axis=0)[None]
    low, high = (np.take_along_axis(ordered, end, axis=0)[0] for end in (first, first + span))
    return low, high


def nested_r_hat(draws: Drawn, groups: int) -> Vector:
    """Nested R-hat (Margossian and others, 2024) of (chains, draws, quantities).

    It compares groups of chains that started together, so unlike split R-hat it does not need each
    chain to be long. Chain c is in group c mod `groups`.
    """
    nested = draws.reshape(-1, groups, *draws.shape[1:])
    means = nested.mean(2)
    within = means.var(0, ddof=1) + nested.var(2, ddof=1).mean(0)
    return np.sqrt(1 + means.mean(0).var(0, ddof=1) / within.mean(0))


def _normal_scores(chains: Table) -> Table:
    """Each draw's rank among all, the mean rank for a tie, as a quantile of the normal law."""
    _, group, counts = np.unique(chains, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))[group].reshape(chains.shape)


def _r_hat(chains: Table) -> Scalar:
    between, within = chains.mean(1).var(ddof=1), chains.var(1, ddof=1).mean()
    return np.sqrt(between / within + 1 - 1 / chains.shape[1])


def _effective_size(chains: Table) -> float:
    """By Geyer's (1992) initial monotone sequence of autocorrelations, pooled over chains."""
    length, means = chains.shape[1], chains.mean(1)
    if np.all(chains == chains[:, :1]):
        return 0.0
    size = fft.next_fast_len(2 * length)
    power = np.mean(np.abs(fft.rfft(chains - means[:, None], size)) ** 2, axis=0)
    covariances = fft.irfft(power, size)[: length - length % 2] / length
    within = covariances[0] * length / (length - 1)
    correlations = 1 - (within - covariances) / (covariances[0] + means.var(ddof=1))
    correlations[0] = 1.0
    pairs = correlations[::2] + correlations[1::2]
    kept = np.minimum.accumulate(pairs[np.logical_and.accumulate(pairs > 0)])
    time = 2 * kept.sum() - 1
    # Half a pair more steadies the estimate for antithetic chains.
    if 0 < len(kept) < len(pairs):
        last = max(correlations[2 * len(kept)], 0.0)
        time += last if last <= kept[-1] else 1.5 * kept[-1]
    elif len(kept):
        time -= correlations[-2] if kept[-1] == pairs[-1] else kept[-1] / 2
    return chains.size / max(time, 1 / np.log10(chains.size))


def bulk_size(draws: Table) -> float:
    """The effective size of one quantity's (chains, draws), from the ranks of its half chains."""
    return _effective_size(_normal_scores(_split(draws)))


def _split(draws: Table) -> Table:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, half : 2 * half]])


def _diagnose(draws: Table) -> tuple[float, float, float]:
    """R-hat, and the bulk and tail effective sizes, of one quantity's (chains, draws)."""
    if np.isnan(draws).any() or np.all(draws == draws[0, 0]):
        return np.nan, np.nan, np.nan
    split = _split(draws)
    scores, folded = _normal_scores(split), _normal_scores(np.abs(split - np.median(split)))
    low, high = np.quantile(split, [0.05, 0.95])
    tail = min(_effective_size(1.0 * (split <= low)), _effective_size(1.0 * (split >= high)))
    return float(np.maximum(_r_hat(scores), _r_hat(folded))), _effective_size(scores), tail


@np.errstate(all="ignore")
def describe(draws: Drawn) -> Description:
    """Summarise (chains, draws, quantities), with 95% intervals.

    R-hat and the effective sizes are the rank-normalised split ones of Vehtari, Gelman, Simpson,
    Carpenter and Buerkner (2021). Many short chains get nested R-hat instead.
    """
    draws = np.asarray(draws)
    pooled = draws.reshape(-1, draws.shape[-1])
    moves = (pooled != pooled[0]).any(0)
    r_hat, bulk, tail = np.array([_diagnose(one) for one in np.moveaxis(draws, -1, 0)]).T
    if draws.shape[1] < _SHORT_CHAIN and (groups := superchains(len(draws))):
        r_hat = np.where(moves, nested_r_hat(draws, groups), np.nan)
    mean = np.where(moves, pooled.mean(0), pooled[0])
    sd = np.where(moves, pooled.std(0, ddof=1), 0.0)
    interval = shortest_interval(pooled, 0.95)
    return Description(mean, sd, *interval, r_hat, bulk, tail, len(pooled) / bulk)


@jax.jit
def tail_index(log_weights: Line) -> Scalar:
    """The Pareto k of the largest weights. Above 0.7 their mean and its error are unreliable."""
    return blackjax.diagnostics.pareto_khat(jnp.exp(log_weights - log_weights.max()), "upper")
