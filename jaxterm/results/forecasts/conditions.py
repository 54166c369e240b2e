"""`jt.Condition`: what a conditional forecast takes as given."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxterm.checks import as_floats
from jaxterm.data.plausibility import HIGHEST_RATE, HIGHEST_USUAL_RATE
from jaxterm.errors import InputError
from jaxterm.models import Model
from jaxterm.results import inputs
from jaxterm.results.by_draw import bounds_by_draw, curve_by_draw
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.forecasts.economy import future_yields
from jaxterm.results.inputs import Picks, Span, Spans, Times
from jaxterm.shapes import Numbers
from jaxterm.storage.record import ReadOnly

ByCondition = Float[np.ndarray, " conditions"]
# A condition this far beyond a panel's lowest yield, or twice its highest, is a percentage.
_FAR_BEYOND = 0.1
_WIDEST_TOLERANCE = 0.01
_NEAREST_YEARS = 1 / 24


def on_grid(times: Times) -> Times:
    """Times rounded, so that six steps of a month and "6M" are the same."""
    return np.round(times, 9)


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Condition(ReadOnly):
    """A path or a range for a future rate. It bears on the rate itself, without measurement error.

    A path of the short rate holds throughout: every month from its first horizon to its last, on
    the straight lines between its values. To fix it on some days alone, give a condition for each.

    Args:
        rate: a maturity such as `"10Y"`, `"short_rate"`, or the name of one of the model's macro
            series.
        horizons: years after the last date, or labels such as `"6M"`.
        value: what the rate is then, in decimals; one number, or one for each horizon.
        low, high: in place of `value`, one or both ends of a range.
        start: an earlier horizon from which the first value holds too, as the short rate's path
            does. So `Condition("short_rate", "2Y", 0.03, start="1M")` holds it for two years.
        tolerance: where paths are weighted rather than exact, the standard deviation within which
            they meet a `value`.
    """

    rate: Span
    horizons: Times
    low: Times
    high: Times
    tolerance: float
    is_path: bool

    def __init__(
        self,
        rate: Span,
        horizons: Spans,
        value: Numbers | None = None,
        *,
        low: Numbers | None = None,
        high: Numbers | None = None,
        start: Span | None = None,
        tolerance: float = 5e-4,
    ) -> None:
        times = on_grid(inputs.as_years(horizons, "horizons"))
        if times.min() <= 0:
            raise InputError("A condition lies in the future; give horizons above 0.")
        if (value is None) == (low is None and high is None):
            raise InputError("A condition needs either a value, or a range as low= or high=.")
        if value is None:
            ends = _rates(low, "low", times, -np.inf), _rates(high, "high", times, np.inf)
            if np.any(ends[0] >= ends[1]):
                raise InputError(f"low is {low!r} and high is {high!r}; low must be the smaller.")
        else:
            ends = (_rates(value, "value", times, np.nan),) * 2
        width = as_floats(tolerance, "tolerance")
        if width.ndim or not 0 < width <= _WIDEST_TOLERANCE:
            raise InputError(
                f"tolerance is {tolerance}; give a positive decimal such as 0.0005, and at most "
                f"{_WIDEST_TOLERANCE}."
            )
        is_path = start is not None or (isinstance(rate, str) and rate == "short_rate")
        if is_path:
            times, lows, highs = _throughout(times, *ends, start)
            ends = lows, highs
        fields = {"rate": rate, "horizons": times, "low": ends[0], "high": ends[1]}
        self.__setstate__(fields | {"tolerance": float(width), "is_path": is_path})


Conditions: TypeAlias = Condition | Sequence[Condition]


def _rates(given: Numbers | None, name: str, times: Times, open_end: float) -> Times:
    values = as_floats(open_end if given is None else given, name)
    if values.shape not in {(), (1,), times.shape}:
        raise InputError(
            f"{name} has shape {values.shape}; give one number, or one for each of the "
            f"{len(times)} horizons."
        )
    if not np.all((np.abs(values) <= HIGHEST_RATE) | (values == open_end)):
        raise InputError(f"{name} is {given!r}; give rates in decimals, such as 0.05 for 5%.")
    return values + np.zeros(len(times))


def _throughout(
    times: Times, low: Times, high: Times, start: Span | None
) -> Float[np.ndarray, "3 _"]:
    """The horizons and the ends of their ranges, with those of every month between."""
    first = times.min() if start is None else inputs.as_span(start, "start")
    if first > times.min():
        raise InputError(f"start is {start!r}; give a horizon before the first of the condition's.")
    months = on_grid(np.arange(1, 12 * times.max()) / 12)
    # A month that nearly falls on a horizon would only repeat it.
    is_apart = np.abs(months[:, None] - times).min(1) > _NEAREST_YEARS
    order, months = np.argsort(times), months[is_apart & (months > first - 1e-6)]
    between = [months]
    for end, open_end in ((low, -np.inf), (high, np.inf)):
        # Beside an open end, a range is open too.
        values = np.interp(months, times[order], end[order])
        between.append(np.where(np.isfinite(values), values, open_end))
    return np.c_[[times, low, high], between]


def _are_inner(condition: Condition) -> Bool[np.ndarray, " times"]:
    times, is_value = condition.horizons, condition.low == condition.high
    return condition.is_path & is_value & (times > times.min()) & (times < times.max())


class Constraints(NamedTuple):
    """Conditions with an element for each rate and horizon, earliest first."""

    times: ByCondition
    maturities: ByCondition  # 0 for the short rate, and for a macro series
    states: Int[np.ndarray, " conditions"]  # the factor that a macro series is, else -1
    low: ByCondition
    high: ByCondition
    tolerance: ByCondition
    # Which are values inside a path. Its smoothness is no evidence on the parameters.
    are_inner: Bool[np.ndarray, " conditions"]

    @classmethod
    def of(cls, fit: FitDraws, given: object) -> Self:
        """Those that `given` states, if the fit's model can meet them."""
        inputs.require_bond_prices(fit, "conditional forecasts")
        listed: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
        if not listed or not all(isinstance(one, Condition) for one in listed):
            raise InputError('given must list entries such as jt.Condition("10Y", "1Y", 0.05).')
        for one in listed:
            _check_reach(fit, one)
        parts = [
            np.broadcast_arrays(
                x.horizons, *_source(fit, x.rate), x.low, x.high, x.tolerance, _are_inner(x)
            )
            for x in listed
        ]
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        found = cls(*(column[np.argsort(columns[0], kind="stable")] for column in columns))
        if len(np.unique(np.stack(found[:3], 1), axis=0)) < len(found.times):
            raise InputError("A rate has two conditions at one horizon; keep one of them.")
        held = found.times[found.are_values & (found.states < 0)]
        times, counts = np.unique(held, return_counts=True)
        if len(wrong := times[counts > fit.model.priced_factors]):
            raise InputError(
                f"At {wrong[0]:g} years more yields are given than the model has factors "
                f"({fit.model.priced_factors}), so it cannot meet them all. Give fewer, or ranges."
            )
        return found

    @property
    def are_values(self) -> Bool[np.ndarray, " conditions"]:
        """Which ones are no ranges."""
        return self.low == self.high

    def some(self, chosen: Bool[np.ndarray, " conditions"] | Picks) -> Self:
        """A part of them."""
        return type(self)(*(column[chosen] for column in self))

    def rates(
        self, fit: FitDraws, picks: Picks, level: Float[np.ndarray, "paths points factors"]
    ) -> Float[np.ndarray, "paths points conditions"]:
        """The rate of each one, were the factors at each of some points."""
        years, columns = np.unique(self.maturities, return_inverse=True)
        yields = future_yields(None, fit, picks, np.zeros(level.shape[1]), years, level)
        if years[0] == 0:
            # The short rate is the zero yield's, whatever the panel's yields measure.
            curve = curve_by_draw(fit, years[:1], Model.zero_yields, picks=picks)
            yields[..., :1] = curve(level, bounds_by_draw(fit)[picks, -1:])
        return np.where(self.states < 0, yields[..., columns], level[..., self.states])


def _check_reach(fit: FitDraws, condition: Condition) -> None:
    """Refuse rates that are percentages by the panel's standard, or under the model's floor."""
    rate, is_yield = condition.rate, _source(fit, condition.rate)[1] < 0
    seen = fit.panel.yields if is_yield else fit.panel.series.get(str(rate), np.zeros(1))
    # Macro series swing much further than yields.
    margin = _FAR_BEYOND if is_yield else HIGHEST_USUAL_RATE
    ends = np.r_[condition.low, condition.high]
    lowest, highest = min(np.nanmin(seen), 0) - margin, max(2 * np.nanmax(seen), 0) + margin
    if len(wrong := ends[np.isfinite(ends) & ((ends <= lowest) | (ends > highest))]):
        end = wrong[0]
        raise InputError(
            f"A condition puts {rate} at {end:.0%}, and the panel has {np.nanmin(seen):.2%} to "
            f"{np.nanmax(seen):.2%}. Give conditions in decimals, such as 0.0025 for 0.25%; only "
            "--given takes percent."
        )
    model = fit.model
    floor = max(model.lowest_yield(), np.min(model.bound.latest(fit.params)))
    # An observable of the user's own may go lower than the zero yields do.
    is_yield &= model.observable.is_zero_yield or rate == "short_rate"
    if is_yield and condition.high.min() < floor:
        raise InputError(
            f"No simulated path can meet the condition that puts {rate} at "
            f"{condition.high.min():.2%}, since this model's rates have a lower bound of "
            f"{floor:.2%}. Give a higher value, or fit a model that can go lower."
        )


def _source(fit: FitDraws, rate: Span) -> tuple[float, int]:
    """The maturity and the state, as in `Constraints`."""
    named = {name: (0.0, factor) for name, factor in fit.model.named_factors.items()}
    named = {"short_rate": (0.0, -1)} | named
    if isinstance(rate, str) and rate in named:
        return named[rate]
    try:
        return inputs.as_span(rate, "rate"), -1
    except InputError:
        listed = ", ".join(map(repr, named))
        raise InputError(
            f'A condition is on {rate!r}; give one maturity such as "10Y", or one of {listed}.'
        ) from None
