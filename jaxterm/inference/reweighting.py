"""Weights that turn draws given one panel into draws given another (Chopin, 2002).

A draw's weight is the ratio of the two posterior densities. Where it includes the factors, those of
each new date come from the particle filter's proposal. Otherwise one set of draws serves a batch of
panels, and each panel's factors are drawn afresh.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxterm._runtime.batching import as_batch, batches_of, count_rows, for_each, in_parts, take
from jaxterm._runtime.compiling import map_rows
from jaxterm._runtime.device import takes_gpu_branches
from jaxterm._runtime.seeds import KeyData, Seeds, key_of
from jaxterm.filters.particle import independent_noise, systematic_resample
from jaxterm.filters.proposals import Cloud, lookahead
from jaxterm.inference.marginal import vectors_of
from jaxterm.mcmc.target import Target, join_position, padded, room, split_position, with_blanks
from jaxterm.models import Observations, Params
from jaxterm.models.observations import Padding, on_date
from jaxterm.shapes import (
    Count,
    Indices,
    Key,
    Line,
    Points,
    Scalar,
    States,
    Table,
    Vector,
    VectorByFit,
    Vectors,
)

Weights = Float[np.ndarray, "*chains draws"]
_PILOT_DRAWS, _DRAWS_PER_PARAMETER = 500, 5
# The draws in one call: few enough for a core's cache, or enough to fill a GPU.
_CPU_BATCH, _GPU_BATCH, _IN_CACHE = 50, 2048, 10
# A batch of targets has at most this many levels of a factor, which take some gigabytes to draw.
_GPU_LEVELS = 2**25


def aligned(old: Target, new: Target) -> tuple[Target, Target]:
    """Both on one length. The first takes the coordinates of the second, and any factors' dates."""
    before, new = old.data, padded(new, room(new, max(old.data.dates, new.data.dates)))
    if before.dates < new.data.dates or new.data.padding:
        before = before.padded(new.data.dates)
    if new.has_factors and before.padding:
        # Factors on the new dates have their own law, and nothing is seen of them.
        dt, known = new.data.dt, old.data.dates - 1
        if dt.ndim or before.dt.ndim or dt != before.dt:
            dt = np.where(np.arange(new.data.dates - 1) < known, before.dt, dt)
        is_real = np.arange(new.data.dates) < new.data.real_dates
        before = before._replace(dt=dt, padding=Padding(is_real, before.complete))
    return eqx.tree_at(lambda x: x.data, new, before), new


class Weighted(NamedTuple):
    """Draws for a new target."""

    vector: Float[np.ndarray, "chains draws parameters"]
    states: Float[np.ndarray, "chains draws dates factors"]
    log_weights: Float[np.ndarray, "chains draws"]


def resample(key: Key, weights: Weights, count: int) -> Int[np.ndarray, " picks"]:
    """Positions drawn systematically. They ascend, so repeats show as autocorrelation."""
    return np.asarray(_resample(key, weights, count))


@eqx.filter_jit
def _resample(key: Key, weights: PyTree, count: int) -> PyTree:
    return systematic_resample(weights, jax.random.uniform(key), count)


def _extended(
    key: Key, target: Target, old: Observations, params: Params, path: Cloud, known: Count
) -> tuple[Cloud, Scalar]:
    """New factors after the first `known` dates; and the log of their prior over their proposal.

    That prior is the one under the `old` data, which the old density of the whole path includes.
    """
    model = target.model
    data = target.data._replace(sizes=model.sizes(params, old))
    noise = independent_noise(key, model.factors, 1)

    def step(date: Count, carry: tuple[Cloud, Scalar]) -> tuple[Cloud, Scalar]:
        last = on_date(date - 1, carry[0])
        pair = data.pair(date)._replace(around=jnp.tile(last.level, 2))
        new, ratio = lookahead(model, params, pair).move(jnp.array(1), last, noise(date))
        path = Cloud(*(x.at[:, date].set(y[:, 0]) for x, y in zip(carry[0], new, strict=True)))
        return path, carry[1] + ratio[0]

    return jax.lax.fori_loop(known, data.real_dates, step, (path, 0.0))


def _in_calls(program: Callable[..., PyTree], given: PyTree, draws: PyTree) -> PyTree:
    """`program` for a batch of targets, on arrays with the axes (targets, draws, ...)."""
    if not takes_gpu_branches():
        return in_parts(program, given, draws, _CPU_BATCH)
    parts = -(-jax.tree.leaves(draws)[0].shape[1] // _GPU_BATCH)
    with batches_of(count_rows(given) * parts, 1):
        return in_parts(program, given, draws, _GPU_BATCH)


@for_each
def _placed(given: tuple[KeyData, Target, Observations, Count], draws: PyTree) -> PyTree:
    """Draws as positions of the target, with their factors and the log ratio of `_extended`."""
    seed, target, old, known = given

    def one(number: Count, params: Params, states: States) -> PyTree:
        vector = target.space.unconstrain(params)
        logs = split_position(target, join_position(target, vector, states.T))[2]
        key = jax.random.fold_in(key_of(seed), number)
        path, log_ratio = _extended(key, target, old, params, Cloud(states.T, logs), known)
        return join_position(target, vector, *path), path.level.T, log_ratio

    return jax.vmap(one)(*draws)


@for_each
def _log_densities(target: Target, positions: Table) -> Line:
    return jax.vmap(target.log_density)(positions)


def reweigh_paths(
    seed: KeyData,
    old: Target,
    new: Target,
    params: Params,
    states: Float[np.ndarray, "chains draws _known factors"],
) -> Weighted:
    """Draws from `old`, weighted for `new`. They are `aligned`, and include the factors."""
    *shape, known, _ = states.shape
    draws = np.arange(np.prod(shape)).reshape(shape), params, with_blanks(new, states)
    draws = jax.tree.map(lambda x: np.reshape(x, (1, -1, *x.shape[2:])), draws)
    positions, states, log_ratio = _in_calls(_placed, as_batch((seed, new, old.data, known)), draws)
    before, after = (_in_calls(_log_densities, as_batch(x), positions) for x in (old, new))
    with np.errstate(invalid="ignore"):
        found = positions[..., : new.space.size], states, log_ratio + after - before
    return Weighted(*(x.reshape(*shape, *x.shape[2:]) for x in found))


@for_each
def _with_factors(given: tuple[KeyData, Target], draws: tuple[Indices, Vectors]) -> PyTree:
    """Each vector's log density, and factors given it. The two share part of their work."""
    seed, target = given

    def one(number: Count, vector: Vector) -> tuple[Scalar, States]:
        key = jax.random.fold_in(key_of(seed), number)
        return target.log_density(vector), target.draw_factors(key, vector)

    return map_rows(one, *draws, most=_IN_CACHE)


def _scored(seeds: Seeds, targets: Target, vectors: Points, factors: bool = False) -> PyTree:
    """The log densities at each target's vectors; and if asked for, their factors too."""
    numbers = np.broadcast_to(np.arange(vectors.shape[1]), vectors.shape[:2])
    program = functools.partial(_with_factors, pick=lambda x: x if factors else x[0])
    return _in_calls(program, (seeds, targets), (numbers, vectors))


class Anchor(NamedTuple):
    """The distinct draws from a target whose factors integrate out."""

    vectors: Float[np.ndarray, "distinct parameters"]
    log_density: Float[np.ndarray, " distinct"]
    places: Int[np.ndarray, "chains draws"]  # of each draw among those

    @classmethod
    def of(cls, target: Target, params: Params) -> Self:
        """From draws by name, with the axes (chains, draws, ...)."""
        every = np.asarray(vectors_of(target.space, params))
        is_new = np.r_[True, np.any(every[1:] != every[:-1], axis=1)]
        log_density = _scored(np.zeros((1, 2), np.uint32), as_batch(target), every[None, is_new])[0]
        shape = jax.tree.leaves(params)[0].shape[:2]
        return cls(every[is_new], log_density, is_new.cumsum().reshape(shape) - 1)


@np.errstate(all="ignore")
def _best_shifts(seeds: Seeds, targets: Target, anchor: Anchor) -> VectorByFit:
    """For each target, the shift of all draws that evens out their weights (Paananen et al., 2021).

    For a normal posterior it is the covariance of the vector with the log weight. That gives the
    direction, and a regression the length.
    """
    few = np.unique(np.linspace(0, len(anchor.vectors) - 1, _PILOT_DRAWS).astype(int))
    pilot, none = anchor.vectors[few], np.zeros((len(seeds), targets.space.size))
    # Shifted draws would leave a gap along any wall of the density.
    has_walls = targets.model.square_root_factors or targets.space.joint
    if has_walls or len(few) < _DRAWS_PER_PARAMETER * pilot.shape[1]:
        return none

    def centred_log_weights(shifts: VectorByFit) -> Float[np.ndarray, "targets draws"]:
        found = _scored(seeds, targets, pilot + shifts[:, None]) - anchor.log_density[few]
        return found - found.mean(1, keepdims=True)

    plain = centred_log_weights(none)
    shifts = np.mean(plain[..., None] * pilot, axis=1)
    change = centred_log_weights(shifts) - plain
    lengths = np.clip(-np.sum(plain * change, 1) / np.sum(change**2, 1), 0.0, 1.5)
    return np.nan_to_num(shifts * lengths[:, None], posinf=0.0, neginf=0.0)


def most_targets(states: Float[np.ndarray, "chains draws dates factors"]) -> int:
    """How many to weigh these draws for at once. A CPU gains nothing by a batch of them."""
    return max(_GPU_LEVELS // states.size, 1) if takes_gpu_branches() else 1


def reweigh_parameters(seeds: Seeds, targets: Target, anchor: Anchor) -> list[Weighted]:
    """The anchor's draws, weighted for each of a batch of targets whose factors integrate out."""
    vectors = anchor.vectors + _best_shifts(seeds, targets, anchor)[:, None]
    log_density, states = _scored(seeds, targets, vectors, factors=True)
    with np.errstate(invalid="ignore"):
        rows = zip(vectors, states, log_density - anchor.log_density, strict=True)
    every = [take(one, anchor.places.ravel()) for one in rows]
    return [Weighted(*(x.reshape(anchor.places.shape + x.shape[1:]) for x in one)) for one in every]
