"""The default sampling method: find the modes, weigh them, and sample those that matter."""

import dataclasses
import itertools
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array
from scipy.special import softmax

from jaxterm.analysis.diagnostics import describe
from jaxterm.api.convergence import LARGEST_DIVERGENT_SHARE, find_problems
from jaxterm.api.driver import (
    Advance,
    Draws,
    Mode,
    Run,
    Settings,
    as_columns,
    named_draws,
    run_chains,
)
from jaxterm.checks import require_count
from jaxterm.errors import InputError
from jaxterm.filters.observations import Observations
from jaxterm.models.space import ParameterSpace
from jaxterm.optimize.search import Candidate, find_candidates, is_same_mode, promising_candidates
from jaxterm.samplers.annealing import LogMass, anneal, bennett
from jaxterm.samplers.chains import Chains, Plan, adapted_step, advance, start_adaptation
from jaxterm.samplers.maps import Unfrozen
from jaxterm.samplers.warmup import settle, start_chains, tune

_MOST_MODES = 6
# Modes within this many nats (and four standard errors) of the best are weighed more carefully.
_RIVAL_NATS = 8.0
_WANTED_MASS_SE, _MOST_ANNEALING_RUNS = 0.1, 8
_LARGEST_WEIGHT_SE = 0.1
# The coupling between dates is cut off where the sum of squares of the rest is below this.
_NEGLIGIBLE_COUPLING = 2.0
_FEWEST_DOUBLINGS, _FEW_RESTING = 2, 0.02


@dataclasses.dataclass
class _Basin:
    """A mode with chains in it."""

    chains: Chains
    screened: float
    mass: LogMass = LogMass(0.0, np.inf)  # noqa: RUF009

    def contains(self, vector: Array) -> bool:
        return is_same_mode(vector, self.chains.transport.centre, self.chains.transport.whitener)


def choose_doublings(chains: Chains) -> int | None:
    """How many jumps of the coupling to keep. Few choices mean few compiled kernels."""
    if isinstance(chains.transport, Unfrozen):
        return None
    weights = np.asarray(chains.transport.coupling.weights)
    return next(
        (n for n in (_FEWEST_DOUBLINGS, 5) if weights[n:].sum() < _NEGLIGIBLE_COUPLING), None
    )


def transport_advance(space: ParameterSpace, data: Observations, doublings: int | None) -> Advance:
    """The tuned kernel in the form that the driver takes."""

    def step(key: Array, chains: Chains, thin: int) -> tuple[Chains, Draws]:
        chains, trace, _ = advance(key, space, data, chains, Plan(thin=thin), doublings)
        trace = jax.tree.map(lambda x: np.asarray(x).swapaxes(0, 1), trace)
        stats = {
            "acceptance": trace.acceptance,
            "divergent": trace.divergences / thin,
            "gradients": trace.steps / thin,
        }
        return chains, Draws(trace.vector, trace.level.swapaxes(2, 3), stats)

    return step


@dataclasses.dataclass
class _Job:
    """What the stages share."""

    keys: Iterator[Array]
    space: ParameterSpace
    data: Observations
    settings: Settings
    doublings: int | None = None
    frozen: bool = True

    def warm_up(self, candidates: list[Candidate]) -> list[_Basin]:
        """Tuned chains in each distinct mode that the candidates lead to."""
        basins: list[_Basin] = []
        with self.settings.progress.stage("Warming up", len(candidates)) as tick:
            for candidate in candidates:
                if chains := self._new_chains(candidate, basins):
                    new = _Basin(chains, float(candidate.value))
                    if np.isfinite(chains.position).all() and not any(
                        old.contains(chains.transport.centre)
                        or new.contains(old.chains.transport.centre)
                        for old in basins
                    ):
                        basins.append(new)
                tick(1)
        return basins

    def _start(self, candidate: Candidate, is_first: bool) -> Chains:
        """Chains round a candidate. The first one decides on the kind of map."""
        arguments = (next(self.keys), self.space, self.data, candidate, self.settings.chains)
        chains = start_chains(*arguments, self.frozen)
        if is_first and not isinstance(chains.transport, Unfrozen):
            self.doublings = choose_doublings(chains)
            # Where noise is large against the steps, the coupling between dates is long and moves
            # with the parameters, so it is worth factorising anew; unless factors rest at zero.
            if self.doublings != _FEWEST_DOUBLINGS and np.mean(candidate.level <= 0) < _FEW_RESTING:
                self.frozen, self.doublings = False, None
                return start_chains(*arguments, self.frozen)
        return chains

    def _new_chains(self, candidate: Candidate, basins: list[_Basin]) -> Chains | None:
        """Tuned chains from a candidate, unless it lies in a known mode or settles into one."""
        space, data = self.space, self.data
        if any(old.contains(candidate.vector) for old in basins):
            return None
        chains = self._start(candidate, is_first=not basins)
        chains = settle(next(self.keys), space, data, chains, self.doublings)
        tuning_key = next(self.keys)
        if any(old.contains(chains.transport.centre) for old in basins):
            return None
        return tune(tuning_key, space, data, chains, self.doublings)

    def anneal(self, basin: _Basin, chunks: int) -> np.ndarray:
        return anneal(next(self.keys), self.space, self.data, basin.chains, chunks, self.doublings)

    def weigh(self, basins: list[_Basin]) -> None:
        """Estimate every mode's mass roughly, and that of close rivals well."""
        with self.settings.progress.stage("Weighing modes"):
            for basin in basins:
                runs = [self.anneal(basin, 4) for _ in range(-(-4 // self.settings.chains))]
                basin.mass = bennett(np.concatenate(runs, axis=1))
            floor = max(b.mass.value - 4 * b.mass.se for b in basins) - _RIVAL_NATS
            rivals = [b for b in basins if b.mass.value + 4 * b.mass.se > floor]
            for basin in rivals if len(rivals) > 1 else ():
                runs = []
                for _ in range(_MOST_ANNEALING_RUNS):
                    runs.append(self.anneal(basin, 16))
                    basin.mass = bennett(np.concatenate(runs, axis=1))
                    if len(runs) > 1 and basin.mass.se < _WANTED_MASS_SE:
                        break

    def sample(self, basin: _Basin) -> Run:
        """Draws from one mode, taken again with shorter steps if too many transitions diverge."""
        step, chains = transport_advance(self.space, self.data, self.doublings), basin.chains
        for _ in range(3):
            chains, run = run_chains(next(self.keys), self.space, step, chains, self.settings)
            if run.draws.stats["divergent"].mean() < LARGEST_DIVERGENT_SHARE:
                break
            shorter = start_adaptation(adapted_step(chains.adaptation) / 2)
            chains = chains._replace(adaptation=shorter)
        return run

    def mix(self, runs: list[Run], weights: np.ndarray, errors: np.ndarray) -> Run:
        """Take each draw from a mode chosen by weight, after checking each mode's own draws."""
        if len(runs) == 1:
            return runs[0]
        problems = []
        for run, weight in zip(runs, weights, strict=True):
            labels, columns = as_columns(named_draws(self.space, run.draws.vector)[0])
            found = find_problems(labels, describe(columns), 0.0) if weight > 0.01 else []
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
        return Run(mixed, max(run.thin for run in runs), problems=tuple(problems))

    def mode(self, vector: Array, weight: float, mass: LogMass) -> Mode:
        shape = (self.settings.chains, self.settings.draws, self.space.size)
        values, _ = named_draws(self.space, np.broadcast_to(vector, shape))
        return Mode(float(weight), *mass, {name: np.array(x[0, 0]) for name, x in values.items()})


def sample_by_transport(
    key: Array,
    space: ParameterSpace,
    data: Observations,
    settings: Settings,
    *,
    starts: int | None = None,
) -> Run:
    """Run the whole method. `starts` is the size of the search, by default 32 per factor."""
    starts = 32 * space.model.factors if starts is None else require_count(starts, "starts")
    job = _Job((jax.random.fold_in(key, i) for i in itertools.count()), space, data, settings)
    with settings.progress.stage("Searching for modes"):
        candidates = find_candidates(next(job.keys), space, data, starts, _MOST_MODES)
    promising = promising_candidates(space, candidates)
    basins = job.warm_up(promising)
    if not basins:
        raise InputError(
            "No parameters were found that give these yields a finite posterior density. Check "
            "the units of yields, maturities and dt, the prior, and any fixed values."
        )
    job.weigh(basins)
    basins.sort(key=lambda basin: -basin.mass.value)

    sampled: list[_Basin] = []
    runs: list[Run] = []
    negligible = basins[0].mass.value - np.log(10 * settings.chains * settings.draws)
    for basin in list(basins):
        if runs and basin.mass.value < negligible:
            break
        # A mode that earlier chains have visited is already in their draws, at its true weight.
        if any(
            basin.contains(v)
            for run in runs
            for v in run.draws.vector[:, ::5].reshape(-1, space.size)
        ):
            basins = [other for other in basins if other is not basin]
            continue
        sampled.append(basin)
        runs.append(job.sample(basin))
    values, errors = np.array([basin.mass for basin in sampled]).T
    weights = softmax(values) if len(runs) > 1 else np.ones(1)

    modes = [
        job.mode(basin.chains.transport.centre, weight, basin.mass)
        for basin, weight in zip(
            basins, np.pad(weights, (0, len(basins) - len(weights))), strict=True
        )
    ]
    shift = basins[0].mass.value - basins[0].screened
    for candidate in candidates[len(promising) :]:
        modes.append(
            job.mode(candidate.vector, 0.0, LogMass(float(candidate.value + shift), np.nan))
        )
    return job.mix(runs, weights, errors)._replace(modes=tuple(modes))
