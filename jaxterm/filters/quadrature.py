"""The exact likelihood of up to three independent factors, by numerical integration.

Each date's factors are integrated over a tensor grid of N^K nodes (Kitagawa, 1987). The step
between two dates is one N x N matrix per factor, so a date costs K N^2 densities and K N^(K + 1)
multiplications. The grid need only cover where the factors lie given *all* the yields:

1. The guide proposes a range for each date and factor.
2. A coarse pass gives the posterior mass of every node, and the ranges are fitted to it, until
   none leaves out more than a negligible mass.
3. A finer pass gives the likelihood. Its distance from the coarse one, plus the mass left out,
   is the error estimate. That is nearly the error of the coarse pass, so it errs on the high side.

Derivatives are those of the last pass, with the ranges held still.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxterm.filters.grid import Mesh, Ranges, first_ranges, fit_ranges, lay_grid
from jaxterm.filters.guide import build_guide, guide_dynamics, measured
from jaxterm.models import Model, Observations, Params, State, steps_by_date
from jaxterm.shapes import (
    Array,
    Columns,
    Count,
    Elements,
    Flag,
    Matrices,
    Nodes,
    Scalar,
    States,
    Table,
)
from jaxterm.special import small_matrix as sm
from jaxterm.special.elementary import fast_log

# By the number of factors: the default nodes per factor, and the mass left out at each end.
DEFAULT_NODES = {1: 48, 2: 56, 3: 40}
_NEGLIGIBLE = {1: 1e-12, 2: 1e-9, 3: 1e-6}
_COARSE = 0.8
_MOST_PASSES = 10


class Integral(NamedTuple):
    """The log likelihood and an estimate of its absolute error."""

    value: Array
    error: Array


class Lattice(NamedTuple):
    """The model on a grid, dates first, scaled so that no product overflows or vanishes.

    Each node is weighted by what later yields say and the step out of it by the inverse, so
    what is carried from date to date peaks inside the grid however badly the model fits.
    """

    steps: Array  # (T, K, N, N), [to, from], with rows whose largest entry is 1
    log_factor: Array  # (T, K, N), the terms of the log weight that involve one factor
    deviation: Array  # (T, K, N), of the nodes from a central one
    precision: Array  # (T, K, K), of the yields; it supplies the terms that involve two factors
    tilt: Array  # (T, K, N), the part of `log_factor` that is due to those yields
    constant: Array


def _state(model: Model, level: Columns, log_level: Columns) -> State:
    """The state of arrays whose first axis runs over the factors."""
    return State.from_rows(level, log_level[: model.square_root_factors])


def _initial_by_factor(model: Model, params: Params, level: Table, log_level: Table) -> Table:
    """The first date's log density as a sum of (K, N) terms, by moving one factor at a time."""
    middle, moved = level.shape[1] // 2, sm.identity(model.factors, 1)
    points = (jnp.where(moved, x[:, None], x[:, middle, None, None]) for x in (level, log_level))
    values = model.initial_logpdf(params, _state(model, *points))
    return values - values[0, middle] * (1 - 1 / model.factors)


def build_lattice(
    model: Model, params: Params, data: Observations, grid: Mesh, gradient: States
) -> Lattice:
    """Evaluate every density that the sweep needs."""
    level, log_level, log_weight = grid
    centre = jax.lax.stop_gradient(level[..., level.shape[-1] // 2])
    deviation = level - centre[..., None]
    tilt = jax.lax.stop_gradient(gradient[..., None] * deviation)

    # Recomputing a date's densities for the gradient is cheaper than storing their dozen parts.
    @jax.checkpoint
    def step(inputs: tuple[Elements, ...]) -> tuple[Matrices, Table]:
        before, log_before, after, log_after, tilt, dt = inputs
        previous = _state(model, before[:, None], log_before[:, None])
        current = _state(model, after[..., None], log_after[..., None])
        log_step = model.step_logpdf_by_factor(params, previous, current, dt) - tilt[:, None]
        peak = jax.lax.stop_gradient(jnp.maximum(log_step.max(-1), -1e300))
        return jnp.exp(log_step - peak[..., None]), peak

    # The first date takes a step from itself, which `forward` ignores.
    earlier = np.maximum(np.arange(data.dates) - 1, 0)
    dt = steps_by_date(data)
    steps, peak = jax.lax.map(
        step, (level[earlier], log_level[earlier], level, log_level, tilt[earlier], dt)
    )
    peak = peak.at[0].set(_initial_by_factor(model, params, level[0], log_level[0]))

    evidence = measured(model, params, data)
    slope, curvature = evidence.slope(centre.T).T, sm.diagonal(evidence.precision).T
    fit = deviation * (slope[..., None] - curvature[..., None] * deviation / 2)
    return Lattice(
        steps,
        log_weight + peak + tilt + fit,
        deviation,
        jnp.moveaxis(evidence.precision, -1, 0),
        tilt,
        model.measured_log_density(params, data, centre.T).sum(),
    )


def along_axes(rows: Table) -> list[Elements]:
    """Row k of a (K, N) array, shaped to run along axis k of the grid."""
    return list(jnp.meshgrid(*rows, indexing="ij", sparse=True))


def forward(lattice: Lattice, record: Callable[[Elements, Table], Any] | None = None) -> PyTree:
    """The log likelihood, and `record(tilted weights on the grid, tilt)` for each date."""
    dates, factors, nodes = lattice.log_factor.shape

    @jax.checkpoint
    def step(weights: Elements, inputs: PyTree) -> tuple[Elements, Any]:
        steps, log_factor, deviation, precision, tilt, is_first = inputs
        for matrix in steps:
            # Each product takes the first axis and puts the new one last.
            weights = jnp.tensordot(weights, matrix, (0, 1))
        exponent, deviations = sm.total(along_axes(log_factor)), along_axes(deviation)
        for i, j in zip(*np.triu_indices(factors, 1), strict=True):
            exponent -= precision[i, j] * deviations[i] * deviations[j]
        peak = jax.lax.stop_gradient(exponent.max())
        weights = jnp.where(is_first, 1.0, weights) * jnp.exp(exponent - peak)
        total = jax.lax.stop_gradient(weights.sum())
        weights /= total
        return weights, (peak, total, record(weights, tilt) if record else None)

    inputs = (*lattice[:-1], np.arange(dates) == 0)
    last, (peak, total, records) = jax.lax.scan(step, jnp.ones((nodes,) * factors), inputs)
    # The scales are constants, so the derivatives are all in the last sum, and none cancels.
    return lattice.constant + jnp.sum(peak + fast_log(total)) + jnp.log(last.sum()), records


def smoothed_mass(lattice: Lattice) -> tuple[Scalar, Nodes]:
    """The log likelihood, and each node's posterior probability: its slope in the log weight."""
    return jax.value_and_grad(lambda x: forward(lattice._replace(log_factor=x))[0])(
        lattice.log_factor
    )


def filtered_mass(lattice: Lattice) -> Nodes:
    """Each node's probability given the yields up to its date."""

    def marginals(weights: Elements, tilt: Table) -> Table:
        log_weights = fast_log(weights) - sm.total(along_axes(tilt))
        weights = jax.nn.softmax(log_weights, axis=None)
        others = [[j for j in range(len(tilt)) if j != k] for k in range(len(tilt))]
        return jnp.stack([weights.sum(axes) for axes in others])

    return forward(lattice, marginals)[1]


def _place(
    model: Model, params: Params, data: Observations, nodes: int, filtering: bool
) -> tuple[Ranges, Integral]:
    """Ranges for a grid of this many nodes, and a coarser grid's result. Not differentiable.

    That result's error counts only the mass outside the ranges. With `filtering`, the ranges also
    cover where the factors lie given the yields so far.
    """
    model, params, data = jax.lax.stop_gradient((model, params, data))
    # More nodes buy wider ranges as well as finer ones, so that the error goes to zero.
    log_negligible = math.log(_NEGLIGIBLE[model.factors])
    log_negligible *= min(math.sqrt(nodes / DEFAULT_NODES[model.factors]), 2.0)
    negligible = math.exp(log_negligible)

    def refit(carry: tuple[Ranges, Integral, Flag, Count]) -> PyTree:
        ranges, _, _, passes = carry
        grid = lay_grid(model, params, ranges, round(_COARSE * nodes))
        lattice = build_lattice(model, params, data, grid, ranges.outline.gradient)
        value, mass = smoothed_mass(lattice)
        mass = jnp.maximum(mass, filtered_mass(lattice)) if filtering else mass
        fitted, lost = fit_ranges(model, ranges, grid.level, mass, negligible)
        loose = jnp.any(fitted.high - fitted.low < 0.6 * (ranges.high - ranges.low))
        again = loose | (lost.sum() > 10 * negligible * lost.size)
        return fitted, Integral(value, lost.sum()), again, passes + 1

    guide = build_guide(model, params, data, spikes=False)
    steps = guide_dynamics(model, params, data)
    start = first_ranges(model, guide, steps, math.sqrt(-2 * log_negligible))
    ranges, coarse, _, _ = jax.lax.while_loop(
        lambda carry: carry[2] & (carry[3] < _MOST_PASSES),
        refit,
        (start, Integral(jnp.zeros(()), jnp.zeros(())), jnp.array(True), jnp.array(0)),
    )
    return ranges, coarse


def integrate(
    model: Model, params: Params, data: Observations, nodes: int, filtering: bool = False
) -> tuple[Integral, Mesh, Lattice]:
    """The log likelihood with this many nodes per factor, and what it was computed on."""
    ranges, coarse = _place(model, params, data, nodes, filtering)
    grid = lay_grid(model, params, ranges, nodes)
    lattice = build_lattice(model, params, data, grid, ranges.outline.gradient)
    value, _ = forward(lattice)
    error = jnp.abs(jax.lax.stop_gradient(value) - coarse.value) + coarse.error
    return Integral(value, jnp.where(jnp.isnan(error), jnp.inf, error)), grid, lattice
