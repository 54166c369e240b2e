"""The modes that have chains in them, for a batch of fits, and how carefully each is weighed."""

import copy
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import expit

from jaxterm._runtime.batching import take
from jaxterm.inference.convergence import POLICY
from jaxterm.inference.driver import Runs
from jaxterm.mcmc.annealing import Estimates, LogMass, bennett
from jaxterm.mcmc.chains import Chains
from jaxterm.mcmc.search import is_same_mode
from jaxterm.shapes import Flags, Squares, VectorByFit

# Modes within this many nats (and four standard errors) of the best are weighed more carefully.
_RIVAL_NATS = 8.0
# One that a short annealing run puts this far behind is not tuned.
_HOPELESS_NATS = 25.0
_MOST_CAREFUL_RUNS = 16
# Between equal modes a chance agreement of few runs would do harm, so they get at least this many.
_RUNS_FOR_EQUALS = 4

Numbers = Int[np.ndarray, " _"]
# Some basins, as the number of each one's fit and the rank of the candidate that led to it.
Pairs = tuple[Numbers, ...]
ByMode = Float[np.ndarray, "fits modes"]
Which = Bool[np.ndarray, "fits modes"]


class Basins:
    """A table with a row for each fit, and a column for each rank of candidate.

    Attributes:
        exists: whether that candidate led to a mode of its own.
        centre, whitener: where the mode lies, by its chains' map.
        mass: -inf with an error of NaN until it is weighed.
        runs: the draws that have been taken, each with the basins that they are of.
    """

    def __init__(self, fits: int, ranks: int, size: int) -> None:
        self.exists = np.zeros((fits, ranks), bool)
        self.is_sampled = np.zeros((fits, ranks), bool)
        self.centre = np.zeros((fits, ranks, size))
        self.whitener = np.tile(np.eye(size), (fits, ranks, 1, 1))
        self.mass = LogMass(np.full((fits, ranks), -np.inf), np.full((fits, ranks), np.nan))
        self.runs: list[tuple[Pairs, Runs]] = []
        self._chains: Chains | None = None

    def of_fits(self, fits: Numbers) -> "Basins":
        """The table of some fits, in ascending order, among which are all those that have draws."""
        part = copy.copy(self)
        for name in ("exists", "is_sampled", "centre", "whitener", "mass"):
            setattr(part, name, take(getattr(self, name), fits))
        part.runs = [
            ((np.searchsorted(fits, old), ranks), runs) for (old, ranks), runs in self.runs
        ]
        part._chains = None
        return part

    def _places(self, pairs: Pairs) -> Numbers:
        return np.ravel_multi_index(pairs, self.exists.shape)

    def add(self, pairs: Pairs, chains: Chains) -> None:
        """Enter new modes, with the chains that are in them."""
        if self._chains is None:
            room = self.exists.size
            self._chains = jax.tree.map(lambda x: np.zeros((room, *x.shape[1:]), x.dtype), chains)
        for whole, part in zip(jax.tree.leaves(self._chains), jax.tree.leaves(chains), strict=True):
            whole[self._places(pairs)] = part
        self.exists[pairs] = True
        self.centre[pairs] = chains.tuning.transport.centre
        self.whitener[pairs] = chains.tuning.transport.whitener

    def chains(self, pairs: Pairs) -> Chains:
        """Those that were entered with these basins."""
        assert self._chains is not None
        return take(self._chains, self._places(pairs))

    def record_mass(self, pairs: Pairs, mass: LogMass) -> None:
        """Enter the masses of these basins."""
        self.mass.value[pairs], self.mass.se[pairs] = mass

    def record_runs(self, pairs: Pairs, runs: Runs) -> None:
        """Enter draws from these basins, whose fits must be distinct and ascend."""
        self.is_sampled[pairs] = True
        self.runs.append((pairs, runs))

    @property
    def is_unweighed(self) -> Which:
        """The modes that have no mass yet."""
        return self.exists & np.isnan(self.mass.se)

    @property
    def log_mass(self) -> ByMode:
        """Each mode's, and -inf where there is none."""
        return np.where(self.exists, self.mass.value, -np.inf)

    def have_visited(self, fits: Numbers, centre: VectorByFit, whitener: Squares) -> Flags:
        """If a fit's draws have reached the mode there, that is in them at its true weight."""
        found = np.zeros(len(fits), bool)
        for (owners, _), runs in self.runs:
            asked = np.flatnonzero(np.isin(fits, owners))
            some = runs.draws.vector[np.searchsorted(owners, fits[asked]), :, ::5]
            inside = is_same_mode(some, centre[asked, None], whitener[asked, None])
            found[asked[inside.any((1, 2))]] = True
        return found

    def contain(self, fits: Numbers, centre: VectorByFit, whitener: Squares) -> Flags:
        """Whether the mode there is part of one that its fit already has."""
        inside = is_same_mode(centre[:, None, None], self.centre[fits], self.whitener[fits])
        is_inside = np.any(inside[..., 0] & self.exists[fits], axis=1)
        return is_inside | self.have_visited(fits, centre, whitener)

    def lie_within(self, fits: Numbers, centre: VectorByFit, whitener: Squares) -> Flags:
        """Whether one that its fit already has is part of the mode there."""
        inside = is_same_mode(self.centre[fits], centre, whitener)
        return np.any(inside & self.exists[fits], axis=1)

    def drop_visited(self) -> None:
        """Forget the modes without draws of their own that another's draws have reached."""
        pairs = np.nonzero(self.exists & ~self.is_sampled)
        self.exists[pairs] = ~self.have_visited(pairs[0], self.centre[pairs], self.whitener[pairs])


@np.errstate(invalid="ignore")
def _surely_reached(mass: LogMass) -> Float[np.ndarray, " fits"]:
    """The log mass that each fit's best mode has at least."""
    return np.fmax.reduce(mass.value - 4 * mass.se, axis=1, initial=-np.inf)


def are_hopeless(estimates: Estimates, others: LogMass) -> Flags:
    """Whether even the highest of each fit's estimates is far behind one of its other modes."""
    return estimates.max((1, 2)) < _surely_reached(others) - _HOPELESS_NATS


@np.errstate(invalid="ignore")
def _need_weighing(mass: LogMass, runs: Int[np.ndarray, "fits modes"]) -> Which:
    """The rivals whose masses leave the weights less certain than a converged fit's draws would."""
    value, se = mass
    rivals = value + 4 * se > _surely_reached(mass)[:, None] - _RIVAL_NATS
    first, second = np.argsort(np.where(rivals, -value, np.inf), axis=1).T[:2, :, None]
    other = np.where(np.arange(value.shape[1]) == first, second, first)
    other_value, other_se = (np.take_along_axis(x, other, axis=1) for x in mass)
    gap = np.maximum(np.abs(value - other_value) - 2 * np.hypot(se, other_se), 0.0)
    variance = expit(gap) * expit(-gap)
    is_rough = variance * se**2 * POLICY.smallest_ess >= 1
    has_few_runs = runs < 4 * variance * _RUNS_FOR_EQUALS
    return rivals & (rivals.sum(1, keepdims=True) > 1) & (is_rough | has_few_runs)


def weigh_rivals(
    mass: LogMass, anneal: Callable[[Pairs, int], Estimates], stops: Callable[[], bool]
) -> LogMass:
    """A table of masses, refined for the modes near the best for as long as that matters.

    `anneal` takes some of the table's entries, and the number of the attempt.
    """
    value, se = map(np.array, mass)
    estimates, used = np.zeros((*value.shape, 2, 0)), np.zeros((*value.shape, 0), bool)
    runs = np.zeros(value.shape, int)
    for attempt in range(_MOST_CAREFUL_RUNS):
        due = _need_weighing(LogMass(value, se), runs)
        if not due.any() or stops():
            break
        found = anneal(np.nonzero(due), attempt)
        new = np.zeros((*value.shape, *found.shape[1:]))
        new[due] = found
        estimates = np.concatenate([estimates, new], axis=-1)
        used = np.concatenate([used, np.repeat(due[..., None], found.shape[-1], -1)], axis=-1)
        value[due], se[due] = bennett(estimates[due], used[due])
        runs += due
    return LogMass(value, se)
