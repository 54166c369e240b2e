"""Ways round warm-up, where the factors integrate out and a map matches the parameters' posterior.

If it matches closely, independence steps need no gradient. But they cannot find a tail that the map
never proposes, so their draws are kept only if the weights of all their proposals are nearly equal.
Otherwise trajectories start from the map.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxterm._runtime.batching import take
from jaxterm._runtime.seeds import Seeds, nth_seeds
from jaxterm.inference.draws import Draws, Stepper
from jaxterm.inference.driver import Runs, Settings, run_chains
from jaxterm.inference.progress import Progress
from jaxterm.inference.transport_draws import has_visited, recorded
from jaxterm.mcmc.chains import Chains, start_adaptation
from jaxterm.mcmc.design import Blueprint
from jaxterm.mcmc.importance import Walks, walk_on
from jaxterm.mcmc.maps.transport_map import TransportMap
from jaxterm.mcmc.target import Target
from jaxterm.mcmc.variational import fit_maps
from jaxterm.mcmc.warm_up import Stage, WarmUp, run_stages
from jaxterm.shapes import ByFit

# The effective share of its points that makes a map worth trying, and then that which all the
# proposals of its run need. On US and German yields, runs with a share near 0.5 hardly ever
# proposed about 1% of the posterior. Above 0.8 that was under 0.1%.
_PROMISING, _SUFFICIENT = 0.85, 0.8
# A run that needs more thinning than this has met a part of the posterior that the map misses.
_MOST_THIN = 4
# A map with this share is as good as those of warm-up, and its trajectories start from this step.
FAIR_MATCH, _FIRST_STEP = 0.2, 0.6


class Served(NamedTuple):
    """The fits of a batch that independence steps have served. Each array has a row for each."""

    fits: Int[np.ndarray, " fits"]
    walks: Walks
    runs: Runs


def with_fitted_maps(targets: Target, chains: Chains, progress: Progress) -> tuple[Chains, ByFit]:
    """Chains that have yet to move, under the maps of `fit_maps`; and how well those match."""
    with progress.stage("Fitting a map"):
        transport, efficiency = fit_maps(
            nth_seeds(chains.seed, 0), targets, chains.tuning.transport
        )
    step = np.full(len(efficiency), _FIRST_STEP)
    chains = chains._replace(adaptation=start_adaptation(step), seed=nth_seeds(chains.seed, 1))
    return chains.tuned(transport=transport, step=step), efficiency


def with_tuned_steps(
    targets: Target, chains: Chains, design: Blueprint, progress: Progress
) -> Chains:
    """Chains under a fair map, after all the warm-up that they need."""
    with progress.stage("Warming up"):
        state = WarmUp.of(targets, design, chains)
        return run_stages(targets, state, [Stage(2)], progress.must_stop).chains


def _stepper(targets: Target, transport: TransportMap, settings: Settings) -> Stepper:
    def step(
        fits: Int[np.ndarray, " _"], walks: Walks, number: int, thin: int
    ) -> tuple[Walks, Draws]:
        some, maps = take((targets, transport), fits)
        walks, trace = walk_on(some, maps, thin, walks)
        return walks, recorded(walks.seed[:, 0], some, trace, settings)

    def owns(draws: Draws) -> bool:
        return has_visited(draws.vector, transport.centre[0], transport.whitener[0])

    # The chains are in the posterior already, and no proposal depends on where they are.
    return Stepper(step, lambda walks, _: walks, owns)


def draw_by_importance(
    seeds: Seeds, targets: Target, transport: TransportMap, efficiency: ByFit, settings: Settings
) -> Served | None:
    """Draw from the posteriors that these maps suit. `efficiency` is that of `fit_maps`."""
    if not len(fits := np.flatnonzero(efficiency >= _PROMISING)):
        return None
    seeds, targets, transport = take((seeds, targets, transport), fits)
    with settings.progress.stage("Warming up"):
        walks, _ = walk_on(targets, transport, 1, Walks.start(seeds, settings.chains, targets.size))
    brief = dataclasses.replace(settings, max_thin=min(settings.max_thin, _MOST_THIN))
    walks, runs = run_chains(targets.space, _stepper(targets, transport, settings), walks, brief)
    has_served = walks.efficiency >= _SUFFICIENT
    if settings.thin is None:
        room = settings.max_thin / runs.thin
        has_served &= ~settings.policy.needs_longer_run(runs.description, room)
    has_served |= bool(settings.progress.problems)
    return take(Served(fits, walks, runs), has_served) if has_served.any() else None
