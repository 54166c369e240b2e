"""Checks of what is asked of a fit, and its draws laid end to end."""

import dataclasses
import datetime
import functools
from collections.abc import Sequence
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxterm.checks import require_double_precision
from jaxterm.data.dates import PERIODS_IN_YEAR
from jaxterm.data.panel import Panel
from jaxterm.data.reading.maturities import (
    SAME_MATURITY_YEARS,
    counts_business_days,
    requested_maturity,
)
from jaxterm.data.timeline import is_weekday_step
from jaxterm.errors import InputError
from jaxterm.models import Model, Params
from jaxterm.models.families.observed import Observed
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.posterior import Labels, Posterior
from jaxterm.results.rows import Day, row_of
from jaxterm.shapes import Array

# Years, a label such as "6M", or a duration.
Span: TypeAlias = float | str | datetime.timedelta | np.timedelta64 | Array
Spans: TypeAlias = Span | Sequence[Span]
Times: TypeAlias = Float[np.ndarray, " times"]
Picks: TypeAlias = Int[np.ndarray, " _paths"]  # positions among the pooled draws

_LONGEST_YEARS = 1000


def as_years(values: object, name: str) -> Times:
    """One or more spans of time, given in years or as labels such as "6M"."""
    # As objects, NumPy's durations would become bare counts of their unit.
    durations = getattr(getattr(values, "dtype", None), "kind", "") in ("m", "M")
    items = np.atleast_1d(np.array(values, dtype=None if durations else object))
    if items.ndim > 1 or not items.size:
        raise InputError(f'{name} is {values!r}; give a flat list of years or labels such as "6M".')
    try:
        years = np.array([requested_maturity(item) for item in items])
    except InputError as error:
        raise InputError(f"In {name}: {error}") from None
    if years.max() > _LONGEST_YEARS:
        raise InputError(f"{name} holds {years.max():g}; give years, at most {_LONGEST_YEARS}.")
    return years


def as_panel_years(values: object, name: str, dt: float) -> Times:
    """`as_years`, but on a panel of weekdays a business day is one step, and so is "1D"."""
    years = as_years(values, name)
    if not is_weekday_step(dt):
        return years
    items = np.atleast_1d(np.array(values, dtype=object))
    in_steps = np.where(list(map(counts_business_days, items)), PERIODS_IN_YEAR["business-days"], 0)
    in_steps[np.isclose(years, 1 / PERIODS_IN_YEAR["days"])] = PERIODS_IN_YEAR["days"]
    return np.where(in_steps, years * in_steps * dt, years)


def as_span(value: object, name: str) -> float:
    """Exactly one span of time, in years."""
    years = as_years(value, name)
    if len(years) > 1:
        raise InputError(f'{name} is {value!r}; give one number of years, or a label such as "6M".')
    return float(years[0])


def has_bond_prices(model: Model) -> bool:
    """Whether a fit of this model says anything of the pricing measure."""
    return not isinstance(model, Observed)


def has_short_rate(model: Model) -> bool:
    """Whether a fit of this model determines the short rate."""
    return has_bond_prices(model) or model.factors == 1


def require_bond_prices(fit: FitDraws, purpose: str) -> None:
    """Refuse a result that needs a pricing measure, if the fit has none."""
    if not has_bond_prices(fit.model):
        raise InputError(
            f"Observed factors say nothing of bond prices, so this fit gives no {purpose}. Fit "
            "the model itself to yields of several maturities."
        )


def curve_panel(fit: FitDraws, curve: str | None) -> Panel:
    """A further curve that the fit describes, as a panel. With None, the fit's own panel."""
    fit.model.equation_of(curve)
    return fit.panel.curve(curve)


def chosen_maturities(fit: FitDraws, maturities: Spans | None, curve: str | None = None) -> Times:
    """The maturities asked for, by default those of the panel or of this further curve."""
    own = curve_panel(fit, curve).maturities
    if maturities is None:
        return np.asarray(own)
    require_bond_prices(fit, "yields at chosen maturities")
    return as_years(maturities, "maturities")


def panel_column(panel: Panel, maturity: float, remedy: str = "Choose one that it has.") -> int:
    """The position of a maturity in the panel."""
    gaps = np.abs(np.asarray(panel.maturities) - maturity)
    if gaps.min() > SAME_MATURITY_YEARS:
        raise InputError(f"The panel has no maturity of {maturity:g} years. {remedy}")
    return int(gaps.argmin())


def date_row(fit: FitDraws, date: Day | None) -> int:
    """The row of a date, which may be given as a row number. None is the last."""
    return row_of(-1 if date is None else date, fit.panel.dates, len(fit.panel.yields))


def pooled(
    fit: FitDraws, row: int = -1, picks: Picks | slice = slice(None)
) -> tuple[Params, Float[np.ndarray, "pooled factors"]]:
    """The parameters and one date's factors, with the chains end to end, at these positions."""
    states = fit.filled_states if np.isnan(fit.states[0, 0, row]).any() else fit.states
    require_double_precision()
    draws = fit.params, states[:, :, row]
    return jax.tree.map(lambda x: x.reshape(len(x) * x.shape[1], *x.shape[2:])[picks], draws)


def evenly_in_chains(fit: FitDraws, each: int) -> Picks:
    """This many draws of each chain, evenly spaced."""
    chains, length = fit.states.shape[:2]
    return (length * np.arange(chains)[:, None] + np.arange(each) * length // each).ravel()


def date_axis(fit: FitDraws) -> Labels:
    """The panel's dates, or else its rows."""
    dates = fit.panel.dates
    return {"date": np.arange(len(fit.panel.yields)) if dates is None else dates}


def with_verdicts(fit: FitDraws, result: Posterior) -> Posterior:
    """The result with its fit's problems and misfits. It warns if the fit has not converged."""
    fit.warn_if_unconverged()
    misfits = functools.partial(getattr, fit, "misfits")
    return dataclasses.replace(
        result, problems=fit.problems, uncertainty=fit.uncertainty, _misfits=misfits
    )


def posterior(
    fit: FitDraws, name: str, axes: Labels, draws: Float[np.ndarray, "pooled ..."]
) -> Posterior:
    """From pooled draws, `with_verdicts`."""
    draws = draws.reshape(len(fit.states), -1, *draws.shape[1:])
    return with_verdicts(fit, Posterior.of(name, axes, (), draws))
