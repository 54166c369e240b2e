"""The loop that collects draws from any kernel, and carries on until they have converged."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxterm._runtime.compiling import nth_key
from jaxterm.inference.checkpoint import Checkpoint
from jaxterm.inference.convergence import POLICY, Policy, divergent_share
from jaxterm.inference.draws import Advance, Draws, Stepper, described, named_draws
from jaxterm.inference.progress import Progress
from jaxterm.models import ParameterSpace
from jaxterm.shapes import Key, Scalar, Vector

_ORDINARY_GRADIENTS = 16
FEWEST_DRAWS = 10


@dataclasses.dataclass(frozen=True)
class Settings:
    """What the user asked of a sampler."""

    chains: int
    draws: int
    thin: int | None  # None doubles it, up to `max_thin`, until the chains converge
    max_thin: int
    progress: Progress
    checkpoint: Checkpoint | None = None
    policy: Policy = POLICY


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
    """What a sampling method returns."""

    draws: Draws
    thin: int
    modes: tuple[Mode, ...] = ()
    problems: tuple[str, ...] = ()  # beyond those that the draws themselves show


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
    return Mode(float(weight), float(log_mass), log_mass_se, params)


def collect(
    key: Key, advance: Advance, state: PyTree, draws: int, thin: int, settings: Settings
) -> tuple[PyTree, Draws]:
    """Call `advance` until every chain has `draws` draws, or has a few and the time is up."""
    kept, done, calls = None, 0, 0
    name = "Sampling" if thin == 1 else f"Sampling, keeping one draw in {thin}"
    with settings.progress.stage(name, draws) as tick:
        while done < draws and (done < FEWEST_DRAWS or not settings.progress.must_stop()):
            state, chunk = advance(nth_key(key, calls), state, thin)
            chunk = jax.tree.map(np.asarray, chunk)
            if kept is None:
                kept = jax.tree.map(lambda x: np.empty((len(x), draws, *x.shape[2:])), chunk)
            count = min(chunk.vector.shape[1], draws - done)
            for whole, part in zip(jax.tree.leaves(kept), jax.tree.leaves(chunk), strict=True):
                whole[:, done : done + count] = part[:, :count]
            done, calls = done + count, calls + 1
            tick(count)
    assert kept is not None
    return state, jax.tree.map(lambda x: x[:, :done], kept)


def run_chains(
    key: Key, space: ParameterSpace, stepper: Stepper, state: PyTree, settings: Settings
) -> tuple[PyTree, Run]:
    """Collect draws from warmed-up chains.

    While the diagnostics ask for a longer run, the chains run as long again and every second
    draw is dropped, so the result keeps the size that was asked for.
    """
    thin, half = settings.thin or 1, settings.draws // 2
    checkpoint = settings.checkpoint
    advance = stepper.advance if checkpoint is None else checkpoint.remembering(stepper, thin)
    state, draws = collect(key, advance, state, settings.draws, thin, settings)
    # A kernel that needs very long trajectories gets fewer of them, which bounds the wait.
    cost = max(np.mean(draws.stats.get("gradients", 0.0)) / _ORDINARY_GRADIENTS, 1.0)
    # No length of run cures divergences.
    while settings.thin is None and not settings.policy.diverges(divergent_share(draws.stats)):
        _, table = described(space, draws.vector)
        if not settings.policy.needs_longer_run(table, settings.max_thin / cost / thin):
            break
        if settings.progress.must_stop():
            break
        more_key, wanted = jax.random.fold_in(key, 2**31 + 2 * thin), settings.draws - half
        state, more = collect(more_key, advance, state, wanted, 2 * thin, settings)
        if more.vector.shape[1] < wanted:
            break
        thin *= 2
        for stat in draws.stats.values():
            stat[:, 1::2] = (stat[:, 1::2] + stat[:, : 2 * half : 2]) / 2
        for whole, part in zip(jax.tree.leaves(draws), jax.tree.leaves(more), strict=True):
            whole[:, :half], whole[:, half:] = whole[:, 1::2], part
    return state, Run(draws, thin)


def key_stream(key: Key) -> Iterator[Key]:
    """As many keys as a method turns out to need."""
    return (nth_key(key, i) for i in itertools.count())
