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
from jaxterm.inference.transport_draws import owner_of, recorded
from jaxterm.mcmc.adaptation import start_chains
from jaxterm.mcmc.chains import Chains, start_adaptation
from jaxterm.mcmc.design import Blueprint
from jaxterm.mcmc.importance import Walks, walk_on
from jaxterm.mcmc.maps.transport_map import TransportMap
from jaxterm.mcmc.search import Candidate, is_same_mode
from jaxterm.mcmc.target import Target
from jaxterm.mcmc.transport_kernel import is_slow_for_its_map
from jaxterm.mcmc.variational import fit_maps
from jaxterm.mcmc.warm_up import Stage, WarmUp, run_stages
from jaxterm.shapes import ByFit, Flags, Points

# The effective share of its points that makes a map worth trying, and then that which all the
# proposals of its run need. On US and German yields, runs with a share near 0.5 hardly ever
# proposed about 1% of the posterior. Above 0.8 that was under 0.1%.
_PROMISING, _SUFFICIENT = 0.85, 0.8
# A run that needs more thinning than this has met a part of the posterior that the map misses.
_MOST_THIN = 4
# A map with this share is as good as those of warm-up, and its trajectories start from this step.
_FAIR, _FIRST_STEP = 0.2, 0.6


class Served(NamedTuple):
    """The fits of a batch that independence steps have served. Each array has a row for each."""

    fits: Int[np.ndarray, " fits"]
    walks: Walks
    runs: Runs


class ShortCuts(NamedTuple):
    """How far each fit of a batch has come. One that is neither served nor tuned needs warm-up."""

    chains: Chains  # of every fit, under its map
    served: Served | None
    is_tuned: Flags  # whether its chains are ready to draw by trajectories


def _stepper(targets: Target, transport: TransportMap, settings: Settings) -> Stepper:
    def step(
        fits: Int[np.ndarray, " _"], walks: Walks, number: int, thin: int
    ) -> tuple[Walks, Draws]:
        some, maps = take((targets, transport), fits)
        walks, trace = walk_on(some, maps, thin, walks)
        return walks, recorded(walks.seed[:, 0], some, trace, settings)

    # The chains are in the posterior already, and no proposal depends on where they are.
    return Stepper(
        step, lambda walks, _: walks, owner_of(transport.centre[0], transport.whitener[0])
    )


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


def take_short_cuts(
    seeds: Seeds, targets: Target, best: Candidate, rivals: Points, settings: Settings
) -> ShortCuts:
    """Fit a map round each fit's best candidate, and go as far as it allows.

    Args:
        rivals: the vectors of each fit's other candidates. Its map must hold them all, since only
            warm-up can weigh several modes.
    """
    design, progress = Blueprint.for_short_cuts(), settings.progress
    chains = start_chains(nth_seeds(seeds, 0), targets, best, settings.chains, design)
    with progress.stage("Fitting a map"):
        rough, own_seeds = chains.tuning.transport, nth_seeds(seeds, 1)
        transport, efficiency = fit_maps(own_seeds, targets, rough, progress.must_stop)
    efficiency[~is_same_mode(rivals, transport.centre, transport.whitener).all(1)] = 0.0
    step = np.full(len(seeds), _FIRST_STEP)
    chains = chains._replace(adaptation=start_adaptation(step)).tuned(
        transport=transport, step=step
    )

    served = draw_by_importance(nth_seeds(seeds, 2), targets, transport, efficiency, settings)
    is_fair = (efficiency >= _FAIR) & ~np.isin(np.arange(len(seeds)), served.fits if served else [])
    if is_fair.any():
        state, stages = WarmUp.of(targets, design, chains), [Stage(2, is_due=lambda _: is_fair)]
        with progress.stage("Warming up"):
            chains = run_stages(targets, state, stages, progress.must_stop).chains
    return ShortCuts(chains, served, is_fair & ~is_slow_for_its_map(chains.tuning))
