"""Futures that meet some conditions.

A condition also says something of the parameters and of today's factors, so the fit's draws are
resampled by how likely each makes it (Waggoner and Zha, 1999). Of a path, only the ends count so.

With Gaussian factors x, the conditioned rates c are jointly normal with them. Values of c that meet
the conditions are drawn one after another, which also gives their probability (the simulator of
Geweke, Hajivassiliou and Keane). A free path is then moved by Cov(x, c) Var(c)^-1 (those values -
its own), which gives an exact conditional path (Durbin and Koopman, 2002). Moving volatility is
held on its expected path for this, since it would otherwise take a smooth path of the policy rate
as a sign that all volatility had ended.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, PyTree
from scipy.special import softmax

from jaxterm._runtime.compiling import cached_jit
from jaxterm.deferred import integrate, stats
from jaxterm.errors import ApproximationWarning, InputError, warn
from jaxterm.inference.reweighting import resample
from jaxterm.mcmc.importance import effective_draws
from jaxterm.models import Dynamics, Model, Params
from jaxterm.models.volatility.moving import Gauge
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.forecasts import economy
from jaxterm.results.forecasts.conditions import Constraints, on_grid
from jaxterm.results.forecasts.economy import Economy
from jaxterm.results.inputs import Picks, Times, pooled
from jaxterm.shapes import Key, Line, Scalar, Table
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
# The expected volatility is renewed at least this many times a year.
_VOLATILITY_STEPS = 12


@cached_jit
def _step(model: Model, params: Params, years: Scalar) -> PyTree:
    def one(params: Params) -> PyTree:
        offset, matrix, covariance, _ = model.dynamics(params, years)
        return offset, sm.dense(matrix), sm.dense(covariance)

    return jax.vmap(one)(params)


_gauges = cached_jit(
    jax.vmap(lambda model, *given: Gauge.of(model, model.equations[0], *given), (None, 0, None))
)


@cached_jit
@functools.partial(jax.vmap, in_axes=(0, 0, 0, None, None))
def _expected_covariance(
    gauge: Gauge, average: Line, covariance: Table, years: Scalar, interval: Scalar
) -> Table:
    step = Dynamics(covariance[:, :1], covariance[..., None], covariance[..., None], None)
    scale = gauge.sizes(gauge.expected(average, years, interval)).shocks
    return sm.dense(scale.moments(step).base_covariance)[..., 0]


def _steps(fit: FitDraws, picks: Picks, grid: Times) -> Iterator[PyTree]:
    """The offset, matrix and covariance of each step along a grid from 0, for these draws."""
    gaps, kinds = np.unique(on_grid(np.diff(grid)), return_inverse=True)
    params, past = pooled(fit, picks=picks)[0], economy.on_date(fit, picks).past
    laws = [jax.device_get(_step(fit.model, params, gap)) for gap in gaps]
    gauges = past and _gauges(fit.model, params, np.asarray(fit.panel.maturities))
    for time, kind in zip(grid, kinds, strict=False):
        offset, matrix, covariance = laws[kind]
        if past:
            given = gauges, past.average, covariance, time, economy.usual_step(fit)
            covariance = np.asarray(_expected_covariance(*given))
        yield offset, matrix, covariance


def _applied(matrix: PyTree, vector: PyTree) -> PyTree:
    return (matrix @ vector[..., None])[..., 0]


class NormalRates(NamedTuple):
    """The law of the conditioned rates under each draw of a fit."""

    constraints: Constraints
    grid: Times  # from 0, with the conditions' times among them
    intercept: ByCondition
    slope: Float[np.ndarray, "draws conditions factors"]
    mean: ByCondition
    covariance: Float[np.ndarray, "draws conditions conditions"]

    @classmethod
    def of(cls, fit: FitDraws, constraints: Constraints, grid: Times) -> Self:
        """By carrying forward the factors' moments, and their covariance with earlier rates."""
        level, times = pooled(fit)[1], grid[grid <= constraints.times[-1]]
        (draws, size), count = level.shape, len(constraints.times)
        points = np.broadcast_to(np.eye(size + 1, size, -1), (draws, size + 1, size))
        rates = constraints.rates(fit, np.arange(draws), points)
        intercept, slope = rates[:, 0], (rates[:, 1:] - rates[:, :1]).mT
        mean, covariance = np.empty((draws, count)), np.zeros((draws, count, count))
        spread, cross = np.zeros((draws, size, size)), np.zeros((draws, size, count))
        steps = _steps(fit, np.arange(draws), times)
        for time, (offset, matrix, shocks) in zip(times[1:], steps, strict=True):
            now, level = constraints.times == time, offset + _applied(matrix, level)
            spread, cross = matrix @ spread @ matrix.mT + shocks, matrix @ cross
            cross[..., now] = spread @ slope[:, now].mT
            mean[:, now] = intercept[:, now] + _applied(slope[:, now], level)
            covariance[:, now] = slope[:, now] @ cross
        covariance = np.tril(covariance) + np.tril(covariance, -1).mT + _RIDGE * np.eye(count)
        return cls(constraints, grid, intercept, slope, mean, covariance)

    def distance(self) -> float:
        """The standard deviations from the forecast to the furthest condition, each on its own."""
        variance = np.diagonal(self.covariance, axis1=1, axis2=2).mean(0) + self.mean.var(0)
        centre = self.mean.mean(0)
        nearest = np.clip(centre, self.constraints.low, self.constraints.high)
        return float(np.max(np.abs(nearest - centre) / np.sqrt(variance)))

    def meet(self, key: Key) -> tuple[ByCondition, ByDraw, ByDraw]:
        """For each draw: rates that meet the conditions, their log weight and largest shock."""
        # With the values first, one range or none leaves nothing to chance in the weights.
        order = np.lexsort((self.constraints.are_inner, ~self.constraints.are_values))
        wanted, mean = self.constraints.some(order), self.mean[:, order]
        root = np.linalg.cholesky(self.covariance[:, order][..., order])
        uniforms = np.asarray(jax.random.uniform(key, mean.shape, minval=2.0**-53))
        shocks, log_weights = np.zeros(mean.shape), np.zeros(len(mean))
        for i, is_value in enumerate(wanted.are_values):
            centre, sd = mean[:, i] + np.sum(root[:, i] * shocks, axis=1), root[:, i, i]
            ends = (wanted.low[i] - centre) / sd, (wanted.high[i] - centre) / sd
            shocks[:, i] = ends[0] if is_value else stats.truncnorm.ppf(uniforms[:, i], *ends)
            proposed = np.log(sd) if is_value else stats.truncnorm.logpdf(shocks[:, i], *ends)
            log_weights += ~wanted.are_inner[i] * (stats.norm.logpdf(shocks[:, i]) - proposed)
        rates = (mean + _applied(root, shocks))[:, np.argsort(order)]
        return rates, log_weights, np.abs(shocks).max(axis=1)

    def paths(self, key: Key, fit: FitDraws, picks: Picks, rates: ByCondition) -> Economy:
        """Paths through these rates, on the whole grid."""
        grid, slope, at = self.grid, self.slope[picks], self.constraints.times
        (params, level), steps = pooled(fit, picks=picks), list(_steps(fit, picks, grid))
        levels = [level]
        normals = np.asarray(jax.random.normal(key, (len(steps), *level.shape)))
        for (offset, matrix, shocks), normal in zip(steps, normals, strict=True):
            levels.append(
                offset + _applied(matrix, levels[-1]) + _applied(np.linalg.cholesky(shocks), normal)
            )
        free = np.stack(levels, axis=1)
        reached = self.intercept[picks] + np.sum(slope * free[:, grid.searchsorted(at)], -1)
        weights = np.linalg.solve(self.covariance[picks], (rates[picks] - reached)[..., None])

        gradients = [np.zeros_like(level)]
        for time, (_, matrix, _) in zip(grid[:0:-1], steps[::-1], strict=True):
            gradients[-1] += np.sum((slope * weights)[:, at == time], axis=1)
            gradients.append(_applied(matrix.mT, gradients[-1]))
        moves = [np.zeros_like(level)]
        for (_, matrix, shocks), gradient in zip(steps, gradients[-2::-1], strict=True):
            moves.append(_applied(matrix, moves[-1]) + _applied(shocks, gradient))

        path = free + np.stack(moves, axis=1)
        shift, rate_weights = jax.device_get(_short_rate(fit.model, params))
        short_rate = shift[:, None] + _applied(path, rate_weights)
        return Economy(
            path, short_rate, np.exp(-integrate.cumulative_trapezoid(short_rate, grid, initial=0))
        )


@cached_jit
def _short_rate(model: Model, params: Params) -> PyTree:
    def one(params: Params) -> PyTree:
        process = model.diffusion(params, "physical")
        return jax.numpy.asarray(process.shift, float), process.rate_weights

    return jax.vmap(one)(params)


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
    if (effective := effective_draws(shares)) < min(_FEWEST_EFFECTIVE, draws / 4):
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
    return Conditioned(picks, paths.some(np.s_[:, rows]), problems)


# The picks, their paths, the share of each of the fit's draws in the conditional law, and the
# largest shock that the conditions take, in standard deviations, where that is known.
_Found = tuple[Picks, Economy, Float[np.ndarray, " draws"], float]


def _exactly(
    key: Key, fit: FitDraws, constraints: Constraints, count: int, times: Times, discounted: bool
) -> _Found:
    rate_key, pick_key, path_key, error_key = jax.random.split(key, 4)
    moves = not fit.model.volatility_law.is_constant
    per_year = round(1 / economy.FINE_STEP) if discounted else _VOLATILITY_STEPS * moves
    between = np.arange(times[-1] * per_year) / max(per_year, 1)
    law = NormalRates.of(fit, constraints, np.unique(np.r_[0.0, times, on_grid(between)]))
    if (distance := law.distance()) > _IMPOSSIBLE_SHOCK:
        raise InputError(
            f"A condition lies {distance:.0f} standard deviations from the forecast, so this model "
            "rules it out. Check that it is in decimals, such as 0.0025 for 0.25%, or give a "
            "milder value."
        )
    rates, log_weights, shocks = law.meet(rate_key)
    shares = _shares(log_weights)
    picks = resample(pick_key, shares, count)
    paths = law.paths(path_key, fit, picks, rates).some(np.s_[:, law.grid.searchsorted(times)])
    if moves:
        # The conditions say nothing of the errors, so those of free paths serve.
        paths = paths._replace(
            past=economy.simulate(error_key, fit, picks, times, "physical", False).past
        )
    return picks, paths, shares, float(shares @ shocks)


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
    draws, stops = math.prod(fit.states.shape[:2]), np.unique(constraints.times)
    start = economy.on_date(fit, np.arange(draws))
    room = _MOST_NUMBERS // (len(times) * start.numbers)
    size = max(min(_CANDIDATES, room), count)
    picks = np.arange(size) * draws // size
    paths = start.some(picks[:, None])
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
            picks, paths = picks[kept], paths.some(kept)
    return picks, paths.some(np.s_[:, 1:]), shares, 0.0


def _continued(
    key: Key, fit: FitDraws, picks: Picks, paths: Economy, ahead: Times, discounted: bool
) -> Economy:
    """The paths, carried on to these many years after their ends."""
    ends = paths.some(np.s_[:, -1])
    more = economy.simulate(key, fit, picks, ahead, "physical", discounted, start=ends)
    return jax.tree.map(lambda *pair: np.concatenate(pair, axis=1), paths, more)
