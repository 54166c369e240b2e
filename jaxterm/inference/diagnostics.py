"""Summaries of draws and checks on their convergence, for one fit or a batch of them."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxterm._runtime.batching import for_each, joined
from jaxterm._runtime.compiling import cached_jit
from jaxterm._runtime.device import takes_gpu_branches
from jaxterm._runtime.threads import side_by_side
from jaxterm.checks import array_module, is_traced
from jaxterm.deferred import blackjax
from jaxterm.mcmc.autocorrelation import ByChain, ByQuantity, effective_size, halves, normal_scores
from jaxterm.mcmc.chains import superchains
from jaxterm.shapes import Array, Elements, Line, Scalar

_SHORT_CHAIN = 200
# NumPy describes about this many draws at a time, which stay in a core's cache.
_DRAWS_IN_CACHE = 2**16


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


def shortest_interval(
    draws: Float[Array, "_ ..."], probability: float
) -> tuple[Elements, Elements]:
    """The ends of the highest-density intervals along the first axis, if they have one mode."""
    xp = array_module(draws)
    ordered, span = xp.sort(draws, axis=0), int(probability * len(draws))
    first = xp.argmin(ordered[span:] - ordered[: len(draws) - span], axis=0)[None]
    low, high = (xp.take_along_axis(ordered, end, axis=0)[0] for end in (first, first + span))
    return low, high


def nested_r_hat(chains: ByChain, groups: int) -> ByQuantity:
    """Nested R-hat (Margossian and others, 2024).

    It compares groups of chains that started together, so unlike split R-hat it does not need each
    chain to be long. Chain c is in group c mod `groups`.
    """
    nested = chains.reshape(*chains.shape[:-2], -1, groups, chains.shape[-1])
    means = nested.mean(-1)
    within = means.var(-2, ddof=1) + nested.var(-1, ddof=1).mean(-2)
    return (1 + means.mean(-2).var(-1, ddof=1) / within.mean(-1)) ** 0.5


def _r_hat(chains: ByChain) -> ByQuantity:
    between, within = chains.mean(-1).var(-1, ddof=1), chains.var(-1, ddof=1).mean(-1)
    return (between / within + 1 - 1 / chains.shape[-1]) ** 0.5


def _diagnose(chains: ByChain) -> tuple[ByQuantity, ByQuantity, ByQuantity]:
    """R-hat, and the bulk and tail effective sizes."""
    xp, split = array_module(chains), halves(chains)
    ordered = xp.sort(split.reshape(*split.shape[:-2], 1, 1, -1), axis=-1)
    # Draws themselves stand for the quantiles, so that rounding cannot part repeated ones.
    last = ordered.shape[-1] - 1
    low, high = ordered[..., last // 20], ordered[..., last - last // 20]
    median = (ordered[..., last // 2] + ordered[..., last - last // 2]) / 2
    scores = normal_scores(split)
    if chains.shape[-1] < _SHORT_CHAIN and (groups := superchains(chains.shape[-2])):
        r_hat = nested_r_hat(chains, groups)
    else:
        r_hat = xp.maximum(_r_hat(scores), _r_hat(normal_scores(xp.abs(split - median))))
    tails = effective_size(xp.stack([split <= low, split >= high]).astype(float))
    return r_hat, effective_size(scores), tails.min(0)


@np.errstate(all="ignore")
def describe(draws: Float[Array, "*fits chains draws quantities"]) -> Description:
    """Summarise each quantity, with 95% intervals.

    R-hat and the effective sizes are the rank-normalised split ones of Vehtari, Gelman, Simpson,
    Carpenter and Buerkner (2021). Many short chains get nested R-hat instead.
    """
    xp = array_module(draws)
    chains = xp.moveaxis(xp.asarray(draws), -1, -3)
    chains = chains if is_traced(chains) else np.ascontiguousarray(chains)
    pooled = chains.reshape(*chains.shape[:-2], -1)
    moves = (pooled != pooled[..., :1]).any(-1)
    is_defined = moves & ~xp.isnan(pooled).any(-1)
    r_hat, bulk, tail = (xp.where(is_defined, x, np.nan) for x in _diagnose(chains))
    mean = xp.where(moves, pooled.mean(-1), pooled[..., 0])
    sd = xp.where(moves, pooled.std(-1, ddof=1), 0.0)
    interval = shortest_interval(xp.moveaxis(pooled, -1, 0), 0.95)
    return Description(mean, sd, *interval, r_hat, bulk, tail, pooled.shape[-1] / bulk)


_describe_on_device = for_each(describe)


def describe_each(draws: Float[np.ndarray, "fits chains draws quantities"]) -> Description:
    """`describe` for a batch: as one program on a GPU, and by NumPy on a CPU's cores."""
    if takes_gpu_branches() and len(draws) > 1:
        return _describe_on_device(draws)
    parts = np.array_split(draws, min(-(-draws.size // _DRAWS_IN_CACHE), len(draws)))
    return joined(side_by_side([functools.partial(describe, part) for part in parts]))


@cached_jit
def tail_index(log_weights: Line) -> Scalar:
    """The Pareto k of the largest weights. Above 0.7 their mean and its error are unreliable."""
    return blackjax.diagnostics.pareto_khat(jnp.exp(log_weights - log_weights.max()), "upper")
