"""Rates as functions of the factors, for each draw of a fit."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from jaxterm._runtime.batching import take
from jaxterm._runtime.compiling import cached_jit, in_batches, map_rows, threaded_jit
from jaxterm.data.panel import Panel
from jaxterm.data.reading.maturities import SAME_MATURITY_YEARS
from jaxterm.errors import InputError
from jaxterm.models import Model, Params
from jaxterm.models.families.observed import Observed
from jaxterm.models.processes.loadings import Loadings, Rates, WeightedSum
from jaxterm.results.fit_draws import FitDraws, remembered
from jaxterm.results.inputs import Picks, Times, pooled
from jaxterm.results.posterior import WHOLE
from jaxterm.shapes import Array, ByMaturity, Elements, Flags, Table

Points = Float[np.ndarray, "pooled points factors"]
Bounds = Float[np.ndarray, "pooled _points"]
Values = Float[np.ndarray, "pooled points _times"]
# From (model, params, times) and any options, as those in `models.processes.rates`.
Rule: TypeAlias = Callable[..., Rates]
# Times, draws and points go in blocks of these sizes, so that few shapes are compiled.
_TIMES, _MANY_TIMES, _DRAWS, _POINTS = 12, 120, 250, 32


def bounds_by_draw(fit: FitDraws) -> Float[np.ndarray, "pooled dates"]:
    """The floor under the short rate on each date; minus infinity if there is none."""
    params, level = pooled(fit)
    columns = Params({name: x[:, None] for name, x in params.values.items()})
    return np.broadcast_to(
        fit.model.bound.on(fit.panel, columns), (len(level), len(fit.panel.yields))
    )


def distinct_params(fit: FitDraws) -> Params:
    """The pooled draws of the parameters; or only one, if the fit holds them fixed."""
    return pooled(fit, picks=slice(None if fit.uncertainty == WHOLE else 1))[0]


class AffineCurve(NamedTuple):
    """Rates with these loadings in each draw."""

    intercept: Array  # (draws, times)
    slope: Array  # (draws, times, factors)

    def __call__(self, points: Points, bounds: Bounds) -> Values:
        values = points @ self.slope.mT
        values += self.intercept[:, None]
        return values

    def some(self, picks: Picks | slice) -> "AffineCurve":
        """That of some of its draws."""
        return AffineCurve(self.intercept[picks], self.slope[picks])


def _are_affine(rates: Rates) -> bool:
    if isinstance(rates, WeightedSum):
        return all(_are_affine(term) for _, term in rates.terms)
    return isinstance(rates, Loadings)


@functools.partial(threaded_jit, static=(0, 4))
def _loadings(
    rule: Rule, model: Model, params: Params, times: ByMaturity, options: tuple
) -> tuple[Loadings, Flags]:
    """For each draw, a rule's affine stand-in and whether that is exact."""

    def one(params: Params) -> tuple[Loadings, bool]:
        rates = rule(model, params, times, *options)
        return rates.rough(), _are_affine(rates)

    return map_rows(one, params, most=50)


def _stand_in(
    fit: FitDraws, years: tuple[float, ...], rule: Rule, options: tuple
) -> tuple[AffineCurve, bool]:
    times, params = np.array(years), distinct_params(fit)
    size = _TIMES if len(times) < _MANY_TIMES else _MANY_TIMES
    # The series of an `Observed` model are told apart by their positions, so they stay together.
    batches = in_batches(times, len(times) if isinstance(fit.model, Observed) else size)
    found = [_loadings(rule, fit.model, params, batch, options) for batch in batches]
    parts, are_exact = zip(*found, strict=True)
    intercept, slope = (np.concatenate(x, 1)[:, : len(times)] for x in zip(*parts, strict=True))
    failed = ~np.isfinite(intercept + slope.sum(-1))
    for column in np.argsort(times):
        if failed[:, column].any():
            raise InputError(
                f"In {failed[:, column].sum()} of {len(failed)} draws the model has no finite "
                f"value at {times[column]:g} years, where its rates explode; use shorter times."
            )
    count = math.prod(fit.states.shape[:2])
    intercept, slope = (np.broadcast_to(x, (count, *x.shape[1:])) for x in (intercept, slope))
    return AffineCurve(intercept, slope), bool(are_exact[0][0])


_remembered_stand_in = remembered(_stand_in)


def _affine_curve(
    fit: FitDraws, times: Times, rule: Rule, options: tuple
) -> tuple[AffineCurve, bool]:
    """A rule's loadings in each draw, and whether they are all that there is to its rates."""
    find = _remembered_stand_in if len(times) <= _TIMES else _stand_in
    return find(fit, tuple(np.asarray(times, float).tolist()), rule, options)


def loadings_by_draw(
    fit: FitDraws, times: Times, rule: Rule = Model.zero_yields, *options: object
) -> AffineCurve:
    """A rule's intercepts and slopes. Under a lower bound they are those of the shadow rates."""
    return _affine_curve(fit, times, rule, options)[0]


@functools.partial(threaded_jit, static=(0, 4))
def _rates(rule: Rule, model: Model, params: Params, times: ByMaturity, options: tuple) -> Any:
    return jax.vmap(lambda one: rule(model, one, times, *options))(params)


def rates_by_draw(
    fit: FitDraws, times: Times, rule: Rule, *options: object, picks: Picks | slice = slice(None)
) -> list[tuple[Picks, Any]]:
    """A rule's `Rates` for the draws at `picks`, in blocks. Each comes with its rows."""
    chosen, blocks = np.arange(np.prod(fit.states.shape[:2]))[picks], []
    for rows in in_batches(np.arange(len(chosen)), _DRAWS):
        params = pooled(fit, picks=chosen[rows])[0]
        blocks.append((rows, jax.device_get(_rates(rule, fit.model, params, times, options))))
    return blocks


def _value(rates: Rates, level: Table, bound: Elements) -> Table:
    return rates.at(level, bound)


@functools.partial(cached_jit, static=(0,))
def _block(
    read: Callable[..., Table], rates: Any, points: Elements, bounds: Table
) -> Float[Array, "draws points times"]:
    return jax.vmap(read)(rates, points.mT, bounds).mT


@dataclasses.dataclass(frozen=True)
class CurveInBlocks:
    """Any `Rates` in each draw, which `read` evaluates."""

    blocks: list[tuple[Picks, Any]]  # from `rates_by_draw`
    read: Callable[..., Table] = _value
    columns: Any = ...  # the times that are wanted

    def __call__(self, points: Points, bounds: Bounds) -> Values:
        count = points.shape[1]
        parts = in_batches(np.arange(count), 1 if count == 1 else _POINTS)
        bounds = np.broadcast_to(bounds, points.shape[:2])
        rows = [
            np.hstack([_block(self.read, rates, points[r][:, c], bounds[r][:, c]) for c in parts])
            for r, rates in self.blocks
        ]
        return np.vstack(rows)[: len(points), :count][:, :, self.columns]

    def some(self, picks: Picks) -> "CurveInBlocks":
        """That of some of its draws."""
        whole = jax.tree.map(lambda *x: np.concatenate(x), *(rates for _, rates in self.blocks))
        batches = in_batches(np.arange(len(picks)), _DRAWS)
        blocks = [(rows, take(whole, picks[rows])) for rows in batches]
        return dataclasses.replace(self, blocks=blocks)


Curve: TypeAlias = AffineCurve | CurveInBlocks


def is_affine(fit: FitDraws, times: Times, rule: Rule, *options: object) -> bool:
    """Whether a rule's rates are affine in the factors."""
    return _affine_curve(fit, times, rule, options)[1]


def curve_by_draw(
    fit: FitDraws, times: Times, rule: Rule, *options: object, picks: Picks | slice = slice(None)
) -> Curve:
    """A rule of the process, for the draws at `picks`. It refuses times at which rates explode."""
    curve, is_exact = _affine_curve(fit, times, rule, options)
    if is_exact:
        return curve.some(picks)
    return CurveInBlocks(rates_by_draw(fit, times, rule, *options, picks=picks))


def beside_panel(panel: Panel, years: Times) -> tuple[Float[np.ndarray, " _"], np.ndarray]:
    """The panel's maturities followed by any others of `years`, and the place of each of those."""
    own = np.asarray(panel.maturities)
    maturities = np.append(own, years[np.abs(years[:, None] - own).min(1) > SAME_MATURITY_YEARS])
    return maturities, np.abs(years[:, None] - maturities).argmin(1)


def _observed(
    model: Model, params: Params, maturities: ByMaturity, curve: str | None = None
) -> Rates:
    return model.equation_of(curve).observable.rates(model, params, maturities)


def observed_by_draw(
    fit: FitDraws, years: Times, picks: Picks | slice = slice(None), curve: str | None = None
) -> Curve:
    """What the panel's yields measure, or those of a further curve, at these maturities."""
    if curve is not None:
        return curve_by_draw(fit, years, _observed, curve, picks=picks)
    if fit.model.observable.is_zero_yield:
        return curve_by_draw(fit, years, Model.zero_yields, picks=picks)
    # A user's observable may have something of its own for each of the panel's maturities.
    maturities, columns = beside_panel(fit.panel, years)
    return CurveInBlocks(rates_by_draw(fit, maturities, _observed, picks=picks), columns=columns)
