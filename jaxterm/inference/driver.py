"""The loop that collects draws from any kernel for a batch of fits, until they have converged."""

import dataclasses
import itertools
import os
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jaxterm._runtime.batching import count_rows, put, row, take
from jaxterm._runtime.compiling import nth_key
from jaxterm.checks import require_count
from jaxterm.errors import InputError
from jaxterm.inference.convergence import POLICY, Policy, divergent_share
from jaxterm.inference.diagnostics import Description
from jaxterm.inference.draws import Advance, Draws, Stepper, described, named_draws
from jaxterm.inference.progress import Progress
from jaxterm.inference.statistics import Statistics
from jaxterm.models import ParameterSpace
from jaxterm.shapes import ByFit, Flags, Key, Scalar, Vector

_ORDINARY_GRADIENTS = 16
FEWEST_DRAWS, MAX_THIN = 10, 32


@dataclasses.dataclass(frozen=True)
class Settings:
    """What the user asked of a sampler. The last three do not change the parameters' draws."""

    chains: int
    draws: int
    thin: int | None  # None doubles it, up to `max_thin`, until the chains converge
    max_thin: int
    progress: Progress
    # From a kernel and its first thinning, to an `advance` that reads and fills a checkpoint.
    remembering: Callable[[Stepper, int], Advance] | None = None
    policy: Policy = POLICY
    keeps_factors: bool = True
    weighs_lone_mode: bool = True  # whose mass only an evidence or an update reads
    statistics: Statistics | None = None  # whose values go among the draws' records

    @property
    def wants_factors(self) -> bool:
        """Whether each draw needs its factors, to be kept or for the statistics."""
        return self.keeps_factors or self.statistics is not None


class Mode(NamedTuple):
    """A mode of the posterior that the search found.

    Attributes:
        weight: its share of the draws.
        log_mass: of prior times likelihood over it, for one labelling of the factors.
        log_mass_se: NaN if the mode is so poor that its mass comes from the search's surrogate.
        params: at its centre.
    """

    weight: float
    log_mass: float
    log_mass_se: float
    params: dict[str, np.ndarray]


class Run(NamedTuple):
    """What a sampling method returns for one fit."""

    draws: Draws
    thin: int
    modes: tuple[Mode, ...] = ()
    problems: tuple[str, ...] = ()  # beyond those that the draws themselves show


class Runs(NamedTuple):
    """The draws of a batch of fits. Every array has a row for each."""

    draws: Draws
    thin: Int[np.ndarray, " fits"]
    description: Description  # of every quantity that a fit would report

    @property
    def divergent(self) -> ByFit:
        """The share of each fit's transitions that diverged."""
        return divergent_share(self.draws.stats, self.thin.shape)

    def pass_by(self, policy: Policy) -> Flags:
        """Whether the draws themselves show no problem."""
        return policy.accepts(self.description, self.divergent)

    def first(self) -> Run:
        """The run of the first fit, as of a batch of one."""
        return Run(row(self.draws), int(self.thin[0]))


def mode_at(
    space: ParameterSpace,
    vector: Vector,
    weight: Scalar,
    log_mass: Scalar,
    log_mass_se: float = np.nan,
) -> Mode:
    """The mode centred on `vector`."""
    values, _ = named_draws(space, np.asarray(vector)[None, None])
    params = {name: np.array(x[0, 0]) for name, x in values.items()}
    # It is -inf if there was no time to weigh the mode.
    log_mass = log_mass if np.isfinite(log_mass) else np.nan
    return Mode(float(weight), float(log_mass), float(log_mass_se), params)


def collect(
    advance: Advance,
    fits: Int[np.ndarray, " _"],
    state: PyTree,
    draws: int,
    thin: int,
    progress: Progress,
) -> tuple[PyTree, Draws]:
    """Call `advance` until every chain has `draws` draws, or has a few and the time is up."""
    kept, done, calls = None, 0, 0
    name = "Sampling" if thin == 1 else f"Sampling, keeping one draw in {thin}"
    with progress.stage(name, draws) as tick:
        while done < draws and (done < FEWEST_DRAWS or not progress.must_stop()):
            state, chunk = advance(fits, state, calls, thin)
            if kept is None:
                kept = jax.tree.map(lambda x: np.empty((*x.shape[:2], draws, *x.shape[3:])), chunk)
            count = min(chunk.vector.shape[2], draws - done)
            for whole, part in zip(jax.tree.leaves(kept), jax.tree.leaves(chunk), strict=True):
                whole[:, :, done : done + count] = part[:, :, :count]
            done, calls = done + count, calls + 1
            tick(count)
    assert kept is not None
    return state, jax.tree.map(lambda x: x[:, :, :done], kept)


def _thin_and_extend(draws: Draws, fits: Int[np.ndarray, " _"], more: Draws) -> None:
    """In place: drop every second draw of these fits, and follow the rest with `more`."""
    half = draws.vector.shape[2] // 2
    for stat in draws.stats.values():
        stat[fits, :, 1::2] = (stat[fits, :, 1::2] + stat[fits, :, : 2 * half : 2]) / 2
    for whole, part in zip(jax.tree.leaves(draws), jax.tree.leaves(more), strict=True):
        whole[fits, :, :half], whole[fits, :, half:] = whole[fits, :, 1::2], part


def run_chains(
    spaces: ParameterSpace, stepper: Stepper, state: PyTree, settings: Settings
) -> tuple[PyTree, Runs]:
    """Collect draws from the warmed-up chains of a batch of fits.

    While the diagnostics of some ask for a longer run, those are gathered, their chains run as
    long again, and every second draw is dropped. So the result keeps the size that was asked for.
    """
    thin, policy, progress = settings.thin or 1, settings.policy, settings.progress
    remembering, fits = settings.remembering, np.arange(count_rows(spaces))
    advance = stepper.advance if remembering is None else remembering(stepper, thin)
    state, draws = collect(advance, fits, state, settings.draws, thin, progress)
    runs = Runs(draws, np.full(len(fits), thin), described(spaces, draws.vector)[1])
    # A kernel that needs very long trajectories gets fewer of them, which bounds the wait.
    gradients = draws.stats["gradients"].mean((1, 2)) if "gradients" in draws.stats else 0.0
    longest = settings.max_thin / np.maximum(gradients / _ORDINARY_GRADIENTS, 1.0)
    is_open = np.full(len(fits), settings.thin is None)
    wanted = settings.draws - settings.draws // 2
    while True:
        # No length of run cures divergences.
        is_open &= ~policy.diverges(runs.divergent)
        is_open &= policy.needs_longer_run(runs.description, longest / thin)
        if not is_open.any() or progress.must_stop():
            return state, runs
        fits, thin = np.flatnonzero(is_open), 2 * thin
        part = state if is_open.all() else take(state, fits)
        part, more = collect(advance, fits, part, wanted, thin, progress)
        state = part if is_open.all() else put(state, fits, part)
        if more.vector.shape[2] < wanted:
            return state, runs
        _thin_and_extend(draws, fits, more)
        description = described(take(spaces, fits), draws.vector[fits])[1]
        runs = Runs(
            draws, np.where(is_open, thin, runs.thin), put(runs.description, fits, description)
        )


def key_stream(key: Key) -> Iterator[Key]:
    """As many keys as a method turns out to need."""
    return (nth_key(key, i) for i in itertools.count())


def check_sampling(chains: object, draws: object, floats: int = 1) -> None:
    """Refuse chains or draws past their limits, or more of them than the memory can hold.

    Args:
        floats: in one draw of one chain, which is about the dates times the factors.
    """
    count = require_count(chains, "chains") * require_count(draws, "draws", FEWEST_DRAWS)
    if (needed := 8 * count * floats) > (memory := _memory()):
        raise InputError(
            f"{chains:,} chains of {draws:,} draws need {needed / 1e9:,.0f} GB, past the limit of "
            f"this machine's {memory / 1e9:,.0f} GB; ask for fewer draws, and thin them."
        )


def _memory() -> float:
    """The machine's, in bytes. Windows does not tell it in this way."""
    if not hasattr(os, "sysconf"):
        return float("inf")
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
