"""Filtered and smoothed factors from each filter, as moments, bands and whole paths."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import PyTree

from jaxterm.filters.kalman import Belief, Filtered, truncate
from jaxterm.filters.particle import Genealogy, ancestral_paths, systematic_resample
from jaxterm.filters.proposals import Cloud
from jaxterm.filters.quadrature import Lattice, forward
from jaxterm.models import Model, Observations, Params, State, dynamics_by_date, steps_by_date
from jaxterm.models.observations import on_date, scan_dates
from jaxterm.shapes import Array, Elements, Indices, Key, Line, Nodes, Paths, Rows, Scalar, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import lagged


class Bands(NamedTuple):
    """Each factor's law on each date, (T, K). `low` and `high` cut off equal tails."""

    mean: Array
    sd: Array
    low: Array
    high: Array


def normal_bands(model: Model, law: Belief, coverage: Scalar) -> Bands:
    """The bands of a normal law, dates last, with square-root factors held at or above zero."""
    centre, sd = law.mean[: model.factors], jnp.sqrt(sm.diagonal(law.covariance)[: model.factors])
    reach = ndtri((1 + coverage) / 2) * sd
    mean, low, high = (truncate(model, centre + move).T for move in (0.0, -reach, reach))
    return Bands(mean, sd.T, low, high)


def weighted_bands(values: Nodes, weights: Elements, coverage: Scalar) -> Bands:
    """The bands of weighted points, (T, K, N). Each weight is spread half-way to its neighbours."""
    values, weights = jax.lax.sort(tuple(jnp.broadcast_arrays(values, weights)), num_keys=1)
    weights /= weights.sum(-1, keepdims=True)
    mean = jnp.sum(weights * values, -1)
    variance = jnp.sum(weights * (values - mean[..., None]) ** 2, -1)
    padded = jnp.concatenate([values[..., :1], values, values[..., -1:]], -1)
    edges = (padded[..., 1:] + padded[..., :-1]) / 2
    below = jnp.cumulative_sum(weights, axis=-1, include_initial=True)
    tails = (1 + np.array([-1, 1]) * coverage) / 2
    ends = jax.vmap(jax.vmap(lambda x, y: jnp.interp(tails, x, y)))(below, edges)
    return Bands(mean, jnp.sqrt(variance), ends[..., 0], ends[..., 1])


def smooth_kalman(
    key: Key | None,
    model: Model,
    params: Params,
    data: Observations,
    result: Filtered,
    paths: int,
) -> tuple[Belief, Paths | None]:
    """The smoother of Rauch, Tung and Striebel, and (paths, T, K) draws by backward sampling."""
    size = len(result.filtered.mean)
    mean, covariance = truncate(model, result.filtered.mean), sm.dense(result.filtered.covariance)
    is_wider = result.matrix is not None
    matrix = result.matrix if is_wider else dynamics_by_date(model, params, data).matrix
    # Given the next date's factors x', this date's have the mean offset + gain x'.
    precision, _ = sm.invert(result.predicted.covariance)
    link = lagged(sm.dense(sm.matmul(sm.transpose(matrix), precision)), -1)
    gain = sm.dense(sm.matmul(covariance, link))
    offset = mean - sm.matvec(gain, lagged(result.predicted.mean, -1))
    later = lagged(sm.dense(result.predicted.covariance), -1)
    spread = covariance - sm.sandwich(gain, later)

    def step(later: Belief, inputs: tuple[Elements, ...]) -> tuple[Belief, Belief]:
        offset, gain, spread = inputs
        law = Belief(offset + gain @ later.mean, spread + sm.sandwich(gain, later.covariance))
        return law, law

    nothing = Belief(jnp.zeros(size), jnp.zeros((size, size)))
    smoothed = scan_dates(step, nothing, (offset, gain, spread), reverse=True)
    if key is None or not paths:
        return smoothed, None

    def draw(later: Table, inputs: tuple[Elements, ...]) -> tuple[Table, Table]:
        level = inputs[0] + inputs[1] @ later
        return level, level

    if is_wider:
        # The yields tie the errors to the factors, which leaves their joint covariance singular.
        spread = sm.add(spread, sm.Diagonal(1e-10 * sm.diagonal(result.predicted.covariance)))
    root = sm.dense(sm.cholesky(spread))[:, :, None]
    starts = offset[:, None] + sm.matvec(root, jax.random.normal(key, (size, paths, data.dates)))
    drawn = scan_dates(draw, jnp.zeros((size, paths)), (starts, gain), reverse=True)
    return smoothed, jnp.moveaxis(truncate(model, drawn[: model.factors]), 0, -1)


def _choose(weights: Elements, uniform: Elements) -> Indices:
    """An index along the last axis, drawn in proportion to `weights`."""
    cumulative = jnp.cumsum(weights, axis=-1)
    return jnp.sum(cumulative[..., :-1] <= uniform[..., None] * cumulative[..., -1:], axis=-1)


def draw_lattice_paths(key: Key, lattice: Lattice, level: Nodes, paths: int) -> Paths:
    """(paths, T, K) draws by backward sampling. They take the values of the grid's nodes."""
    dates, factors, nodes = level.shape

    def draw_nodes(weights: Elements, rows: Table, uniforms: Line) -> Indices:
        """One factor at a time, with the later ones summed out."""
        chosen = []
        for k in range(factors):
            marginal = weights
            for row in rows[:k:-1]:
                marginal = marginal @ row
            chosen.append(_choose(marginal * rows[k], uniforms[k]))
            weights = weights[chosen[k]]
        return jnp.stack(chosen)

    def step(rows: Rows, inputs: tuple[Elements, ...]) -> tuple[Rows, Table]:
        weights, steps, level, uniforms = inputs
        chosen = jax.vmap(draw_nodes, (None, 0, 0))(weights, rows, uniforms)
        return steps[np.arange(factors), chosen], level[np.arange(factors), chosen]

    _, weights = forward(lattice, lambda weights, _: weights)
    inputs = (weights, lattice.steps, level, jax.random.uniform(key, (dates, paths, factors)))
    drawn = jax.lax.scan(step, jnp.ones((paths, factors, nodes)), inputs, reverse=True)[1]
    return drawn.swapaxes(0, 1)


def smooth_ancestral(key: Key, history: Genealogy, paths: int) -> tuple[Nodes, Elements, Paths]:
    """Points (T, K, N), their weights, and (paths, T, K) draws, from the particles' own ancestors.

    This is equation 11 of the paper on CIR by particle filter. It costs nothing, but after many
    resamplings few ancestors remain on the early dates.
    """
    level, weights = ancestral_paths(history).level, jnp.exp(history.log_weights[-1])
    chosen = systematic_resample(weights, jax.random.uniform(key), paths)
    return level, weights, jnp.moveaxis(level[..., chosen], -1, 0)


def smooth_backward(
    key: Key, model: Model, params: Params, data: Observations, history: Genealogy, paths: int
) -> tuple[Nodes, Elements, Paths]:
    """Points, weights and draws by backward simulation (Godsill, Doucet and West, 2004).

    A point's weight is its probability of being picked, averaged over the paths. The time goes as
    T N paths.
    """

    def step(later: Cloud, inputs: PyTree) -> tuple[Cloud, tuple[Line, Table]]:
        cloud, log_weights, dt, uniforms, following = inputs
        before = State.from_rows(*(x[:, None] for x in cloud))
        after = State.from_rows(*(x[..., None] for x in later))
        link = on_date(following, scale).step_logpdf(model, params, before, after, dt)
        link = jnp.where(following == data.dates, 0.0, link)
        weights = jax.nn.softmax(log_weights + link)
        picked = Cloud(*(x[:, _choose(weights, uniforms)] for x in cloud))
        return picked, (weights.mean(0), picked.level)

    inputs = (
        history.cloud,
        history.log_weights,
        jnp.roll(steps_by_date(data), -1),
        jax.random.uniform(key, (data.dates, paths)),
        np.arange(data.dates) + 1,
    )
    scale = model.sizes(params, data).shocks
    start = Cloud(*(jnp.zeros((x.shape[1], paths)) for x in history.cloud))
    weights, drawn = jax.lax.scan(step, start, inputs, reverse=True)[1]
    return history.cloud.level, weights[:, None], jnp.moveaxis(drawn, -1, 0)
