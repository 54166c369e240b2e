"""The papers' Gibbs samplers as methods of `jt.sample`."""

import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from jaxterm._runtime.batching import as_batch
from jaxterm._runtime.compiling import cached_jit
from jaxterm._runtime.seeds import seed_of
from jaxterm.checks import require_choice, require_count
from jaxterm.errors import InputError
from jaxterm.filters.routes import quasi_loglik
from jaxterm.inference.draws import Draws, Stepper, lone_advance
from jaxterm.inference.driver import Run, Settings, run_chains
from jaxterm.inference.quasi_likelihood import climb_kalman
from jaxterm.mcmc.ascents import draw_starts
from jaxterm.mcmc.papers import INNER_POINTS, PAPERS, check_served, runner
from jaxterm.mcmc.papers.chart import Chart
from jaxterm.mcmc.papers.composer import GibbsState, GibbsTarget
from jaxterm.mcmc.papers.euler_bridge import BridgeTarget
from jaxterm.mcmc.search import filtered_level, promising_candidates, search_size
from jaxterm.mcmc.target import Target
from jaxterm.models import ParameterSpace
from jaxterm.shapes import Elements, Key, Path, Points, Vector, Vectors

_STARTS = ("qml", "random", "both", "mode")
_QML_STARTS, _DRAWS_PER_FACTOR = 16, 200


@cached_jit
def _best_of(target: Target, vectors: Vectors) -> Vector:
    model, constrain = target.model, target.space.constrain
    values = jax.vmap(lambda v: quasi_loglik(model, constrain(v), target.data))(vectors)
    return vectors[jnp.nanargmax(values)]


def _first_vectors(key: Key, target: Target, start: str, chains: int) -> list[Vector]:
    """Fruehwirth-Schnatter and Geyer (section 4.2) start at QML's maximum, or a random point."""
    space, targets, best = target.space, as_batch(target), None

    def starts(key: Key, count: int) -> Points:
        return draw_starts(as_batch(seed_of(key)), targets, count)

    if require_choice(start, "start", _STARTS) == "mode":
        found = promising_candidates(key, target, search_size(target.model))
        return [found[0].vector if found else np.full(space.size, np.nan)] * chains
    if start != "random":
        best = climb_kalman(targets, starts(key, _QML_STARTS)).point[0]
    tries = _DRAWS_PER_FACTOR * target.model.factors
    return [
        _best_of(target, starts(jax.random.fold_in(key, chain), tries)[0])
        if best is None or (start == "both" and chain % 2)
        else best
        for chain in range(chains)
    ]


@cached_jit
def _point(chart: Chart, vector: Vector) -> Vector:
    return chart.point(chart.space.constrain(vector))


_standard_vector = cached_jit(ParameterSpace.standard_vector)


def _acceptance(target: GibbsTarget, rates: dict[str, Elements]) -> dict[str, np.ndarray]:
    """Acceptance probabilities by parameter, (chain, draw, ...), and by date and factor."""
    named = {name: np.asarray(rate) for name, rate in rates.items()}
    if "parameters" in named:
        owners, joined = target.chart.owners, named.pop("parameters")
        owners = owners[owners != "noise"]
        named |= {str(name): joined[..., owners == name] for name in dict.fromkeys(owners)}
    return {f"acceptance_{n}": x.swapaxes(2, 3) if x.ndim == 4 else x for n, x in named.items()}


def _sample(
    method: str,
    key: Key,
    target: Target,
    settings: Settings,
    inner_points: int = 0,
    *,
    start: str,
    warmup: int,
) -> Run:
    check_served(method, target.space)
    paper, space, progress = PAPERS[method], target.space, settings.progress
    warmup = require_count(warmup, "warmup", 0)
    inner_points = require_count(inner_points, "inner_points", 0)
    known, data = target.data.on_dates_with(1 if paper.kind is BridgeTarget else 0)
    augmented = paper.augment(space, data)

    def states_at(vectors: Iterable[Vector], levels: Iterable[Path]) -> GibbsState:
        points = np.stack([_point(augmented.chart, vector) for vector in vectors])
        latents = np.stack([augmented.first_latent(level, inner_points) for level in levels])
        return runner.start_chains(paper.build, augmented, points, latents)

    def advance(key: Key, states: GibbsState, thin: int) -> tuple[GibbsState, Draws]:
        states, sweeps = runner.advance(key, paper.build, augmented, states, thin, 0.0)
        level = np.full((*sweeps.vector.shape[:2], target.data.dates, space.model.factors), np.nan)
        level[:, :, known] = np.swapaxes(sweeps.level, 2, 3)
        stats = _acceptance(augmented, sweeps.acceptance)
        return states, Draws(sweeps.vector, level, stats, sweeps.records)

    def restart(tuned: GibbsState, draws: Draws) -> GibbsState:
        states = states_at(draws.vector[:, -1], draws.states[:, -1].swapaxes(1, 2))
        return states._replace(scales=tuned.scales)

    start_key, warmup_key, sample_key = jax.random.split(key, 3)
    with progress.stage("Finding a start"):
        vectors = _first_vectors(start_key, target, start, settings.chains)
        vectors = [_standard_vector(space, vector) for vector in vectors]
        states = states_at(vectors, (filtered_level(target, vector) for vector in vectors))
    if not np.isfinite(states.log_density).all():
        raise InputError(
            f"The posterior density is zero where start={start!r} begins. Check the data's units "
            f"and the prior, or choose another of {', '.join(_STARTS)}."
        )
    with progress.stage("Warming up"):
        states = runner.warm_up(warmup_key, paper.build, augmented, states, warmup)
        jax.block_until_ready(states)
    stepper = Stepper(lone_advance(sample_key, advance), restart)
    return run_chains(as_batch(space), stepper, states, settings)[1].first()


def paper_method(method: str) -> "functools.partial[Run]":
    """The sampler of this name, with its options as keywords.

    `start` is "qml", "random", "both" (chain by chain) or "mode", the default method's. `warmup`
    counts sweeps, and `inner_points` the Euler points between each pair of observations.
    """
    paper = PAPERS[method]
    run = functools.partial(_sample, method, start=paper.start, warmup=paper.warmup)
    return functools.partial(run, inner_points=INNER_POINTS) if paper.kind is BridgeTarget else run
