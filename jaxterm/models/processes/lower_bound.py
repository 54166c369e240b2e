"""The argument `lower_bound`: all that depends on whether the short rate has a floor."""

import math
import numbers
from collections.abc import Collection, Iterator, Mapping
from typing import Any, cast

import equinox as eqx
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxterm.checks import array_module, is_traced
from jaxterm.data.dates import maturity_label
from jaxterm.data.panel import Panel
from jaxterm.errors import DataWarning, IdentificationWarning, InputError, warn
from jaxterm.models.distributions import Normal
from jaxterm.models.parameters import Parameter, Params
from jaxterm.models.processes.bounded_rates import BoundedRates
from jaxterm.models.processes.diffusion import Diffusion
from jaxterm.models.processes.loadings import Loadings, Rates
from jaxterm.shapes import Elements, Line, Scalar

# Beyond this, on either side of zero, a floor is a percentage.
_FURTHEST = 0.05
_FORMS = 'a decimal such as 0.0, "free", values by date as in {"2014-06-11": -0.001}, or by row'
# Yields this far below a lower bound, for some dates on end, get a warning, and then an error.
_BELOW_BOUND, _FAR_BELOW_BOUND, _DATES_BELOW = 0.001, 0.003, 3
# A bound that is further than this below all yields moves them too little for them to place it.
_NEAR_BOUND = 0.005
# A yield is pegged if, on most of so many dates, it moves by less than this share of a longer one.
_PEGGED_DATES, _PEGGED_SHARE = 10, 0.05


class Bound(eqx.Module):
    """No floor, which is a floor of minus infinity. `LowerBound` has a real one."""

    setting: Any = eqx.field(static=True, default=None)

    def parameters(self) -> tuple[Parameter, ...]:
        """Those that it adds to a model."""
        return ()

    def by_date(self, params: Params | None, days: Line) -> Elements:
        """Its value on each of these `Observations.days`."""
        return np.full(len(days), -np.inf)

    def on(self, panel: Panel, params: Params | None = None) -> Elements:
        """Its value on each date of a panel."""
        days = np.full(len(panel.yields), np.nan) if panel.days is None else panel.days
        return self.by_date(params, days)

    def latest(self, params: Params) -> Elements:
        """Its last value."""
        return self.by_date(params, np.full(np.size(self.setting), np.inf))[-1]

    def held_at(self, params: Params, value: Scalar) -> Params:
        """Parameters under which `latest` is this value."""
        return params

    def curve(self, process: Diffusion, plain: Loadings, times: Line, **options: Any) -> Rates:
        """The rates whose shadows are `plain`. The arguments are those of `BoundedRates.curve`."""
        return plain.after(options["wait"]) if "wait" in options else plain

    def short_rates(self, process: Diffusion, plain: Loadings, horizons: Line) -> Rates:
        """The expected short rates whose shadows are `plain`."""
        return plain

    def require(self, purpose: str) -> None:
        """Refuse a result that needs a floor."""
        raise InputError(
            f"For {purpose} the model needs a lower bound, as in jt.Gaussian(lower_bound=0.0)."
        )

    def check_dates(self, panel: Panel) -> None:
        """Refuse a panel that it does not cover."""

    def check_yields(self, panel: Panel, refuses: bool) -> None:
        """Warn of yields that stay under it. If they are far under and it `refuses`, raise."""

    def check_still(self, maturities: Line, dates: np.ndarray) -> None:
        """Refuse yields that are the same on all their dates, which only a floor could explain."""
        if len(pegged := maturities[dates >= _PEGGED_DATES]):
            raise InputError(
                f"The {' and '.join(map(maturity_label, pegged))} yield never moves while others "
                "do, as if it were pegged, and factors that move cannot explain that. Leave it out "
                "with maturities= (--maturities) or, if it rests on a floor, use a Gaussian model "
                "with lower_bound= (--lower-bound)."
            )

    def cautions(
        self, panel: Panel, centre: Params, fixed: Collection[str], verdict: str
    ) -> Iterator[Warning]:
        """A caution if short yields hardly move, with no floor to explain that."""
        yields, pegged = np.asarray(panel.yields), []
        for column, years in enumerate(np.asarray(panel.maturities)[:-1]):
            # Steps of a month or so, since a rounded daily quote often stands still.
            both = yields[:, [column, -1]][~np.isnan(yields[:, [column, -1]]).any(1)]
            lag = max(1, round(1 / 12 / np.median(panel.dt))) if len(both) > 1 else 1
            steps = np.abs(both[lag:] - both[:-lag])
            if len(steps) >= _PEGGED_DATES:
                own, longest = np.median(steps, axis=0)
                pegged += [maturity_label(years)] if own < _PEGGED_SHARE * longest else []
        if pegged:
            yield IdentificationWarning(
                f"The {' and '.join(pegged)} yield hardly moves on most dates while longer ones "
                "do, as if it were pegged. The model can imitate that only with extreme speeds or "
                "errors. Leave it out, or use a Gaussian model with lower_bound= if it rests on a "
                "floor."
            )


class LowerBound(Bound):
    """A floor under the short rate. Bonds are priced as if each date's floor were to stay.

    Attributes:
        setting: a number; `"free"`; a number for each row of the panel; or pairs of a day and the
            floor from then on, of which the first also holds before its day.
    """

    def parameters(self) -> tuple[Parameter, ...]:
        if not self._is_free:
            return ()
        prior, start = Normal(0.0, 0.005), Normal(-0.002, 0.001)
        return (Parameter("lower_bound", (), prior, scale=0.001, start=start),)

    def by_date(self, params: Params | None, days: Line) -> Elements:
        if self._is_free:
            return cast(Params, params).lower_bound + np.zeros(len(days))
        if not self._is_dated:
            # Values by row keep their last on blank dates.
            return np.atleast_1d(self.setting).take(np.arange(len(days)), mode="clip")
        changes, floors = _days_and_floors(self.setting)
        passed = (days[:, None] >= np.array(changes, float)[1:]).sum(1)
        return array_module(days).asarray(floors)[passed]

    def latest(self, params: Params) -> Elements:
        return params.lower_bound if "lower_bound" in params.values else super().latest(params)

    def held_at(self, params: Params, value: Scalar) -> Params:
        return Params(params.values | {"lower_bound": value})

    def curve(
        self, process: Diffusion, plain: Loadings, times: Line, **options: Any
    ) -> BoundedRates:
        return BoundedRates.curve(process, plain, times, **options)

    def short_rates(self, process: Diffusion, plain: Loadings, horizons: Line) -> BoundedRates:
        return BoundedRates.short_rates(process, horizons)

    def require(self, purpose: str) -> None:
        pass

    def check_dates(self, panel: Panel) -> None:
        rows = len(panel.yields)
        if self._is_dated and panel.dates is None:
            raise InputError(
                "lower_bound is given by date, and this panel has no dates; give a value for each "
                "row instead."
            )
        if isinstance(self.setting, tuple) and not self._is_dated and len(self.setting) != rows:
            raise InputError(
                f"lower_bound has {len(self.setting)} values but the panel has {rows} dates; give "
                "one for each, or give them by date."
            )

    def check_yields(self, panel: Panel, refuses: bool) -> None:
        if is_traced(panel) or self._is_free:
            return
        yields = np.asarray(panel.yields)
        depth = self.on(panel)[:, None] - yields
        # At the bound a yield hardly moves, so its changes there are mostly noise.
        changes = np.abs(np.diff(yields, axis=0))[depth[1:] > 0]
        noise = np.nanmedian(np.append(changes, 0.0))
        window = min(_DATES_BELOW, len(depth))
        lasting = sliding_window_view(np.nan_to_num(depth), window, 0).mean(-1).max() - noise
        if lasting <= max(_BELOW_BOUND, noise):
            return
        rows = np.flatnonzero((depth > _BELOW_BOUND).any(1))
        worst = np.unravel_index(np.nanargmax(depth), depth.shape)
        first, last, deepest = (
            f"row {row}" if panel.dates is None else panel.dates[row]
            for row in (*rows[[0, -1]], worst[0])
        )
        message = (
            f"Yields lie well below the lower bound on {len(rows)} dates from {first} to {last}: "
            f"on {deepest} the {panel.maturities[worst[1]]:g}-year yield is {yields[worst]:.2%}. "
            'Use lower_bound="free" (--lower-bound free), a lower value such as '
            f"{np.nanmin(yields):.4f}, or values by date."
        )
        if refuses and lasting > _FAR_BELOW_BOUND:
            raise InputError(message)
        warn(DataWarning(message))

    def check_still(self, maturities: Line, dates: np.ndarray) -> None:
        pass

    def cautions(
        self, panel: Panel, centre: Params, fixed: Collection[str], verdict: str
    ) -> Iterator[Warning]:
        """A caution if the bound is estimated, and no yield comes near it."""
        if not self._is_free or "lower_bound" in fixed:
            return
        if (lowest := np.nanmin(panel.yields)) > max(float(centre.lower_bound), 0.0) + _NEAR_BOUND:
            yield IdentificationWarning(
                f"The lower bound {verdict}, because no yield comes below {lowest:.2%}. Fix it, or "
                "drop it."
            )

    @property
    def _is_free(self) -> bool:
        return self.setting == "free"

    @property
    def _is_dated(self) -> bool:
        return isinstance(self.setting, tuple) and isinstance(self.setting[0], tuple)


def as_bound(value: Any) -> Bound:
    """From a model's argument. A `Bound`, as a stored fit has, is taken as it is."""
    if isinstance(value, Bound):
        return value
    if isinstance(value, str) and value == "free":
        return LowerBound(value)
    if value is None or (isinstance(value, numbers.Real) and value == -math.inf):
        return Bound()
    try:
        days, floors = _days_and_floors(value)
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"lower_bound is {value!r}; give {_FORMS}.") from None
    check_floors(floors)
    if days is None:
        return LowerBound(tuple(floors.tolist()) if floors.ndim else float(floors))
    return LowerBound(tuple(sorted(zip(days.astype(str).tolist(), floors.tolist(), strict=True))))


def check_floors(floors: np.ndarray) -> None:
    """Refuse floors that are not finite, or that look like percentages."""
    if len(wrong := floors[~((floors > -_FURTHEST) & (floors <= _FURTHEST))]):
        raise InputError(
            f"lower_bound holds {wrong[0]:g}; give finite decimals above {-_FURTHEST} and up to "
            f"{_FURTHEST}, so 0.25% as 0.0025 and -0.5% as -0.005."
        )


def _days_and_floors(value: Any) -> tuple[np.ndarray | None, np.ndarray]:
    if hasattr(value, "items"):
        # A pandas Series may be labelled by row.
        is_by_row = not isinstance(value, Mapping) and value.index.dtype.kind in "iu"
        value = list(value) if is_by_row else list(value.items())
    if isinstance(value, str | bool) or not np.size(value):
        raise ValueError
    if np.ndim(value) < 2:
        return None, np.asarray(value, float)
    if any(isinstance(day, numbers.Number) for day, _ in value):
        raise ValueError
    days = np.array([str(day)[:10] for day, _ in value], "M8[D]")
    if np.isnat(days).any() or len(np.unique(days)) < len(days):
        raise ValueError
    return days, np.array([floor for _, floor in value], float)
