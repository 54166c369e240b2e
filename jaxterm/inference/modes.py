"""The default sampling method: find the modes, weigh them, and sample those that matter.

It is written for a batch of fits. Each step is a program over the fits that need it, and the host
only decides which those are. `jt.sample` is a batch of one.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait

import numpy as np

from jaxterm._runtime.batching import as_batch, batches_of, is_lone_fit, joined, put, take
from jaxterm._runtime.device import takes_gpu_branches
from jaxterm._runtime.seeds import Seeds, nth_seeds, seed_of
from jaxterm._runtime.threads import free_threads, in_background
from jaxterm.errors import InputError
from jaxterm.inference.basins import Basins, Numbers, Pairs, Which, are_hopeless, weigh_rivals
from jaxterm.inference.convergence import POLICY
from jaxterm.inference.driver import Run, Settings
from jaxterm.inference.mixing import Posteriors, mix
from jaxterm.inference.short_cuts import take_short_cuts
from jaxterm.inference.transport_draws import draw_factors, draw_with_care
from jaxterm.mcmc.adaptation import calibrated, designs_for, start_chains
from jaxterm.mcmc.annealing import Estimates, LogMass, anneal, bennett
from jaxterm.mcmc.chains import Chains, Moments, Plan, advance
from jaxterm.mcmc.design import Blueprint
from jaxterm.mcmc.importance import Walks, walk_on
from jaxterm.mcmc.learning import history_for, learning
from jaxterm.mcmc.search import (
    MOST_MODES,
    Candidate,
    are_promising,
    find_candidates,
    fitted_levels,
    relabelled,
    search_size,
)
from jaxterm.mcmc.target import Target, padded
from jaxterm.mcmc.transport_kernel import needs_proposal
from jaxterm.mcmc.warm_up import MANY_CHAINS, Stage, WarmUp, burn_in, run_stages, tuning
from jaxterm.shapes import Flags, Key, VectorByFit

NO_MODE = (
    "No parameters were found that give these yields a finite posterior density. Check the units "
    "of yields, maturities and dt, the prior, and any fixed values."
)
_FEWEST_LIGHT_DRAWS = 200
# So many chains repay only a device on which the number of steps in sequence sets the time.
_GPU_CHAINS = 128
# The chunks of each kind of annealing run. Many chains make a rough one from a single chunk.
_SHORT, _ROUGH, _CAREFUL = 1, 4, 8
# The branches of a fit's random numbers. The last is the first of two for each rank of candidate.
_SEARCH, _MIXING, _STARTS = range(3)
_SHORT_CUTS = _STARTS + 2 * MOST_MODES


@dataclasses.dataclass
class _Job:
    """Fits that share a design, and what is known of their modes."""

    settings: Settings
    design: Blueprint
    seeds: Seeds
    targets: Target
    candidates: Candidate
    promising: Which

    def __post_init__(self) -> None:
        ranks = int(self.promising.sum(1).max())
        self.basins = Basins(len(self.seeds), ranks, self.targets.space.size)

    def take_short_cuts(self) -> None:
        """In place of `warm_up`. A fit that they do not serve is left with no mode."""
        best, basins = self.candidates.ranked(0), self.basins
        rivals = np.where(self.promising[..., None], self.candidates.vector, best.vector[:, None])
        seeds = nth_seeds(self.seeds, _SHORT_CUTS)
        chains, served, is_tuned = take_short_cuts(seeds, self.targets, best, rivals, self.settings)
        everyone: Pairs = np.arange(len(seeds)), np.zeros(len(seeds), int)
        basins.add(*take((everyone, chains), is_tuned))
        if served:
            pairs = take(everyone, served.fits)
            basins.add(pairs, take(chains, served.fits))
            basins.record_mass(pairs, served.walks.mass)
            basins.record_runs(pairs, served.runs)
        self._weigh_roughly(is_tuned & self.settings.weighs_lone_mode)

    def warm_up(self) -> None:
        """Put chains in each distinct mode that the candidates lead to, and weigh it roughly."""
        ranks = np.arange(self.basins.exists.shape[1])
        # Taking all ranks at once is more work, in fewer steps.
        waves = [ranks] if self.settings.chains >= _GPU_CHAINS else ranks[:, None]
        for wave in waves:
            fits, columns = np.nonzero(self.promising[:, wave])
            pairs: Pairs = fits, wave[columns]
            found = self.candidates.vector[pairs], self.candidates.whitener[pairs]
            pairs = take(pairs, ~self.basins.contain(fits, *found))
            if not len(pairs[0]):
                continue
            if self.basins.exists.any() and self.settings.progress.must_stop():
                break
            with self._abreast(pairs):
                pairs, chains, screened = self._tuned(pairs)
            for rank in wave:
                self._admit(*take((pairs, chains, screened), pairs[1] == rank))
        has_rivals = self.basins.exists.sum(1) > 1
        self._weigh_roughly(has_rivals | self.settings.weighs_lone_mode)

    def _abreast(self, pairs: Pairs) -> contextlib.AbstractContextManager[None]:
        """A GPU takes the modes of a lone fit as it would take several fits."""
        is_wide = takes_gpu_branches() and is_lone_fit() and len(pairs[0]) > 1
        return batches_of(len(pairs[0]), 1) if is_wide else contextlib.nullcontext()

    def _run(self, name: str, targets: Target, state: WarmUp, stages: Sequence[Stage]) -> WarmUp:
        progress = self.settings.progress
        with progress.stage(name, len(stages)) as tick:
            return run_stages(targets, state, stages, progress.must_stop, tick)

    def _burnt_in(self, pairs: Pairs, candidate: Candidate, attempt: int) -> WarmUp:
        (fits, ranks), count = pairs, self.settings.chains
        targets, seeds = take(self.targets, fits), np.empty_like(self.seeds[fits])
        for rank in np.unique(ranks).tolist():
            branch = _STARTS + 2 * rank + attempt
            seeds[ranks == rank] = nth_seeds(self.seeds[fits[ranks == rank]], branch)
        chains = start_chains(seeds, targets, candidate, count, self.design)
        state = WarmUp.of(targets, self.design, chains)
        return self._run("Warming up", targets, state, burn_in(count))

    def _burnt_in_standard_order(self, pairs: Pairs) -> tuple[Pairs, WarmUp]:
        """Chains at these candidates, without those that have come to a known mode."""
        state = self._burnt_in(pairs, Candidate(*(x[pairs] for x in self.candidates)), 0)
        # Factors that changed places on the way would make a known mode look new.
        transport, targets = state.chains.tuning.transport, take(self.targets, pairs[0])
        swapped, centre, whitener = relabelled(targets, transport.centre, transport.whitener)
        is_known = np.zeros(len(swapped), bool)
        is_known[swapped] = self.basins.contain(*take((pairs[0], centre, whitener), swapped))
        if (again := swapped & ~is_known).any():
            level = fitted_levels(take(targets, again), centre[again])
            same = Candidate(*take((centre, self.candidates.value[pairs], whitener), again), level)
            state = put(state, again, self._burnt_in(take(pairs, again), same, 1))
        transport = state.chains.tuning.transport
        is_known |= self.basins.contain(pairs[0], transport.centre, transport.whitener)
        return take((pairs, state), ~is_known)

    def _tuned(self, pairs: Pairs) -> tuple[Pairs, Chains, LogMass]:
        """The candidates that lead to new modes, and their chains.

        A mode that a short annealing run shows to be hopeless is not tuned, and has that run's
        mass. The others' is NaN.
        """
        pairs, state = self._burnt_in_standard_order(pairs)
        fits = pairs[0]
        screened = LogMass(np.full(len(fits), -np.inf), np.full(len(fits), np.nan))
        if (has_rival := self.basins.exists[fits].any(1)).any():
            self._weigh_roughly(np.isin(np.arange(len(self.seeds)), fits))
            rivalled = fits[has_rival]
            estimates = anneal(take(self.targets, rivalled), take(state.chains, has_rival), _SHORT)
            is_hopeless = are_hopeless(estimates, take(self.basins.mass, rivalled))
            rows = np.flatnonzero(has_rival)[is_hopeless]
            screened = put(screened, rows, bennett(estimates[is_hopeless]))
        if (due := np.isnan(screened.se)).any():
            stages = tuning(self.settings.chains)
            tuned = self._run("Warming up", take(self.targets, fits[due]), take(state, due), stages)
            state = put(state, due, tuned)
        return pairs, state.chains, screened

    def _admit(self, pairs: Pairs, chains: Chains, mass: LogMass) -> None:
        """Enter those of these modes, all of one rank, that are still distinct."""
        transport, basins = chains.tuning.transport, self.basins
        region = pairs[0], transport.centre, transport.whitener
        is_known = basins.contain(*region) | basins.lie_within(*region)
        is_new = ~is_known & np.isfinite(chains.position).all((1, 2))
        # Independence steps are likely to visit the other candidates, which then need no warm-up.
        is_slow = is_new & ~basins.exists[pairs[0]].any(1) & needs_proposal(chains.tuning)
        basins.add(*take((pairs, chains), is_new))
        basins.record_mass(*take((pairs, mass), is_new))
        self._sample(take(pairs, is_slow))

    def _anneal(self, pairs: Pairs, chunks: int, attempt: int) -> Estimates:
        return anneal(take(self.targets, pairs[0]), self.basins.chains(pairs), chunks, attempt)

    def _weigh_roughly(self, fits: Flags) -> None:
        pairs = np.nonzero(self.basins.is_unweighed & fits[:, None])
        progress = self.settings.progress
        chunks = _SHORT if self.settings.chains >= MANY_CHAINS else _ROUGH
        if len(pairs[0]) and not progress.must_stop():
            with progress.stage("Weighing modes"), self._abreast(pairs):
                self.basins.record_mass(pairs, bennett(self._anneal(pairs, chunks, 1)))

    def _weigh_carefully(self, fits: Flags) -> None:
        basins, progress, numbers = self.basins, self.settings.progress, np.flatnonzero(fits)

        def anneal_some(pairs: Pairs, attempt: int) -> Estimates:
            return self._anneal((numbers[pairs[0]], pairs[1]), _CAREFUL, 2 + attempt)

        with progress.stage("Weighing modes"):
            rough = take(LogMass(basins.log_mass, basins.mass.se), fits)
            refined = weigh_rivals(rough, anneal_some, progress.must_stop)
        basins.mass = put(basins.mass, fits, refined)

    def _sample(self, pairs: Pairs) -> None:
        """Draw from these modes. Slow chains first fit a proposal for independence steps."""
        if not len(pairs[0]):
            return
        targets, chains = take(self.targets, pairs[0]), self.basins.chains(pairs)
        if (is_slow := needs_proposal(chains.tuning)).any():
            some, slow = take((targets, chains), is_slow)
            value = np.where(self.promising, self.candidates.value, -np.inf)
            nearby = take(self.candidates._replace(value=value), pairs[0][is_slow])
            state = WarmUp.of(some, self.design, slow, history_for(slow, nearby))
            learnt = self._run("Fitting a proposal", some, state, learning(some, state))
            chains = put(chains, is_slow, learnt.chains)
        self.basins.record_runs(pairs, draw_with_care(targets, self.settings, chains))

    def _sample_briefly(self, pairs: Pairs) -> None:
        """A light mode gives its fit so few draws that it gets a short, plain run."""
        if len(pairs[0]):
            draws = max(self.settings.draws // 4, min(self.settings.draws, _FEWEST_LIGHT_DRAWS))
            settings = dataclasses.replace(
                self.settings, draws=draws, policy=POLICY.for_weight(0.0)
            )
            runs = draw_with_care(take(self.targets, pairs[0]), settings, self.basins.chains(pairs))
            self.basins.record_runs(pairs, runs)

    @np.errstate(invalid="ignore")
    def sample_those_that_matter(self) -> None:
        """Draw from each mode that remains distinct, and is heavy enough to have a draw in the end.

        The heaviest is sampled first, since its chains may show that a rival is part of it.
        """
        basins, settings = self.basins, self.settings
        least = np.log(10 * settings.chains * settings.draws)
        is_weighed = np.zeros(len(self.seeds), bool)
        while True:
            basins.drop_visited()
            rivalled = ~is_weighed & (basins.exists.sum(1) > 1) & basins.is_sampled.any(1)
            if rivalled.any():
                self._weigh_carefully(rivalled)
                is_weighed |= rivalled
            masses = np.nan_to_num(basins.log_mass)
            behind = masses.max(1, keepdims=True) - masses
            is_due = basins.exists & ~basins.is_sampled & (behind <= least)
            if not is_due.any() or (basins.runs and settings.progress.must_stop()):
                return
            fits = np.flatnonzero(is_due.any(1))
            pairs = fits, np.where(is_due, behind, np.inf)[fits].argmin(1)
            is_light = is_weighed[fits] & POLICY.is_light(np.exp(-behind[pairs]))
            self._sample(take(pairs, ~is_light))
            self._sample_briefly(take(pairs, is_light))

    def posteriors(self) -> Posteriors | None:
        """Those of the fits that have a mode."""
        fits = np.flatnonzero(self.basins.is_sampled.any(1))
        if not len(fits):
            return None
        seeds, spaces = take((nth_seeds(self.seeds, _MIXING), self.targets.space), fits)
        candidates, promising = take((self.candidates, self.promising), fits)
        # Modes that were not all weighed and sampled in time cannot be mixed.
        mixes = not self.settings.progress.problems
        found = mix(seeds, spaces, self.basins.of_fits(fits), candidates, promising, mixes)
        return found._replace(fits=fits)


def _compile_ahead(targets: Target, count: int, design: Blueprint) -> Future[None]:
    """Start to compile a chunk for a lone fit's chains, by running one that makes no transition."""
    size, seeds = targets.space.size, np.zeros((1, 2), np.uint32)
    level = np.ones((targets.model.factors, targets.data.dates))
    nowhere = as_batch(Candidate(np.zeros(size), np.zeros(()), np.eye(size), level))
    first = Blueprint.for_short_cuts() if design.has_short_cuts else design
    chains = start_chains(seeds, targets, nowhere, count, first)

    def for_warm_up() -> None:
        advance(targets, chains, Plan(thin=0))
        # The core would otherwise be idle while the search is compiled.
        fitted_levels(targets, nowhere.vector)
        calibrated(chains, Moments.blank(targets, chains.tuning.transport, 1), True)

    def for_short_cuts() -> None:
        # Where the volatility is constant, the map usually needs no trajectories.
        if targets.model.volatility_law.is_constant:
            trace = walk_on(targets, chains.tuning.transport, 0, Walks.start(seeds, count, size))[1]
        else:
            trace = advance(targets, chains, Plan(thin=0))[1]
        draw_factors(seeds, targets, trace.vector)

    return in_background(for_short_cuts if design.has_short_cuts else for_warm_up)


def sample_posteriors(
    seeds: Seeds,
    targets: Target,
    settings: Settings,
    starts: int,
    guesses: VectorByFit | None = None,
) -> Posteriors | None:
    """Run the whole method on padded targets. It gives None if no fit has a mode.

    `starts` and `guesses` are as in `find_candidates`.
    """
    with settings.progress.stage("Searching for modes"):
        likely, has_spare_core = Blueprint.likely(targets), is_lone_fit() and free_threads() > 1
        ahead = [_compile_ahead(targets, settings.chains, likely)] if has_spare_core else []
        candidates = find_candidates(nth_seeds(seeds, _SEARCH), targets, starts, guesses=guesses)
        promising = are_promising(targets.model, candidates)
        found, designs = np.flatnonzero(promising[:, 0]), {}
        if len(found):
            kept = candidates._replace(value=np.where(promising, candidates.value, -np.inf))
            designs = designs_for(*take((targets, kept), found), settings.chains)
        # Running beside it would have the program loaded for twice as many threads.
        wait(ahead if likely in designs else [])
    parts: list[Posteriors] = []

    def run(design: Blueprint, fits: Numbers, prepare: Callable[[_Job], None]) -> Numbers:
        """Sample these fits, and return those that still have no posterior."""
        job = _Job(settings, design, *take((seeds, targets, candidates, promising), fits))
        prepare(job)
        job.sample_those_that_matter()
        if (part := job.posteriors()) is None:
            return fits
        parts.append(part._replace(fits=fits[part.fits]))
        return np.delete(fits, part.fits)

    for design, members in designs.items():
        fits = found[members]
        if design.has_short_cuts:
            fits = run(Blueprint.for_short_cuts(), fits, _Job.take_short_cuts)
        if len(fits):
            run(design, fits, _Job.warm_up)
    return joined(parts) if parts else None


def sample_by_transport(
    key: Key, target: Target, settings: Settings, *, starts: int | None = None
) -> Run:
    """One fit, as a batch of one. `starts` is the size of the search, by default 32 per factor."""
    starts = search_size(target.model, starts)
    found = sample_posteriors(as_batch(seed_of(key)), as_batch(padded(target)), settings, starts)
    if found is None:
        raise InputError(NO_MODE)
    return found.first(target.space)
