"""Draws by independence steps alone, for the fits whose posterior a transport map can match.

Where the factors integrate out this is tried first, since it needs neither a warm-up nor a gradient
for each draw. The proposals' weights tell whether it has served; if not, trajectories take over.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxterm._runtime.batching import take
from jaxterm._runtime.seeds import Seeds, nth_seeds
from jaxterm.inference.draws import Draws, Stepper
from jaxterm.inference.driver import Runs, Settings, run_chains
from jaxterm.inference.transport_draws import has_visited, recorded
from jaxterm.mcmc.chains import CHUNK
from jaxterm.mcmc.importance import Walks, walk_on
from jaxterm.mcmc.maps.transport_map import TransportMap
from jaxterm.mcmc.search import posterior_climber
from jaxterm.mcmc.target import Target
from jaxterm.mcmc.variational import fit_maps

# The proposals that judge a map, and that bring the chains into the posterior.
_PILOT_PROPOSALS = 600
# The effective share that they need, and then that which all the proposals of a run need.
_PROMISING, _SUFFICIENT = 0.3, 0.2
# A draw gets as many steps as hold about this many effective proposals.
_EFFECTIVE_STEPS = 1.25
# A run that needs more thinning than this has met a part of the posterior that the map misses.
_MOST_THIN = 4


class Served(NamedTuple):
    """The fits of a batch that independence steps have served. Each array has a row for each."""

    fits: Int[np.ndarray, " fits"]
    transport: TransportMap
    walks: Walks
    runs: Runs


def _stepper(
    targets: Target, transport: TransportMap, steps: Int[np.ndarray, " fits"], settings: Settings
) -> Stepper:
    def step(
        fits: Int[np.ndarray, " _"], walks: Walks, number: int, thin: int
    ) -> tuple[Walks, Draws]:
        some, maps, count = take((targets, transport, steps), fits)
        walks, trace = walk_on(some, maps, thin * count, walks)
        trace = trace._replace(gradients=trace.gradients / thin)
        return walks, recorded(walks.seed[:, 0], some, trace, settings)

    def owns(draws: Draws) -> bool:
        return has_visited(draws.vector, transport.centre[0], transport.whitener[0])

    # The chains are in the posterior already, and no proposal depends on where they are.
    return Stepper(step, lambda walks, _: walks, owns)


def draw_by_importance(
    seeds: Seeds, targets: Target, rough: TransportMap, settings: Settings
) -> Served | None:
    """Fit each fit's map from a `rough` one, and draw where it proves to suit."""
    with settings.progress.stage("Fitting a proposal"):
        transport = fit_maps(nth_seeds(seeds, 0), posterior_climber(targets), rough)
        walks = Walks.start(nth_seeds(seeds, 1), settings.chains, targets.size)
        blocks = np.full(len(seeds), -(-_PILOT_PROPOSALS // (CHUNK * settings.chains)))
        walks, _ = walk_on(targets, transport, blocks, walks)
    fits = np.flatnonzero(walks.efficiency >= _PROMISING)
    if not len(fits):
        return None
    targets, transport, walks = take((targets, transport, walks), fits)
    steps = np.round(_EFFECTIVE_STEPS / walks.efficiency).astype(int)
    brief = dataclasses.replace(settings, max_thin=min(settings.max_thin, _MOST_THIN))
    stepper = _stepper(targets, transport, steps, settings)
    walks, runs = run_chains(targets.space, stepper, walks, brief)
    has_served = walks.efficiency >= _SUFFICIENT
    if settings.thin is None:
        room = settings.max_thin / runs.thin
        has_served &= ~settings.policy.needs_longer_run(runs.description, room)
    has_served |= bool(settings.progress.problems)
    return take(Served(fits, transport, walks, runs), has_served) if has_served.any() else None
