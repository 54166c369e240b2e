"""Factors, and the curves that follow from them, on the dates of the panel."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxterm.checks import require_choice
from jaxterm.deferred import pd
from jaxterm.errors import InputError
from jaxterm.models.priors.space import element_names
from jaxterm.models.processes import rates
from jaxterm.models.processes.bounded_rates import BoundedRates
from jaxterm.results import inputs
from jaxterm.results.by_draw import (
    Curve,
    CurveInBlocks,
    bounds_by_draw,
    curve_by_draw,
    loadings_by_draw,
    observed_by_draw,
    rates_by_draw,
)
from jaxterm.results.display import of_curve
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.inputs import Span, Spans, Times, chosen_maturities, require_bond_prices
from jaxterm.results.posterior import ByDraw, Labels, Posterior
from jaxterm.results.unrevealed import States
from jaxterm.shapes import Table

Rotation = tuple[Float[np.ndarray, "pooled factors"], Float[np.ndarray, "pooled factors factors"]]


def component_weights(
    yields: Float[np.ndarray, "dates maturities"], count: int
) -> Float[np.ndarray, "components maturities"]:
    """The first eigenvectors of the covariance, each with a positive weight on the longest yield.

    The third, curvature, has the other sign, so that it rises with the middle of the curve.
    """
    filled = pd.DataFrame(yields).interpolate(axis=1, limit_direction="both").dropna().to_numpy()
    weights = np.linalg.eigh(np.atleast_2d(np.cov(filled.T)))[1].T[::-1][:count]
    signs = np.where(weights[:, -1] < 0, -1, 1) * np.where(np.arange(len(weights)) == 2, -1, 1)
    return signs[:, None] * weights


def rotation_to_components(fit: FitDraws) -> Rotation | None:
    """For each draw, (a, B) with reported factors = a + B state. None if they are the state."""
    size, factors = len(getattr(fit.model, "anchors", ())), fit.model.factors
    if not 0 < size <= len(fit.panel.maturities) or len(fit.panel.yields) <= size:
        return None
    weights = component_weights(np.asarray(fit.panel.yields), size)
    intercept, slope = loadings_by_draw(fit, np.asarray(fit.panel.maturities))
    macro = np.tile(np.eye(factors)[size:], (len(slope), 1, 1))
    origin = np.pad(intercept @ weights.T, ((0, 0), (0, factors - size)))
    return origin, np.concatenate([weights @ slope, macro], axis=1)


def _on_dates(
    curve: Curve, states: States, bounds: Float[np.ndarray, "pooled dates"], dates: slice
) -> ByDraw:
    points = states[:, :, dates]
    values = curve(points.reshape(len(bounds), *points.shape[2:]), bounds[:, dates])
    return values.reshape(*points.shape[:3], -1)


def _residuals(
    observed: Float[np.ndarray, "dates times"], fitted: Callable[[slice], ByDraw], dates: slice
) -> ByDraw:
    return observed[dates] - fitted(dates)


def by_date(
    fit: FitDraws, name: str, axis: Labels, curve: Curve, observed: Table | None = None
) -> Posterior:
    """A curve on each date, or some observed yields less it."""
    # A date that the fit skipped has no residuals.
    states = fit.filled_states if observed is None else fit.states
    rows = functools.partial(_on_dates, curve, states, bounds_by_draw(fit))
    if observed is not None:
        rows = functools.partial(_residuals, np.array(observed), rows)
    return inputs.with_verdicts(fit, Posterior(name, inputs.date_axis(fit) | axis, (), rows))


def _by_rule(fit: FitDraws, name: str, axis: str, times: Times, *rule: Any) -> Posterior:
    """A rule with its options, as in `curve_by_draw`, on each date."""
    return by_date(fit, name, {axis: times}, curve_by_draw(fit, times, *rule))


def factors(fit: FitDraws) -> Posterior:
    """The factors given all the data, (date, factor).

    Those of `jt.Gaussian` are the principal components of its fitted yields, then any macro series.
    With a lower bound, these and the `loadings` describe the shadow yields, which ignore it.
    """
    axes, states = (
        inputs.date_axis(fit) | {"factor": np.arange(fit.model.factors)},
        fit.filled_states,
    )
    if rotation := rotation_to_components(fit):
        origin, basis = (x.reshape(*states.shape[:2], *x.shape[1:]) for x in rotation)
        states = origin[:, :, None] + states @ basis.mT
    return inputs.posterior(fit, "the factors", axes, states.reshape(-1, *states.shape[2:]))


def fitted(
    fit: FitDraws, maturities: Spans | None = None, *, curve: str | None = None
) -> Posterior:
    """Yields without measurement error, (date, maturity), by default at the panel's maturities.

    They are zero yields, unless the model has an `observable` of its own.

    Args:
        curve: the name of a further curve, to take in place of the panel's own yields.
    """
    years, name = chosen_maturities(fit, maturities, curve), of_curve("fitted yields", curve)
    return by_date(fit, name, {"maturity": years}, observed_by_draw(fit, years, curve=curve))


def residuals(fit: FitDraws, *, curve: str | None = None) -> Posterior:
    """Observed less `fitted` yields, (date, maturity), with NaN where a yield is missing."""
    years, observed = chosen_maturities(fit, None, curve), fit.panel.curve(curve).yields
    values = observed_by_draw(fit, years, curve=curve)
    return by_date(fit, of_curve("residuals", curve), {"maturity": years}, values, observed)


def loadings(fit: FitDraws, maturities: Spans | None = None) -> Posterior:
    """The terms of zero yield = intercept + slope `factors()`, (maturity, loading)."""
    years = chosen_maturities(fit, maturities)
    intercept, slope = loadings_by_draw(fit, years)
    if rotation := rotation_to_components(fit):
        slope = slope @ np.linalg.inv(rotation[1])
        intercept = intercept - np.einsum("dnk,dk->dn", slope, rotation[0])
    names = np.array(["intercept", *element_names("slope", (fit.model.factors,))])
    draws = np.concatenate([intercept[..., None], slope], axis=-1)
    return inputs.posterior(fit, "loadings", {"maturity": years, "loading": names}, draws)


def expected_short_rate(fit: FitDraws, horizons: Spans, *, measure: str = "physical") -> Posterior:
    """The short rate that is expected on each date for `horizons` later, (date, horizon)."""
    priced = require_choice(measure, "measure", ("physical", "pricing")) == "pricing"
    if priced or not inputs.has_short_rate(fit.model):
        require_bond_prices(fit, "expected short rates")
    years = inputs.as_years(horizons, "horizons")
    return _by_rule(
        fit, "expected short rates", "horizon", years, rates.expected_short_rate, measure
    )


def expected_yields(
    fit: FitDraws, maturities: Spans | None = None, *, convexity: bool = True
) -> Posterior:
    """The part of the fitted yields that expected short rates explain, (date, maturity).

    With `convexity` these are the yields if risk had no price, also called risk-neutral yields.
    Without, they are the average of the expected short rate up to maturity.
    """
    require_bond_prices(fit, "expected yields")
    years = chosen_maturities(fit, maturities)
    return _by_rule(
        fit, "expected yields", "maturity", years, rates.expected_yields, bool(convexity)
    )


def term_premium(
    fit: FitDraws, maturities: Spans | None = None, *, convexity: bool = True
) -> Posterior:
    """The fitted zero yields less `expected_yields` with the same arguments, (date, maturity)."""
    require_bond_prices(fit, "term premia")
    years = chosen_maturities(fit, maturities)
    return _by_rule(fit, "term premia", "maturity", years, rates.term_premium, bool(convexity))


def forward_rates(fit: FitDraws, horizons: Spans, *, tenor: Span = 0.0) -> Posterior:
    """The rate for a loan that starts after each horizon, (date, horizon).

    Args:
        tenor: how long the loan lasts. By default the rate is instantaneous.
    """
    require_bond_prices(fit, "forward rates")
    years, tenor = inputs.as_years(horizons, "horizons"), inputs.as_span(tenor, "tenor")
    return _by_rule(fit, "forward rates", "horizon", years, rates.forward_rates, tenor)


def forward_premium(
    fit: FitDraws, horizons: Spans, *, tenor: Span = 0.0, convexity: bool = True
) -> Posterior:
    """`forward_rates` less the forward rates of `expected_yields`, (date, horizon)."""
    require_bond_prices(fit, "forward premia")
    years, tenor = inputs.as_years(horizons, "horizons"), inputs.as_span(tenor, "tenor")
    rule = (rates.forward_premium, tenor, bool(convexity))
    return _by_rule(fit, "forward premia", "horizon", years, *rule)


def excess_returns(
    fit: FitDraws, maturities: Spans | None = None, *, horizon: Span = 1.0
) -> Posterior:
    """The expected log return on a zero-coupon bond held for `horizon`, (date, maturity).

    It is per year, and in excess of the yield of that horizon. By default the maturities are those
    of the panel that are no shorter than the horizon.
    """
    require_bond_prices(fit, "expected returns")
    years, held = chosen_maturities(fit, maturities), inputs.as_span(horizon, "horizon")
    years = years[years >= held] if maturities is None else years
    if not (held > 0 and len(years) and years.min() >= held):
        raise InputError(
            f"horizon is {held:g} years; it must be above 0, and within each maturity."
        )
    return _by_rule(fit, "expected excess returns", "maturity", years, rates.excess_returns, held)


def shadow_rate(fit: FitDraws) -> Posterior:
    """What the short rate would be without the model's lower bound, (date,)."""
    fit.model.bound.require("a shadow rate")
    intercept, slope = loadings_by_draw(fit, np.zeros(1))
    states = fit.states.reshape(len(slope), *fit.states.shape[2:])
    return inputs.posterior(
        fit, "the shadow rate", inputs.date_axis(fit), intercept + (states @ slope.mT)[..., 0]
    )


def bound_probability(fit: FitDraws, horizons: Spans) -> Posterior:
    """The chance, on each date, that the short rate is at the bound later on, (date, horizon).

    Its `mean` allows for all that is uncertain.
    """
    fit.model.bound.require(name := "chances of being at the bound")
    years = inputs.as_years(horizons, "horizons")
    blocks = rates_by_draw(fit, years, rates.expected_short_rate, "physical")
    return by_date(
        fit, name, {"horizon": years}, CurveInBlocks(blocks, BoundedRates.chance_at_bound)
    )
