"""Weights that turn draws given one panel into draws given another (Chopin, 2002).

A draw's weight is the ratio of the two posterior densities. Where it includes the factors, those of
each new date come from the particle filter's proposal.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxterm._runtime.compiling import in_batches, large_jit
from jaxterm._runtime.device import takes_gpu_branches
from jaxterm._runtime.threads import side_by_side
from jaxterm.filters.particle import independent_noise, systematic_resample
from jaxterm.filters.proposals import Cloud, lookahead
from jaxterm.mcmc.target import Target, join_position, padded, room, split_position, with_blanks
from jaxterm.models import Observations, Params
from jaxterm.models.observations import Padding, on_date
from jaxterm.shapes import Count, Indices, Key, Line, Scalar, States, Table, Vector, Vectors

Weights = Float[np.ndarray, "*chains draws"]
_PILOT_DRAWS, _DRAWS_PER_PARAMETER = 500, 5
# The draws in one call: few enough for a core's cache, or enough to fill a GPU.
_CPU_BATCH, _GPU_BATCH = 50, 2048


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
    """Draws for a new target. Their `states` are None if its factors are integrated out."""

    vector: Float[np.ndarray, "chains draws parameters"]
    states: Float[np.ndarray, "chains draws dates factors"] | None
    log_weights: Float[np.ndarray, "chains draws"]


def effective_size(weights: Weights) -> Float[np.ndarray, "*chains"]:
    """How many equally weighted draws would be as precise (Kong, 1992)."""
    return np.asarray(weights.sum(-1) ** 2 / np.sum(weights**2, axis=-1))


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


@large_jit
def _placed(
    key: Key,
    target: Target,
    old: Observations,
    known: Count,
    numbers: Indices,
    params: Params,
    states: PyTree,
) -> PyTree:
    """Draws as positions of the target, with their factors and the log ratio of `_extended`."""

    def one(number: Count, params: Params, states: States | None) -> PyTree:
        vector = target.space.unconstrain(params)
        if states is None:
            return vector, None, jnp.zeros(())
        logs = split_position(target, join_position(target, vector, states.T))[2]
        own_key = jax.random.fold_in(key, number)
        path, log_ratio = _extended(own_key, target, old, params, Cloud(states.T, logs), known)
        return join_position(target, vector, *path), path.level.T, log_ratio

    return jax.vmap(one)(numbers, params, states)


@large_jit
def _log_densities(target: Target, positions: Table) -> Line:
    return jax.vmap(target.log_density)(positions)


def _for_all_rows(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function` of all the arguments' rows, from calls of one shape."""
    count = len(arguments[0])

    def of_batch(rows: Int[np.ndarray, " batch"]) -> PyTree:
        return function(*jax.tree.map(operator.itemgetter(rows), arguments))

    batches = in_batches(np.arange(count), _GPU_BATCH if takes_gpu_branches() else _CPU_BATCH)
    parts = side_by_side([functools.partial(of_batch, rows) for rows in batches])
    return jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)


def _best_shift(vectors: Vectors, log_weights: Callable[[Vector], Line]) -> Vector:
    """The shift of all draws that evens out their weights, as in Paananen and others (2021).

    For a normal posterior it is the covariance of the vector with the log weight. That gives the
    direction, and a regression the length.
    """
    plain = log_weights(none := np.zeros(vectors.shape[1]))
    if not np.isfinite(plain).all() or plain.size < _DRAWS_PER_PARAMETER * none.size:
        return none
    shift = (plain - plain.mean()) @ vectors / plain.size
    change = log_weights(shift) - plain
    if not np.isfinite(change).all() or not change.var() > 0:
        return none
    return shift * np.clip(-np.cov(plain, change)[0, 1] / change.var(), 0.0, 1.5)


def reweigh(
    key: Key,
    old: Target,
    new: Target,
    params: Params,
    states: Float[np.ndarray, "chains draws _known factors"],
) -> Weighted:
    """Draws from `old`, weighted for `new`. They are `aligned`."""
    (*shape, known, _), size = states.shape, new.space.size
    params, states = jax.tree.map(lambda x: np.reshape(x, (-1, *x.shape[2:])), (params, states))
    # A repeated draw is weighed once, unless each copy is to have its own new factors.
    changes = [(x != np.roll(x, 1, 0)).reshape(len(x), -1).any(1) for x in jax.tree.leaves(params)]
    is_new = np.any(changes, axis=0) | new.has_factors | (np.arange(len(states)) == 0)
    positions, states, log_ratio = _for_all_rows(
        functools.partial(_placed, key, new, old.data, known),
        np.flatnonzero(is_new),
        jax.tree.map(operator.itemgetter(is_new), params),
        with_blanks(new, states) if new.has_factors else None,
    )

    def density(target: Target, positions: Table) -> Line:
        return _for_all_rows(functools.partial(_log_densities, target), positions)

    before = density(old, positions)
    # Shifted draws would leave a gap along any wall of the density, and would not suit factors.
    if not (new.has_factors or new.model.square_root_factors or new.space.joint):
        few = np.unique(np.linspace(0, len(positions) - 1, _PILOT_DRAWS).astype(int))
        pilot = positions[few]
        positions += _best_shift(pilot, lambda shift: density(new, pilot + shift) - before[few])
    with np.errstate(invalid="ignore"):
        found = positions[:, :size], states, log_ratio + density(new, positions) - before
    return Weighted(*jax.tree.map(operator.itemgetter(is_new.cumsum().reshape(shape) - 1), found))
