"""Draws from one mode of each fit by the default sampler, with more care where chains need it."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxterm._runtime.batching import as_batch, for_each, is_lone_fit, put, row, take
from jaxterm._runtime.compiling import brief_jit, map_rows
from jaxterm._runtime.device import takes_gpu_branches
from jaxterm._runtime.seeds import KeyData, Seeds, key_of
from jaxterm.inference.convergence import POLICY
from jaxterm.inference.draws import Draws, Stepper
from jaxterm.inference.driver import Runs, Settings, run_chains
from jaxterm.inference.statistics import at_draws
from jaxterm.mcmc.chains import Chains, Plan, Trace, advance
from jaxterm.mcmc.search import is_same_mode
from jaxterm.mcmc.target import Target, join_position, with_blanks
from jaxterm.mcmc.warm_up import is_rough
from jaxterm.shapes import Array, Drawn, Indices, Paths, Position, Square, States, Vector, Vectors

_RERUNS = 2
# All chains wait while one retries a trajectory, so more than these do so only after divergences.
_MOST_CHAINS_TO_RETRY = 16
# The usual trajectory overshoots a quarter turn, which sharpens means but slows the tails. With
# fewer draws than this in all, the tails decide the verdict, so a nearly normal posterior gets
# trajectories that are shorter by this factor: from 2.2 to about 1.75 radians.
_FEW_DRAWS, _TOWARDS_QUARTER_TURN = 5 * POLICY.smallest_ess, 0.8
# The branch of a chain's random numbers from which its factors are drawn.
_FACTORS_BRANCH = 2**31

Factors = Float[Array, "chains draws _dates factors"]


def _draw_factors(seed: KeyData, target: Target, chains: Indices, vectors: Drawn) -> Factors:
    key, count = jax.random.fold_in(key_of(seed), _FACTORS_BRANCH), vectors.shape[1]
    keys = jax.vmap(lambda chain: jax.random.split(jax.random.fold_in(key, chain), count))(chains)
    states = map_rows(target.draw_factors, keys.ravel(), jax.lax.collapse(vectors, 0, 2), most=5)
    return states.reshape(*keys.shape, *states.shape[1:])


_factors_of_fits = for_each(_draw_factors, shared=(2,))
_factors_of_chains = for_each(_draw_factors, shared=(0, 1))


def draw_factors(
    seeds: Seeds, targets: Target, vectors: Float[Array, "fits chains draws parameters"]
) -> Float[np.ndarray, "fits chains draws _dates factors"]:
    """Factors given each vector, blank dates too, for targets that integrate them out."""
    chains = np.arange(vectors.shape[1])
    if not is_lone_fit() or takes_gpu_branches() or len(seeds) > 1 or len(chains) % 2:
        return _factors_of_fits(seeds, targets, chains, vectors)
    # With no other fit to work on, two cores share this one's chains.
    halves = [x.reshape(2, -1, *x.shape[1:]) for x in (chains, vectors[0])]
    return np.concatenate(_factors_of_chains(seeds[0], row(targets), *halves))[None]


@functools.partial(for_each, jit=brief_jit)
def _whitened(target: Target, chains: Chains, vectors: Vectors, states: Paths) -> PyTree:
    def whiten(vector: Vector, factors: States) -> Position:
        return chains.tuning.transport.whiten(target, join_position(target, vector, factors.T))

    return jax.vmap(whiten)(vectors, states)


def owner_of(centre: Vector, whitener: Square) -> Callable[[Draws], bool]:
    """A stepper's `owns`: whether one fit's draws have reached the mode there."""

    def has_visited(draws: Draws) -> bool:
        return bool(is_same_mode(np.concatenate(draws.vector[:, ::5]), centre, whitener).any())

    return has_visited


def recorded(seeds: Seeds, targets: Target, trace: Trace, settings: Settings) -> Draws:
    """What is kept of a chunk. Factors that were integrated out are drawn now, if wanted."""
    states, records, dates = None, {}, row(targets.data).real_dates
    if trace.level is not None:
        states = trace.level.mT[..., :dates, :]
    elif settings.wants_factors:
        states = draw_factors(seeds, targets, trace.vector)[..., :dates, :]
    if settings.statistics is not None:
        records = {"statistics": at_draws(settings.statistics, targets, trace.vector, states)}
    stats = {name: getattr(trace, name) for name in ("acceptance", "divergent", "gradients")}
    return Draws(trace.vector, states if settings.keeps_factors else None, stats, records)


def stepper_for(targets: Target, chains: Chains, settings: Settings) -> Stepper:
    """The default kernel as the driver needs it, in the modes that these chains are tuned for."""

    def step(
        fits: Int[np.ndarray, " _"], chains: Chains, number: int, thin: int
    ) -> tuple[Chains, Draws]:
        some = take(targets, fits)
        chains, trace, _ = advance(some, chains, Plan(thin=thin), levels=settings.wants_factors)
        return chains, recorded(chains.seed, some, trace, settings)

    def restart(chains: Chains, draws: Draws) -> Chains:
        last = as_batch((draws.vector[:, -1], with_blanks(targets, draws.states[:, -1])))
        return chains._replace(position=_whitened(targets, chains, *last))

    transport = chains.tuning.transport
    return Stepper(step, restart, owner_of(transport.centre[0], transport.whitener[0]))


def draw_with_care(targets: Target, settings: Settings, chains: Chains) -> Runs:
    """Draws from tuned chains, taken again with shorter steps if too many transitions diverge."""

    def run(targets: Target, chains: Chains) -> tuple[Chains, Runs]:
        return run_chains(targets.space, stepper_for(targets, chains, settings), chains, settings)

    if settings.chains * settings.draws < _FEW_DRAWS:
        shortening = np.where(is_rough(chains), 1.0, _TOWARDS_QUARTER_TURN)
        chains = chains.tuned(trajectory_length=shortening * chains.tuning.trajectory_length)
    chains, runs = run(targets, chains.tuned(retry=settings.chains <= _MOST_CHAINS_TO_RETRY))
    for _ in range(_RERUNS):
        again = POLICY.diverges(runs.divergent)
        if not again.any() or settings.progress.must_stop():
            break
        part = take(chains, again)
        part = part.tuned(step=part.tuning.step / np.where(part.tuning.retry, 2, 1), retry=True)
        chains, runs = put((chains, runs), again, run(take(targets, again), part))
    return runs
