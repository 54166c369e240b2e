"""`jt.mcmc.warmup`: from a target to a tuned kernel, with no decision on the host."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxterm._runtime.batching import as_batch, row
from jaxterm._runtime.seeds import seed_of
from jaxterm.checks import require_choice
from jaxterm.keys import as_key
from jaxterm.mcmc.adaptation import start_chains
from jaxterm.mcmc.design import Blueprint
from jaxterm.mcmc.learning import history_for, learning
from jaxterm.mcmc.papers import PAPERS, check_served, paper_kernel, runner
from jaxterm.mcmc.papers.runner import fading_gain
from jaxterm.mcmc.search import best_candidates, filtered_level, search_size
from jaxterm.mcmc.target import Target, join_position, require_target
from jaxterm.mcmc.transport_kernel import TransportState, Tuning, stale_chain
from jaxterm.mcmc.warm_up import WarmUp, burn_in, run_stages, tuning
from jaxterm.shapes import Key, Scalar, Seed

_POOLED_CHAINS = 4


def warmup(
    key: Seed, target: Target, *, method: str = "transport", starts: int | None = None
) -> tuple[PyTree, PyTree]:
    """A state in the posterior, and the tuning for a kernel. Works under `jit` and `vmap`.

    It searches for modes, and runs the warm-up of `jt.sample` in the one that the search ranks
    first. Unlike `jt.sample`, it neither weighs rival modes nor judges convergence.

    Args:
        method: `"transport"`, whose tuning also serves `pmmh`; or the name in `jt.sample` of one
            of the papers' Gibbs samplers.
        starts: the size of the search, by default 32 per factor.
    """
    require_target(target)
    key, starts = as_key(key), search_size(target.model, starts)
    if require_choice(method, "method", ("transport", *PAPERS)) == "transport":
        return _warm_transport(key, target, starts)
    check_served(method, target.space)
    return _warm_gibbs(key, target, starts, method)


@functools.partial(jax.jit, static_argnames="starts")
def _warm_transport(key: Key, target: Target, starts: int) -> tuple[TransportState, Tuning]:
    search_seeds, seeds = (as_batch(seed_of(part)) for part in jax.random.split(key))
    targets, design = as_batch(target), Blueprint.usual(target)
    best = best_candidates(search_seeds, targets, starts)
    chains = start_chains(seeds, targets, best, _POOLED_CHAINS, design)
    state = WarmUp.of(targets, design, chains)
    stages = [*burn_in(_POOLED_CHAINS), *tuning(_POOLED_CHAINS)]
    if design.independence:
        state = state.replace(history=history_for(chains, as_batch(best)))
        stages += learning(targets, state)
    chains = row(run_stages(targets, state, stages).chains)
    transport, whitened = chains.tuning.transport, chains.position[0]
    _, (image, value) = transport.log_density(target, whitened)
    position = transport.position(target, whitened, image)
    first = TransportState(position, value, stale_chain(target, whitened))
    return first, chains.tuned(retry=True).tuning


@functools.partial(jax.jit, static_argnames=("starts", "method"))
def _warm_gibbs(key: Key, target: Target, starts: int, method: str) -> PyTree:
    search_key, start_key, key = jax.random.split(key, 3)
    best = best_candidates(as_batch(seed_of(search_key)), as_batch(target), starts)
    paper, vector = PAPERS[method], best.vector[0]
    kernel = paper_kernel(method, target, None)
    state = kernel.init(join_position(target, vector, filtered_level(target, vector)), start_key)

    def sweep(state: PyTree, inputs: tuple[Key, Scalar]) -> tuple[PyTree, None]:
        chain = state.chain._replace(gain=inputs[1])
        return kernel.step(inputs[0], state._replace(chain=chain))[0], None

    gains = fading_gain(np.arange(paper.warmup) // runner.CHUNK)
    state, _ = jax.lax.scan(sweep, state, (jax.random.split(key, paper.warmup), gains))
    return state._replace(chain=state.chain._replace(gain=jnp.zeros(()))), state.chain.scales
