"""Gaussian factors given linear conditions on their future, draw by draw.

The conditioned rates c are jointly normal with the factors x. Values of c that meet the conditions
are drawn one after another, which also gives the conditions' probability (the simulator of Geweke,
Hajivassiliou and Keane). A free path is then moved by Cov(x, c) Var(c)^-1 (those values - its own),
which gives an exact conditional path (Durbin and Koopman, 2002).
"""

from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxterm._runtime.compiling import cached_jit
from jaxterm.deferred import integrate, stats
from jaxterm.models import Params
from jaxterm.models.diffusion_model import DiffusionModel
from jaxterm.results import economy
from jaxterm.results.conditions import Constraints, on_grid
from jaxterm.results.economy import Economy
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.inputs import Picks, Times, pooled
from jaxterm.shapes import Key, Scalar
from jaxterm.special import small_matrix as sm

ByCondition = Float[np.ndarray, "draws conditions"]
ByDraw = Float[np.ndarray, " draws"]
# The variance of a thousandth of a basis point. It lets ranges outnumber the factors.
_RIDGE = 1e-14


@cached_jit
def _step(model: DiffusionModel, params: Params, years: Scalar) -> PyTree:
    def one(params: Params) -> PyTree:
        offset, matrix, covariance, _ = model.dynamics(params, years)
        return offset, sm.dense(matrix), sm.dense(covariance)

    return jax.vmap(one)(params)


def _steps(fit: FitDraws, times: Times) -> list[PyTree]:
    """Each draw's offset, matrix and covariance, for the step into each of the ascending times."""
    gaps, kinds = np.unique(on_grid(np.diff(times, prepend=0.0)), return_inverse=True)
    laws = [jax.device_get(_step(fit.model, pooled(fit)[0], gap)) for gap in gaps]
    return [laws[kind] for kind in kinds]


def _applied(matrix: PyTree, vector: PyTree) -> PyTree:
    return (matrix @ vector[..., None])[..., 0]


class NormalRates(NamedTuple):
    """The law of the conditioned rates under each draw of a fit."""

    constraints: Constraints
    intercept: ByCondition
    slope: Float[np.ndarray, "draws conditions factors"]
    mean: ByCondition
    covariance: Float[np.ndarray, "draws conditions conditions"]

    @classmethod
    def of(cls, fit: FitDraws, constraints: Constraints) -> Self:
        """By carrying forward the factors' moments, and their covariance with earlier rates."""
        level, times = pooled(fit)[1], np.unique(constraints.times)
        (draws, size), count = level.shape, len(constraints.times)
        points = np.broadcast_to(np.eye(size + 1, size, -1), (draws, size + 1, size))
        rates = constraints.rates(fit, np.arange(draws), points)
        intercept, slope = rates[:, 0], (rates[:, 1:] - rates[:, :1]).mT
        mean, covariance = np.empty((draws, count)), np.zeros((draws, count, count))
        spread, cross = np.zeros((draws, size, size)), np.zeros((draws, size, count))
        for time, (offset, matrix, shocks) in zip(times, _steps(fit, times), strict=True):
            now, level = constraints.times == time, offset + _applied(matrix, level)
            spread, cross = matrix @ spread @ matrix.mT + shocks, matrix @ cross
            cross[..., now] = spread @ slope[:, now].mT
            mean[:, now] = intercept[:, now] + _applied(slope[:, now], level)
            covariance[:, now] = slope[:, now] @ cross
        covariance = np.tril(covariance) + np.tril(covariance, -1).mT + _RIDGE * np.eye(count)
        return cls(constraints, intercept, slope, mean, covariance)

    def distance(self) -> float:
        """The standard deviations from the forecast to the furthest condition, each on its own."""
        variance = np.diagonal(self.covariance, axis1=1, axis2=2).mean(0) + self.mean.var(0)
        centre = self.mean.mean(0)
        nearest = np.clip(centre, self.constraints.low, self.constraints.high)
        return float(np.max(np.abs(nearest - centre) / np.sqrt(variance)))

    def meet(self, key: Key) -> tuple[ByCondition, ByDraw, ByDraw]:
        """For each draw: rates that meet the conditions, their log weight and largest shock."""
        # With the values first, one range or none leaves nothing to chance in the weights.
        order = np.argsort(~self.constraints.are_values, kind="stable")
        wanted, mean = self.constraints.some(order), self.mean[:, order]
        root = np.linalg.cholesky(self.covariance[:, order][..., order])
        uniforms = np.asarray(jax.random.uniform(key, mean.shape, minval=2.0**-53))
        shocks, log_weights = np.zeros(mean.shape), np.zeros(len(mean))
        for i, is_value in enumerate(wanted.are_values):
            centre, sd = mean[:, i] + np.sum(root[:, i] * shocks, axis=1), root[:, i, i]
            ends = (wanted.low[i] - centre) / sd, (wanted.high[i] - centre) / sd
            shocks[:, i] = ends[0] if is_value else stats.truncnorm.ppf(uniforms[:, i], *ends)
            proposed = np.log(sd) if is_value else stats.truncnorm.logpdf(shocks[:, i], *ends)
            log_weights += stats.norm.logpdf(shocks[:, i]) - proposed
        rates = (mean + _applied(root, shocks))[:, np.argsort(order)]
        return rates, log_weights, np.abs(shocks).max(axis=1)

    def paths(
        self,
        key: Key,
        fit: FitDraws,
        picks: Picks,
        rates: ByCondition,
        times: Times,
        discounted: bool,
    ) -> Economy:
        """Paths through these rates, at ascending `times` that include the conditions' own."""
        free = economy.simulate(key, fit, picks, times, "physical", discounted)
        slope, at = self.slope[picks], self.constraints.times
        reached = self.intercept[picks] + np.sum(slope * free.level[:, times.searchsorted(at)], -1)
        pull = np.linalg.solve(self.covariance[picks], (rates[picks] - reached)[..., None])

        per_year = round(1 / economy.FINE_STEP)
        fine = np.arange(0, times[-1] * per_year * discounted) / per_year
        grid = np.unique(np.r_[0.0, times, on_grid(fine)])
        steps, forces = _steps(fit, grid[1:]), [np.zeros_like(slope[:, 0])]
        for time, (_, matrix, _) in zip(grid[:0:-1], steps[::-1], strict=True):
            forces[-1] += np.sum((slope * pull)[:, at == time], axis=1)
            forces.append(_applied(matrix[picks].mT, forces[-1]))
        moves = [np.zeros_like(forces[0])]
        for (_, matrix, shocks), force in zip(steps, forces[-2::-1], strict=True):
            moves.append(_applied(matrix[picks], moves[-1]) + _applied(shocks[picks], force))

        moved, rows = np.stack(moves, axis=1), grid.searchsorted(times)
        rise = _applied(moved, np.asarray(_rate_weights(fit.model, pooled(fit)[0]))[picks])
        accrued = integrate.cumulative_trapezoid(rise, grid, initial=0)
        return Economy(
            free.level + moved[:, rows],
            free.short_rate + rise[:, rows],
            free.discount * np.exp(-accrued[:, rows]),
        )


@cached_jit
def _rate_weights(model: DiffusionModel, params: Params) -> PyTree:
    return jax.vmap(lambda one: model.diffusion(one, "physical").rate_weights)(params)
