"""Chains of the default kernel in lock-step, a fixed-size chunk at a time.

Warm-up, sampling and annealing differ only in the `Plan` passed to `advance`, so a fit compiles
the gradient once.
"""

import functools
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float, PyTree

from jaxterm._runtime.threads import in_lanes
from jaxterm.checks import array_module
from jaxterm.deferred import blackjax
from jaxterm.lockstep import shared_lane_jit
from jaxterm.mcmc.factor_map import Lean, Reference
from jaxterm.mcmc.kernels import Chain
from jaxterm.mcmc.target import Target
from jaxterm.mcmc.transport_kernel import LONGEST_STEP, Tuning, stale_chain, transition
from jaxterm.mcmc.transport_map import Located, TransportMap
from jaxterm.shapes import Array, Count, Elements, Flag, Key, Position, Scalar

CHUNK = 25


def _dual_averaging() -> PyTree:
    """BlackJAX's (init, update, final), aiming at an acceptance rate of 0.8."""
    return blackjax.adaptation.step_size.dual_averaging_adaptation(0.8, gamma=0.15)


def start_adaptation(step: Scalar) -> PyTree:
    """Dual averaging that starts from `step` and shrinks towards it."""
    xp = array_module(step)
    log_step, one = xp.log(xp.asarray(step, float)), np.ones(())
    return blackjax.adaptation.step_size.DualAveragingAdaptationState(
        log_step_size=log_step, log_step_size_avg=log_step, step=one, avg_error=0 * one, mu=log_step
    )


def superchains(chains: int) -> int:
    """How many groups the chains form, or 0 if they are few. Chain c is in group c mod that."""
    return next((count for count in (8, 4) if chains >= 4 * count and chains % count == 0), 0)


class Chains(NamedTuple):
    """Everything that the chains need to carry on."""

    tuning: Tuning
    position: Float[Array, "chains position"]  # whitened
    adaptation: PyTree  # BlackJAX's dual averaging of the step size

    def tuned(self, **changes: PyTree) -> Self:
        """With these fields of the tuning changed. The setting of a move that is off stays None."""
        kept: dict[str, PyTree] = {
            name: np.asarray(x) if isinstance(x, int | float) else x
            for name, x in changes.items()
            if getattr(self.tuning, name) is not None
        }
        return self._replace(tuning=self.tuning._replace(**kept))


class Plan(NamedTuple):
    """How to run one chunk."""

    adapt: Flag = False  # whether the step size is still being tuned
    thin: Count = 1  # transitions per recorded draw
    # Per draw, the weight of the posterior against a standard normal in the target.
    temperature: Float[Array, " draws"] = np.ones(CHUNK)


class Trace(NamedTuple):
    """The record of a chunk. Each is a mean over thinned transitions, or their last value."""

    vector: Float[Array, "draws chains parameters"]
    level: Float[Array, "draws chains factors dates"] | None
    acceptance: Float[Array, "draws chains"]
    divergent: Float[Array, "draws chains"]
    gradients: Float[Array, "draws chains"]
    excess: Float[Array, "draws chains"]  # the log density over the standard normal's
    position: Float[Array, "draws chains position"] | None = None  # only for a map that can stretch


class Moments(NamedTuple):
    """Means over a chunk's draws and chains. Those of several chunks combine by averaging."""

    reference: Reference | None
    cross: Lean | None  # of the whitened vector times the factors
    # The leading axis of these holds the position's, then the gradient's.
    first: Float[Array, "2 position"]
    second: Float[Array, "2 position"]  # of squares
    outer: Float[Array, "2 parameters parameters"]  # of outer products
    mixed: Float[Array, "2 parameters noise"] | None = None  # of xi times each in u


def _moments(drawn: Chain, transport: TransportMap) -> Moments:
    size, regresses = len(transport.centre), transport.regression is not None
    drawn = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), drawn)
    both, image = jnp.stack([drawn.position, drawn.gradient], axis=1), drawn.extra.image

    def mean(x: Elements) -> Elements:
        return jnp.tensordot(jnp.full(len(x), 1 / len(x)), x, 1)

    return Moments(
        image and Reference.of(image, mean),
        image and jnp.tensordot(drawn.position[:, :size].T / len(both), image.level, 1),
        mean(both),
        mean(both**2),
        jnp.einsum("nai,naj->aij", both[..., :size], both[..., :size]) / len(both),
        both[:, 0, :size].T / len(both) @ both[..., size:].swapaxes(0, 1) if regresses else None,
    )


def _log_normal(position: Float[Array, "*batch position"]) -> Float[Array, " *batch"]:
    return -jnp.sum(position**2 + math.log(math.tau), axis=-1) / 2


def _adapted(adaptation: PyTree, acceptance: Scalar, due: Flag) -> PyTree:
    tuned = _dual_averaging()[1](adaptation, acceptance)
    tuned = tuned._replace(log_step_size=jnp.minimum(tuned.log_step_size, math.log(LONGEST_STEP)))
    return optax.tree.where(due, tuned, adaptation)


def advance(key: Key, target: Target, chains: Chains, plan: Plan) -> tuple[Chains, Trace, Moments]:
    """Record CHUNK more draws of every chain."""
    positions, traces, *means = zip(
        *in_lanes(
            lambda lane, part: _advance(key, lane, target, chains._replace(position=part), plan),
            chains.position,
        ),
        strict=True,
    )
    xp = array_module(positions)
    # Dual averaging is linear in the acceptance rates, so the mean of its states pools the lanes.
    adaptation, log_step, moments = (
        jax.tree.map(lambda *x: xp.asarray(sum(x[1:], x[0]) / len(x)), *parts) for parts in means
    )
    step = xp.where(plan.adapt, xp.exp(log_step), chains.tuning.step)
    moved = Chains(chains.tuning._replace(step=step), xp.concatenate(positions), adaptation)
    return moved, jax.tree.map(lambda *x: xp.concatenate(x, axis=1), *traces), moments


@shared_lane_jit
def _advance(key: Key, lane: Count, target: Target, chains: Chains, plan: Plan) -> PyTree:
    tuning, count = chains.tuning, len(chains.position)

    def draw(carry: PyTree, inputs: tuple[Key, Scalar, Flag]) -> tuple[PyTree, PyTree]:
        (state, adaptation), (key, temperature, changed) = carry, inputs

        def density(position: Position) -> tuple[Scalar, Located]:
            exact, located = tuning.transport.log_density(target, position)
            return temperature * exact + (1 - temperature) * _log_normal(position), located

        def one(index: Count, carry: PyTree) -> PyTree:
            state, adaptation, tally = carry
            keys = jax.random.split(jax.random.fold_in(key, index), count + 1)
            step = jnp.where(plan.adapt, jnp.exp(adaptation.log_step_size), tuning.step)
            kernel = transition(keys[0], target, tuning._replace(step=step), density, "chains")
            state, info = jax.vmap(kernel, axis_name="chains")(keys[1:], state)
            adaptation = _adapted(adaptation, info.acceptance_rate.mean(), jnp.asarray(plan.adapt))
            return state, adaptation, tally + jnp.stack(info)

        start = (state._replace(stale=state.stale | changed), adaptation, jnp.zeros((3, count)))
        state, adaptation, tally = jax.lax.fori_loop(0, plan.thin, one, start)
        excess = (state.log_density - _log_normal(state.position)) / temperature
        return (state, adaptation), (state, *(tally / plan.thin), excess)

    start = jax.vmap(functools.partial(stale_chain, target))(chains.position)
    changed = jnp.diff(plan.temperature, prepend=-1.0) != 0
    keys = jax.random.split(jax.random.fold_in(key, lane), CHUNK)
    (state, adaptation), (drawn, *measures) = jax.lax.scan(
        draw, (start, chains.adaptation), (keys, plan.temperature, changed)
    )
    image, moments = drawn.extra.image, _moments(drawn, tuning.transport)
    trace = Trace(tuning.transport.vector(drawn.position), image and image.level, *measures)
    trace = trace._replace(position=tuning.transport.stretch and drawn.position)
    return state.position, trace, adaptation, adaptation.log_step_size_avg, moments
