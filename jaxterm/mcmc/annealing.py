"""The posterior mass of the mode that each fit's chains are in.

The chains are annealed from the posterior to the standard normal that the transport map aims at,
and back. The log weights of the two directions err on opposite sides, and Bennett's (1976)
acceptance ratio combines them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import expit

from jaxterm._runtime.batching import for_each
from jaxterm._runtime.compiling import brief_jit
from jaxterm.mcmc.chains import CHUNK, Chains, Plan, advance
from jaxterm.mcmc.maps.transport_map import TransportMap
from jaxterm.mcmc.target import Target
from jaxterm.shapes import Array

_FEWEST_RUNS, _MOST_STEPS = 4, 64
_BISECTIONS = 60

# From the way to the normal, and then from the way back.
Estimates = Float[Array, "*fits 2 runs"]

_constant_log_jacobians = for_each(TransportMap.constant_log_jacobian, jit=brief_jit)


class LogMass(NamedTuple):
    """The log of the integral of prior times likelihood over a mode, and its standard error."""

    value: Array
    se: Array


def runs_of(chains: int) -> int:
    """How many estimates `anneal` gives in each direction."""
    return chains * -(-_FEWEST_RUNS // chains)


def anneal(targets: Target, chains: Chains, chunks: int, attempt: int = 0) -> Estimates:
    """Estimates of each fit's log mass. Attempts with different numbers are independent."""
    # Under the normal the posterior's walls make the log ratio wild, so steps are finest there.
    ladder = np.linspace(1e-3, 1, chunks * CHUNK) ** 2
    start = chains.tuned(trajectory_length=1.0, single_site=0.0, independence=0, retry=False)
    estimates = []
    for repeat in range(runs_of(chains.width) // chains.width):
        chains, ways = start, []
        plan = Plan(most_steps=_MOST_STEPS, branch=1 + attempt * _FEWEST_RUNS + repeat)
        for temperatures in (ladder[::-1], ladder):
            excess = []
            for part in temperatures.reshape(chunks, CHUNK):
                chains, trace, _ = advance(targets, chains, plan._replace(temperature=part))
                excess.append(trace.excess)
            widths = np.append(np.abs(np.diff(temperatures)), ladder[0])
            ways.append(np.concatenate(excess, axis=-1) @ widths)
        estimates.append(np.stack(ways, axis=1))
    constant = _constant_log_jacobians(start.tuning.transport)
    return np.concatenate(estimates, axis=-1) + constant[:, None, None]


@np.errstate(all="ignore")
def bennett(estimates: Estimates, used: Bool[Array, "*fits runs"] | None = None) -> LogMass:
    """Combine the output of `anneal`, or the `used` runs of several joined along the last axis."""
    used = np.broadcast_to(True if used is None else used[..., None, :], estimates.shape)
    both, runs = (-2, -1), used[..., 0, :].sum(-1)
    lowest = estimates.min(both, where=used, initial=np.inf)
    highest = estimates.max(both, where=used, initial=-np.inf)
    # The value is that at which the two directions' acceptance probabilities balance.
    signs, value, width = np.array([[-1.0], [1.0]]), lowest - 1, highest - lowest + 2
    for _ in range(_BISECTIONS):
        width = width / 2
        gaps = signs * (estimates - (value + width)[..., None, None])
        value = value + width * (np.sum(signs * expit(gaps), both, where=used) > 0)
    # The asymptotic variance grows as the two directions cease to overlap, but from few runs it
    # can come out far too small; the variance of the plain mean cannot.
    gaps = estimates - value[..., None, None]
    overlap = np.sum(expit(gaps) * expit(-gaps), both, where=used)
    asymptotic = np.minimum(1 / overlap - 2 / runs, (highest - lowest) ** 2 / 4)
    plain = estimates.var(-1, ddof=1, where=used).mean(-1) / (2 * runs)
    is_known = np.isfinite(estimates).all(both, where=used)
    se = np.sqrt(np.maximum(asymptotic, plain))
    return LogMass(np.where(is_known, value, -np.inf), np.where(is_known, se, np.inf))
