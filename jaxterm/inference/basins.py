"""The modes that have chains in them, and how carefully each is weighed."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from jaxterm.inference.convergence import POLICY
from jaxterm.inference.driver import Run
from jaxterm.inference.transport_draws import has_visited
from jaxterm.mcmc.annealing import LogMass, bennett
from jaxterm.mcmc.chains import Chains
from jaxterm.mcmc.search import is_same_mode
from jaxterm.shapes import Array, Square, Vector

# Modes within this many nats (and four standard errors) of the best are weighed more carefully.
_RIVAL_NATS = 8.0
# One that a first glance puts this far behind is not tuned.
_HOPELESS_NATS = 25.0
_CAREFUL_CHUNKS, _MOST_CAREFUL_RUNS = 8, 16
# Between equal modes a chance agreement of few runs would do harm, so they get at least this many.
_RUNS_FOR_EQUALS = 4

Estimates = Float[Array, "2 chains"]


class Region(NamedTuple):
    """Where a mode lies."""

    centre: Vector
    whitener: Square


@dataclasses.dataclass
class Basin:
    """A mode with chains in it."""

    chains: Chains
    surrogate: float
    mass: LogMass | None = None
    careful_runs: list[Estimates] = dataclasses.field(default_factory=list)
    run: Run | None = None

    @property
    def region(self) -> Region:
        """That of the chains' map."""
        return Region(*self.chains.tuning.transport[:2])

    @property
    def log_mass(self) -> LogMass:
        """Its mass, or none at all if there was no time to weigh it."""
        return self.mass or LogMass(-np.inf, np.nan)

    def contains(self, centre: Vector, whitener: Square) -> bool:
        """Whether the mode there is part of this one."""
        return is_same_mode(centre, *self.region) or self.has_visited(centre, whitener)

    def has_visited(self, centre: Vector, whitener: Square) -> bool:
        """If its draws have reached the mode there, that is already in them at its true weight."""
        return self.run is not None and has_visited(self.run.draws.vector, centre, whitener)


def is_hopeless(estimates: Estimates, others: list[Basin]) -> bool:
    """Whether even the highest of these estimates of a log mass is far behind another mode."""
    floors = [x.mass.value - 4 * x.mass.se for x in others if x.mass and np.isfinite(x.mass).all()]
    return bool(floors and estimates.max() < max(floors) - _HOPELESS_NATS)


def _needs_weighing(basin: Basin, rivals: list[Basin]) -> bool:
    """Whether its mass leaves the weights less certain than a converged fit's draws would."""
    own, other = basin.log_mass, max(x.log_mass for x in rivals if x is not basin)
    gap = max(abs(own.value - other.value) - 2 * np.hypot(own.se, other.se), 0.0)
    variance = expit(gap) * expit(-gap)
    is_rough = variance * own.se**2 * POLICY.smallest_ess >= 1
    return bool(is_rough or len(basin.careful_runs) < 4 * variance * _RUNS_FOR_EQUALS)


def weigh_rivals(
    basins: list[Basin], anneal: Callable[[Chains, int], Estimates], stops: Callable[[], bool]
) -> None:
    """Refine the masses of the modes that may be near the best, for as long as that matters."""
    for _ in range(_MOST_CAREFUL_RUNS):
        floor = max(x.log_mass.value - 4 * x.log_mass.se for x in basins) - _RIVAL_NATS
        rivals = [x for x in basins if x.log_mass.value + 4 * x.log_mass.se > floor]
        for basin in rivals if len(rivals) > 1 else ():
            if _needs_weighing(basin, rivals) and not stops():
                basin.careful_runs.append(anneal(basin.chains, _CAREFUL_CHUNKS))
                basin.mass = bennett(np.concatenate(basin.careful_runs, axis=1))
