"""Draws from one mode by the default sampler, with more care where its chains need it."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxterm._runtime.compiling import brief_jit, map_rows, nth_key
from jaxterm._runtime.threads import by_rows
from jaxterm.inference.convergence import POLICY, divergent_share
from jaxterm.inference.draws import Draws, Stepper
from jaxterm.inference.driver import Run, Settings, run_chains
from jaxterm.inference.learning import learn_more
from jaxterm.lockstep import shared_lane_jit
from jaxterm.mcmc.chains import Chains, Plan, advance
from jaxterm.mcmc.design import Design
from jaxterm.mcmc.search import Candidate, is_same_mode
from jaxterm.mcmc.target import Target, join_position, with_blanks
from jaxterm.shapes import (
    Drawn,
    Indices,
    Key,
    Paths,
    Position,
    Square,
    States,
    Vector,
    Vectors,
)

# All chains wait while one retries a trajectory, so more than these do so only after divergences.
_MOST_CHAINS_TO_RETRY = 16


def draw_factors(
    key: Key, target: Target, vectors: Drawn
) -> Float[np.ndarray, "chains draws _real factors"]:
    """Factors given each vector, for a target that integrates them out."""
    chains = np.arange(len(vectors))
    states = by_rows(lambda some: _draw_factors(key, some, target, vectors[some]), chains)
    return np.asarray(states)[:, :, : target.data.real_dates]


@shared_lane_jit
def _draw_factors(key: Key, chains: Indices, target: Target, vectors: Drawn) -> PyTree:
    count = vectors.shape[1]
    keys = jax.vmap(lambda chain: jax.random.split(jax.random.fold_in(key, chain), count))(chains)
    states = map_rows(target.draw_factors, keys.ravel(), jax.lax.collapse(vectors, 0, 2), most=5)
    return states.reshape(*keys.shape, *states.shape[1:])


@brief_jit
def _restart(target: Target, chains: Chains, vectors: Vectors, states: Paths) -> Chains:
    def whiten(vector: Vector, factors: States) -> Position:
        return chains.tuning.transport.whiten(target, join_position(target, vector, factors.T))

    return chains._replace(position=jax.vmap(whiten)(vectors, states))


def has_visited(vectors: Drawn, centre: Vector, whitener: Square) -> bool:
    """Whether draws have reached the mode there."""
    return any(is_same_mode(vector, centre, whitener) for vector in np.concatenate(vectors[:, ::5]))


def sample_mode(
    keys: Iterator[Key],
    target: Target,
    settings: Settings,
    design: Design,
    chains: Chains,
    candidates: list[Candidate],
) -> Run:
    """Draws from tuned chains, which first learn to leap if they are slow."""
    chains = learn_more(keys, target, design, chains, candidates, settings.progress)
    return draw_with_care(keys, target, settings, chains)


def stepper_for(target: Target, chains: Chains) -> Stepper:
    """The default kernel as the driver needs it, in the mode that these chains are tuned for."""

    def step(key: Key, chains: Chains, thin: int) -> tuple[Chains, Draws]:
        chains, trace, _ = advance(key, target, chains, Plan(thin=thin))
        trace = jax.tree.map(lambda x: np.asarray(x).swapaxes(0, 1), trace)
        if trace.level is None:
            states = draw_factors(nth_key(key, 2**31), target, trace.vector)
        else:
            states = trace.level.swapaxes(2, 3)[:, :, : target.data.real_dates]
        stats = {name: getattr(trace, name) for name in ("acceptance", "divergent", "gradients")}
        return chains, Draws(trace.vector, states, stats)

    def restart(chains: Chains, draws: Draws) -> Chains:
        states = with_blanks(target, draws.states[:, -1])
        return _restart(target, chains, draws.vector[:, -1], states)

    region = chains.tuning.transport[:2]
    return Stepper(step, restart, lambda draws: has_visited(draws.vector, *region))


def draw_with_care(keys: Iterator[Key], target: Target, settings: Settings, chains: Chains) -> Run:
    """Draws from tuned chains, taken again with shorter steps if too many transitions diverge."""
    stepper = stepper_for(target, chains)
    chains = chains.tuned(retry=settings.chains <= _MOST_CHAINS_TO_RETRY)
    for _ in range(3):
        chains, run = run_chains(next(keys), target.space, stepper, chains, settings)
        if not POLICY.diverges(divergent_share(run.draws.stats)) or settings.progress.must_stop():
            break
        chains = chains.tuned(step=chains.tuning.step / (1 + bool(chains.tuning.retry)), retry=True)
    return run
