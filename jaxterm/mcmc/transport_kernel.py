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
from jaxterm.mcmc.hamiltonian import hamiltonian
from jaxterm.mcmc.independence import independence_steps
from jaxterm.mcmc.kernels import Chain, Density, Info, Kernel, compose
from jaxterm.mcmc.maps.factor_map import Image
from jaxterm.mcmc.maps.frozen import FrozenMap
from jaxterm.mcmc.maps.transport_map import Located, TransportMap
from jaxterm.mcmc.mixture import StudentMixture
from jaxterm.mcmc.single_site import single_site_steps
from jaxterm.mcmc.target import Target, algorithm, require_target
from jaxterm.shapes import Array, Count, Flag, Flags, Key, Position, Scalar

# The mean length of a trajectory. A quarter turn gives an independent draw from a normal target.
# A third of a turn repays itself in the slow directions of one that is not quite normal. It and the
# next were set on one-factor CIR for panel A.
DURATION = 2.2
# So a trajectory has two steps or more. One alone gives a third of the effective size.
LONGEST_STEP = 1.45
# Where steps are longer than this, trajectories leave zero without single-site steps, as was found
# for CIR(2) and CIR(3) on panel A.
_SINGLE_SITE_STEP = 0.65
# Chains with shorter steps than this gain by independence steps. It was set on the near-unit-root
# paper's simulated A1(3). The second, for factors that integrate out, was set on Gaussian models of
# US nominal and real yields.
_SLOW_STEP, _SLOW_STEP_ALONE = 0.45, 0.25
MOST_STEPS = 128  # in one trajectory


class Tuning(NamedTuple):
    """What warm-up has learnt. A move whose setting is None is not compiled."""

    transport: TransportMap
    step: Scalar  # the longest angle of one step
    trajectory_length: Scalar  # over the usual, where parameters spread wider than a unit normal
    retry: Flag  # whether a trajectory that fails is run again in shorter steps
    single_site: Scalar | None  # passes of single-site steps for each step of a trajectory
    independence: Count | None  # independence steps before each trajectory
    proposal: StudentMixture | None  # of those


def is_slow_for_its_map(tuning: Tuning) -> Flags:
    """Whether each fit's tuned steps are short."""
    factors = tuning.transport.factors
    return tuning.step < (_SLOW_STEP_ALONE if factors is None else factors.slow_step(_SLOW_STEP))


def needs_proposal(tuning: Tuning) -> Flags:
    """Whether they would gain by independence steps. Those that kept a bend would not."""
    return (
        is_slow_for_its_map(tuning) & ~tuning.transport.is_bent & (tuning.independence is not None)
    )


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
    share, shortening = jitter
    largest = tuning.step * jnp.where(shortening < 0.1, 0.5, 1.0)
    duration = DURATION * tuning.trajectory_length * (0.7 + 0.6 * share)
    steps = jnp.minimum(jnp.ceil(duration / largest), most_steps).astype(int)
    moves = []
    if tuning.single_site is not None:
        pairs = jnp.round(tuning.single_site * jnp.minimum(DURATION / tuning.step, 16) / 2)
        rests = jnp.any(cast(FrozenMap, tuning.transport.factors).depth < 0)
        passes = 2 * pairs.astype(int) * rests * (tuning.step < _SINGLE_SITE_STEP)
        moves.append(single_site_steps(target, tuning.transport, passes))
    if tuning.independence is not None and tuning.proposal is not None:
        moves.append(independence_steps(density, tuning.proposal, tuning.independence))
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
