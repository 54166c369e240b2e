"""The default sampling method: find the modes, weigh them, and sample those that matter."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from jaxterm.compiling import Result
from jaxterm.errors import InputError
from jaxterm.inference.convergence import POLICY
from jaxterm.inference.draws import described
from jaxterm.inference.driver import Run, Settings, key_stream, mode_at
from jaxterm.inference.learning import settle
from jaxterm.inference.transport_draws import has_visited, sample_mode
from jaxterm.lanes import free_lanes, in_background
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
from jaxterm.mcmc.annealing import LogMass, anneal, bennett
from jaxterm.mcmc.chains import Chains
from jaxterm.mcmc.design import Design
from jaxterm.mcmc.search import (
    Candidate,
    find_candidates,
    is_same_mode,
    promising_candidates,
    relabelled,
    search_size,
)
from jaxterm.mcmc.target import Target, padded
from jaxterm.shapes import Array, Key, Square, Vector

# Modes within this many nats (and four standard errors) of the best are weighed more carefully.
_RIVAL_NATS = 8.0
_WANTED_MASS_SE, _MOST_ANNEALING_RUNS = 0.1, 8
_LARGEST_WEIGHT_SE = 0.1
# So many chains repay only a device on which the number of steps in sequence sets the time.
_GPU_CHAINS = 128

ByMode = Float[Array, " modes"]


@dataclasses.dataclass
class _Basin:
    """A mode with chains in it."""

    chains: Chains
    surrogate: float
    mass: LogMass = LogMass(-np.inf, np.nan)  # noqa: RUF009
    careful_runs: list[Float[Array, "2 chains"]] = dataclasses.field(default_factory=list)
    run: Run | None = None

    def contains(self, centre: Vector, whitener: Square) -> bool:
        """Whether the mode there is part of this one."""
        return is_same_mode(centre, *_region(self.chains)) or self.has_visited(centre, whitener)

    def has_visited(self, centre: Vector, whitener: Square) -> bool:
        """If its draws have reached the mode there, that is already in them at its true weight."""
        return self.run is not None and has_visited(self.run.draws.vector, centre, whitener)


def _region(chains: Chains) -> tuple[Vector, Square]:
    return chains.tuning.transport[:2]


@dataclasses.dataclass
class _Job:
    """What the stages share."""

    keys: Iterator[Key]
    target: Target
    settings: Settings
    candidates: list[Candidate]
    design: Design

    def warm_up(self) -> list[_Basin]:
        """Tuned chains in each distinct mode that the candidates lead to."""
        basins: list[_Basin] = []
        for chains, candidate in zip(self._tuned(basins), self.candidates, strict=False):
            if chains is None or not np.isfinite(chains.position).all():
                continue
            new = _Basin(chains, float(candidate.value))
            if any(
                old.contains(*_region(chains)) or new.contains(*_region(old.chains))
                for old in basins
            ):
                continue
            # Leaps are likely to reach the other candidates, which then need no warm-up.
            if not basins and should_leap(chains.tuning):
                new.run = self.sample(new)
            basins.append(new)
        return basins

    @property
    def _is_wide(self) -> bool:
        """Whether the modes advance together. That is more work, in fewer steps."""
        has_many = self.settings.chains >= _GPU_CHAINS and len(self.candidates) > 1
        return has_many and not is_in_lockstep()

    def _each(self, tasks: list[Callable[[], Result]]) -> list[Result]:
        if self._is_wide:
            return run_together(tasks, len(self.candidates))
        return [task() for task in tasks]

    def _tuned(self, known: list[_Basin]) -> Iterator[Chains | None]:
        """`_new_chains` for each candidate, while there is time."""
        chunks = sum(len(part.weight) for part in schedules(self.settings.chains))
        for some in [self.candidates] if self._is_wide else [[x] for x in self.candidates]:
            if known and self.settings.progress.must_stop():
                return
            with self.settings.progress.stage("Warming up", chunks * len(some)) as tick:
                found = self._each(
                    [functools.partial(self._new_chains, x, known, tick) for x in some]
                )
            yield from found

    def _new_chains(
        self, candidate: Candidate, basins: list[_Basin], tick: Callable[[int], None]
    ) -> Chains | None:
        """Tuned chains from a candidate, unless it lies in a known mode or settles into one."""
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
        centre, whitener = _region(chains)
        if same := relabelled(target, candidate._replace(vector=centre, whitener=whitener)):
            if any(old.contains(same.vector, same.whitener) for old in basins):
                return None
            start = start_chains(next(self.keys), target, same, count, self.design)
            chains = settle(self.keys, target, start, self.design, settling, stops)
        if any(old.contains(*_region(chains)) for old in basins):
            return None
        return adapt(next(self.keys), target, chains, self.design, tuning, stops)[0]

    def anneal(self, basin: _Basin, chunks: int) -> Float[Array, "2 chains"]:
        return anneal(next(self.keys), self.target, basin.chains, chunks)

    def weigh_roughly(self, basins: list[_Basin]) -> None:
        count = self.settings.chains

        def weigh(basin: _Basin) -> None:
            if not self.settings.progress.must_stop():
                chunks = 1 if count >= MANY_CHAINS else 4
                runs = [self.anneal(basin, chunks) for _ in range(-(-4 // count))]
                basin.mass = bennett(np.concatenate(runs, axis=1))

        with self.settings.progress.stage("Weighing modes"):
            self._each([functools.partial(weigh, basin) for basin in basins])

    def weigh_rivals(self, basins: list[_Basin]) -> None:
        """Refine the masses of the modes that may be near the best, for as long as they may."""
        with self.settings.progress.stage("Weighing modes"):
            for _ in range(_MOST_ANNEALING_RUNS):
                floor = max(b.mass.value - 4 * b.mass.se for b in basins) - _RIVAL_NATS
                rivals = [b for b in basins if b.mass.value + 4 * b.mass.se > floor]
                for basin in rivals if len(rivals) > 1 else ():
                    rough = len(basin.careful_runs) < 2 or basin.mass.se >= _WANTED_MASS_SE
                    if rough and not self.settings.progress.must_stop():
                        basin.careful_runs.append(self.anneal(basin, 16))
                        basin.mass = bennett(np.concatenate(basin.careful_runs, axis=1))

    def sample(self, basin: _Basin) -> Run:
        keys, target, settings = self.keys, self.target, self.settings
        return sample_mode(keys, target, settings, self.design, basin.chains, self.candidates)

    def sample_those_that_matter(self, basins: list[_Basin]) -> list[_Basin]:
        """The modes that remain distinct, heaviest first, with a run in each that would have draws.

        The heaviest is sampled first, since its chains may show that a rival is part of it.
        """
        least = np.log(10 * self.settings.chains * self.settings.draws)
        weighed = False
        while True:
            basins = [
                b
                for b in basins
                if b.run or not any(a.has_visited(*_region(b.chains)) for a in basins)
            ]
            if not weighed and len(basins) > 1 and any(basin.run for basin in basins):
                self.weigh_rivals(basins)
                weighed = True
            basins.sort(key=lambda basin: -basin.mass.value)
            floor = basins[0].mass.value - least
            due = next((b for b in basins if b.run is None and b.mass.value >= floor), None)
            if due is None or (any(b.run for b in basins) and self.settings.progress.must_stop()):
                return sorted(basins, key=lambda basin: basin.run is None)
            due.run = self.sample(due)

    def mix(self, runs: list[Run], weights: ByMode, errors: ByMode) -> Run:
        """Take each draw from a mode chosen by weight, after checking each mode's own draws."""
        if len(runs) == 1:
            return runs[0]
        problems = []
        for run, weight in zip(runs, weights, strict=True):
            labels, table = described(self.target.space, run.draws.vector)
            found = POLICY.problems(labels, table, 0.0) if weight > 0.01 else []
            problems += [f"In the mode with weight {weight:.2f}: {problem}" for problem in found]
        sensitivity = weights[:, None] * (np.eye(len(runs)) - weights)
        if np.linalg.norm(sensitivity * errors, axis=1).max() > _LARGEST_WEIGHT_SE:
            problems.append(
                "Several modes have comparable mass, and their weights are uncertain; see "
                "fit.modes. Use more chains, or a prior that rules some of them out."
            )
        mixed = runs[0].draws
        chosen = jax.random.choice(next(self.keys), len(runs), mixed.vector.shape[:2], p=weights)
        for index, run in enumerate(runs[1:], 1):
            taken = np.asarray(chosen) == index
            for whole, part in zip(jax.tree.leaves(mixed), jax.tree.leaves(run.draws), strict=True):
                whole[taken] = part[taken]
        mixed = mixed._replace(records={"mode": np.asarray(chosen, float)})
        return Run(mixed, max(runs[index].thin for index in np.unique(chosen)), (), tuple(problems))


def sample_by_transport(
    key: Key, target: Target, settings: Settings, *, starts: int | None = None
) -> Run:
    """Run the whole method. `starts` is the size of the search, by default 32 per factor."""
    space, starts = target.space, search_size(target.model, starts)
    keys, target, count = key_stream(key), padded(target), settings.chains
    with settings.progress.stage("Searching for modes"):
        if free_lanes() > 1:
            in_background(functools.partial(compile_chains, target, count, Design.likely(target)))
        candidates = find_candidates(next(keys), target, starts)
        promising = promising_candidates(space, candidates)
        design = design_for(target, promising, count) if promising else Design.usual(target)
    job = _Job(keys, target, settings, promising, design)
    basins = job.warm_up()
    if not basins:
        raise InputError(
            "No parameters were found that give these yields a finite posterior density. Check "
            "the units of yields, maturities and dt, the prior, and any fixed values."
        )
    job.weigh_roughly(basins)
    basins = job.sample_those_that_matter(basins)
    runs = [basin.run for basin in basins if basin.run is not None]
    # Modes that were not all weighed and sampled in time cannot be mixed.
    runs = runs[:1] if settings.progress.problems else runs
    values, errors = np.array([basin.mass for basin in basins[: len(runs)]]).T
    weights = softmax(values) if len(runs) > 1 else np.ones(1)

    modes = [
        mode_at(space, _region(basin.chains)[0], weight, *basin.mass)
        for basin, weight in zip(
            basins, np.pad(weights, (0, len(basins) - len(weights))), strict=True
        )
    ]
    shift = basins[0].mass.value - basins[0].surrogate
    for candidate in candidates[len(promising) :]:
        modes.append(mode_at(space, candidate.vector, 0.0, candidate.value + shift))
    return job.mix(runs, weights, errors)._replace(modes=tuple(modes))
