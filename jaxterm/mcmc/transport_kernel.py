"""The default kernel: Hamiltonian Monte Carlo through a transport map, with any further moves."""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxterm._runtime.compiling import cached_jit
from jaxterm.deferred import SamplingAlgorithm
from jaxterm.errors import InputError
from jaxterm.mcmc.factor_map import Image
from jaxterm.mcmc.frozen_map import FrozenMap
from jaxterm.mcmc.hamiltonian import hamiltonian
from jaxterm.mcmc.hops import hops
from jaxterm.mcmc.kernels import Chain, Density, Info, Kernel, compose
from jaxterm.mcmc.leaps import leaps
from jaxterm.mcmc.mixture import StudentMixture
from jaxterm.mcmc.target import Target, algorithm, require_target
from jaxterm.mcmc.transport_map import Located, TransportMap
from jaxterm.shapes import Array, Count, Flag, Key, Position, Scalar

# The mean length of a trajectory. A quarter turn gives an independent draw from a normal target.
# A third of a turn repays itself in the slow directions of one that is not quite normal.
DURATION = 2.2
# So a trajectory has two steps or more. One alone gives a third of the effective size.
LONGEST_STEP = 1.45
# Where steps are longer than this, trajectories leave zero easily enough without hops.
_HOPPING_STEP = 0.65
MOST_STEPS = 128  # in one trajectory


class Tuning(NamedTuple):
    """What warm-up has learnt. A move whose setting is None is not compiled."""

    transport: TransportMap
    step: Scalar  # the longest angle of one step
    reach: Scalar  # lengthens trajectories, where some parameters spread wider than a unit normal
    retry: Flag | None  # whether a trajectory that fails is run again in shorter steps
    hops: Scalar | None  # passes for each step of a trajectory, where they help
    leaps: Count | None  # before each trajectory
    proposal: StudentMixture | None  # of those


class TransportState(NamedTuple):
    """One chain."""

    position: Position  # the target's
    logdensity: Scalar  # the target's, there
    chain: Chain  # the same point, whitened


def stale_chain(target: Target, whitened: Position) -> Chain:
    """A chain whose density is yet to be evaluated."""
    path = jnp.zeros((target.model.factors, target.data.dates))
    image = Image(path, path[: target.model.square_root_factors], path, path, path)
    return Chain.at(whitened, Located(image if target.has_factors else None, jnp.zeros(())))


def transition(
    target: Target,
    tuning: Tuning,
    density: Density,
    jitter: Float[Array, "2"],
    most_steps: Count = MOST_STEPS,
) -> Kernel:
    """The moves of one transition. `jitter`, uniform on the unit square, varies the trajectory."""
    # Varied lengths avoid resonance; now and then a short step frees a chain in a corner.
    length, shortening = jitter
    largest = tuning.step * jnp.where(shortening < 0.1, 0.5, 1.0)
    duration = DURATION * tuning.reach * (0.7 + 0.6 * length)
    steps = jnp.minimum(jnp.ceil(duration / largest), most_steps).astype(int)
    moves = []
    if tuning.hops is not None:
        pairs = jnp.round(tuning.hops * jnp.minimum(DURATION / tuning.step, 16) / 2)
        rests = jnp.any(cast(FrozenMap, tuning.transport.factors).depth < 0)
        passes = 2 * pairs.astype(int) * rests * (tuning.step < _HOPPING_STEP)
        moves.append(hops(target, tuning.transport, passes))
    if tuning.leaps is not None and tuning.proposal is not None:
        moves.append(leaps(density, tuning.proposal, tuning.leaps))
    angle = jnp.minimum(duration / steps, largest)
    return compose(*moves, hamiltonian(density, angle, steps, tuning.retry))


@cached_jit
def _init(target: Target, tuning: Tuning, position: Position) -> TransportState:
    chain = stale_chain(target, tuning.transport.whiten(target, position))
    return TransportState(position, target.log_density(position), chain)


@cached_jit
def _step(
    target: Target, tuning: Tuning, key: Key, state: TransportState
) -> tuple[TransportState, Info]:
    jitter_key, key = jax.random.split(key)
    jitter = jax.random.uniform(jitter_key, (2,))
    density = functools.partial(tuning.transport.log_density, target)
    chain, info = transition(target, tuning, density, jitter)(key, state.chain)
    position = tuning.transport.position(target, chain.position, chain.extra.image)
    return TransportState(position, chain.extra.log_density, chain), info


def transport(target: Target, tuning: Tuning) -> SamplingAlgorithm:
    """The kernel of `jt.sample`, for one chain, with the `tuning` that `warmup` gave.

    `init(position)` takes any position of the target. `step(key, state)` returns the next state,
    with its `position` and `logdensity`, and an info with `acceptance_rate`, `is_divergent` and
    `evaluations`.
    """
    check_tuning(target, tuning)
    return algorithm(
        target, functools.partial(_init, target, tuning), functools.partial(_step, target, tuning)
    )


def check_tuning(target: object, tuning: object) -> None:
    """Refuse anything but a target and the default warm-up's tuning for one of its size."""
    require_target(target)
    sizes = (tuning.transport.centre, tuning.transport.offset) if isinstance(tuning, Tuning) else ()
    if [np.ndim(x) for x in sizes] != [1, 1] or sum(map(len, sizes)) != cast(Target, target).size:
        raise InputError(
            "tuning must be the second result of jt.mcmc.warmup(key, target), for one target of "
            "this shape. For a batch of them, build the kernel inside jax.vmap."
        )
