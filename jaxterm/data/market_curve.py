"""`jt.MarketCurve`: one day's zero yields, and the curve between and beyond them."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from jaxterm.checks import as_floats
from jaxterm.data.dates import PERIODS_IN_YEAR, maturity_label
from jaxterm.data.frames import Vector, as_numbers
from jaxterm.data.panel import Panel
from jaxterm.data.plausibility import HIGHEST_USUAL_RATE, other_maturity_unit
from jaxterm.data.quotes import Convention, to_zero_yields
from jaxterm.data.reading.lone_curve import read_lone_curve
from jaxterm.data.reading.maturities import SAME_MATURITY_YEARS, requested_maturity
from jaxterm.data.reading.options import UNITS, Options
from jaxterm.data.reading.yields import read_yields
from jaxterm.deferred import pd
from jaxterm.errors import InputError

Years = Float[np.ndarray, " years"]
OBSERVED = "observed"
# A curve this far from all of a panel's yields is in other units, unless the user states them.
_FAR_BEYOND = 0.08
_LONGEST_YEARS, _LARGEST_UFR = 200.0, 0.2


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class MarketCurve:
    """A curve for scenarios and prices to start on. Their `curve=` also takes its `source` alone.

    The forward rate is constant from one maturity to the next, and before the first.

    Args:
        source: `"observed"`, for the fit's own yields on the date in question; a pandas Series or a
            mapping from maturities to zero yields in decimals; a file with a column of maturities
            and one of yields; or a panel, or a file of dated yields, of which the last date counts.
        ufr: an ultimate forward rate, as a continuously compounded decimal. Beyond the last
            maturity, the forward rate then goes from its last value towards this one. By default
            it is the model's own from there on.
        speed: the yearly rate at which that gap decays.
        options: those of `read_yields`, such as `units="percent"` or `quote="annual"`.

    Attributes:
        maturities, yields: in years and in decimals; None while the curve is `"observed"`.
    """

    maturities: Any
    yields: Any
    ufr: float | None
    speed: float
    _has_units: bool

    def __init__(
        self, source: object, *, ufr: float | None = None, speed: float = 0.1, **options: Any
    ) -> None:
        if ufr is not None and (np.ndim(ufr) or not abs(as_floats(ufr, "ufr")) <= _LARGEST_UFR):
            raise InputError(f"ufr is {ufr!r}; give a decimal, such as 0.033 for 3.3%.")
        if np.ndim(speed) or not 0 < as_floats(speed, "speed") < np.inf:
            raise InputError(f"speed is {speed!r}; give a positive yearly rate, such as 0.1.")
        is_observed = isinstance(source, str) and source == OBSERVED
        maturities, yields, has_units = (
            (None, None, True) if is_observed else _read(source, options)
        )
        vars(self).update(maturities=maturities, yields=yields, _has_units=has_units)
        vars(self).update(ufr=None if ufr is None else float(ufr), speed=float(speed))

    def beside(self, panel: Panel, row: int) -> Self:
        """The curve for a fit of this panel on the date in this row."""
        if self.yields is None:
            options: dict[str, Any] = {"units": "decimal", "maturity_unit": "years"}
            return type(self)(_of_row(panel, row), ufr=self.ufr, speed=self.speed, **options)
        low, high = np.nanmin(panel.yields), np.nanmax(panel.yields)
        gaps = np.abs(self.yields - self.yields.clip(low, high))
        if not self._has_units and gaps.max() > _FAR_BEYOND:
            raise _in_percent(self.yields[gaps.argmax()])
        return self

    def log_prices(self, years: Years) -> Years:
        """Those of zero-coupon bonds. With no `ufr`, they are constant beyond the last maturity."""
        knots, logs = self._knots
        inside = np.interp(years, knots, logs)
        if self.ufr is None:
            return inside
        beyond, gap = np.maximum(years - knots[-1], 0.0), self._forwards[-1] - self.ufr
        return inside - self.ufr * beyond + gap * np.expm1(-self.speed * beyond) / self.speed

    def forward_rates(self, years: Years) -> Years:
        """The instantaneous ones just after each time: the fall of `log_prices`."""
        knots, forwards = self._knots[0], self._forwards
        pieces = knots.searchsorted(years + 1e-9) - 1
        beyond = 0 * years
        if self.ufr is not None:
            decay = np.exp(-self.speed * np.maximum(years - knots[-1], 0.0))
            beyond = self.ufr + (forwards[-1] - self.ufr) * decay
        return np.where(pieces < len(forwards), forwards.take(pieces, mode="clip"), beyond)

    def extrapolates(self, years: Float[np.ndarray, "*shape"]) -> np.ndarray:
        """Which of these times lie beyond its last maturity."""
        return years > self.maturities[-1] + 1e-9

    @property
    def _knots(self) -> tuple[Vector, Vector]:
        return np.r_[0.0, self.maturities], np.r_[0.0, -self.maturities * self.yields]

    @property
    def _forwards(self) -> Vector:
        knots, logs = self._knots
        return -np.diff(logs) / np.diff(knots)

    def __repr__(self) -> str:
        beyond = "follows the model" if self.ufr is None else f"tends to {self.ufr:.2%}"
        reach = "the data" if self.yields is None else maturity_label(float(self.maturities[-1]))
        return f"a given curve, which {beyond} beyond {reach}"


def _of_row(panel: Panel, row: int) -> dict[float, float]:
    pairs = zip(panel.maturities.tolist(), panel.yields[row].tolist(), strict=True)
    return {years: value for years, value in pairs if not np.isnan(value)}


def _in_percent(value: float) -> InputError:
    return InputError(
        f"The curve has a yield of {value:g}, which looks like percent. Give decimals, or state "
        'the units, as in jt.MarketCurve(curve, units="percent") (--curve-units).'
    )


def _read(source: object, keywords: dict[str, Any]) -> tuple[Vector, Vector, bool]:
    """The ascending maturities, the zero yields, and whether their units were stated."""
    options = Options.of(keywords)
    if isinstance(source, Panel):
        return _read(_of_row(source, -1), {"units": "decimal", "maturity_unit": "years"})
    if isinstance(source, Mapping | pd.Series):
        pairs, units = list(source.items()), options.units
        years = np.array([requested_maturity(maturity) for maturity, _ in pairs])
        rates = (
            np.asarray(as_numbers([x for _, x in pairs], "The curve")) / UNITS[units or "decimal"]
        )
        has_units, unit = units is not None, options.maturity_unit
        if unit is None and len(years) and (other := other_maturity_unit(years)):
            raise InputError(f"The curve's maturities look like {other}; give them in years.")
        years = years / PERIODS_IN_YEAR[unit or "years"]
    elif isinstance(source, list | tuple | np.ndarray):
        raise InputError("A curve needs its maturities; give a pandas Series of yields by years.")
    elif (lone := read_lone_curve(source, options)) is not None:
        years, rates, has_units = lone
    else:
        return _read(read_yields(source, **keywords), {})
    order = np.argsort(years)
    years, rates = years[order], rates[order]
    _check(years, rates, has_units or options.quote == "price")
    quoted = [Convention(options.quote, coupons=options.coupons, day_count=options.day_count)]
    zeros = to_zero_yields(rates[None], years, quoted * len(years))[0]
    if not np.isfinite(zeros[years > 0]).all():
        raise InputError("No positive bond prices fit the curve; check its quote= and units=.")
    # A yield at the maturity 0 bears on no price.
    return years[years > 0], zeros[years > 0], has_units


def _check(years: Vector, rates: Vector, has_units: bool) -> None:
    if len(wrong := years[1:][np.diff(years) <= SAME_MATURITY_YEARS]):
        raise InputError(f"The curve's maturity {wrong[0]:g} is repeated; keep one yield for it.")
    if len(wrong := years[~np.isfinite(rates)]):
        raise InputError(f"The curve has no yield at {wrong[0]:g} years; give one, or drop it.")
    if (count := np.sum(years > 0)) < 2:
        raise InputError(f"The curve has too few points: {count}. Give two maturities or more.")
    if years[-1] > _LONGEST_YEARS:
        raise InputError(f"The curve's maturities reach {years[-1]:g}; give them in years.")
    if not has_units and np.abs(rates).max() > HIGHEST_USUAL_RATE:
        raise _in_percent(rates[np.abs(rates).argmax()])
