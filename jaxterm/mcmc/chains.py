"""Chains of the default kernel in lock-step, a fixed-size chunk at a time, for a batch of fits.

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

from jaxterm._runtime.batching import as_batch, count_rows, for_each, is_lone_fit, joined, row
from jaxterm._runtime.device import takes_gpu_branches
from jaxterm._runtime.seeds import KeyData, key_of, seed_of
from jaxterm.checks import array_module, is_traced
from jaxterm.deferred import blackjax
from jaxterm.mcmc.kernels import Chain
from jaxterm.mcmc.maps.factor_map import Reference, Regression
from jaxterm.mcmc.maps.transport_map import Located, TransportMap
from jaxterm.mcmc.target import Target
from jaxterm.mcmc.transport_kernel import LONGEST_STEP, MOST_STEPS, Tuning, stale_chain, transition
from jaxterm.shapes import Array, Count, Elements, Flag, Key, Position, Scalar

CHUNK = 25
# Trajectories take their lengths from a Weyl sequence with these increments. It is the same for
# all chains and fits, so those with like steps never wait for each other.
_JITTER = np.array([(math.sqrt(5) - 1) / 2, math.sqrt(2) - 1])

Positions = Float[Array, "chains position"]


def _dual_averaging() -> PyTree:
    """BlackJAX's (init, update, final), aiming at an acceptance rate of 0.8."""
    return blackjax.adaptation.step_size.dual_averaging_adaptation(0.8, gamma=0.15)


def start_adaptation(step: Elements) -> PyTree:
    """Dual averaging that starts from `step` and shrinks towards it."""
    xp = array_module(step)
    log_step, one = xp.log(xp.asarray(step, float)), np.ones(np.shape(step))
    return blackjax.adaptation.step_size.DualAveragingAdaptationState(
        log_step_size=log_step, log_step_size_avg=log_step, step=one, avg_error=0 * one, mu=log_step
    )


def superchains(chains: int) -> int:
    """How many groups the chains form, or 0 if they are few. Chain c is in group c mod that."""
    return next((count for count in (8, 4) if chains >= 4 * count and chains % count == 0), 0)


def count_teams(chains: int) -> int:
    """Within a chunk the chains form this many teams, each of which tunes its own step.

    So teams can run on different cores, and give the same draws whether they do or not.
    """
    return next(n for n in (4, 2, 1) if chains % n == 0 and (chains >= n * n or n == 1))


class Chains(NamedTuple):
    """Everything that a fit's chains need to carry on. In a batch, each array has a row per fit."""

    tuning: Tuning
    position: Positions  # whitened
    adaptation: PyTree  # BlackJAX's dual averaging of the step size
    seed: KeyData

    @property
    def width(self) -> int:
        """How many chains a fit has."""
        return self.position.shape[-2]

    def tuned(self, **changes: PyTree) -> Self:
        """With these fields of the tuning changed. The setting of a move that is off stays None."""
        kept: dict[str, PyTree] = {}
        for name, value in changes.items():
            if (old := getattr(self.tuning, name)) is not None:
                is_number = isinstance(value, int | float)
                kept[name] = np.full(np.shape(old), value, old.dtype) if is_number else value
        return self._replace(tuning=self.tuning._replace(**kept))


class Plan(NamedTuple):
    """How to run one chunk. It is the same for all fits."""

    adapt: Flag = False  # whether the step size is still being tuned, and moments are wanted
    thin: Count = 1  # transitions per recorded draw
    most_steps: Count = MOST_STEPS  # in one trajectory
    # Per draw, the weight of the posterior against a standard normal in the target.
    temperature: Float[Array, " draws"] = np.ones(CHUNK)
    branch: Count = 0  # copies of the same chains get other random numbers on another branch


class Trace(NamedTuple):
    """The record of a chunk. Each is a mean over thinned transitions, or their last value."""

    vector: Float[Array, "chains draws parameters"]
    level: Float[Array, "chains draws factors dates"] | None
    score: Float[Array, "chains draws parameters"] | None  # the gradient in z, if there is a bend
    acceptance: Float[Array, "chains draws"]
    divergent: Float[Array, "chains draws"]
    gradients: Float[Array, "chains draws"]
    excess: Float[Array, "chains draws"]  # the log density over the standard normal's


class Moments(NamedTuple):
    """Means over a chunk's draws and chains. Those of several chunks combine by averaging."""

    reference: Reference | None
    cross: Regression | None  # of the whitened vector times the factors
    # The leading axis of these holds the position's, then the gradient's.
    first: Float[Array, "2 position"]
    second: Float[Array, "2 position"]  # of squares
    outer: Float[Array, "2 parameters parameters"]  # of outer products
    mixed: Float[Array, "2 parameters noise"] | None = None  # of xi times each in u

    @classmethod
    def blank(cls, target: Target, transport: TransportMap, *rows: int) -> Self:
        """Zeros, with these leading axes."""
        size, path = target.space.size, (target.model.factors, target.data.dates)
        reference = Reference(*[np.zeros((*rows, *path))] * len(Reference._fields))
        by_position, regresses = np.zeros((*rows, 2, target.size)), transport.regression is not None
        return cls(
            reference if target.has_factors else None,
            np.zeros((*rows, size, *path)) if target.has_factors else None,
            by_position,
            by_position,
            np.zeros((*rows, 2, size, size)),
            np.zeros((*rows, 2, size, target.size - size)) if regresses else None,
        )


class _Outcome(NamedTuple):
    """What a chunk changes and records."""

    position: Positions
    adaptation: PyTree
    seed: KeyData
    trace: Trace
    moments: Moments | None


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


def log_normal(position: Float[Array, "*batch position"]) -> Float[Array, " *batch"]:
    """The standard normal's log density."""
    return -jnp.sum(position**2 + math.log(math.tau), axis=-1) / 2


def _adapted(adaptation: PyTree, acceptance: Scalar, due: Flag) -> PyTree:
    tuned = _dual_averaging()[1](adaptation, acceptance)
    tuned = tuned._replace(log_step_size=jnp.minimum(tuned.log_step_size, math.log(LONGEST_STEP)))
    return optax.tree.where(due, tuned, adaptation)


def _advance_team(
    target: Target, chains: Chains, plan: Plan, team: Count, position: Positions
) -> _Outcome:
    """A chunk of the team that is at `position`."""
    tuning, count = chains.tuning, len(position)

    def draw(carry: PyTree, inputs: tuple[Count, Key, Scalar, Flag]) -> tuple[PyTree, PyTree]:
        (state, adaptation), (number, key, temperature, changed) = carry, inputs

        def density(position: Position) -> tuple[Scalar, Located]:
            exact, located = tuning.transport.log_density(target, position)
            return temperature * exact + (1 - temperature) * log_normal(position), located

        def one(index: Count, carry: PyTree) -> PyTree:
            state, adaptation, tally = carry
            keys = jax.random.split(jax.random.fold_in(key, index), count)
            step = jnp.where(plan.adapt, jnp.exp(adaptation.log_step_size), tuning.step)
            jitter = (number * plan.thin + index + 1) * _JITTER % 1
            kernel = transition(
                target, tuning._replace(step=step), density, jitter, plan.most_steps
            )
            state, info = jax.vmap(kernel)(keys, state)
            adaptation = _adapted(adaptation, info.acceptance_rate.mean(), plan.adapt)
            return state, adaptation, tally + jnp.stack(info)

        start = (state._replace(stale=state.stale | changed), adaptation, jnp.zeros((3, count)))
        state, adaptation, tally = jax.lax.fori_loop(0, plan.thin, one, start)
        excess = (state.log_density - log_normal(state.position)) / temperature
        return (state, adaptation), (state, *(tally / plan.thin), excess)

    start = jax.vmap(functools.partial(stale_chain, target))(position)
    changed = jnp.diff(plan.temperature, prepend=-1.0) != 0
    next_key, key = jax.random.split(jax.random.fold_in(key_of(chains.seed), plan.branch))
    keys = jax.random.split(jax.random.fold_in(key, team), CHUNK)
    (state, adaptation), (drawn, *measures) = jax.lax.scan(
        draw, (start, chains.adaptation), (np.arange(CHUNK), keys, plan.temperature, changed)
    )
    transport, image = tuning.transport, drawn.extra.image
    moments = jax.lax.cond(
        plan.adapt, lambda: _moments(drawn, transport), lambda: Moments.blank(target, transport)
    )
    score = transport.bend and drawn.gradient[..., : len(transport.centre)]
    trace = Trace(transport.vector(drawn.position), image and image.level, score, *measures)
    trace = jax.tree.map(lambda x: x.swapaxes(0, 1), trace)
    return _Outcome(state.position, adaptation, seed_of(next_key), trace, moments)


def _pooled(teams: _Outcome) -> _Outcome:
    """One fit's outcome. Dual averaging is linear in the acceptance rates, so its states pool."""
    position, trace = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:]), (teams.position, teams.trace)
    )
    adaptation, moments = jax.tree.map(lambda x: x.mean(0), (teams.adaptation, teams.moments))
    return _Outcome(position, adaptation, teams.seed[0], trace, moments)


def _in_teams(chains: Chains) -> tuple[np.ndarray, Float[Array, "teams _ position"]]:
    teams = count_teams(chains.width)
    return np.arange(teams), chains.position.reshape(teams, chains.width // teams, -1)


def _advance_fit(target: Target, chains: Chains, plan: Plan) -> _Outcome:
    of_team = functools.partial(_advance_team, target, chains, plan)
    return _pooled(jax.vmap(of_team)(*_in_teams(chains)))


_each_team = for_each(_advance_team, shared=(0, 1, 2))
_each_fit = for_each(_advance_fit, shared=(2,))


def advance(
    targets: Target, chains: Chains, plan: Plan, levels: bool = False
) -> tuple[Chains, Trace, Moments | None]:
    """Record CHUNK more draws of every chain of every fit, with their factors if `levels`."""
    traced = is_traced((targets, chains, plan))

    def wanted(outcome: _Outcome) -> _Outcome:
        trace = outcome.trace if levels else outcome.trace._replace(level=None)
        return outcome._replace(
            trace=trace, moments=outcome.moments if traced or plan.adapt else None
        )

    def by_teams(index: int) -> _Outcome:
        target, own = row((targets, chains), index)
        return as_batch(_pooled(_each_team(target, own, plan, *_in_teams(own), pick=wanted)))

    if is_lone_fit() and not traced and not takes_gpu_branches():
        # With no other fit to work on, the cores share the teams. Its rows are its rival modes.
        outcome = joined([by_teams(index) for index in range(count_rows(chains))])
    else:
        outcome = _each_fit(targets, chains, plan, pick=wanted)
    xp = array_module(outcome)
    step = xp.where(plan.adapt, xp.exp(outcome.adaptation.log_step_size_avg), chains.tuning.step)
    tuning = chains.tuning._replace(step=step)
    moved = Chains(tuning, outcome.position, outcome.adaptation, outcome.seed)
    return moved, outcome.trace, outcome.moments
