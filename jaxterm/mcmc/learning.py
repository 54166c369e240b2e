"""The stages of warm-up that only slow chains need: those for independence steps."""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxterm._runtime.batching import for_each
from jaxterm._runtime.compiling import brief_jit
from jaxterm.checks import array_module
from jaxterm.mcmc.autocorrelation import bulk_size
from jaxterm.mcmc.chains import CHUNK, Chains, Plan, start_adaptation
from jaxterm.mcmc.independence import fit_proposal
from jaxterm.mcmc.mixture import StudentMixture
from jaxterm.mcmc.search import Candidate
from jaxterm.mcmc.target import Target
from jaxterm.mcmc.transport_kernel import needs_proposal
from jaxterm.mcmc.warm_up import BURN_IN_PLAN, History, Stage, WarmUp, rebuild_map, rescale_map
from jaxterm.shapes import Array, Count, Flags, Square, Vector

# These were set on the near-unit-root paper's simulated A1(3), and on Gaussian models of the
# Federal Reserve's curve; the last two lines on CIR with persistent, heavy errors on panel A.
# Slow chains make this many independence steps before each trajectory.
PROPOSALS = 8
# They fit the proposal in rounds of this many chunks.
_ROUNDS = (3, 6, 8)
# These follow, until the draws of one have this effective size.
_SLOW_ROUNDS, _LEARNT_SIZE = (16, 32), 60
# A pilot run of this many chunks first visits each candidate that is within these nats of the best.
_PILOT_CHUNKS, _NEARBY_NATS = 3, 15.0
# The proposal works if this share of transitions accepts one, and freely above the next.
_LEAST_ACCEPTED, _FREELY_ACCEPTED = 0.4, 0.5
# Where the factors integrate out, a try costs so little that rare success is met with more.
_CHEAP_PROPOSALS = 3 * PROPOSALS
_SHORT_STEP = 0.2
_HEAVY_TAIL_CHUNKS, _POOR_ACCEPTANCE, _SHORTENING = 24, 0.5, 0.85


def history_for(chains: Chains, candidates: Candidate) -> History:
    """A blank one, for chains that may move to the best of this table of candidates."""
    is_nearby = candidates.value > candidates.value[:, :1] - _NEARBY_NATS
    return History.blank(chains, candidates.vector, is_nearby.sum(1))


def _history(state: WarmUp) -> History:
    return cast(History, state.history)


def _noted(state: WarmUp, **changes: Any) -> WarmUp:
    return state.replace(history=_history(state)._replace(**changes))


def _needs_proposal(state: WarmUp) -> Flags:
    return needs_proposal(state.chains.tuning)


def _is_learning(state: WarmUp) -> Flags:
    return _history(state).is_learning


def _goes_on(state: WarmUp) -> Flags:
    return _history(state).goes_on


def _has_unvisited(state: WarmUp) -> Flags:
    return _is_learning(state) & (_history(state).unvisited > 0)


def _rebuilds(state: WarmUp) -> Flags:
    return _goes_on(state) & _history(state).has_short_steps


def _rescales(state: WarmUp) -> Flags:
    return _goes_on(state) & ~_history(state).has_short_steps


def _begin(targets: Target, state: WarmUp) -> WarmUp:
    yes, none = np.ones(len(state.is_moving), bool), np.zeros(len(state.is_moving), int)
    state = _noted(state, is_learning=yes, is_slow=yes, known=none, home=state.chains.position)
    return _send_to_candidate(targets, state.tuned(trajectory_length=1.0))


def _send_to_candidate(targets: Target, state: WarmUp) -> WarmUp:
    """Move the chains' parameters to the next nearby candidate or, after the last, back home."""
    xp, history, transport = array_module(state), _history(state), state.chains.tuning.transport
    gap = history.nearby[:, 0] - transport.centre
    head = xp.linalg.solve(transport.whitener, gap[..., None]).mT
    tail = history.home[..., head.shape[-1] :]
    away = xp.concatenate([xp.repeat(head, state.chains.width, axis=1), tail], axis=-1)
    position = xp.where(history.unvisited[:, None, None] > 0, away, history.home)
    # The proposal may find narrower places than warm-up did, so the step is tuned afresh.
    adaptation = start_adaptation(state.chains.tuning.step)
    return state.replace(chains=state.chains._replace(position=position, adaptation=adaptation))


def _leave_candidate(targets: Target, state: WarmUp) -> WarmUp:
    history = _history(state)
    nearby = array_module(state).roll(history.nearby, -1, axis=1)
    return _send_to_candidate(
        targets, _noted(state, nearby=nearby, unvisited=history.unvisited - 1)
    )


def _proposal(
    centre: Vector, whitener: Square, vectors: Float[Array, "chains draws parameters"], known: Count
) -> StudentMixture:
    """Fitted to the last `known` draws, from always as many points so that it is compiled once."""
    chains, draws, size = vectors.shape
    room, count = chains * CHUNK * sum(_ROUNDS), chains * known
    picks = chains * draws - count + np.arange(room) * count // room
    points = vectors.swapaxes(0, 1).reshape(-1, size)[picks]
    whitened = jnp.linalg.solve(whitener, (points - centre).T).T
    return fit_proposal(whitened, jnp.full(room, jnp.minimum(count / room, 1.0)))


_proposals = for_each(_proposal, jit=brief_jit)


def _fit_proposal(targets: Target, state: WarmUp) -> WarmUp:
    history, transport = _history(state), state.chains.tuning.transport
    proposal = _proposals(transport.centre, transport.whitener, history.vectors, history.known)
    return state.tuned(proposal=proposal, independence=PROPOSALS)


@functools.cache
def _judge_pace(chunks: int) -> Callable[[Target, WarmUp], WarmUp]:
    """A change that notes whether the last `chunks` chunks had too few effective draws."""

    def judge(targets: Target, state: WarmUp) -> WarmUp:
        latest = _history(state).vectors[:, :, -chunks * CHUNK :]
        size = bulk_size(latest.transpose(0, 3, 1, 2)).min(1) * state.chains.width / latest.shape[1]
        return _noted(state, is_slow=size < _LEARNT_SIZE)

    return judge


def _balance(targets: Target, state: WarmUp) -> WarmUp:
    """Share the work of a transition between its independence steps and its trajectory."""
    xp, tuning, share = array_module(state), state.chains.tuning, _history(state).moved
    works = share > _LEAST_ACCEPTED
    # Where those steps cover the long distances, trajectories need not.
    length = xp.where(works, 1.0, tuning.trajectory_length)
    if (factors := tuning.transport.factors) is not None:
        length = xp.where(share > _FREELY_ACCEPTED, factors.length_with_proposal, length)
    count = tuning.independence
    if not targets.has_factors:
        count = xp.where(works, PROPOSALS, _CHEAP_PROPOSALS)
    state = _noted(state, has_short_steps=(tuning.step < _SHORT_STEP) & targets.has_factors)
    return state.tuned(trajectory_length=length, independence=count)


def _round(has_factors: bool, chunks: int) -> list[Stage]:
    """Where the proposal takes the chains, the factors may differ too; so their map is refitted.

    If its steps are short it is rebuilt, from more draws than the earlier stages had.
    """
    if has_factors:
        last, long = min(chunks // 3, 3), (max(chunks // 2, 6), 2, max(chunks // 2 - 4, 3), 2)
        stages = [
            Stage(chunks - last, rescale_map, _rescales),
            Stage(last, is_due=_rescales),
            Stage(long[0], rebuild_map, _rebuilds, BURN_IN_PLAN),
            Stage(long[1], rescale_map, _rebuilds),
            Stage(long[2], rescale_map, _rebuilds),
            Stage(long[3], is_due=_rebuilds),
        ]
    else:
        stages = [Stage(chunks, is_due=_goes_on)]
    # With no trajectory, the transitions that move are those that accept a proposal.
    stages += [Stage(0, _fit_proposal, _goes_on), Stage(1, _balance, _goes_on, Plan(most_steps=0))]
    return stages


def _shorten_if_poor(targets: Target, state: WarmUp) -> WarmUp:
    """A date's second mode may be far narrower than its first, so the worst chains set the step."""
    xp, acceptance = array_module(state), _history(state).acceptance
    worst = xp.sort(acceptance, axis=1)[:, (acceptance.shape[1] - 1) // 10]
    return state.tuned(
        step=state.chains.tuning.step * xp.where(worst < _POOR_ACCEPTANCE, _SHORTENING, 1.0)
    )


def learning(targets: Target, state: WarmUp) -> list[Stage]:
    """The stages that follow tuning, for a state with a history."""
    visits = _history(state).nearby.shape[1]
    stages = [Stage(0, _begin, _needs_proposal)]
    stages += [Stage(_PILOT_CHUNKS, _leave_candidate, _has_unvisited, Plan())] * visits
    for chunks, following in zip(
        (*_ROUNDS, *_SLOW_ROUNDS), (*_ROUNDS[1:], *_SLOW_ROUNDS, None), strict=True
    ):
        stages += _round(targets.has_factors, chunks)
        if following in _SLOW_ROUNDS:
            stages.append(Stage(0, _judge_pace(chunks + 1), _goes_on))
    if targets.has_factors and not targets.model.has_normal_errors:
        stages += [Stage(1, _shorten_if_poor, _is_learning, Plan())] * _HEAVY_TAIL_CHUNKS
    return stages


def proposal_at_once() -> list[Stage]:
    """For chains whose history already holds draws of their posterior, as in an update."""
    return [Stage(0, _fit_proposal, _needs_proposal)]
