"""The parts of warm-up that only slow chains need, and that are therefore decided on the host."""

import itertools
from collections.abc import Callable, Iterator
from typing import cast

import numpy as np
from jaxtyping import Float

from jaxterm.inference.diagnostics import bulk_size
from jaxterm.inference.progress import Progress
from jaxterm.mcmc.adaptation import LEAPS, Schedule, adapt, should_leap
from jaxterm.mcmc.chains import CHUNK, Chains, Plan, advance, start_adaptation
from jaxterm.mcmc.design import Design
from jaxterm.mcmc.leaps import blank_proposal, fit_proposal
from jaxterm.mcmc.search import Candidate
from jaxterm.mcmc.stretch import Stretch
from jaxterm.mcmc.target import Target
from jaxterm.shapes import (
    Array,
    Key,
    Scalar,
)

# The search's surrogate may lie so far from the mode that the chains need longer to arrive.
_MOST_RESETTLINGS = 5
# Chains learn to leap in stages of this many chunks.
_LEARNING = (3, 6, 8)
# These follow, until the draws of one have this effective size.
_SLOW_LEARNING, _LEARNT_SIZE = (16, 32), 60
# They first spend this many chunks at each candidate that is within these nats of the best.
_SCOUTING, _NEARBY_NATS = 3, 15.0
_SHORT_STEP = 0.2
# Leaps count as working if this share of transitions has one, and above the next as free.
_LEAST_LEAPING, _FREE_LEAPING = 0.4, 0.5
# Where the factors integrate out, a leap costs so little that rare success is met with more tries.
_CHEAP_LEAPS = 3 * LEAPS
# A stretch is fitted after each of these chunks, and then the step is tuned for some more.
_STRETCHING, _RETUNING = (8, 16), 8
_POOR_ACCEPTANCE, _SHORTENING = 0.5, 0.85


def settle(
    keys: Iterator[Key],
    target: Target,
    chains: Chains,
    design: Design,
    schedule: Schedule,
    stops: Callable[[], bool],
) -> Chains:
    """Run the schedule, and then its last stage again while the chains are still on their way."""
    chains, vectors = adapt(next(keys), target, chains, design, schedule, stops)
    chunks = round(1 / float(schedule.weight[-1]))
    for _ in range(_MOST_RESETTLINGS if len(vectors) == len(schedule.weight) else 0):
        centre, whitener, *_ = chains.tuning.transport
        moved = np.linalg.solve(whitener, centre - vectors[-chunks - 1].mean((0, 1)))
        if not moved @ moved > len(moved):
            break
        chains, more = adapt(next(keys), target, chains, design, Schedule.of((chunks,), ()), stops)
        if len(more) < chunks:
            break
        vectors = np.concatenate([vectors[-1:], more])
    return chains


def _learning_schedule(target: Target, chunks: int, step: Scalar) -> Schedule:
    """Where leaps take the chains, the factors may differ too; so any map of them is fitted again.

    If its steps are short it is rebuilt, from more draws than warm-up had.
    """
    if not target.has_factors:
        return Schedule.of((), (chunks,))
    if step < _SHORT_STEP and chunks > _LEARNING[0]:
        return Schedule.of((max(chunks // 2, 6),), (2, max(chunks // 2 - 4, 3), 2))
    return Schedule.of((), (chunks - min(chunks // 3, 3), min(chunks // 3, 3)))


def _leaping_share(key: Key, target: Target, chains: Chains) -> float:
    """The share of transitions in which a leap is accepted."""
    _, trace, _ = advance(key, target, chains.tuned(step=1e-12, most_steps=1), Plan())
    return float(np.mean(np.abs(np.diff(trace.vector, axis=0)).max(-1) > 1e-8))


def _balanced(key: Key, target: Target, chains: Chains) -> Chains:
    """With the work of a transition shared between its leaps and its trajectory."""
    share, transport = _leaping_share(key, target, chains), chains.tuning.transport
    if share <= _LEAST_LEAPING:
        return chains if target.has_factors else chains.tuned(leaps=_CHEAP_LEAPS)
    # Where leaps cover the long distances, trajectories need not.
    if share > _FREE_LEAPING and transport.factors is not None and transport.stretch is None:
        return chains.tuned(reach=transport.factors.reach_with_leaps)
    return chains.tuned(reach=1.0)


def _learn_to_leap(
    keys: Iterator[Key],
    target: Target,
    design: Design,
    chains: Chains,
    candidates: list[Candidate],
    progress: Progress,
) -> Chains:
    """Fit the proposal to draws from the chains, and from copies sent to nearby candidates."""
    size, count, drawn = target.space.size, len(chains.position), []

    def whitened(vectors: Float[Array, "*batch parameters"]) -> Float[Array, "*batch parameters"]:
        centre, whitener, *_ = chains.tuning.transport
        return np.linalg.solve(whitener, (vectors - centre).T).T

    tuning = chains.tuning._replace(
        reach=np.ones(()), leaps=np.array(0), proposal=blank_proposal(size)
    )
    chains = chains._replace(tuning=tuning)
    for candidate in candidates:
        if candidate.value > candidates[0].value - _NEARBY_NATS and not progress.must_stop():
            scouts = chains._replace(position=np.array(chains.position))
            scouts.position[:, :size] = whitened(candidate.vector)
            for key in itertools.islice(keys, _SCOUTING):
                scouts, trace, _ = advance(key, target, scouts, Plan())
                drawn.append(np.reshape(trace.vector, (-1, size)))
    # Leaps may find narrower places than warm-up did, so the step is tuned again.
    chains = chains._replace(adaptation=start_adaptation(chains.tuning.step))
    room, is_slow = CHUNK * count * sum(_LEARNING), True
    for stage, chunks in enumerate((*_LEARNING, *_SLOW_LEARNING)):
        if progress.must_stop() or not (is_slow or stage < len(_LEARNING)):
            break
        schedule = _learning_schedule(target, chunks, chains.tuning.step)
        chains, vectors = adapt(next(keys), target, chains, design, schedule, progress.must_stop)
        drawn.append(np.reshape(vectors, (-1, size)))
        # Always as many points, so that the fit is compiled once.
        points = whitened(np.concatenate(drawn))
        some, share = np.arange(room) * len(points) // room, min(len(points) / room, 1.0)
        proposal = fit_proposal(points[some], np.full(room, share))
        chains = _balanced(next(keys), target, chains.tuned(proposal=proposal, leaps=LEAPS))
        is_slow = min(map(bulk_size, np.concatenate(vectors).T)) < _LEARNT_SIZE
    return chains


def _learn_to_stretch(
    keys: Iterator[Key], target: Target, chains: Chains, progress: Progress
) -> Chains:
    """Fit the map's stretch to draws of the noise, and again once it lets the chains see more.

    A date's second mode may be far narrower than its first. So the step is set by the chain that
    fares worst, not by the mean.
    """
    size, every, drawn = target.space.size, max(len(chains.position) // 4, 1), []
    for chunk in range(1, _STRETCHING[-1] + _RETUNING + 1):
        if progress.must_stop():
            break
        transport, stretch = chains.tuning.transport, cast(Stretch, chains.tuning.transport.stretch)
        chains, trace, _ = advance(next(keys), target, chains, Plan())
        drawn.append(stretch.apply(np.concatenate(np.asarray(trace.position))[::every, size:]))
        if np.quantile(trace.acceptance.mean(0), 0.1, method="lower") < _POOR_ACCEPTANCE:
            chains = chains.tuned(step=np.asarray(_SHORTENING * chains.tuning.step))
        if chunk in _STRETCHING:
            new = Stretch.fitted(np.concatenate(drawn))
            head, tail = np.hsplit(chains.position, [size])
            chains = chains._replace(position=np.c_[head, new.apply(stretch.apply(tail), -1)])
            chains = chains.tuned(transport=transport._replace(stretch=new))
    return chains


def learn_more(
    keys: Iterator[Key],
    target: Target,
    design: Design,
    chains: Chains,
    candidates: list[Candidate],
    progress: Progress,
) -> Chains:
    """Tuned chains that have learnt to leap and to stretch their map, if they would gain by it."""
    if not should_leap(chains.tuning) or progress.must_stop():
        return chains
    with progress.stage("Learning to leap"):
        chains = _learn_to_leap(keys, target, design, chains, candidates, progress)
        if chains.tuning.transport.stretch is not None:
            chains = _learn_to_stretch(keys, target, chains, progress)
    return chains
