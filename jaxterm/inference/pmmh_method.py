"""`jt.sample(method="pmmh")`: find the modes, warm up in each, and sample the heaviest."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from scipy.special import logsumexp, softmax

from jaxterm._runtime.batching import as_batch
from jaxterm._runtime.compiling import cached_jit
from jaxterm.errors import InputError
from jaxterm.filters.methods import Particle
from jaxterm.inference.draws import Draws, Stepper, lone_advance
from jaxterm.inference.driver import Run, Settings, key_stream, mode_at, run_chains
from jaxterm.inference.transport_draws import owner_of
from jaxterm.mcmc.particle_marginal import (
    CHUNK,
    ParticleChain,
    Record,
    Walk,
    advance,
    checked_filter,
    unweighed_chain,
)
from jaxterm.mcmc.search import is_same_mode, promising_candidates, search_size
from jaxterm.mcmc.target import Target
from jaxterm.shapes import Key, Vectors

# Warm-up stages, in transitions per parameter summed over the chains. The first is a burn-in.
_STAGES = (60, 80, 160)
# After the first stage, a mode whose chains are this far behind the best is dropped.
_HOPELESS_NATS = 25.0
# The last whitener counts as this many draws per parameter, against correlated new ones.
_PRIOR_DRAWS = 20
_LARGEST_RIVAL_SHARE = 0.01


@cached_jit
def _start_chains(key: Key, method: Particle, target: Target, vectors: Vectors) -> ParticleChain:
    keys = jax.random.split(key, len(vectors))
    return jax.vmap(lambda key, vector: unweighed_chain(key, method, target, vector))(keys, vectors)


@dataclasses.dataclass
class _Basin:
    """A mode with chains in it."""

    kernel: Walk
    chains: ParticleChain
    height: float = -np.inf  # the chains' typical log target
    log_mass: float = -np.inf
    log_mass_se: float = np.nan

    def learn(
        self, step: Callable[[Walk, ParticleChain], tuple[ParticleChain, Record]], effort: int
    ) -> None:
        """Run one stage of warm-up, and refit the kernel to all but its first third."""
        count, size = self.chains.vector.shape
        traces = []
        for _ in range(max(-(-effort * size // (count * CHUNK)), 2)):
            self.chains, trace = step(self.kernel, self.chains)
            traces.append(jax.device_get((trace.vector, trace.log_target, trace.log_mass)))
        vectors, heights, masses = (np.concatenate(x, axis=1) for x in zip(*traces, strict=True))
        vectors = vectors[:, vectors.shape[1] // 3 :].reshape(-1, size)
        trust = len(vectors) / (len(vectors) + _PRIOR_DRAWS * size)
        old = self.kernel.whitener @ self.kernel.whitener.T
        covariance = trust * np.cov(vectors.T).reshape(size, size) + (1 - trust) * old
        self.kernel = self.kernel._replace(
            centre=vectors.mean(0), whitener=np.linalg.cholesky(covariance)
        )
        self.height, masses = np.median(heights[:, -CHUNK:]), masses[~np.isnan(masses)]
        if np.isfinite(masses).any():
            self.log_mass = logsumexp(masses) - np.log(len(masses))
            self.log_mass_se = np.exp(masses - self.log_mass).std() / np.sqrt(len(masses))


def sample_by_pmmh(
    key: Key,
    target: Target,
    settings: Settings,
    *,
    particles: int | None = None,
    proposal: str = "lookahead",
    correlation: float = 0.99,
    starts: int | None = None,
) -> Run:
    """Run the whole method.

    Args:
        particles: by default, 100 per factor.
        proposal: as in `jt.loglik`.
        correlation: of the filter's random numbers across a step of the random walk.
        starts: the size of the search, by default 32 per factor.
    """
    method = checked_filter(target.model, particles, proposal, correlation)
    space, starts = target.space, search_size(target.model, starts)
    keys = key_stream(key)

    def step(kernel: Walk, chains: ParticleChain) -> tuple[ParticleChain, Record]:
        return advance(next(keys), method, target, kernel, chains, 1)

    with settings.progress.stage("Searching for modes"):
        candidates = promising_candidates(next(keys), target, starts)
    basins = []
    for candidate in candidates:
        centre, whitener = np.asarray(candidate.vector), np.asarray(candidate.whitener)
        vectors = np.tile(centre, (settings.chains, 1))
        chains = _start_chains(next(keys), method, target, vectors)
        basins.append(_Basin(Walk(centre, whitener, float(correlation)), chains))
    with settings.progress.stage("Warming up", len(_STAGES)) as tick:
        for effort in _STAGES:
            for basin in basins:
                basin.learn(step, effort)
            basins = _distinct_rivals(basins)
            tick(1)
    if not basins:
        raise InputError(
            "No parameters were found at which the particle filter survives. Check the units of "
            "yields, maturities and dt, the prior, and any fixed values."
        )
    basins.sort(key=lambda basin: -basin.log_mass)

    def record(key: Key, chains: ParticleChain, thin: int) -> tuple[ParticleChain, Draws]:
        chains, trace = jax.device_get(advance(key, method, target, basins[0].kernel, chains, thin))
        return chains, Draws(trace.vector, trace.level, {"acceptance": trace.acceptance})

    def restart(_: ParticleChain, draws: Draws) -> ParticleChain:
        return _start_chains(next(keys), method, target, draws.vector[:, -1])

    owns = owner_of(basins[0].kernel.centre, basins[0].kernel.whitener)
    stepper = Stepper(lone_advance(next(keys), record), restart, owns)
    run = run_chains(as_batch(space), stepper, basins[0].chains, settings)[1].first()
    modes = [
        mode_at(space, b.kernel.centre, float(b is basins[0]), b.log_mass, b.log_mass_se)
        for b in basins
    ]
    return run._replace(modes=tuple(modes), problems=_rival_problems(basins))


def _distinct_rivals(basins: list[_Basin]) -> list[_Basin]:
    """Those that may matter, without any whose chains have moved into a better one."""
    kept: list[_Basin] = []
    for basin in sorted(basins, key=lambda basin: -basin.height):
        floor = kept[0].height - _HOPELESS_NATS if kept else -np.inf
        known = (is_same_mode(basin.kernel.centre[None], *old.kernel[:2])[0] for old in kept)
        if basin.height > floor and not any(known):
            kept.append(basin)
    return kept


def _rival_problems(basins: list[_Basin]) -> tuple[str, ...]:
    left_out = 1 - softmax([basin.log_mass for basin in basins])[0] if len(basins) > 1 else 0.0
    if left_out < _LARGEST_RIVAL_SHARE:
        return ()
    return (
        f"Modes that were not sampled hold about {left_out:.0%} of the posterior; see fit.modes. "
        "The default method samples them all.",
    )
