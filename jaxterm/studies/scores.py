"""How good forecasts were: proper scores (Gneiting and Raftery, 2007), and tests of accuracy."""

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from jaxterm.deferred import stats
from jaxterm.special.newey_west import newey_west_variance

Drawn = Float[np.ndarray, "draws *shape"]
Pointwise = Float[np.ndarray, "*shape"]
# A kernel's standard deviation as a share of the draws', and the weight of one normal over all.
_KERNEL_WIDTH, _NORMAL_SHARE = 0.3, 0.1


def log_score(draws: Drawn, observed: Pointwise) -> Pointwise:
    """The log predictive density, estimated by normal kernels that keep the draws' variance.

    A tenth of the weight goes to one normal with the draws' moments, which sets the far tails.
    """
    mean, sd = draws.mean(0), draws.std(0)
    centres = mean + np.sqrt(1 - _KERNEL_WIDTH**2) * (draws - mean)
    near = stats.norm.logpdf(observed, centres, _KERNEL_WIDTH * sd)
    kernels = logsumexp(near, axis=0) + np.log((1 - _NORMAL_SHARE) / len(draws))
    with np.errstate(invalid="ignore"):
        return np.logaddexp(kernels, np.log(_NORMAL_SHARE) + stats.norm.logpdf(observed, mean, sd))


def crps(draws: Drawn, observed: Pointwise) -> Pointwise:
    """The continuous ranked probability score, E|X - y| - E|X - X'| / 2, without bias."""
    count = len(draws)
    ranks = (2 * np.arange(count) - count + 1) / (count * (count - 1))
    return np.abs(draws - observed).mean(0) - np.sum(np.sort(draws, axis=0).T * ranks, -1).T


def pit(draws: Drawn, observed: Pointwise) -> Pointwise:
    """The probability integral transform: the share of the draws below the outcome."""
    return np.where(np.isnan(observed), np.nan, (draws < observed).mean(0))


def diebold_mariano(gaps: Float[np.ndarray, " origins"], steps: int) -> tuple[float, float]:
    """The statistic of Diebold and Mariano (1995) for differences in loss, and its p-value.

    Forecasts `steps` ahead overlap, so the variance is Newey and West's over three times as many
    lags. With few independent forecasts that is biased and noisy. So it is divided by its mean
    under independence, and the statistic is referred to Student's t with the equivalent degrees of
    freedom. NaN marks a missing forecast. Both results are NaN if under three horizons have passed.
    """
    count = int(np.sum(~np.isnan(gaps)))
    if count < 3 * steps:
        return np.nan, np.nan
    lags = max(3 * (steps - 1), int(count ** (1 / 3)))
    share = (lags + 1) / count
    variance = newey_west_variance(gaps, lags) / (1 - share + share**2 / 3)
    statistic = np.nanmean(gaps) / np.sqrt(variance) if variance > 0 else np.nan
    return float(statistic), float(2 * stats.t.sf(abs(statistic), 1.5 / share))
