"""Ranks and effective sample sizes of chains, for any number of quantities and fits at once.

They take NumPy's arrays, for which compiling would take a hundred times as long as the work, or
traced ones. The figures are those of BlackJAX's diagnostics.
"""

import math

import jax
import numpy as np
import scipy.fft
import scipy.special
from jaxtyping import Float

from jaxterm.checks import array_module, is_traced
from jaxterm.shapes import Array, Elements

ByChain = Float[Array, "*batch _chains _draws"]
ByQuantity = Float[Array, "*batch"]


def _running_max(x: Elements) -> Elements:
    return jax.lax.cummax(x, x.ndim - 1) if is_traced(x) else np.maximum.accumulate(x, axis=-1)


def halves(chains: ByChain) -> ByChain:
    """Each chain as two, so that a drift shows as a disagreement."""
    *batch, count, length = chains.shape
    return chains[..., : length - length % 2].reshape(*batch, 2 * count, length // 2)


def normal_scores(chains: ByChain) -> ByChain:
    """Each draw's rank among all, the mean rank for a tie, as a quantile of the normal law."""
    xp = array_module(chains)
    draws = chains.reshape(*chains.shape[:-2], -1)
    order, count = draws.argsort(axis=-1), draws.shape[-1]
    ordered, places = xp.take_along_axis(draws, order, -1), np.arange(count, dtype=float)
    edge = xp.ones((*draws.shape[:-1], 1), bool)
    differs = xp.concatenate([edge, ordered[..., 1:] != ordered[..., :-1], edge], axis=-1)
    first = _running_max(differs[..., :-1] * places)
    last = count - 1 - _running_max(differs[..., :0:-1] * places)[..., ::-1]
    # A rank is a whole number or a half, so its score is looked up.
    table = scipy.special.ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    scores = xp.asarray(table)[(first + last).astype(int)]
    if is_traced(chains):
        scores = xp.put_along_axis(scores, order, scores, -1, inplace=False)
    else:
        np.put_along_axis(scores, np.asarray(order), scores.copy(), -1)
    return scores.reshape(chains.shape)


@np.errstate(all="ignore")
def effective_size(chains: ByChain) -> ByQuantity:
    """By Geyer's (1992) initial monotone sequence of autocorrelations, pooled over chains."""
    xp, (count, length) = array_module(chains), chains.shape[-2:]
    fft, size = xp.fft if is_traced(chains) else scipy.fft, scipy.fft.next_fast_len(2 * length)
    means = chains.mean(-1)
    spectra = fft.rfft(chains - means[..., None], size)
    power = xp.mean(spectra.real**2 + spectra.imag**2, axis=-2)
    covariances = fft.irfft(power, size)[..., : length - length % 2] / length
    within = covariances[..., :1] * length / (length - 1)
    total = covariances[..., :1] + means.var(-1, ddof=1, keepdims=True)
    correlations = xp.where(
        np.arange(covariances.shape[-1]) == 0, 1.0, 1 - (within - covariances) / total
    )
    even = correlations[..., ::2]
    pairs = even + correlations[..., 1::2]
    lowest = -_running_max(-pairs)
    kept = xp.sum(lowest > 0, axis=-1, keepdims=True)
    time = 2 * xp.sum(xp.where(lowest > 0, lowest, 0.0), axis=-1, keepdims=True) - 1

    # Half a pair more steadies the estimate for antithetic chains.
    last_pair = xp.take_along_axis(lowest, xp.maximum(kept - 1, 0), -1)
    following = xp.maximum(xp.take_along_axis(even, xp.minimum(kept, even.shape[-1] - 1), -1), 0.0)
    if_cut = xp.where(following <= last_pair, following, 1.5 * last_pair)
    if_whole = -xp.where(last_pair == pairs[..., -1:], even[..., -1:], last_pair / 2)
    time += xp.where(kept > 0, xp.where(kept < even.shape[-1], if_cut, if_whole), 0.0)
    sizes = count * length / xp.maximum(time[..., 0], 1 / math.log10(count * length))
    return xp.where(xp.all(chains == chains[..., :1], axis=(-2, -1)), 0.0, sizes)


def bulk_size(chains: ByChain) -> ByQuantity:
    """The effective size of each quantity, from the ranks of its half chains."""
    return effective_size(normal_scores(halves(chains)))


def newey_west_variance(
    series: Float[Array, " dates *series"], lags: int
) -> Float[Array, "*series"]:
    """The variance of the mean along the first axis, with Bartlett weights (Newey and West, 1987).

    It takes NumPy or JAX arrays. NaN marks a missing value, which is left out of the mean.
    """
    xp = series.__array_namespace__()
    seen = ~xp.isnan(series)
    gaps = xp.where(seen, series - xp.nanmean(series, axis=0), 0.0)
    total = (gaps**2).sum(0)
    for lag in range(1, min(lags, len(series) - 1) + 1):
        total = total + 2 * (1 - lag / (lags + 1)) * (gaps[lag:] * gaps[:-lag]).sum(0)
    return total / seen.sum(0) ** 2
