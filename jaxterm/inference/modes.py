"""The default sampling method: find the modes, weigh them, and sample those that matter."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import wait

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from jaxterm._runtime.compiling import Result
from jaxterm._runtime.threads import free_lanes
from jaxterm.errors import InputError
from jaxterm.inference.basins import Basin, Estimates, is_hopeless, weigh_rivals
from jaxterm.inference.convergence import POLICY
from jaxterm.inference.draws import described
from jaxterm.inference.driver import Run, Settings, key_stream, mode_at
from jaxterm.inference.learning import settle
from jaxterm.inference.transport_draws import draw_with_care, sample_mode
from jaxterm.lockstep import is_in_lockstep, run_together
from jaxterm.mcmc.adaptation import (
    MANY_CHAINS,
    adapt,
    compile_chains,
    design_for,
    schedules,
    should_leap,
    start_chains,
)
from jaxterm.mcmc.annealing import anneal, bennett
from jaxterm.mcmc.chains import Chains
from jaxterm.mcmc.design import Design
from jaxterm.mcmc.search import (
    Candidate,
    find_candidates,
    promising_candidates,
    relabelled,
    search_size,
)
from jaxterm.mcmc.target import Target, padded
from jaxterm.shapes import Array, Key

_LARGEST_WEIGHT_SE = 0.1
_FEWEST_LIGHT_DRAWS = 200
# So many chains repay only a device on which the number of steps in sequence sets the time.
_GPU_CHAINS = 128

ByMode = Float[Array, " modes"]


@dataclasses.dataclass
class _Job:
    """What the stages share."""

    keys: Iterator[Key]
    target: Target
    settings: Settings
    candidates: list[Candidate]
    design: Design

    def warm_up(self) -> list[Basin]:
        """Chains in each distinct mode that the candidates lead to, and its rough mass."""
        basins: list[Basin] = []
        for new in self._tuned(basins):
            if new is None or not np.isfinite(new.chains.position).all():
                continue
            if any(old.contains(*new.region) or new.contains(*old.region) for old in basins):
                continue
            # Leaps are likely to reach the other candidates, which then need no warm-up.
            if not basins and should_leap(new.chains.tuning):
                new.run = self.sample(new)
            basins.append(new)
            if not self._is_wide:
                self._weigh_roughly(basins)
        self._weigh_roughly(basins)
        return basins

    @property
    def _is_wide(self) -> bool:
        """Whether the modes advance together. That is more work, in fewer steps."""
        has_many = self.settings.chains >= _GPU_CHAINS and len(self.candidates) > 1
        return has_many and not is_in_lockstep()

    def _each(self, tasks: Sequence[Callable[[], Result]]) -> list[Result]:
        if self._is_wide:
            return run_together(tasks, len(self.candidates))
        return [task() for task in tasks]

    def _tuned(self, known: list[Basin]) -> Iterator[Basin | None]:
        """`_new_basin` for each candidate, while there is time."""
        chunks = sum(len(part.weight) for part in schedules(self.settings.chains))
        for some in [self.candidates] if self._is_wide else [[x] for x in self.candidates]:
            if known and self.settings.progress.must_stop():
                return
            with self.settings.progress.stage("Warming up", chunks * len(some)) as tick:
                found = self._each(
                    [functools.partial(self._new_basin, x, known, tick) for x in some]
                )
            yield from found

    def _new_basin(
        self, candidate: Candidate, basins: list[Basin], tick: Callable[[int], None]
    ) -> Basin | None:
        """A candidate's mode, unless it is known. Its chains are tuned, unless it is hopeless."""
        if any(old.contains(candidate.vector, candidate.whitener) for old in basins):
            return None
        target, count = self.target, self.settings.chains
        start = start_chains(next(self.keys), target, candidate, count, self.design)
        settling, tuning = schedules(count)

        def stops() -> bool:
            tick(1)
            return self.settings.progress.must_stop()

        chains = settle(self.keys, target, start, self.design, settling, stops)
        # Factors that changed places on the way would make a known mode look new.
        centre, whitener, *_ = chains.tuning.transport
        if same := relabelled(target, candidate._replace(vector=centre, whitener=whitener)):
            if any(old.contains(same.vector, same.whitener) for old in basins):
                return None
            start = start_chains(next(self.keys), target, same, count, self.design)
            chains = settle(self.keys, target, start, self.design, settling, stops)
        new = Basin(chains, float(candidate.value))
        if any(old.contains(*new.region) for old in basins):
            return None
        if basins and is_hopeless(glance := self._anneal(chains, 1), basins):
            return dataclasses.replace(new, mass=bennett(glance))
        new.chains, _ = adapt(next(self.keys), target, chains, self.design, tuning, stops)
        return new

    def _anneal(self, chains: Chains, chunks: int) -> Estimates:
        """Of at least four chains."""
        keys = itertools.islice(self.keys, -(-4 // self.settings.chains))
        return np.concatenate([anneal(key, self.target, chains, chunks) for key in keys], axis=1)

    def _weigh_roughly(self, basins: list[Basin]) -> None:
        chunks = 1 if self.settings.chains >= MANY_CHAINS else 4

        def weigh(basin: Basin) -> None:
            if not self.settings.progress.must_stop():
                basin.mass = bennett(self._anneal(basin.chains, chunks))

        if tasks := [functools.partial(weigh, x) for x in basins if x.mass is None]:
            with self.settings.progress.stage("Weighing modes"):
                self._each(tasks)

    def sample(self, basin: Basin, weight: float = 1.0) -> Run:
        """Its draws. A light mode gives the fit so few that it gets a short, plain run."""
        keys, target, settings = self.keys, self.target, self.settings
        if (policy := POLICY.for_weight(weight)) == POLICY:
            return sample_mode(keys, target, settings, self.design, basin.chains, self.candidates)
        draws = max(settings.draws // 4, min(settings.draws, _FEWEST_LIGHT_DRAWS))
        settings = dataclasses.replace(settings, draws=draws, policy=policy)
        return draw_with_care(keys, target, settings, basin.chains)

    def sample_those_that_matter(self, basins: list[Basin]) -> list[Basin]:
        """The modes that remain distinct, heaviest first, with a run in each that would have draws.

        The heaviest is sampled first, since its chains may show that a rival is part of it.
        """
        least = np.log(10 * self.settings.chains * self.settings.draws)
        weighed = False
        while True:
            basins = [
                b for b in basins if b.run or not any(a.has_visited(*b.region) for a in basins)
            ]
            if not weighed and len(basins) > 1 and any(basin.run for basin in basins):
                with self.settings.progress.stage("Weighing modes"):
                    weigh_rivals(basins, self._anneal, self.settings.progress.must_stop)
                weighed = True
            basins.sort(key=lambda basin: -basin.log_mass.value)
            floor = basins[0].log_mass.value - least
            due = next((b for b in basins if b.run is None and b.log_mass.value >= floor), None)
            if due is None or (any(b.run for b in basins) and self.settings.progress.must_stop()):
                return sorted(basins, key=lambda basin: basin.run is None)
            share = np.exp(due.log_mass.value - basins[0].log_mass.value) if weighed else 1.0
            due.run = self.sample(due, share)

    def mix(self, runs: list[Run], weights: ByMode, errors: ByMode) -> Run:
        """Take each draw from a mode chosen by weight, after checking each mode's own draws."""
        if len(runs) == 1:
            return runs[0]
        problems = []
        for run, weight in zip(runs, weights, strict=True):
            labels, table = described(self.target.space, run.draws.vector)
            found = POLICY.for_weight(weight).problems(labels, table, 0.0) if weight > 0.01 else []
            problems += [f"In the mode with weight {weight:.2f}: {problem}" for problem in found]
        sensitivity = weights[:, None] * (np.eye(len(runs)) - weights)
        if np.linalg.norm(sensitivity * errors, axis=1).max() > _LARGEST_WEIGHT_SE:
            problems.append(
                "Several modes have comparable mass, and their weights are uncertain; see "
                "fit.modes. Use more chains, or a prior that rules some of them out."
            )
        mixed = runs[0].draws
        length = mixed.vector.shape[1]
        chosen = jax.random.choice(next(self.keys), len(runs), mixed.vector.shape[:2], p=weights)
        for index, run in enumerate(runs[1:], 1):
            chain, draw = np.nonzero(np.asarray(chosen) == index)
            for whole, part in zip(jax.tree.leaves(mixed), jax.tree.leaves(run.draws), strict=True):
                whole[chain, draw] = part[chain, draw * part.shape[1] // length]
        mixed = mixed._replace(records={"mode": np.asarray(chosen, float)})
        return Run(mixed, max(runs[index].thin for index in np.unique(chosen)), (), tuple(problems))


def sample_by_transport(
    key: Key, target: Target, settings: Settings, *, starts: int | None = None
) -> Run:
    """Run the whole method. `starts` is the size of the search, by default 32 per factor."""
    space, starts = target.space, search_size(target.model, starts)
    keys, target, count = key_stream(key), padded(target), settings.chains
    with settings.progress.stage("Searching for modes"):
        likely = Design.likely(target)
        ahead = [compile_chains(target, count, likely)] if free_lanes() > 1 else []
        candidates = find_candidates(next(keys), target, starts)
        promising = promising_candidates(space, candidates)
        design = design_for(target, promising, count) if promising else Design.usual(target)
        # Running beside it would have the program loaded for twice as many lanes.
        wait(ahead if design == likely else [])
    job = _Job(keys, target, settings, promising, design)
    basins = job.warm_up()
    if not basins:
        raise InputError(
            "No parameters were found that give these yields a finite posterior density. Check "
            "the units of yields, maturities and dt, the prior, and any fixed values."
        )
    basins = job.sample_those_that_matter(basins)
    runs = [basin.run for basin in basins if basin.run is not None]
    # Modes that were not all weighed and sampled in time cannot be mixed.
    runs = runs[:1] if settings.progress.problems else runs
    values, errors = np.array([basin.log_mass for basin in basins[: len(runs)]]).T
    weights = softmax(values) if len(runs) > 1 else np.ones(1)

    modes = [
        mode_at(space, basin.region.centre, weight, *basin.log_mass)
        for basin, weight in zip(
            basins, np.pad(weights, (0, len(basins) - len(weights))), strict=True
        )
    ]
    shift = basins[0].log_mass.value - basins[0].surrogate
    for candidate in candidates[len(promising) :]:
        modes.append(mode_at(space, candidate.vector, 0.0, candidate.value + shift))
    return job.mix(runs, weights, errors)._replace(modes=tuple(modes))
