"""`jt.mcmc.warmup`: from a target to a tuned kernel, with no decision on the host."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxterm.checks import as_key, require_choice
from jaxterm.mcmc.adaptation import LEAPS, WHOLE, adapt, should_leap, start_chains
from jaxterm.mcmc.design import Design
from jaxterm.mcmc.gibbs import runner
from jaxterm.mcmc.gibbs.runner import fading_gain
from jaxterm.mcmc.leaps import fit_proposal
from jaxterm.mcmc.papers import PAPERS, check_served, paper_kernel
from jaxterm.mcmc.search import best_candidate, filtered_level, search_size
from jaxterm.mcmc.target import Target, join_position, require_target
from jaxterm.mcmc.transport_kernel import TransportState, Tuning, stale_chain
from jaxterm.shapes import Key, Scalar, Seed

_POOLED_CHAINS = 4
# The proposal of leaps is fitted to the draws of this many last chunks.
_LAST_CHUNKS = 7


def warmup(
    key: Seed, target: Target, *, method: str = "transport", starts: int | None = None
) -> tuple[PyTree, PyTree]:
    """A state in the posterior, and the tuning for a kernel. Works under `jit` and `vmap`.

    It searches for modes and adapts in the one that the search ranks first. Unlike `jt.sample`, it
    neither weighs rival modes nor judges convergence.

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
    search_key, start_key, key = jax.random.split(key, 3)
    design, candidate = Design.usual(target), best_candidate(search_key, target, starts)
    chains = start_chains(start_key, target, candidate, _POOLED_CHAINS, design)
    chains, vectors = adapt(key, target, chains, design, WHOLE)
    transport, whitened = chains.tuning.transport, chains.position[0]
    if design.leaps:
        gaps = vectors[-_LAST_CHUNKS:].reshape(-1, target.space.size) - transport.centre
        points = jnp.linalg.solve(transport.whitener, gaps.T).T
        proposal = fit_proposal(points, jnp.ones(len(points)))
        chains = chains.tuned(proposal=proposal, leaps=LEAPS * should_leap(chains.tuning))
    _, (image, value) = transport.log_density(target, whitened)
    position = transport.position(target, whitened, image)
    state = TransportState(position, value, stale_chain(target, whitened))
    return state, chains.tuned(retry=True).tuning


@functools.partial(jax.jit, static_argnames=("starts", "method"))
def _warm_gibbs(key: Key, target: Target, starts: int, method: str) -> PyTree:
    search_key, start_key, key = jax.random.split(key, 3)
    paper, vector = PAPERS[method], best_candidate(search_key, target, starts).vector
    kernel = paper_kernel(method, target, None)
    state = kernel.init(join_position(target, vector, filtered_level(target, vector)), start_key)

    def sweep(state: PyTree, inputs: tuple[Key, Scalar]) -> tuple[PyTree, None]:
        chain = state.chain._replace(gain=inputs[1])
        return kernel.step(inputs[0], state._replace(chain=chain))[0], None

    gains = fading_gain(np.arange(paper.warmup) // runner.CHUNK)
    state, _ = jax.lax.scan(sweep, state, (jax.random.split(key, paper.warmup), gains))
    return state._replace(chain=state.chain._replace(gain=jnp.zeros(()))), state.chain.scales
