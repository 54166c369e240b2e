"""The curves of a model with a lower bound, which are not affine in the factors.

Each rule of `premia` has a twin here, which gives a weighted sum of `BoundedRates`.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxterm._runtime.compiling import cached_jit, in_batches
from jaxterm.models import Params
from jaxterm.models.bounded_rates import BoundedRates
from jaxterm.models.diffusion_model import DiffusionModel
from jaxterm.models.lower_bound import LowerBound, priced, waiting
from jaxterm.models.premia import bounded_expected_yields, expected_yields, term_premium
from jaxterm.models.process import Measure
from jaxterm.results import inputs, premia
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.inputs import Picks, Times
from jaxterm.results.posterior import ByDraw
from jaxterm.shapes import Array, ByMaturity, Elements, Table

Terms = list[tuple[Any, BoundedRates]]
Points = Float[np.ndarray, "pooled points factors"]
Values = Float[np.ndarray, "pooled points times"]
# Draws and points go in blocks of these sizes, so that one shape is compiled whatever their number.
_DRAWS, _POINTS = 250, 32


def _less(first: Terms, second: Terms) -> Terms:
    return [*first, *((-weight, rates) for weight, rates in second)]


def _yields(model: DiffusionModel, params: Params, maturities: ByMaturity) -> Terms:
    return [(1.0, priced(model, params, maturities))]


def _short_rates(
    model: DiffusionModel, params: Params, horizons: ByMaturity, measure: Measure
) -> Terms:
    return [(1.0, BoundedRates.short_rates(model.diffusion(params, measure), horizons))]


def _expected(model: DiffusionModel, params: Params, times: ByMaturity, convexity: bool) -> Terms:
    return [(1.0, bounded_expected_yields(model, params, times, convexity))]


def _premium(model: DiffusionModel, params: Params, times: ByMaturity, convexity: bool) -> Terms:
    return _less(_yields(model, params, times), _expected(model, params, times, convexity))


def _between(curve: Callable[[ByMaturity], Terms], horizons: ByMaturity, tenor: float) -> Terms:
    """The forward rates of a curve of yields."""
    ((_, near),), ((_, far),) = curve(horizons), curve(horizons + tenor)
    return [(1 + horizons / tenor, far), (-horizons / tenor, near)]


def _forwards(model: DiffusionModel, params: Params, times: ByMaturity, tenor: float) -> Terms:
    if tenor:
        return _between(functools.partial(_yields, model, params), times, tenor)
    plain = premia.forward_rates(model, params, times, 0.0)
    process = model.diffusion(params, "pricing")
    return [(1.0, BoundedRates.curve(process, plain, times, instantaneous=True))]


def _forward_premium(
    model: DiffusionModel, params: Params, times: ByMaturity, tenor: float, convexity: bool
) -> Terms:
    if tenor:
        curve = functools.partial(_expected, model, params, convexity=convexity)
        return _less(_forwards(model, params, times, tenor), _between(curve, times, tenor))
    plain = premia.expected_forward_rates(model, params, times, 0.0, convexity)
    process = model.diffusion(params, "physical")
    expected = BoundedRates.curve(process, plain, times, instantaneous=True, convexity=convexity)
    return [*_forwards(model, params, times, 0.0), (-1.0, expected)]


def _returns(model: DiffusionModel, params: Params, maturities: ByMaturity, held: float) -> Terms:
    sold = priced(model, params, maturities - held, wait=waiting(model, params, held))
    bought, safe = (priced(model, params, x) for x in (maturities, jnp.full(1, held)))
    return [(maturities / held, bought), (1 - maturities / held, sold), (-1.0, safe)]


_TWINS: dict[Callable[..., Any], Callable[..., Terms]] = {
    inputs.own_loadings: _yields,
    premia.expected_short_rate: _short_rates,
    expected_yields: _expected,
    term_premium: _premium,
    premia.forward_rates: _forwards,
    premia.forward_premium: _forward_premium,
    premia.excess_returns: _returns,
}


@functools.partial(cached_jit, static=(0, 4))
def _terms(
    rule: Callable[..., Terms],
    model: DiffusionModel,
    params: Params,
    times: ByMaturity,
    options: tuple,
) -> Terms:
    return jax.vmap(lambda one: rule(model, one, times, *options))(params)


def _total(terms: Terms, level: Table, bound: Elements) -> Table:
    return sum(jnp.reshape(w, (-1, 1)) * rates.at(level, bound) for w, rates in terms)  # type: ignore[return-value]


def chance_at_bound(terms: Terms, level: Table, bound: Elements) -> Table:
    """Of the terms of expected short rates, the chance that the shadow rate is below the bound."""
    return jax.scipy.special.ndtr(-terms[0][1].heights(level, bound))


@functools.partial(cached_jit, static=(0,))
def _block(
    read: Callable[..., Table], terms: Terms, points: Elements, bounds: Table
) -> Float[Array, "draws points times"]:
    return jax.vmap(read)(terms, points.mT, bounds).mT


def bounds_by_draw(fit: FitDraws) -> Float[np.ndarray, "pooled dates"]:
    """The bound on each date."""
    params, level = inputs.pooled(fit)
    columns = Params({name: x[:, None] for name, x in params.values.items()})
    bounds = cast(LowerBound, fit.model.shadow_bound).on(fit.panel, columns)
    return np.broadcast_to(bounds, (len(level), len(fit.panel.yields)))


class BoundedCurve:
    """A rule of `premia` at some times, for each draw. Call it on factors and bounds."""

    def __init__(
        self,
        fit: FitDraws,
        times: Times,
        rule: Callable[..., Any] = inputs.own_loadings,
        *options: object,
        picks: Picks | None = None,
        read: Callable[..., Table] = _total,
    ) -> None:
        # It refuses times at which the model's rates explode.
        inputs.loadings_by_draw(fit, times, rule, *options)
        picks = np.arange(np.prod(fit.states.shape[:2])) if picks is None else picks
        self.read, self.blocks = read, in_batches(np.arange(len(picks)), _DRAWS)
        params = (inputs.pooled(fit, picks=picks[rows])[0] for rows in self.blocks)
        self.terms = [
            jax.device_get(_terms(_TWINS[rule], fit.model, some, times, options)) for some in params
        ]

    def __call__(self, points: Points, bounds: Float[np.ndarray, "pooled _"]) -> Values:
        count = points.shape[1]
        columns = in_batches(np.arange(count), 1 if count == 1 else _POINTS)
        bounds = np.broadcast_to(bounds, points.shape[:2])
        rows = [
            np.hstack([_block(self.read, terms, points[r][:, c], bounds[r][:, c]) for c in columns])
            for r, terms in zip(self.blocks, self.terms, strict=True)
        ]
        return np.vstack(rows)[: len(points), :count]

    def on_dates(
        self,
        states: Float[np.ndarray, "chains draws dates factors"],
        bounds: Float[np.ndarray, "pooled dates"],
        dates: slice,
    ) -> ByDraw:
        """Its values on some of a fit's dates."""
        points = states[:, :, dates]
        values = self(points.reshape(len(bounds), *points.shape[2:]), bounds[:, dates])
        return values.reshape(*points.shape[:3], -1)


def yields_at(
    fit: FitDraws, years: Times, points: Points, picks: Picks | None = None, dates: Any = (-1,)
) -> Values:
    """Any model's zero yields at each draw's own points, under any lower bound of these dates."""
    chosen = slice(None) if picks is None else picks
    if fit.model.shadow_bound:
        bounds = bounds_by_draw(fit)[:, list(dates)][chosen]
        return BoundedCurve(fit, years, picks=picks)(points, bounds)
    intercept, slope = (x[chosen] for x in inputs.loadings_by_draw(fit, years))
    return intercept[:, None] + points @ slope.swapaxes(1, 2)
