"""Futures that meet some conditions.

A condition also says something of the parameters and of today's factors, so the fit's draws are
resampled by how likely each makes it (Waggoner and Zha, 1999).
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from jaxterm.errors import ApproximationWarning, InputError, warn
from jaxterm.inference.reweighting import effective_size, resample
from jaxterm.results import economy
from jaxterm.results.conditions import Constraints, on_grid
from jaxterm.results.economy import Economy
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.inputs import Picks, Times, pooled
from jaxterm.results.normal_conditioning import NormalRates
from jaxterm.shapes import Key

# Weighted simulation follows this many paths, or as many as fit in this many numbers.
_CANDIDATES, _MOST_NUMBERS = 50_000, 50_000_000
_FEWEST_EFFECTIVE = 100
# Conditions that take a shock of this many standard deviations are doubted, and then refused.
_UNLIKELY_SHOCK, _IMPOSSIBLE_SHOCK = 5.0, 12.0
# A path meets a value only within this many times the tolerance.
_FURTHEST_MISS = 3.0


class Conditioned(NamedTuple):
    """Paths, the draw that each began from, and any reason not to trust them."""

    picks: Picks
    paths: Economy
    problems: tuple[str, ...]


def _is_linear_normal(fit: FitDraws) -> bool:
    model = fit.model
    return not (model.shadow_bound or model.square_root_factors) and model.transition_law == "exact"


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
