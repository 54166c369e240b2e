"""Factors, and the curves that follow from them, on the dates of the panel."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxterm.checks import require_choice
from jaxterm.errors import InputError
from jaxterm.models import premia as yield_premia
from jaxterm.models.space import element_names
from jaxterm.results import components, inputs, premia
from jaxterm.results.bounded_curves import BoundedCurve, bounds_by_draw, chance_at_bound
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.inputs import Span, Spans, Times, chosen_maturities, diffusion_model
from jaxterm.results.posterior import ByDraw, Labels, Posterior
from jaxterm.results.unrevealed import States


def _affine(
    states: States,
    intercept: Float[np.ndarray, "chains draws times"],
    slope: Float[np.ndarray, "chains draws times factors"],
    dates: slice,
) -> ByDraw:
    return intercept[:, :, None] + states[:, :, dates] @ slope.swapaxes(2, 3)


def _residuals(
    observed: Float[np.ndarray, "dates times"], fitted: Callable[[slice], ByDraw], dates: slice
) -> ByDraw:
    return observed[dates] - fitted(dates)


def _dates(fit: FitDraws) -> Labels:
    return {
        "date": np.arange(len(fit.panel.yields)) if fit.panel.dates is None else fit.panel.dates
    }


def _by_date(
    fit: FitDraws,
    name: str,
    times: Times,
    *rule: Any,
    axis: str = "maturity",
    residual: bool = False,
    **bounded: Any,
) -> Posterior:
    """A `rule`, as in `loadings_by_draw`, on each date. The options are `BoundedCurve`'s."""
    # A date that the fit skipped has no residuals.
    states = fit.states if residual else fit.filled_states
    if fit.model.shadow_bound:
        curve = BoundedCurve(fit, times, *rule, **bounded)
        rows = functools.partial(curve.on_dates, states, bounds_by_draw(fit))
    else:
        terms = inputs.loadings_by_draw(fit, times, *rule)
        intercept, slope = (x.reshape(len(fit.states), -1, *x.shape[1:]) for x in terms)
        rows = functools.partial(_affine, states, intercept, slope)
    if residual:
        rows = functools.partial(_residuals, np.array(fit.panel.yields), rows)
    fit.warn_if_unconverged()
    return Posterior(name, _dates(fit) | {axis: times}, fit.problems, rows, fit.uncertainty)


def factors(fit: FitDraws) -> Posterior:
    """The factors given all the data, (date, factor).

    Those of `jt.Gaussian` are the principal components of its fitted yields, then any macro series.
    With a lower bound, these and the `loadings` describe the shadow yields, which ignore it.
    """
    axes, states = _dates(fit) | {"factor": np.arange(fit.model.factors)}, fit.filled_states
    if rotation := components.rotation(fit):
        origin, basis = (x.reshape(*states.shape[:2], *x.shape[1:]) for x in rotation)
        states = _affine(states, origin, basis, slice(None))
    return inputs.posterior(fit, "the factors", axes, states.reshape(-1, *states.shape[2:]))


def fitted(fit: FitDraws, maturities: Spans | None = None) -> Posterior:
    """Zero yields without measurement error, (date, maturity), by default at the panel's."""
    return _by_date(fit, "fitted yields", chosen_maturities(fit, maturities))


def residuals(fit: FitDraws) -> Posterior:
    """Observed less fitted yields, (date, maturity), with NaN where a yield is missing."""
    return _by_date(fit, "residuals", chosen_maturities(fit, None), residual=True)


def loadings(fit: FitDraws, maturities: Spans | None = None) -> Posterior:
    """The terms of yield = intercept + slope `factors()`, (maturity, loading), intercept first."""
    years = chosen_maturities(fit, maturities)
    intercept, slope = inputs.loadings_by_draw(fit, years)
    if rotation := components.rotation(fit):
        slope = slope @ np.linalg.inv(rotation[1])
        intercept = intercept - np.einsum("dnk,dk->dn", slope, rotation[0])
    names = np.array(["intercept", *element_names("slope", (fit.model.factors,))])
    draws = np.concatenate([intercept[..., None], slope], axis=-1)
    return inputs.posterior(fit, "loadings", {"maturity": years, "loading": names}, draws)


def expected_short_rate(fit: FitDraws, horizons: Spans, *, measure: str = "physical") -> Posterior:
    """The short rate that is expected on each date for `horizons` later, (date, horizon)."""
    priced = require_choice(measure, "measure", ("physical", "pricing")) == "pricing"
    diffusion_model(fit, "expected short rates", priced or not inputs.has_short_rate(fit.model))
    years = inputs.as_years(horizons, "horizons")
    return _by_date(
        fit, "expected short rates", years, premia.expected_short_rate, measure, axis="horizon"
    )


def expected_yields(
    fit: FitDraws, maturities: Spans | None = None, *, convexity: bool = True
) -> Posterior:
    """The part of the fitted yields that expected short rates explain, (date, maturity).

    With `convexity` these are the yields if risk had no price, also called risk-neutral yields.
    Without, they are the average of the expected short rate up to maturity.
    """
    diffusion_model(fit, "expected yields", priced=True)
    years = chosen_maturities(fit, maturities)
    return _by_date(fit, "expected yields", years, yield_premia.expected_yields, bool(convexity))


def term_premium(
    fit: FitDraws, maturities: Spans | None = None, *, convexity: bool = True
) -> Posterior:
    """`fitted` less `expected_yields` with the same arguments, (date, maturity)."""
    diffusion_model(fit, "term premia", priced=True)
    years = chosen_maturities(fit, maturities)
    return _by_date(fit, "term premia", years, yield_premia.term_premium, bool(convexity))


def forward_rates(fit: FitDraws, horizons: Spans, *, tenor: Span = 0.0) -> Posterior:
    """The rate for a loan that starts after each horizon, (date, horizon).

    Args:
        tenor: how long the loan lasts. By default the rate is instantaneous.
    """
    diffusion_model(fit, "forward rates", priced=True)
    years, tenor = inputs.as_years(horizons, "horizons"), inputs.as_span(tenor, "tenor")
    return _by_date(fit, "forward rates", years, premia.forward_rates, tenor, axis="horizon")


def forward_premium(
    fit: FitDraws, horizons: Spans, *, tenor: Span = 0.0, convexity: bool = True
) -> Posterior:
    """`forward_rates` less the forward rates of `expected_yields`, (date, horizon)."""
    diffusion_model(fit, "forward premia", priced=True)
    years, tenor = inputs.as_years(horizons, "horizons"), inputs.as_span(tenor, "tenor")
    rule = (premia.forward_premium, tenor, bool(convexity))
    return _by_date(fit, "forward premia", years, *rule, axis="horizon")


def excess_returns(
    fit: FitDraws, maturities: Spans | None = None, *, horizon: Span = 1.0
) -> Posterior:
    """The expected log return on a zero-coupon bond held for `horizon`, (date, maturity).

    It is per year, and in excess of the yield of that horizon. By default the maturities are those
    of the panel that are no shorter than the horizon.
    """
    diffusion_model(fit, "expected returns", priced=True)
    years, held = chosen_maturities(fit, maturities), inputs.as_span(horizon, "horizon")
    years = years[years >= held] if maturities is None else years
    if not (held > 0 and len(years) and years.min() >= held):
        raise InputError(
            f"horizon is {held:g} years; it must be above 0, and within each maturity."
        )
    return _by_date(fit, "expected excess returns", years, premia.excess_returns, held)


def shadow_rate(fit: FitDraws) -> Posterior:
    """What the short rate would be without the model's lower bound, (date,)."""
    inputs.require_bound(fit, "a shadow rate")
    intercept, slope = inputs.loadings_by_draw(fit, np.zeros(1))
    states = fit.states.reshape(len(slope), *fit.states.shape[2:])
    return inputs.posterior(
        fit, "the shadow rate", _dates(fit), intercept + (states @ slope.mT)[..., 0]
    )


def bound_probability(fit: FitDraws, horizons: Spans) -> Posterior:
    """The chance, on each date, that the short rate is at the bound later on, (date, horizon).

    Its `mean` allows for all that is uncertain.
    """
    inputs.require_bound(fit, "chances of being at the bound")
    years, rule = inputs.as_years(horizons, "horizons"), (premia.expected_short_rate, "physical")
    name = "chances of being at the bound"
    return _by_date(fit, name, years, *rule, axis="horizon", read=chance_at_bound)
