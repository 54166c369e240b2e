"""Chains whose every step is an independence step, proposed by the transport map itself.

With w the posterior's density over the proposal's, a proposal is accepted with the probability
min(1, w' / w). No proposal depends on the last, so many are weighed at once, and none needs a
gradient. Their weights also give the posterior's mass, and show how well the map suits it.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float, PyTree
from scipy.special import logsumexp

from jaxterm._runtime.batching import for_each, is_lone_fit, row
from jaxterm._runtime.compiling import brief_jit, map_rows
from jaxterm._runtime.device import takes_gpu_branches
from jaxterm._runtime.seeds import KeyData, Seeds, key_of, seed_of
from jaxterm.mcmc.annealing import LogMass
from jaxterm.mcmc.chains import CHUNK, Trace, count_teams, log_normal
from jaxterm.mcmc.maps.transport_map import TransportMap
from jaxterm.mcmc.target import Target
from jaxterm.shapes import Array, ByFit, Count, Key, Scalar, Vector

# Each element of a proposal is this times the sinh of a standard normal over it. Its tails begin
# like those of a Student law with 30 degrees of freedom, and end heavier than any exponential.
_TAIL_SCALE = 4.5
_POWERS = np.arange(3)


def effective_draws(weights: Float[np.ndarray, "*batch draws"]) -> Float[np.ndarray, " *batch"]:
    """How many equally weighted draws would be as precise (Kong, 1992)."""
    return np.asarray(weights.sum(-1) ** 2 / np.sum(weights**2, axis=-1))


def _chain_seeds(seed: KeyData, chains: int) -> Seeds:
    return jax.vmap(seed_of)(jax.random.split(key_of(seed), chains))


_seeds_of_chains = for_each(_chain_seeds, jit=brief_jit, static=(1,))


class Walks(NamedTuple):
    """Chains of independence steps. In a batch, each array has the axes (fits, chains, ...)."""

    position: Array  # whitened
    log_weight: Array  # there
    log_sums: Array  # of the powers 0, 1 and 2 of the weights of all proposals so far
    seed: Array

    @classmethod
    def start(cls, seeds: Seeds, chains: int, size: int) -> Self:
        """Chains that will accept their first proposal."""
        nothing = np.full((len(seeds), chains, len(_POWERS)), -np.inf)
        origin = np.zeros((len(seeds), chains, size))
        return cls(origin, nothing[..., 0], nothing, _seeds_of_chains(seeds, chains))

    @property
    def efficiency(self) -> ByFit:
        """The `effective_draws` of each fit's proposals, over their number."""
        count, total, squares = logsumexp(self.log_sums, axis=1).T
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(np.exp(2 * total - squares - count))

    @property
    def mass(self) -> LogMass:
        """That of each fit's posterior, which is the mean weight."""
        count, total, _ = logsumexp(self.log_sums, axis=1).T
        return LogMass(total - count, np.sqrt((1 / self.efficiency - 1) / np.exp(count)))


def _proposal(key: Key, target: Target, transport: TransportMap) -> tuple[Vector, Scalar]:
    """A whitened position, and its log weight."""
    normal = jax.random.normal(key, (target.size,))
    position = _TAIL_SCALE * jnp.sinh(normal / _TAIL_SCALE)
    own = log_normal(normal) - jnp.log(jnp.cosh(normal / _TAIL_SCALE)).sum()
    log_weight = transport.log_density(target, position)[0] - own
    return position, jnp.where(log_weight < jnp.inf, log_weight, -jnp.inf)


def _advance_chain(
    target: Target, transport: TransportMap, steps: Count, walk: Walks
) -> tuple[Walks, Trace]:
    """A chunk of one chain, with `steps` steps for each draw. They go in blocks of CHUNK."""
    next_key, key = jax.random.split(key_of(walk.seed))
    block_of_draw, place = jnp.divmod(steps * np.arange(1, CHUNK + 1) - 1, CHUNK)
    constant = transport.constant_log_jacobian()

    def step(held: tuple[Count, Scalar], inputs: PyTree) -> PyTree:
        index, log_weight, log_uniform = inputs
        held = optax.tree.where(log_uniform + held[1] < log_weight, (index, log_weight), held)
        return held, held[0]

    def block(number: Count, carry: PyTree) -> PyTree:
        walk, drawn, accepted = carry
        keys = jax.random.split(jax.random.fold_in(key, number), CHUNK + 1)
        positions, log_weights = jax.vmap(_proposal, (0, None, None))(keys[1:], target, transport)
        log_weights += constant
        # Index 0 stands for the position before the block.
        indices, log_uniforms = np.arange(1, CHUNK + 1), -jax.random.exponential(keys[0], (CHUNK,))
        (_, log_weight), held = jax.lax.scan(
            step, (0, walk.log_weight), (indices, log_weights, log_uniforms)
        )
        path = jnp.concatenate([walk.position[None], positions])[held]
        sums = [math.log(CHUNK), *(jax.nn.logsumexp(n * log_weights) for n in _POWERS[1:])]
        moved = Walks(
            path[-1], log_weight, jnp.logaddexp(walk.log_sums, jnp.array(sums)), walk.seed
        )
        drawn = jnp.where(block_of_draw[:, None] == number, path[place], drawn)
        return moved, drawn, accepted + jnp.mean(held == indices, dtype=float) / steps

    start = walk, jnp.zeros((CHUNK, target.size)), jnp.zeros(())
    walk, drawn, accepted = jax.lax.fori_loop(0, steps, block, start)
    ones = jnp.ones(CHUNK)
    trace = Trace(transport.vector(drawn), None, None, accepted * ones, 0 * ones, ones, 0 * ones)
    return walk._replace(seed=seed_of(next_key)), trace


def _advance_chains(
    target: Target, transport: TransportMap, steps: Count, walks: Walks
) -> tuple[Walks, Trace]:
    return map_rows(lambda walk: _advance_chain(target, transport, steps, walk), walks, most=1)


_each_team = for_each(_advance_chains, shared=(0, 1, 2))
_each_fit = for_each(_advance_chains, shared=(2,))


def walk_on(
    targets: Target, transport: TransportMap, steps: int, walks: Walks
) -> tuple[Walks, Trace]:
    """Record CHUNK more draws of every chain of every fit, with so many steps for each."""
    if not is_lone_fit() or len(walks.seed) > 1 or takes_gpu_branches():
        return _each_fit(targets, transport, steps, walks)
    # With no other fit to work on, the cores share teams of its chains.
    teams = count_teams(walks.seed.shape[1])
    in_teams = jax.tree.map(lambda x: x.reshape(teams, -1, *x.shape[2:]), walks)
    found = _each_team(row(targets), row(transport), steps, in_teams)
    return jax.tree.map(lambda x: x.reshape(1, -1, *x.shape[2:]), found)
