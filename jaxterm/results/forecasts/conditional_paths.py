"""Futures that meet some conditions.

A condition also says something of the parameters and of today's factors, so the fit's draws are
resampled by how likely each makes it (Waggoner and Zha, 1999).

With Gaussian factors x, the conditioned rates c are jointly normal with them. Values of c that meet
the conditions are drawn one after another, which also gives their probability (the simulator of
Geweke, Hajivassiliou and Keane). A free path is then moved by Cov(x, c) Var(c)^-1 (those values -
its own), which gives an exact conditional path (Durbin and Koopman, 2002).
"""

import dataclasses
import math
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, PyTree
from scipy.special import softmax

from jaxterm._runtime.compiling import cached_jit
from jaxterm.deferred import integrate, stats
from jaxterm.errors import ApproximationWarning, InputError, warn
from jaxterm.inference.reweighting import effective_size, resample
from jaxterm.models import Model, Params
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.forecasts import economy
from jaxterm.results.forecasts.conditions import Constraints, on_grid
from jaxterm.results.forecasts.economy import Economy
from jaxterm.results.inputs import Picks, Times, pooled
from jaxterm.shapes import Key, Scalar
from jaxterm.special import small_matrix as sm

ByCondition = Float[np.ndarray, "draws conditions"]
ByDraw = Float[np.ndarray, " draws"]
# The variance of a thousandth of a basis point. It lets ranges outnumber the factors.
_RIDGE = 1e-14
# Weighted simulation follows this many paths, or as many as fit in this many numbers.
_CANDIDATES, _MOST_NUMBERS = 50_000, 50_000_000
_FEWEST_EFFECTIVE = 100
# Conditions that take a shock of this many standard deviations are doubted, and then refused.
_UNLIKELY_SHOCK, _IMPOSSIBLE_SHOCK = 5.0, 12.0
# A path meets a value only within this many times the tolerance.
_FURTHEST_MISS = 3.0


@cached_jit
def _step(model: Model, params: Params, years: Scalar) -> PyTree:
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
        weights = np.linalg.solve(self.covariance[picks], (rates[picks] - reached)[..., None])

        per_year = round(1 / economy.FINE_STEP)
        fine = np.arange(0, times[-1] * per_year * discounted) / per_year
        grid = np.unique(np.r_[0.0, times, on_grid(fine)])
        steps, gradients = _steps(fit, grid[1:]), [np.zeros_like(slope[:, 0])]
        for time, (_, matrix, _) in zip(grid[:0:-1], steps[::-1], strict=True):
            gradients[-1] += np.sum((slope * weights)[:, at == time], axis=1)
            gradients.append(_applied(matrix[picks].mT, gradients[-1]))
        moves = [np.zeros_like(gradients[0])]
        for (_, matrix, shocks), gradient in zip(steps, gradients[-2::-1], strict=True):
            moves.append(_applied(matrix[picks], moves[-1]) + _applied(shocks[picks], gradient))

        moved, rows = np.stack(moves, axis=1), grid.searchsorted(times)
        rise = _applied(moved, np.asarray(_rate_weights(fit.model, pooled(fit)[0]))[picks])
        accrued = integrate.cumulative_trapezoid(rise, grid, initial=0)
        return Economy(
            free.level + moved[:, rows],
            free.short_rate + rise[:, rows],
            free.discount * np.exp(-accrued[:, rows]),
        )


@cached_jit
def _rate_weights(model: Model, params: Params) -> PyTree:
    return jax.vmap(lambda one: model.diffusion(one, "physical").rate_weights)(params)


class Conditioned(NamedTuple):
    """Paths, the draw that each began from, and any reason not to trust them."""

    picks: Picks
    paths: Economy
    problems: tuple[str, ...]


def _is_linear_normal(fit: FitDraws) -> bool:
    model = fit.model
    return model.is_linear and model.has_normal_steps and model.transition_law == "exact"


def conditioned(
    key: Key, fit: FitDraws, given: object, count: int, times: Times, discounted: bool
) -> Conditioned:
    """`count` paths under the physical measure, at ascending `times`."""
    constraints, draws = Constraints.of(fit, given), math.prod(fit.states.shape[:2])
    grid = np.union1d(on_grid(times), constraints.times)
    route = _exactly if _is_linear_normal(fit) else _by_weights
    picks, paths, shares, shock = route(key, fit, constraints, count, grid, discounted)
    problems: tuple[str, ...] = ()
    if (effective := effective_size(shares)) < min(_FEWEST_EFFECTIVE, draws / 4):
        problems = (
            f"The conditions are so unlikely that in effect only {effective:.0f} of the fit's "
            f"{draws} draws carry them. Give milder values, wider ranges or a larger tolerance, "
            "or fit more draws.",
        )
    elif shock > _UNLIKELY_SHOCK:
        problems = (
            f"The conditions are so unlikely that they take a shock of {shock:.0f} standard "
            "deviations, where the model cannot be trusted. Check that they are decimals, or give "
            "milder values.",
        )
    for problem in problems:
        warn(ApproximationWarning(problem))
    rows = grid.searchsorted(on_grid(times))
    return Conditioned(picks, Economy(*(x[:, rows] for x in paths)), problems)


# The picks, their paths, the share of each of the fit's draws in the conditional law, and the
# largest shock that the conditions take, in standard deviations, where that is known.
_Found = tuple[Picks, Economy, Float[np.ndarray, " draws"], float]


def _exactly(
    key: Key, fit: FitDraws, constraints: Constraints, count: int, times: Times, discounted: bool
) -> _Found:
    rate_key, pick_key, path_key = jax.random.split(key, 3)
    law = NormalRates.of(fit, constraints)
    if (distance := law.distance()) > _IMPOSSIBLE_SHOCK:
        raise InputError(
            f"A condition lies {distance:.0f} standard deviations from the forecast, so this model "
            "rules it out. Check that it is in decimals, such as 0.0025 for 0.25%, or give a "
            "milder value."
        )
    rates, log_weights, shocks = law.meet(rate_key)
    shares = _shares(log_weights)
    picks = resample(pick_key, shares, count)
    return (
        picks,
        law.paths(path_key, fit, picks, rates, times, discounted),
        shares,
        float(shares @ shocks),
    )


def _shares(log_weights: Float[np.ndarray, " paths"]) -> Float[np.ndarray, " paths"]:
    if not np.isfinite(log_weights).any():
        raise InputError(
            "No simulated path meets the conditions, so this model all but rules them out. Give "
            "milder values, wider ranges or a larger tolerance, and check that they are decimals."
        )
    return softmax(np.where(np.isfinite(log_weights), log_weights, -np.inf))


def _by_weights(
    key: Key, fit: FitDraws, constraints: Constraints, count: int, times: Times, discounted: bool
) -> _Found:
    """A particle filter, whose observations are the conditions."""
    level, stops = pooled(fit)[1], np.unique(constraints.times)
    draws, room = len(level), _MOST_NUMBERS // (len(times) * (fit.model.factors + 2))
    size = max(min(_CANDIDATES, room), count)
    picks = np.arange(size) * draws // size
    paths = Economy(level[picks, None], np.zeros((size, 1)), np.ones((size, 1)))
    begun, done = 0.0, 0
    for stage, stop in enumerate(np.union1d(stops, times[-1])):
        path_key, pick_key = jax.random.split(jax.random.fold_in(key, stage))
        ahead = times[done : times.searchsorted(stop) + 1]
        paths = _continued(path_key, fit, picks, paths, ahead - begun, discounted)
        begun, done = stop, done + len(ahead)
        if stop in stops:
            now = constraints.some(constraints.times == stop)
            rates = now.rates(fit, picks, np.asarray(paths.level[:, -1:]))[:, 0]
            inside = np.where((now.low <= rates) & (rates <= now.high), 0.0, -np.inf)
            misses = np.abs(rates - now.low) / now.tolerance
            near = -(misses**2) / 2
            # The weights would otherwise hand the result to the nearest paths, however far off.
            near[:, misses.min(0) > _FURTHEST_MISS] = -np.inf
            weights = _shares(np.where(now.are_values, near, inside).sum(1))
            shares = np.bincount(picks, weights, draws)
            kept = resample(pick_key, weights, count if stop == stops[-1] else size)
            picks, paths = picks[kept], Economy(*(x[kept] for x in paths))
    return picks, Economy(*(x[:, 1:] for x in paths)), shares, 0.0


def _continued(
    key: Key, fit: FitDraws, picks: Picks, paths: Economy, ahead: Times, discounted: bool
) -> Economy:
    """The paths, carried on to these many years after their ends."""
    draws = {name: x.reshape(1, -1, *x.shape[2:])[:, picks] for name, x in fit.draws.items()}
    ends = dataclasses.replace(fit, draws=draws, states=np.asarray(paths.level[None, :, -1:]))
    more = economy.simulate(key, ends, np.arange(len(picks)), ahead, "physical", discounted)
    more = more._replace(discount=more.discount * paths.discount[:, -1:])
    return Economy(*(np.concatenate(pair, axis=1) for pair in zip(paths, more, strict=True)))
