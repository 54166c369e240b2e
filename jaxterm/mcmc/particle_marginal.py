"""Particle marginal Metropolis-Hastings with correlated random numbers.

A chain carries the parameters and the normal variables behind its particle filter. The filter's
estimate is unbiased, so the parameters have the exact posterior however few the particles
(Andrieu, Doucet and Holenstein, 2010). Each transition is one of two moves, at random:

- A random walk, with the normals only nudged, so that most of the estimate's error cancels from
  the acceptance ratio (Deligiannidis, Doucet and Pitt, 2018).
- An independent draw from a Student t law fitted to the posterior, with fresh normals. Its ratio
  of target to proposal is also an unbiased estimate of the mode's mass.
"""

import dataclasses
import math
import numbers
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Float, PyTree

from jaxterm._runtime.compiling import threaded_jit
from jaxterm.deferred import blackjax
from jaxterm.errors import InputError
from jaxterm.filters.choice import particle_method
from jaxterm.filters.methods import Particle
from jaxterm.filters.particle import Pass, ancestral_paths, noise_from_uniforms, systematic_resample
from jaxterm.filters.proposals import Cloud, Noise
from jaxterm.mcmc.mixture import StudentMixture
from jaxterm.mcmc.target import Target
from jaxterm.models import Model, Observations, Params
from jaxterm.shapes import Array, Count, Elements, Key, Nodes, Scalar, Square, Vector

CHUNK = 25
_PARTICLES_PER_FACTOR = 100
# The best step of a random walk on a normal law, over the root of the dimension.
_WALK = 2.38


class ParticleChain(NamedTuple):
    """One chain's state, or many with a leading axis."""

    vector: Float[Array, "*chains parameters"]
    normals: Float[Array, "*chains dates factors particles"]  # and one more, for resampling
    log_target: Float[Array, " *chains"]  # the log prior plus the estimated log likelihood
    path: Cloud  # (T, K), drawn from the filter


class Walk(NamedTuple):
    """The posterior is taken to be near centre + whitener z, for a standard normal z."""

    centre: Vector
    whitener: Square
    correlation: Scalar  # between the normals before and after a step of the random walk


class Record(NamedTuple):
    """The record of a chunk."""

    vector: Float[Array, "*draws parameters"]
    level: Float[Array, "*draws dates factors"]
    log_target: Float[Array, " *draws"]
    acceptance: Float[Array, " *draws"]
    log_mass: Float[Array, " *draws"]  # of the draw's last transition; NaN after a random walk


def checked_filter(
    model: Model, particles: object, proposal: object, correlation: object
) -> Particle:
    """The particle filter that these options of `jt.sample` ask for."""
    if model.error_free:
        raise InputError("Yields free of error leave particles nothing to do; drop method='pmmh'.")
    particles = _PARTICLES_PER_FACTOR * model.factors if particles is None else particles
    method = dataclasses.replace(particle_method(particles, proposal), ordered=True)
    if not isinstance(correlation, numbers.Real) or not 0 <= float(correlation) < 1:
        raise InputError(f"correlation is {correlation!r}; give a number from 0 up to, not at, 1.")
    return method


def run_on_normals(
    key: Key, method: Particle, model: Model, params: Params, data: Observations, normals: Nodes
) -> Pass:
    """The filter driven by `normals`. Only draws from the model's own transition use `key`."""

    def noise(date: Count) -> Noise:
        return noise_from_uniforms(jax.random.fold_in(key, date), ndtr(normals[date]))

    return method.run(model, params, data, noise)


def _chain_at(
    key: Key, method: Particle, target: Target, vector: Vector, normals: Elements
) -> ParticleChain:
    filter_key, pick_key = jax.random.split(key)
    params, log_prior = target.space.evaluate(vector)
    run = run_on_normals(filter_key, method, target.model, params, target.data, normals)
    weights = jnp.exp(run.history.log_weights[-1])
    last = systematic_resample(weights, jax.random.uniform(pick_key), 1)
    path = Cloud(*(x[..., 0] for x in ancestral_paths(run.history, last)))
    log_target = jnp.nan_to_num(log_prior + run.value, nan=-jnp.inf, neginf=-jnp.inf)
    return ParticleChain(vector, normals, log_target, path)


def unweighed_chain(key: Key, method: Particle, target: Target, vector: Vector) -> ParticleChain:
    """A chain with a target of zero, which accepts its first proposal. It compiles no filter."""
    blank = jnp.zeros((target.data.dates, target.model.factors))
    normals = jax.random.normal(key, (*blank.shape, method.particles + 1))
    path = Cloud(blank, blank[:, : target.model.square_root_factors])
    return ParticleChain(vector, normals, jnp.array(-jnp.inf, float), path)


def start_chain(key: Key, method: Particle, target: Target, vector: Vector) -> ParticleChain:
    """A chain at `vector`, with the filter's estimate there."""
    normal_key, key = jax.random.split(key)
    normals = unweighed_chain(normal_key, method, target, vector).normals
    return _chain_at(key, method, target, vector, normals)


def transition(
    key: Key, method: Particle, target: Target, kernel: Walk, chain: ParticleChain
) -> tuple[ParticleChain, Scalar, Scalar]:
    """The next state, the probability of acceptance, and an estimate of the log mass or NaN."""
    move_key, choice_key, normal_key, filter_key, accept_key = jax.random.split(key, 5)
    walks, size = jax.random.bernoulli(choice_key), target.space.size
    student = StudentMixture.single(kernel.centre, kernel.whitener)
    step = _WALK / math.sqrt(size) * kernel.whitener @ jax.random.normal(move_key, (size,))
    vector = jnp.where(walks, chain.vector + step, student.draw(move_key, 1)[0])
    kept = jnp.where(walks, kernel.correlation, 0.0)
    fresh = jax.random.normal(normal_key, chain.normals.shape)
    normals = kept * chain.normals + jnp.sqrt(1 - kept**2) * fresh

    proposed = _chain_at(filter_key, method, target, vector, normals)
    log_proposal = jnp.where(walks, 0.0, student.log_density(jnp.stack([chain.vector, vector])))
    old, new = jnp.stack([chain.log_target, proposed.log_target]) - log_proposal
    log_odds = blackjax.mcmc.proposal.safe_energy_diff(new, old)
    choose = blackjax.mcmc.proposal.static_binomial_sampling
    chain, (_, acceptance, _) = choose(accept_key, log_odds, chain, proposed)
    return chain, acceptance, jnp.where(walks, jnp.nan, new)


@threaded_jit
def advance(
    key: Key, method: Particle, target: Target, kernel: Walk, chains: ParticleChain, thin: int
) -> tuple[ParticleChain, Record]:
    """Record CHUNK more draws of every chain, with `thin` transitions to each."""

    def draw(chain: ParticleChain, key: Key) -> tuple[ParticleChain, Record]:
        def step(index: Count, carry: PyTree) -> tuple[ParticleChain, Scalar, Scalar]:
            part = jax.random.fold_in(key, index)
            chain, acceptance, log_mass = transition(part, method, target, kernel, carry[0])
            return chain, carry[1] + acceptance / thin, log_mass

        chain, *rest = jax.lax.fori_loop(0, thin, step, (chain, jnp.zeros(()), jnp.zeros(())))
        return chain, Record(chain.vector, chain.path.level, chain.log_target, *rest)

    keys = jax.random.split(key, (len(chains.vector), CHUNK))
    return jax.vmap(lambda chain, keys: jax.lax.scan(draw, chain, keys))(chains, keys)
