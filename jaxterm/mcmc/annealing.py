"""The posterior mass of the mode that the chains are in.

The chains are annealed from the posterior to the standard normal that the transport map aims at,
and back. The log weights of the two directions err on opposite sides, and Bennett's (1976)
acceptance ratio combines them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from jaxterm._runtime.compiling import brief_jit, nth_key
from jaxterm.deferred import optimize
from jaxterm.mcmc.chains import CHUNK, Chains, Plan, advance
from jaxterm.mcmc.target import Target
from jaxterm.mcmc.transport_map import TransportMap
from jaxterm.shapes import Array, Key

_constant_log_jacobian = brief_jit(TransportMap.constant_log_jacobian)


class LogMass(NamedTuple):
    """The log of the integral of prior times likelihood over a mode, and its standard error."""

    value: float
    se: float


def anneal(key: Key, target: Target, chains: Chains, chunks: int) -> Float[Array, "2 chains"]:
    """Estimates of the log mass: from the way to the normal, then from the way back."""
    # Under the normal the posterior's walls make the log ratio wild, so steps are finest there.
    ladder = np.linspace(1e-3, 1, chunks * CHUNK) ** 2
    estimates, chains = [], chains.tuned(reach=1.0, most_steps=64, hops=0.0, leaps=0, retry=False)
    for direction, temperatures in enumerate((ladder[::-1], ladder)):
        excess = []
        for index, part in enumerate(temperatures.reshape(chunks, CHUNK)):
            chunk_key = nth_key(key, direction * chunks + index)
            chains, trace, _ = advance(chunk_key, target, chains, Plan(temperature=part))
            excess.append(trace.excess)
        widths = np.append(np.abs(np.diff(temperatures)), ladder[0])
        estimates.append(widths @ np.concatenate(excess))
    return np.stack(estimates) + float(_constant_log_jacobian(chains.tuning.transport))


def bennett(estimates: Float[Array, "2 runs"]) -> LogMass:
    """Combine the output of `anneal`, or of several runs joined along the last axis."""
    high, low = estimates
    if not np.isfinite(estimates).all():
        return LogMass(-np.inf, np.inf)
    value = optimize.brentq(
        lambda c: expit(low - c).sum() - expit(c - high).sum(),
        estimates.min() - 1,
        estimates.max() + 1,
    )
    # The asymptotic variance grows as the two directions cease to overlap, but from few runs it
    # can come out far too small; the variance of the plain mean cannot.
    overlap = np.sum(expit(estimates - value) * expit(value - estimates))
    asymptotic = min(1 / max(overlap, 1e-300) - 4 / estimates.size, np.ptp(estimates) ** 2 / 4)
    plain = estimates.var(axis=1, ddof=1).mean() / estimates.size if len(high) > 1 else np.inf
    return LogMass(value, float(np.sqrt(max(asymptotic, plain))))
