"""Resample-move (Gilks and Berzuini, 2001): weighted draws are resampled, and some replaced.

Each chain is resampled on its own and in order. So the chains stay independent, and what the
weights cost shows in their autocorrelation, where the usual diagnostics find it.
"""

import math
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Int, PyTree
from scipy.special import softmax

from jaxterm._runtime.batching import as_batch, row
from jaxterm._runtime.compiling import large_jit
from jaxterm._runtime.seeds import seed_of
from jaxterm.inference.convergence import POLICY, divergent_share
from jaxterm.inference.draws import Draws, described
from jaxterm.inference.driver import Run, Settings, collect
from jaxterm.inference.reweighting import Weighted, resample
from jaxterm.inference.short_cuts import take_short_cuts
from jaxterm.inference.transport_draws import draw_with_care, stepper_for
from jaxterm.mcmc.adaptation import designs_for, map_around, start_chains
from jaxterm.mcmc.autocorrelation import bulk_size
from jaxterm.mcmc.chains import CHUNK, Chains, start_adaptation
from jaxterm.mcmc.design import Blueprint
from jaxterm.mcmc.learning import history_for, proposal_at_once
from jaxterm.mcmc.maps.factor_map import Image, Reference
from jaxterm.mcmc.maps.transport_map import TransportMap
from jaxterm.mcmc.search import Candidate, fitted_levels
from jaxterm.mcmc.target import Target, join_position
from jaxterm.mcmc.transport_kernel import DURATION
from jaxterm.mcmc.warm_up import Stage, WarmUp, run_stages
from jaxterm.shapes import Drawn, Key, Paths, Position, States, Vector, Vectors

# The map of the factors is fitted to this many draws, in this many rounds.
_FITTED_DRAWS, _ROUNDS = 128, 2
# New draws first bring the effective size up to this share of the number of draws.
_EFFECTIVE_SHARE = 0.25
# The range of the step from which tuning starts.
_FIRST_STEPS = (0.15, 0.7)


@large_jit
def _located(target: Target, transport: TransportMap, vectors: Vectors, states: Paths) -> PyTree:
    def one(vector: Vector, factors: States) -> tuple[Position, Image | None]:
        whitened = transport.whiten(target, join_position(target, vector, factors.T))
        return whitened, transport.log_density(target, whitened)[1].image

    return jax.vmap(one)(vectors, states)


def _candidate(targets: Target, weighted: Weighted) -> Candidate:
    """A batch of one, at the weighted mean of the draws."""
    vectors = weighted.vector.reshape(-1, targets.space.size)
    # The spread is that before weighting, which few distinct draws cannot make singular.
    whitener = np.linalg.cholesky(np.atleast_2d(np.cov(vectors.T)))
    centre = softmax(weighted.log_weights).reshape(1, -1) @ vectors
    return Candidate(centre, np.zeros(1), whitener[None], fitted_levels(targets, centre))


def _by_short_cut(key: Key, targets: Target, weighted: Weighted, settings: Settings) -> Run | None:
    """A whole new run, if a map matches the posterior. It lasts for many more updates."""
    if not Blueprint.usual(targets).has_short_cuts:
        return None
    seeds, best = as_batch(seed_of(key)), _candidate(targets, weighted)
    chains, served, is_tuned = take_short_cuts(seeds, targets, best, best.vector[None], settings)
    if served:
        return served.runs.first()
    return draw_with_care(targets, settings, chains).first() if is_tuned[0] else None


def _tuned_chains(keys: Iterator[Key], target: Target, weighted: Weighted, step: float) -> Chains:
    """A batch of one, whose chains start among the draws, with a map that is fitted to them.

    That takes the place of all but the last stages of warm-up.
    """
    (count, draws, size), targets = weighted.vector.shape, as_batch(target)
    pooled = resample(next(keys), softmax(weighted.log_weights).ravel(), count * draws)
    chain, draw = np.divmod(pooled, draws)
    vectors, candidate = weighted.vector[chain, draw], _candidate(targets, weighted)
    region = candidate.vector, candidate.whitener
    centre, whitener = row(region)
    points = np.linalg.solve(whitener, (vectors - centre).T).T
    some = np.linspace(0, len(vectors) - 1, max(_FITTED_DRAWS, count)).astype(int)
    (design,) = designs_for(targets, as_batch(candidate), count)
    if target.has_factors:
        states = weighted.states[chain[some], draw[some]]
        candidate = candidate._replace(level=states.mean(0).T[None])
    chains = start_chains(as_batch(seed_of(next(keys))), targets, candidate, count, design)

    transport, positions = chains.tuning.transport, points[some]
    if target.has_factors:
        gaps = (weighted.vector - weighted.vector.mean((0, 1))) / (count * draws)
        coefficients = np.tensordot(
            gaps @ np.linalg.inv(whitener @ whitener.T), weighted.states, ((0, 1), (0, 1))
        ).mT
        for _ in range(_ROUNDS):
            image = jax.device_get(_located(target, row(transport), vectors[some], states)[1])
            is_mean = np.ones(candidate.level.shape, bool)
            reference = as_batch(Reference.of(image, lambda x: x.mean(0)))
            transport = map_around(design, targets, *region, reference, is_mean, coefficients[None])
        positions = np.array(_located(target, row(transport), vectors[some], states)[0])
        offset = positions[:, size:].mean(0)
        transport = transport._replace(offset=offset[None])
        positions[:, size:] -= offset
    starts = positions[(2 * np.arange(count) + 1) * len(positions) // (2 * count)]
    chains = chains._replace(position=starts[None], adaptation=start_adaptation(np.full(1, step)))
    state = WarmUp.of(targets, design, chains.tuned(transport=transport))
    state = run_stages(targets, state, [Stage(1)])
    if design.independence:
        history = history_for(state.chains, as_batch(candidate))
        history = history.with_vectors(vectors.reshape(1, count, draws, size))
        state = run_stages(targets, state.replace(history=history), proposal_at_once())
    return state.chains.tuned(retry=True)


def _spread(draws: Draws, picks: Int[np.ndarray, "#chains some"], count: int) -> Draws:
    """`count` of each chain's picks, evenly dropped or repeated."""
    picks = picks[:, np.arange(count) * picks.shape[1] // count]
    return jax.tree.map(lambda x: x[np.arange(len(x))[:, None], picks], draws)


def _worth(vectors: Drawn) -> float:
    """The smallest effective size of a chain, taken to be no more than its length."""
    size = bulk_size(vectors.transpose(2, 0, 1)).min() / len(vectors)
    return float(np.clip(size, 1, vectors.shape[1]))


def _joined(*parts: Draws) -> Draws:
    return jax.tree.map(lambda *x: np.concatenate(x, axis=1), *parts)


def resample_move(
    keys: Iterator[Key],
    target: Target,
    weighted: Weighted,
    stats: dict[str, np.ndarray],
    thin: int,
    settings: Settings,
    fewest: int,
) -> Run:
    """Draws from the target, of which the weighted ones supply as many as the diagnostics allow.

    The number of new draws in a chain starts from `fewest` or more, and grows while the chains have
    not converged. Old and new fill the result in proportion to their effective sizes, so either may
    be repeated. `stats` are the old draws'.
    """
    total, targets = settings.draws, as_batch(target)

    def suffice(*parts: Draws) -> bool:
        _, table = described(targets.space, np.concatenate([x.vector for x in parts], axis=1)[None])
        return not POLICY.needs_longer_run(row(table), np.inf)

    old = Draws(weighted.vector, weighted.states[:, :, : target.data.real_dates], stats)
    rows = softmax(weighted.log_weights, axis=1)
    picks = np.stack([resample(next(keys), weights, total) for weights in rows])
    inherited = _worth(np.take_along_axis(old.vector, picks[..., None], axis=1))
    wanted = max(fewest, _EFFECTIVE_SHARE * total - inherited)
    if not wanted and suffice(kept := _spread(old, picks, total)):
        return Run(kept, thin)
    if run := _by_short_cut(next(keys), targets, weighted, settings):
        return run
    step = float(np.clip(DURATION / stats["gradients"].mean(), *_FIRST_STEPS))
    with settings.progress.stage("Tuning"):
        chains = _tuned_chains(keys, target, weighted, step)
    if fewest >= total:
        return draw_with_care(targets, settings, chains).first()
    wanted = CHUNK * max(1, math.ceil(wanted / CHUNK))
    advance, parts = stepper_for(targets, chains, settings).advance, list[Draws]()
    while (done := sum(part.vector.shape[1] for part in parts)) < total:
        wanted = min(wanted, total)
        chains, more = collect(
            advance, np.arange(1), chains, wanted - done, thin, settings.progress
        )
        parts.append(row(more))
        new = _joined(*parts)
        share = inherited / (inherited + _worth(new.vector))
        count = int(min(max(share * total, 1), total - wanted))
        kept, new = _spread(old, picks, count), _spread(new, np.arange(wanted)[None], total - count)
        if POLICY.diverges(divergent_share(new.stats) * (1 - count / total)):
            break
        if suffice(kept, new):
            return Run(_joined(kept, new), thin)
        wanted += CHUNK * max(1, wanted // CHUNK // 2)
    return draw_with_care(targets, settings, chains).first()
