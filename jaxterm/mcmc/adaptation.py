"""Warm-up of the default kernel, which fits the transport map to the chains' own draws."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxterm._runtime.compiling import brief_jit, nth_key
from jaxterm._runtime.threads import in_background
from jaxterm.checks import array_module, is_traced
from jaxterm.mcmc.chains import Chains, Moments, Plan, advance, start_adaptation, superchains
from jaxterm.mcmc.design import Design
from jaxterm.mcmc.factor_map import FactorMap, Given, Lean, Reference, Settled
from jaxterm.mcmc.frozen_map import FrozenMap
from jaxterm.mcmc.leaps import blank_proposal
from jaxterm.mcmc.search import Candidate, fitted_level
from jaxterm.mcmc.stretch import Stretch
from jaxterm.mcmc.target import Target
from jaxterm.mcmc.transport_kernel import Tuning
from jaxterm.mcmc.transport_map import TransportMap
from jaxterm.models import is_bounded
from jaxterm.shapes import (
    Array,
    Count,
    Elements,
    Flag,
    Key,
    Line,
    Path,
    Scalar,
    Square,
    Table,
    Vector,
)

# Chunks in each stage. The map is rebuilt after each settling stage, and rescaled after each
# tuning one but the last, which only finds the step size.
_SETTLING, _TUNING = (1, 1, 2, 3), (3, 5, 2)
# From this many chains on, one chunk has more draws than any of those stages.
MANY_CHAINS, _POOLED_SETTLING, _POOLED_TUNING = 32, (1, 1, 1), (1, 1, 1)
_RIDGE, _LEAN_RIDGE = 1e-3, 1e-2
# Noise that made up for a poor map would fling the factors far under a better one, so it is cut.
_LARGEST_NOISE = 2.5
# Trajectories suit a direction with this variance, and grow with its root up to `_LONGEST_REACH`.
_ORDINARY_VARIANCE, _LONGEST_REACH = 2.0, 4.0
MOST_STEPS = 128
# Chains make this many leaps before each trajectory, if their steps are shorter than this.
LEAPS, _LEAPING_STEP = 8, 0.45


def should_leap(tuning: Tuning) -> Flag:
    """Whether tuned chains are slow enough to gain by leaps, and have a map that allows them."""
    factors = tuning.transport.factors
    return tuning.step < (_LEAPING_STEP if factors is None else factors.leaping_step(_LEAPING_STEP))


@functools.partial(brief_jit, static=(0,))
def _build(kind: type[FactorMap], target: Target, centre: Vector, *reference: PyTree) -> FactorMap:
    given = Given.of(target.model, target.space.constrain(centre), target.data)
    return kind.build(given, *reference)


def map_around(
    design: Design,
    target: Target,
    centre: Vector,
    whitener: Square,
    reference: Reference | None,
    settled: Settled,
    lean: Lean | None = None,
) -> TransportMap:
    """The map round a reference, which is the factors' mean at `centre` where it is `settled`."""
    size, kind, factors = target.size - len(centre), design.factor_map, None
    if kind is not None:
        lean = np.zeros((len(centre), *settled.shape)) if lean is None else lean
        factors = _build(kind, target, centre, reference, settled)
        factors = factors.leaning(target.model, centre, lean)
    if isinstance(factors, FrozenMap):
        factors = dataclasses.replace(factors, doublings=design.doublings)
    regression = np.zeros((len(centre), size)) if size and design.leaps else None
    is_heavy = regression is not None and not target.model.measurement.is_normal
    rest = factors, regression, Stretch.blank(size) if is_heavy else None
    return TransportMap(centre, whitener, np.zeros(size), np.ones(size), *rest)


@functools.partial(brief_jit, static=(3,))
def _scatter(key: Key, target: Target, level: Path, count: int) -> PyTree:
    """First positions; a reference from a rough path, and where that rests at zero."""
    resting = is_bounded(target.model) & (level <= 0)
    slope, level = jnp.where(resting, 0.15, jnp.ones_like(level)), jnp.where(resting, 0.0, level)
    reference = Reference(level, -resting.astype(float), level, slope, slope**1.5, level**2)
    # Nested R-hat needs the chains of a superchain to start together.
    starts = np.arange(count) % (superchains(count) or count)
    position = 0.5 * jax.random.normal(key, (count, target.size))[starts]
    return position, reference, resting


def start_chains(
    key: Key, target: Target, candidate: Candidate, count: int, design: Design
) -> Chains:
    """`count` chains scattered round a point that the search found."""
    position, *reference = _scatter(key, target, candidate.level, count)
    tuning = Tuning(
        map_around(design, target, candidate.vector, candidate.whitener, *reference),
        step=np.array(0.2),
        reach=np.array(1.0),
        most_steps=np.array(MOST_STEPS),
        retry=np.array(False),
        hops=np.array(1.0) if design.hops else None,
        leaps=np.array(0) if design.leaps else None,
        proposal=blank_proposal(target.space.size) if design.leaps else None,
    )
    return Chains(tuning, position, start_adaptation(tuning.step))


def compile_chains(target: Target, count: int, design: Design) -> Future[None]:
    """Start to compile a chunk for these chains, by running one that makes no transition."""
    key, size = jax.random.key(0), target.space.size
    level = np.ones((target.model.factors, target.data.dates))
    nowhere = Candidate(np.zeros(size), np.zeros(()), np.eye(size), level)
    chains = start_chains(key, target, nowhere, count, design)

    def rehearse() -> None:
        moved, _, moments = advance(key, target, chains, Plan(thin=0))
        # The core would otherwise be idle while the search is compiled.
        fitted_level(target, nowhere.vector)
        _calibrate(moved, moments, np.array(True))

    return in_background(rehearse)


def design_for(target: Target, candidates: Sequence[Candidate], count: int) -> Design:
    """The design that suits these candidates, and above all the first."""
    best, usual = candidates[0], Design.usual(target)
    _, *reference = _scatter(jax.random.key(0), target, best.level, count)
    factors = map_around(usual, target, best.vector, best.whitener, *reference).factors
    levels = [candidate.level[: target.model.square_root_factors] for candidate in candidates]
    return usual.suited(target, factors, levels)


def _power(matrix: Square, exponent: float) -> Square:
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T


def _whitening(spread: Square, stiffness: Square) -> Square:
    """The root of the geometric mean of a covariance and the inverse of the gradient's."""
    # The ridge leaves the scale as it is where the chains have not moved.
    spread, stiffness = (x + _RIDGE * jnp.eye(len(x)) for x in (spread, stiffness))
    root, inverse_root = _power(stiffness, 0.5), _power(stiffness, -0.5)
    return _power(inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root, 0.5)


def _regression(moments: Moments, spread: Square, stiffness: Line) -> tuple[Table, Line]:
    """The slopes of u on xi, and the variance that they explain. `stiffness` is u's gradient's.

    That gradient has no covariance with xi, and as a control variate it removes all the noise where
    u is normal. Slopes that are no larger than the usual are taken for noise, and dropped.
    """
    size = len(spread)
    assert moments.mixed is not None
    mixed = moments.mixed - moments.first[0, :size, None] * moments.first[:, None, size:]
    covariance = mixed[0] + mixed[1] / jnp.maximum(stiffness, 1.0)
    slopes = jnp.linalg.solve(spread + _LEAN_RIDGE * jnp.eye(size), covariance)
    explained = jnp.sum(slopes * covariance, axis=0)
    kept = jnp.fmax(1 - 2 * jnp.median(explained) / explained, 0.0)
    return kept * slopes, kept * (2 - kept) * explained


@brief_jit
def _calibrate(chains: Chains, moments: Moments, rebuilding: Flag) -> Chains:
    """Shift and scale the position so that it looks standard normal. No chain moves.

    Scales are the geometric mean of the draws' and the inverse of the gradients', and means are
    corrected by the mean gradient. Both are exact for a normal target from a handful of draws,
    so the noise of a short warm-up enters only where the target is not normal.

    With `rebuilding`, the plain means are used and u is only centred and cut, for a new map.
    """
    transport, size = chains.tuning.transport, len(moments.outer[0])
    mean, mean_gradient = moments.first
    head = moments.first[:, :size]
    spread, stiffness = moments.outer - head[:, :, None] * head[:, None]
    whitener = _whitening(spread, stiffness)
    widest = jnp.linalg.eigvalsh(jnp.linalg.solve(whitener, jnp.linalg.solve(whitener, spread).T))
    reach = jnp.sqrt(jnp.clip(widest[-1] / _ORDINARY_VARIANCE, 1.0, _LONGEST_REACH**2))
    variances = (moments.second - moments.first**2)[:, size:] + _RIDGE
    slopes = jnp.zeros((size, 1))
    if transport.regression is not None:
        slopes, explained = _regression(moments, spread, variances[1])
        slopes *= 1 - rebuilding
        variances = variances.at[0].add(-jnp.minimum(explained, 0.9 * variances[0]))
    scale = jnp.where(rebuilding, 1 / transport.scale, (variances[0] / variances[1]) ** 0.25)
    newton = jnp.concatenate(
        [whitener @ whitener @ mean_gradient[:size], scale**2 * mean_gradient[size:]]
    )
    mean += jnp.where(rebuilding, 0.0, newton.at[size:].add(newton[:size] @ slopes))

    head, tail = jnp.split(chains.position - mean, [size], axis=1)
    tail, most = tail - head @ slopes, jnp.where(rebuilding, _LARGEST_NOISE, jnp.inf)
    position = [jnp.linalg.solve(whitener, head.T).T, jnp.clip(tail / scale, -most, most)]
    transport = transport._replace(
        centre=transport.vector(mean),
        whitener=transport.whitener @ whitener,
        offset=transport.mean_noise(mean[:size]) + transport.scale * mean[size:],
        scale=transport.scale * scale,
        regression=jax.tree.map(
            lambda old: whitener @ (old + transport.scale * slopes), transport.regression
        ),
    )
    tuning = chains.tuning._replace(transport=transport, reach=jnp.where(rebuilding, 1.0, reach))
    return Chains(tuning, jnp.concatenate(position, axis=1), start_adaptation(tuning.step))


def _lean(transport: TransportMap, moments: Moments) -> Lean | None:
    """From the moments of draws under this map."""
    if moments.reference is None or moments.cross is None:
        return None
    xp, size = array_module((transport, moments)), len(transport.centre)
    mean = moments.first[0, :size]
    spread = moments.outer[0] - xp.outer(mean, mean) + _LEAN_RIDGE * np.eye(size)
    covariance = moments.cross - mean[:, None, None] * moments.reference.level
    return xp.tensordot(xp.linalg.inv(spread @ transport.whitener.T), covariance, 1)


class Schedule(NamedTuple):
    """A row for each chunk of warm-up."""

    weight: Elements  # of the chunk in the moments of its stage so far
    settling: Bool[Array, "..."]
    calibrates: Bool[Array, "..."]  # whether the map is fitted after it

    @classmethod
    def of(cls, settling: Sequence[int], tuning: Sequence[int]) -> Self:
        """From the chunks in each stage."""
        weight = np.concatenate([1 / np.arange(1, chunks + 1) for chunks in (*settling, *tuning)])
        ends = np.append(weight[1:] == 1, not tuning)
        return cls(weight, np.arange(len(weight)) < sum(settling), ends)


WHOLE = Schedule.of(_SETTLING, _TUNING)


def schedules(chains: int) -> tuple[Schedule, Schedule]:
    """Those of settling and of tuning. Many chains pool their draws, and so need fewer each."""
    many = chains >= MANY_CHAINS
    settling, tuning = (_POOLED_SETTLING, _POOLED_TUNING) if many else (_SETTLING, _TUNING)
    return Schedule.of(settling, ()), Schedule.of((), tuning)


def _when(due: Flag, change: Callable[[Chains], Chains], chains: Chains) -> Chains:
    if is_traced(due):
        return jax.lax.cond(due, change, lambda chains: chains, chains)
    return change(chains) if due else chains


def adapt(
    key: Key,
    target: Target,
    chains: Chains,
    design: Design,
    schedule: Schedule,
    stops: Callable[[], bool] = lambda: False,
) -> tuple[Chains, Float[Array, "chunks draws chains parameters"]]:
    """Run a schedule. Settling brings the chains into their mode; tuning refines their scales.

    Traced, it is a scan that holds one copy of the gradient. Otherwise it is a Python loop, which
    shares the compiled `advance` with the sampling that follows, and ends early if `stops` says so
    after a chunk.
    """

    def chunk(carry: tuple[Chains, Moments], inputs: tuple[Count, Schedule]) -> PyTree:
        (chains, mean), (index, row) = carry, inputs
        chains, own_key = (
            chains.tuned(most_steps=64 - 32 * row.settling),
            nth_key(key, index),
        )
        chains, trace, moments = advance(own_key, target, chains, Plan(adapt=True))
        mean, drawn_with = _blend(mean, moments, row.weight), chains.tuning.transport

        def rebuild(chains: Chains) -> Chains:
            everywhere = np.ones((target.model.factors, target.data.dates), bool)
            centre, whitener, *_ = chains.tuning.transport
            lean = _lean(drawn_with, mean)
            new = map_around(design, target, centre, whitener, mean.reference, everywhere, lean)
            return chains.tuned(transport=new)

        chains = _when(row.calibrates, lambda old: _calibrate(old, mean, row.settling), chains)
        return (_when(row.calibrates & row.settling, rebuild, chains), mean), trace.vector

    path, size = np.zeros((target.model.factors, target.data.dates)), target.space.size
    of_factors = Reference(*[path] * len(Reference._fields)), np.zeros((size, *path.shape))
    reference, cross = of_factors if target.has_factors else (None, None)
    zeros = np.zeros((2, target.size))
    mixed = jax.tree.map(lambda x: np.zeros((2, *x.shape)), chains.tuning.transport.regression)
    carry = chains, Moments(reference, cross, zeros, zeros, np.zeros((2, size, size)), mixed)
    count = len(schedule.weight)
    if is_traced((key, target, chains)):
        carry, vectors = jax.lax.scan(chunk, carry, (np.arange(count), schedule))
    else:
        rows = []
        for index in range(count):
            carry, row = chunk(carry, (index, Schedule(*(x[index, ...] for x in schedule))))
            rows.append(row)
            if stops():
                break
        vectors = np.stack(rows)
    return carry[0].tuned(most_steps=MOST_STEPS), vectors


def _blend(mean: Moments, new: Moments, weight: Scalar) -> Moments:
    xp = array_module((mean, new, weight))
    return jax.tree.map(lambda a, b: xp.where(weight < 1, a + weight * (b - a), b), mean, new)
