"""The default kernel's warm-up, as a list of stages over a batch of fits.

A stage is some chunks of transitions and then a change, such as a new map. Each fit goes through
the stages that are due for it. `jt.sample`, studies, updates and `jt.mcmc.warmup` all run these.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Int, PyTree

from jaxterm._runtime.batching import batch_max, count_rows, put, take
from jaxterm.checks import array_module, is_traced
from jaxterm.mcmc.adaptation import calibrated, map_around
from jaxterm.mcmc.bending import Scores, bending_floats, bent, straightened
from jaxterm.mcmc.chains import CHUNK, Chains, Moments, Plan, Trace, advance
from jaxterm.mcmc.design import Blueprint
from jaxterm.mcmc.target import Target
from jaxterm.mcmc.transport_kernel import is_slow_for_its_map
from jaxterm.shapes import Array, Count, Elements, Flags, Points

# Enough for all the stages that fit a proposal. Of many chains, only about so many are remembered.
_CHUNKS, _CHAINS = 100, 16
# These and the stages' lengths were set on CIR and Gaussian models of panel A.
# From this many chains on, one chunk has more draws than any stage of a few chains.
MANY_CHAINS = 32
# The search's surrogate may lie so far from the mode that the chains need longer to arrive.
_MOST_EXTRA_STAGES = 5
# Steps this long show a map under which the posterior is already close to a standard normal.
_SMOOTH_STEP = 1.2
# Only steps this long show that a bend has nothing to gain. It was set on simulated CIR panels.
_STRAIGHT_STEP = 1.4
# Trajectories are kept short while the step may still be far too small.
BURN_IN_PLAN, TUNING_PLAN = Plan(adapt=True, most_steps=32), Plan(adapt=True, most_steps=64)


def _some(chains: Elements) -> Elements:
    return chains[:, :: max(chains.shape[1] // _CHAINS, 1)]


def history_floats(target: Target, chains: int) -> int:
    """About how many floats it takes to learn from one fit's past draws, counting copies."""
    size, bends = target.space.size, Blueprint.usual(target).bend
    return 2 * CHUNK * min(chains, 2 * _CHAINS) * _CHUNKS * size + bends * bending_floats(size)


class History(NamedTuple):
    """Each array has a row for each fit. Draws are listed oldest first."""

    vectors: Array  # (fits, some chains, draws, parameters)
    known: Array  # how many of the latest of those draws count
    acceptance: Array  # (fits, chains), in the last chunk
    moved: Array  # the share of the last chunk's transitions that changed the parameters
    # Other candidates that copies of the chains are yet to visit, how many, and the way back.
    nearby: Array  # (fits, modes, parameters)
    unvisited: Array
    home: Array  # (fits, chains, position)
    is_learning: Array
    is_slow: Array  # whether the last round's draws were still too few in effect
    has_short_steps: Array  # at the start of this round

    @classmethod
    def blank(cls, chains: Chains, nearby: Points, unvisited: Int[Array, " fits"]) -> Self:
        """That of chains which have recorded nothing."""
        fits, by_chain = len(nearby), np.zeros(chains.position.shape[:2])
        vectors = np.zeros((*_some(by_chain).shape, _CHUNKS * CHUNK, nearby.shape[-1]))
        known, moved, no = np.zeros(fits, int), np.zeros(fits), np.zeros(fits, bool)
        return cls(vectors, known, by_chain, moved, nearby, unvisited, chains.position, no, no, no)

    def with_vectors(self, vectors: Elements) -> Self:
        """With these (fits, chains, draws, parameters) as its latest draws."""
        xp, room = array_module((self, vectors)), self.vectors.shape[2]
        new = _some(vectors)[:, :, -room:]
        pushed = xp.concatenate([self.vectors[:, :, new.shape[2] :], new], axis=2)
        return self._replace(vectors=pushed, known=xp.minimum(self.known + new.shape[2], room))

    def after(self, trace: Trace) -> Self:
        """With the record of one more chunk."""
        xp = array_module(trace)
        moves = xp.abs(xp.diff(trace.vector, axis=2)).max(-1) > 1e-8
        return self.with_vectors(trace.vector)._replace(
            acceptance=trace.acceptance.mean(2), moved=moves.mean((1, 2), dtype=float)
        )

    @property
    def goes_on(self) -> Flags:
        """Whether each fit takes part in the next round of learning."""
        return self.is_learning & self.is_slow


class WarmUp(eqx.Module):
    """The state of a batch of fits between stages."""

    design: Blueprint = eqx.field(static=True)
    chains: Chains
    moments: Moments  # of the chunks in the last stage
    is_moving: Array  # whether the last new map was far from the one before
    history: History | None  # only for the stages that learn from past draws
    scores: Scores | None  # only if the map may bend

    @classmethod
    def of(
        cls, targets: Target, design: Blueprint, chains: Chains, history: History | None = None
    ) -> Self:
        """That of chains which have yet to go through the stages."""
        fits = count_rows(chains)
        moments = Moments.blank(targets, chains.tuning.transport, fits)
        scores = Scores.blank(chains) if design.bend else None
        return cls(design, chains, moments, np.zeros(fits, bool), history, scores)

    def replace(self, **changes: PyTree) -> Self:
        """With these fields changed."""
        return dataclasses.replace(self, **changes)

    def tuned(self, **changes: PyTree) -> Self:
        """With these fields of the tuning changed."""
        return self.replace(chains=self.chains.tuned(**changes))


def always(state: WarmUp) -> Flags:
    """For a stage that every fit goes through."""
    return np.ones(len(state.is_moving), bool)


def unchanged(targets: Target, state: WarmUp) -> WarmUp:
    """For a stage that only moves the chains, and perhaps tunes their step."""
    return state


class Stage(NamedTuple):
    """`chunks` chunks by this plan and then `finish`, for the fits for which it is due."""

    chunks: int
    finish: Callable[[Target, WarmUp], WarmUp] = unchanged
    is_due: Callable[[WarmUp], Flags] = always
    plan: Plan = TUNING_PLAN


def rebuild_map(targets: Target, state: WarmUp) -> WarmUp:
    """Build the map anew round the stage's draws."""
    chains, coefficients, is_moving = calibrated(state.chains, state.moments, True)
    old = chains.tuning.transport
    shape = (len(is_moving), targets.model.factors, targets.data.dates)
    reference, is_mean = state.moments.reference, np.ones(shape, bool)
    new = map_around(
        state.design, targets, old.centre, old.whitener, reference, is_mean, coefficients
    )
    return state.replace(chains=chains.tuned(transport=new), is_moving=is_moving)


def rescale_map(targets: Target, state: WarmUp) -> WarmUp:
    """Keep the map, and refine its shifts and scales."""
    return state.replace(chains=calibrated(state.chains, state.moments, False)[0])


def _bend_map(targets: Target, state: WarmUp) -> WarmUp:
    state = rescale_map(targets, state)
    return state.replace(chains=bent(state.chains, state.scores)) if state.scores else state


def _straighten_map(targets: Target, state: WarmUp) -> WarmUp:
    return state.replace(chains=straightened(state.chains)) if state.scores else state


def _is_slow_though_bent(state: WarmUp) -> Flags:
    """Such chains are left to independence steps, which may take them far from the bend's draws."""
    return is_slow_for_its_map(state.chains.tuning) & state.chains.tuning.transport.is_bent


def _is_moving(state: WarmUp) -> Flags:
    return state.is_moving


def is_rough(chains: Chains) -> Flags:
    """Whether the posterior is still far from a standard normal under each fit's map."""
    return chains.tuning.step < _SMOOTH_STEP


def _is_rough(state: WarmUp) -> Flags:
    return is_rough(state.chains) | state.is_moving


def _needs_refining(state: WarmUp) -> Flags:
    return _is_rough(state) | (state.design.bend & (state.chains.tuning.step < _STRAIGHT_STEP))


def _needs_little(state: WarmUp) -> Flags:
    return ~_needs_refining(state)


def burn_in(chains: int) -> list[Stage]:
    """The stages that bring the chains into their mode. Many chains pool their draws."""
    if chains >= MANY_CHAINS:
        lengths = [
            (1, always),
            (1, always),
            (1, _is_rough),
            *[(1, _is_moving)] * _MOST_EXTRA_STAGES,
        ]
    else:
        lengths = [(1, always), (1, always), (2, _is_rough), (3, _is_rough)]
        lengths += [(3, _is_moving)] * _MOST_EXTRA_STAGES
    return [Stage(chunks, rebuild_map, is_due, BURN_IN_PLAN) for chunks, is_due in lengths]


def tuning(chains: int) -> list[Stage]:
    """The stages that then refine the map's scales, bend it if it is rough, and find the step."""
    last = [Stage(1), Stage(0, _straighten_map, _is_slow_though_bent)]
    if chains >= MANY_CHAINS:
        return [Stage(1, rescale_map), Stage(1, _bend_map, _needs_refining), *last]
    return [
        Stage(2, rescale_map, _needs_little),
        Stage(3, rescale_map, _needs_refining),
        Stage(5, _bend_map, _needs_refining),
        *last,
        Stage(1, is_due=_is_rough),
    ]


def _chunk(targets: Target, state: WarmUp, plan: Plan, index: Count) -> WarmUp:
    """The state after the chunk that has this place in its stage."""
    chains, trace, new = advance(targets, state.chains, plan)
    xp, moments = array_module((new, index)), state.moments
    if new is not None:
        moments = jax.tree.map(
            lambda a, b: xp.where(index > 0, a + (b - a) / (index + 1), b), moments, new
        )
    history = state.history and state.history.after(trace)
    scores = state.scores and state.scores.after(trace, chains.tuning.transport.whitener)
    return state.replace(chains=chains, moments=moments, history=history, scores=scores)


def run_stages(
    targets: Target,
    state: WarmUp,
    stages: Sequence[Stage],
    stops: Callable[[], bool] = lambda: False,
    tick: Callable[[int], None] = lambda _: None,
) -> WarmUp:
    """Take the fits through the stages. It ends early if `stops` says so before a chunk.

    The host gathers the fits for which a stage is due, and its chunks share the compiled `advance`
    with the sampling that follows. Under a transformation the same stages make one scan.
    """
    if is_traced((targets, state)):
        return _scan_stages(targets, state, stages)
    for stage in stages:
        if (due := stage.is_due(state)).any():
            some, part = take(targets, due), take(state, due)
            for index in range(stage.chunks):
                if stops():
                    return put(state, due, part)
                part = _chunk(some, part, stage.plan, index)
            state = put(state, due, stage.finish(some, part))
        tick(1)
    return state


def _scan_stages(targets: Target, state: WarmUp, stages: Sequence[Stage]) -> WarmUp:
    """For a batch of one. The stages become a table, so the gradient is compiled once."""
    tests = list(dict.fromkeys(stage.is_due for stage in stages))
    finishes = list(dict.fromkeys([unchanged, *(stage.finish for stage in stages)]))
    entries = [(x.chunks, finishes.index(x.finish), tests.index(x.is_due), x.plan) for x in stages]

    def stage(state: WarmUp, entry: PyTree) -> tuple[WarmUp, None]:
        chunks, finish, test, plan = entry
        due = jax.lax.switch(test, tests, state)[0].astype(int)
        state = jax.lax.fori_loop(
            0, due * chunks, lambda index, state: _chunk(targets, state, plan, index), state
        )
        finished = jax.lax.switch(finish * batch_max(due), finishes, targets, state)
        return optax.tree.where(due > 0, finished, state), None

    table = jax.tree.map(lambda *column: np.stack(column), *entries)
    return jax.lax.scan(stage, jax.tree.map(jnp.asarray, state), table)[0]
