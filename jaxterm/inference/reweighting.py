"""Weights that turn draws given one panel into draws given another (Chopin, 2002).

A draw's weight is the ratio of the two posterior densities. Where it includes the factors, those of
each new date come from the particle filter's proposal.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxterm.compiling import large_jit
from jaxterm.filters.particle import independent_noise, systematic_resample
from jaxterm.filters.proposals import Cloud, lookahead
from jaxterm.lanes import by_rows
from jaxterm.mcmc.chains import CHUNK
from jaxterm.mcmc.target import Target, join_position, padded, room, split_position, with_blanks
from jaxterm.models import Params
from jaxterm.models.observations import Padding, on_date
from jaxterm.shapes import Count, Indices, Key, Position, Scalar, States, Vector

Weights = Float[np.ndarray, "*chains draws"]
_PILOT_DRAWS, _DRAWS_PER_PARAMETER = 500, 5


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
    key: Key, target: Target, params: Params, path: Cloud, known: Count
) -> tuple[Cloud, Scalar]:
    """New factors after the first `known` dates; and the log of their prior over their proposal."""
    model, data = target.model, target.data
    noise = independent_noise(key, model.factors, 1)

    def step(date: Count, carry: tuple[Cloud, Scalar]) -> tuple[Cloud, Scalar]:
        last = on_date(date - 1, carry[0])
        pair = data.pair(date)._replace(around=jnp.tile(last.level, 2))
        new, ratio = lookahead(model, params, pair).move(jnp.array(1), last, noise(date))
        path = Cloud(*(x.at[:, date].set(y[:, 0]) for x, y in zip(carry[0], new, strict=True)))
        return path, carry[1] + ratio[0]

    return jax.lax.fori_loop(known, data.real_dates, step, (path, 0.0))


def _log_densities(targets: Sequence[Target], positions: Sequence[Position]) -> Sequence[Scalar]:
    """Of each target at its position. Those of one shape share one compiled copy."""
    kinds = {(jax.tree.structure(x), *map(np.shape, jax.tree.leaves(x))) for x in targets}
    if len(kinds) > 1:
        return [x.log_density(at) for x, at in zip(targets, positions, strict=True)]
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *zip(targets, positions, strict=True))
    return list(jax.lax.map(lambda pair: pair[0].log_density(pair[1]), stacked))


@large_jit
def _reweigh_chunk(
    key: Key,
    chains: Indices,
    params: Params,
    states: PyTree,
    targets: tuple[Target, Target],
    known: Count,
    shift: Vector,
) -> PyTree:
    def one(key: Key, params: Params, states: States | None) -> PyTree:
        new = targets[1]
        vector = new.space.unconstrain(params)
        positions, log_ratio = (vector, vector + shift), jnp.zeros(())
        if states is not None:
            logs = split_position(new, join_position(new, vector, states.T))[2]
            path, log_ratio = _extended(key, new, params, Cloud(states.T, logs), known)
            positions, states = (join_position(new, vector, *path),) * 2, path.level.T
        before, after = _log_densities(targets, positions)
        return vector + shift, states, log_ratio + after - before

    keys = jax.vmap(lambda chain: jax.random.split(jax.random.fold_in(key, chain), CHUNK))(chains)
    return jax.vmap(jax.vmap(one))(keys, params, states)


def _best_shift(pilot: Callable[[Vector], Weighted], size: int) -> Vector:
    """The shift of all draws that evens out their weights, as in Paananen and others (2021).

    For a normal posterior it is the covariance of the vector with the log weight. That gives the
    direction, and a regression the length.
    """
    vectors, _, plain = pilot(np.zeros(size))
    if not np.isfinite(plain).all() or plain.size < _DRAWS_PER_PARAMETER * size:
        return np.zeros(size)
    shift = np.tensordot(plain - plain.mean(), vectors, 2) / plain.size
    change = (pilot(shift).log_weights - plain).ravel()
    if not np.isfinite(change).all() or not change.var() > 0:
        return np.zeros(size)
    return shift * np.clip(-np.cov(plain.ravel(), change)[0, 1] / change.var(), 0.0, 1.5)


def reweigh(
    key: Key,
    old: Target,
    new: Target,
    params: Params,
    states: Float[np.ndarray, "chains draws _known factors"],
) -> Weighted:
    """Draws from `old`, weighted for `new`. They are `aligned`."""
    (chains, draws, known, _), size = states.shape, new.space.size

    def weighted(chosen: Int[np.ndarray, " _"], shift: Vector) -> Weighted:
        def of_chains(rows: Indices) -> Weighted:
            parts: list[PyTree] = []
            for some in np.resize(chosen, (-(-len(chosen) // CHUNK), CHUNK)):
                own = jax.tree.map(operator.itemgetter(np.ix_(rows, some)), params)
                paths = with_blanks(new, states[np.ix_(rows, some)]) if new.has_factors else None
                part = jax.random.fold_in(key, len(parts))
                parts.append(_reweigh_chunk(part, rows, own, paths, (old, new), known, shift))
            joined = jax.tree.map(lambda *x: np.concatenate(x, 1)[:, : len(chosen)], *parts)
            return Weighted(*joined)

        return by_rows(of_chains, np.arange(chains))

    # Shifted draws would leave a gap along any wall of the density, and would not suit factors.
    if new.has_factors or new.model.square_root_factors or new.space.joint:
        return weighted(np.arange(draws), np.zeros(size))
    few = np.unique(np.linspace(0, draws - 1, -(-_PILOT_DRAWS // chains)).astype(int))
    return weighted(np.arange(draws), _best_shift(functools.partial(weighted, few), size))
