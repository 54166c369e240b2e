"""How good forecasts were: proper scores (Gneiting and Raftery, 2007), tests, and naive rivals."""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import exprel, logsumexp

from jaxterm.data.panel import Panel
from jaxterm.deferred import stats
from jaxterm.mcmc.autocorrelation import newey_west_variance

Drawn = Float[np.ndarray, "draws *shape"]
Pointwise = Float[np.ndarray, "*shape"]
# A kernel's standard deviation as a share of the draws', and the weight of one normal over all.
_KERNEL_WIDTH, _NORMAL_SHARE = 0.3, 0.1
Steps = Int[np.ndarray, " horizons"]
Forecasts = Float[np.ndarray, "horizons maturities"]
# Diebold and Li's decay of 0.0609 a month, and their shortest maturity with some slack.
_DECAY, _SHORTEST = 12 * 0.0609, 0.24
_FEWEST_PAIRS = 12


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


def _last_seen(table: Float[np.ndarray, "dates columns"]) -> Float[np.ndarray, " columns"]:
    return table[-1 - (~np.isnan(table))[::-1].argmax(0), np.arange(table.shape[1])]


def random_walk(panel: Panel, steps: Steps) -> Forecasts:
    """Each maturity's last yield."""
    return np.tile(_last_seen(np.asarray(panel.yields)), (len(steps), 1))


def diebold_li(panel: Panel, steps: Steps) -> Forecasts:
    """The forecast of Diebold and Li (2006); NaN with under three maturities or too few dates.

    A Nelson-Siegel curve is fitted to each date's yields of three months and more. Each of its
    three factors is then regressed on its own value a horizon earlier. The first year only supplies
    such earlier values, so that horizons up to a year share one sample.
    """
    yields, maturities = np.asarray(panel.yields), np.asarray(panel.maturities)
    slope = exprel(-_DECAY * maturities)
    loadings = np.column_stack([np.ones_like(slope), slope, slope - np.exp(-_DECAY * maturities)])
    factors = np.full((len(yields), 3), np.nan)
    patterns, kinds = np.unique(
        ~np.isnan(yields) & (maturities > _SHORTEST), return_inverse=True, axis=0
    )
    for kind, used in enumerate(patterns):
        if used.sum() >= 3:
            rows = kinds.ravel() == kind
            factors[rows] = np.linalg.lstsq(loadings[used], yields[rows][:, used].T)[0].T

    ahead = np.full((len(steps), 3), np.nan)
    for index, lag in enumerate(steps):
        rows = np.arange(max(lag, round(1 / float(panel.dt))), len(factors))
        rows = rows[~np.isnan(factors[rows, 0] + factors[rows - lag, 0])]
        if len(rows) >= _FEWEST_PAIRS:
            earlier, later = factors[rows - lag], factors[rows]
            centred = earlier - earlier.mean(0)
            coefficients = np.sum(centred * later, 0) / np.maximum(np.sum(centred**2, 0), 1e-20)
            ahead[index] = later.mean(0) + coefficients * (_last_seen(factors) - earlier.mean(0))
    return ahead @ loadings.T
