"""Checks of what is asked of a fit, and evaluation over its draws."""

import datetime
import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxterm._runtime.compiling import cached_jit, in_batches, map_rows
from jaxterm.checks import require_double_precision
from jaxterm.data.dates import PERIODS_IN_YEAR
from jaxterm.data.reading.maturities import (
    SAME_MATURITY_YEARS,
    counts_business_days,
    requested_maturity,
)
from jaxterm.data.timeline import is_weekday_step
from jaxterm.errors import InputError
from jaxterm.models import Model, Params
from jaxterm.models.diffusion_model import DiffusionModel
from jaxterm.models.observed import Observed
from jaxterm.models.process import Loadings
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.posterior import Labels, Posterior
from jaxterm.shapes import Array, ByMaturity

# Years, a label such as "6M", or a duration.
Span: TypeAlias = float | str | datetime.timedelta | np.timedelta64 | Array
Spans: TypeAlias = Span | Sequence[Span]
# A date of the panel, or the number of its row.
Day: TypeAlias = int | np.integer | str | datetime.date | np.datetime64
Times: TypeAlias = Float[np.ndarray, " times"]
Picks: TypeAlias = Int[np.ndarray, " _paths"]  # positions among the pooled draws
_Tree = TypeVar("_Tree")

_LONGEST_YEARS = 1000
# Times are evaluated this many at once, so that one shape is compiled whatever their number.
_TIMES_PER_BATCH = 12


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
    return isinstance(model, DiffusionModel) and not isinstance(model, Observed)


def has_short_rate(model: Model) -> bool:
    """Whether a fit of this model determines the short rate."""
    return has_bond_prices(model) or (isinstance(model, Observed) and model.factors == 1)


def diffusion_model(fit: FitDraws, purpose: str, priced: bool = False) -> DiffusionModel:
    """The fit's model, if it can serve the purpose. `priced` asks for a pricing measure."""
    if not isinstance(fit.model, DiffusionModel):
        raise InputError(f"For {purpose} the model must be a jt.DiffusionModel.")
    if priced and not has_bond_prices(fit.model):
        raise InputError(
            f"Observed factors say nothing of bond prices, so this fit gives no {purpose}. Fit "
            "the model itself to yields of several maturities."
        )
    return fit.model


def require_bound(fit: FitDraws, purpose: str) -> None:
    """Refuse a model that has no lower bound."""
    if not fit.model.shadow_bound:
        raise InputError(
            f"For {purpose} the model needs a lower bound, as in jt.Gaussian(lower_bound=0.0)."
        )


def chosen_maturities(fit: FitDraws, maturities: Spans | None) -> Times:
    """The maturities asked for, by default the panel's."""
    if maturities is None:
        return np.asarray(fit.panel.maturities)
    if isinstance(fit.model, Observed):
        diffusion_model(fit, "yields at chosen maturities", priced=True)
    return as_years(maturities, "maturities")


def panel_column(fit: FitDraws, maturity: float, remedy: str = "Choose one that it has.") -> int:
    """The position of a maturity in the panel."""
    gaps = np.abs(np.asarray(fit.panel.maturities) - maturity)
    if gaps.min() > SAME_MATURITY_YEARS:
        raise InputError(f"The panel has no maturity of {maturity:g} years. {remedy}")
    return int(gaps.argmin())


def date_row(fit: FitDraws, date: Day | None) -> int:
    """The row of a date, which may be given as a row number. None is the last."""
    count, dates = len(fit.panel.yields), fit.panel.dates
    date = -1 if date is None else date
    if isinstance(date, numbers.Integral) and -count <= int(date) < count:
        return int(date) % count
    if dates is None or isinstance(date, numbers.Number):
        raise InputError(f"date is {date!r}; give a row of the panel, from 0 to {count - 1}.")
    # NumPy would move a time with a zone to UTC, and so perhaps to another day.
    day: Any = date.date() if isinstance(date, datetime.datetime) else date
    try:
        gaps = np.abs((dates - np.datetime64(day, "D")).astype(float))
    except (TypeError, ValueError):
        raise InputError(f"date is {date!r}; write it like '{dates[-1]}'.") from None
    if gaps.min() != 0:
        raise InputError(f"{date} is not in the panel; the nearest date is {dates[gaps.argmin()]}.")
    return int(gaps.argmin())


def _end_to_end(tree: _Tree) -> _Tree:
    require_double_precision()
    return jax.tree.map(lambda x: x.reshape(len(x) * x.shape[1], *x.shape[2:]), tree)


def pooled(
    fit: FitDraws, row: int = -1, picks: Picks | slice = slice(None)
) -> tuple[Params, Float[np.ndarray, "pooled factors"]]:
    """The parameters and one date's factors, with the chains end to end, at these positions."""
    states = fit.filled_states if np.isnan(fit.states[0, 0, row]).any() else fit.states
    return jax.tree.map(lambda x: x[picks], _end_to_end((fit.params, states[:, :, row])))


def own_loadings(model: Model, params: Params, maturities: ByMaturity) -> Loadings:
    """The rule for zero yields."""
    return model.loadings(params, maturities)


@functools.partial(cached_jit, static=(0, 4))
def _over_draws(
    function: Callable[..., Loadings],
    model: Model,
    params: Params,
    times: ByMaturity,
    options: tuple[object, ...],
) -> Loadings:
    return map_rows(lambda one: function(model, one, times, *options), params, most=50)


def loadings_by_draw(
    fit: FitDraws, times: Times, function: Callable[..., Loadings] = own_loadings, *options: object
) -> tuple[Float[np.ndarray, "pooled times"], Float[np.ndarray, "pooled times factors"]]:
    """`function(model, params, times, *options)` for each draw, as intercepts and slopes."""
    params = _end_to_end(fit.params)
    # The series of an `Observed` model are told apart by their positions, so they stay together.
    batches = in_batches(times, len(times) if isinstance(fit.model, Observed) else _TIMES_PER_BATCH)
    parts = [_over_draws(function, fit.model, params, batch, options) for batch in batches]
    intercept, slope = (np.concatenate(x, 1)[:, : len(times)] for x in zip(*parts, strict=True))
    failed = ~np.isfinite(intercept + slope.sum(-1))
    for column in np.argsort(times):
        if failed[:, column].any():
            raise InputError(
                f"In {failed[:, column].sum()} of {len(failed)} draws the model has no finite "
                f"value at {times[column]:g} years, where its rates explode; use shorter times."
            )
    return intercept, slope


def posterior(
    fit: FitDraws, name: str, axes: Labels, draws: Float[np.ndarray, "pooled ..."]
) -> Posterior:
    """From pooled draws. It warns if the fit has not converged."""
    fit.warn_if_unconverged()
    draws = draws.reshape(len(fit.states), -1, *draws.shape[1:])
    return Posterior.of(name, axes, fit.problems, draws, fit.uncertainty)
