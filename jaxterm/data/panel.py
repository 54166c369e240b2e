"""Yields by date and maturity, as a pytree of arrays."""

import dataclasses
import textwrap
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxterm.checks import array_module, is_traced, require_choice
from jaxterm.data.curves import curves_among
from jaxterm.data.dates import PERIODS_IN_YEAR, maturity_label
from jaxterm.data.frames import Dates, as_dates, as_numbers
from jaxterm.data.plausibility import other_maturity_unit, sign_of_percent, step_conflict
from jaxterm.data.timeline import as_steps
from jaxterm.data.typos import change_of_units, find_typos
from jaxterm.errors import DataWarning, InputError, warn
from jaxterm.shapes import Array, Elements


class Panel(eqx.Module):
    """Continuously compounded zero-coupon yields, oldest date and shortest maturity first.

    Its arrays are read-only copies. Each argument may come from pandas, polars or xarray.

    Args:
        yields: (dates, maturities), in decimals, NaN where missing.
        maturities: in years, or as durations. Columns are sorted by maturity.
        dt: years or durations between dates. One, one per gap between dates, or one per date (the
            step that leads to it, so the first is ignored).
        dates: optional calendar dates, which must agree with `dt`. Times and zones are dropped.
        units: `"percent"` divides by 100. `"decimal"` takes yields as they are, however large or
            odd. By default they are decimals, and refused if they look like percentages.
        maturity_unit: of `maturities`: `"years"`, `"months"`, `"weeks"`, `"days"` or
            `"business-days"`. By default they are years, and refused if they look like another
            unit.
        series: surveys and macro series by name, each with a value or NaN for every date, in the
            same units. `jt.add_series` lines them up from a file or a frame. Those named as in
            `"real@10Y"` are the yields of a further curve, which `jt.add_curve` reads.
    """

    yields: Float[Array, "*batch dates maturities"]
    maturities: Float[Array, "... maturities"]
    dt: Float[Array, "..."]
    # Days since 1970. Numbers rather than dates, so that a panel can pass through `jit`.
    _days: Int[Array, "... dates"] | None
    series: dict[str, Float[Array, "... dates"]]
    # Those series again that a backtest must place later, on the dates when they could be known.
    _real_time: dict[str, Float[Array, "... dates"]]
    # Whether the reader found the yields to be averages over periods, which estimators refuse.
    _averaged: bool = eqx.field(static=True)
    # The curves that the reader knew to be "real" or "nominal". The panel's own is named "".
    _indexed: tuple[tuple[str, str], ...] = eqx.field(static=True)

    def __init__(
        self,
        yields: object,
        maturities: object,
        dt: object = None,
        dates: object = None,
        *,
        units: str | None = None,
        maturity_unit: str | None = None,
        series: Mapping[str, object] | None = None,
    ) -> None:
        if units is not None:
            require_choice(units, "units", ("decimal", "percent"))
        divisor = 100 if units == "percent" else 1
        years = _in_years(as_maturities(maturities), maturity_unit)
        table = _as_table(yields, years.size) / divisor
        if isinstance(table, np.ndarray) and units != "decimal":
            _check_decimals(table, years, may_be_percent=units is None)
        self.__setstate__(_fields(table, years, dt, dates, _as_series(series, len(table), divisor)))
        if not is_traced(self.dt) and (conflict := step_conflict(np.asarray(self.dt), self.dates)):
            remedy = (
                " Keep a row of NaN for each skipped period and drop an unfinished one, or pass "
                "dt=np.diff(dates), or let jt.read_yields find the steps."
            )
            raise InputError(f"{conflict}.{'' if dates is None else remedy}")

    @classmethod
    def _trusted(
        cls,
        yields: object,
        maturities: object,
        dt: object,
        dates: object = None,
        series: Any = None,
    ) -> Self:
        """A panel of decimals and years that jaxterm made or stored, so no units are doubted."""
        years = as_maturities(maturities)
        table = _as_table(yields, years.size)
        return cls._of_fields(**_fields(table, years, dt, dates, _as_series(series, len(table), 1)))

    @classmethod
    def _of_fields(cls, **fields: object) -> Self:
        """A panel with these fields, unchecked."""
        panel = object.__new__(cls)
        panel.__setstate__(fields)
        return panel

    def _with(self, **fields: object) -> Self:
        """A copy with some fields replaced, unchecked."""
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return self._of_fields(**own | fields)

    def _require_series(self, name: str) -> None:
        """Refuse this panel for a model that needs a series which it lacks."""
        if name not in self.series:
            has = f"only {', '.join(self.series)}" if self.series else "none"
            raise InputError(
                f"The model needs the series {name!r}, and the panel has {has}; add it with "
                "jt.add_series (--series on the command line)."
            )

    def __setstate__(self, fields: dict[str, object]) -> None:
        defaults = {"series": {}, "_real_time": {}, "_averaged": False, "_indexed": ()}
        for name, value in (defaults | fields).items():
            object.__setattr__(self, name, jax.tree.map(_frozen, value))

    @property
    def curves(self) -> tuple[str, ...]:
        """The names of its further curves."""
        return tuple(curves_among(self.series))

    def curve(self, name: str | None) -> Self:
        """One of its further curves, as a panel on the same dates. With None, this panel."""
        if name is None:
            return self
        if name not in self.curves:
            has = f"only {', '.join(self.curves)}" if self.curves else "none beside its own"
            raise InputError(
                f"There is no curve {name!r}: the panel has {has}. Add it with jt.add_curve "
                "(--curve on the command line)."
            )
        columns = curves_among(self.series)[name]
        yields = array_module(self.series).stack([self.series[x] for x in columns], axis=-1)
        maturities = np.array(list(columns.values()))
        return self._of_fields(yields=yields, maturities=maturities, dt=self.dt, _days=self._days)

    @property
    def dates(self) -> Dates | None:
        """The calendar dates as `datetime64[D]`, or None if the panel has none."""
        return None if self._days is None else np.asarray(self._days).astype("datetime64[D]")

    @property
    def days(self) -> Elements | None:
        """The dates as days since 1970, which unlike `dates` can be read under `jit`."""
        return None if self._days is None else 1.0 * self._days

    def __repr__(self) -> str:
        concrete = isinstance(self.yields, Array) and not is_traced(self)
        if not concrete or (np.ndim(self.yields), np.ndim(self.maturities)) != (2, 1):
            return super().__repr__()
        percent, dates, steps = 100 * np.asarray(self.yields), self.dates, np.unique(self.dt)
        labels = [maturity_label(years) for years in self.maturities.tolist()]
        curves = curves_among(self.series)
        series = [name for name in self.series if not any(name in x for x in curves.values())]
        labels = labels if len(labels) <= 30 else [*labels[:20], "...", *labels[-3:]]
        step = " to ".join(f"{dt:.4g}" for dt in np.unique(np.r_[steps[:1], steps[-1:]]))
        lines = (
            "Panel of continuously compounded zero-coupon yields"
            + (", which are real" if ("", "real") in self._indexed else ""),
            f"dates:      {len(percent):,}"
            + ("" if dates is None else f", from {dates[0]} to {dates[-1]}"),
            f"step:       {step} years",
            f"maturities: {percent.shape[1]:,} ({', '.join(labels)})",
            f"yields:     {np.nanmin(percent):.3g}% to {np.nanmax(percent):.3g}%, "
            f"{np.isnan(percent).sum():,} of {percent.size:,} missing",
            *(
                f"curve:      {name} ({', '.join(map(maturity_label, columns.values()))})"
                for name, columns in curves.items()
            ),
            *([f"series:     {', '.join(series)}"] if series else []),
        )
        return "\n  ".join(textwrap.fill(line, 78, subsequent_indent=" " * 14) for line in lines)


class Template(Panel):
    """A panel that gives only a shape, maturities and steps. Its yields stand for no data."""

    def __init__(self, yields: object, maturities: object, dt: object, series: Any = None) -> None:
        super().__init__(
            yields, maturities, dt, units="decimal", maturity_unit="years", series=series
        )


def _fields(
    table: Float[Array, "dates maturities"],
    years: Float[Array, " maturities"],
    dt: object,
    dates: object,
    series: dict[str, Float[Array, " dates"]],
) -> dict[str, object]:
    """A panel's fields, with the columns sorted by maturity."""
    order = years.argsort()
    if is_traced(years):
        table = jnp.asarray(table)
    else:
        if len(wrong := years[order][1:][np.diff(years[order]) == 0]):
            raise InputError(f"The maturity {wrong[0]:g} is repeated; keep one column for each.")
    return {
        "yields": table[:, order],
        "maturities": years[order],
        "_days": None if dates is None else _as_days(dates, len(table)),
        "dt": as_steps(dt, len(table)),
        "series": series,
    }


def _frozen(value: object) -> object:
    """An array over bytes cannot be made writable again, nor can any view of it."""
    if not isinstance(value, np.ndarray):
        return value
    # The order sets how sums round, which the digest of a prior made from them sees.
    return np.frombuffer(value.tobytes("F"), value.dtype).reshape(value.shape, order="F")


def _as_series(series: object, dates: int, unit: float) -> dict[str, Float[Array, " dates"]]:
    series = {} if series is None else series
    if not isinstance(series, Mapping) or not all(isinstance(name, str) for name in series):
        raise InputError(
            "series must map names to values; for a frame or a file, use jt.add_series."
        )
    found = {name: as_numbers(x, f"The series {name!r}") / unit for name, x in series.items()}
    for name, values in found.items():
        if values.shape != (dates,) or (not is_traced(values) and np.isinf(values).any()):
            raise InputError(
                f"The series {name!r} needs a finite value or NaN for each of the {dates} dates. "
                "jt.add_series lines up other dates."
            )
    return found


def as_maturities(maturities: object) -> Float[Array, " maturities"]:
    """Maturities as a checked vector of years."""
    years = as_numbers(maturities, "maturities (in years)", days_in_year=365)
    if years.ndim > 1:
        raise InputError(f"maturities has shape {years.shape}; pass a flat list of years.")
    years = years.reshape(-1)
    if not is_traced(years) and len(wrong := years[~(np.isfinite(years) & (years >= 0))]):
        raise InputError(f"A maturity is {wrong[0]}; give maturities in years, 0 or more.")
    return years


def _in_years(
    amounts: Float[Array, " maturities"], unit: str | None
) -> Float[Array, " maturities"]:
    if unit is not None:
        return amounts / PERIODS_IN_YEAR[require_choice(unit, "maturity_unit", PERIODS_IN_YEAR)]
    if isinstance(amounts, np.ndarray) and amounts.size and (other := other_maturity_unit(amounts)):
        raise InputError(
            f"The maturities reach {amounts.max():g} and look like {other}, but those of a Panel "
            f'are years. Pass maturity_unit="{other}" or, if they are years, maturity_unit="years".'
        )
    return amounts


def _as_table(yields: object, columns: int) -> Float[Array, "dates maturities"]:
    table = as_numbers(yields, "yields")
    if table.ndim == 1 and columns == 1:
        table = table[:, None]
    _check_shape(table, columns)
    if isinstance(table, np.ndarray):
        _check_values(table)
    return table


def _check_shape(yields: Float[Array, "..."], count: int) -> None:
    if yields.size == 0:
        raise InputError("The panel has no data: pass at least one date and one maturity.")
    if yields.ndim != 2:
        raise InputError(
            f"yields has shape {yields.shape}; it needs a row per date and a column per maturity."
        )
    if yields.shape[1] != count:
        fix = "transpose the yields" if len(yields) == count else "give one maturity per column"
        raise InputError(
            f"yields has {yields.shape[1]} columns but there are {count} maturities; {fix}."
        )


def _check_values(yields: Float[np.ndarray, "dates maturities"]) -> None:
    if len(wrong := np.argwhere(np.isinf(yields))):
        row, column = wrong[0]
        raise InputError(
            f"yields[{row}, {column}] is {yields[row, column]}; mark a missing yield with NaN."
        )
    if np.isnan(yields).all():
        raise InputError("Every yield is missing; check the dates and maturities selected.")


def _check_decimals(
    yields: Float[np.ndarray, "dates maturities"],
    years: Float[Array, " maturities"],
    may_be_percent: bool,
) -> None:
    order = np.arange(len(years)) if is_traced(years) else np.argsort(years)
    typos = find_typos(yields[:, order])[:, np.argsort(order)]
    if may_be_percent and (sign := sign_of_percent(np.where(typos, np.nan, yields))):
        raise InputError(
            f"{sign}, which looks like percent, but the units of a Panel are decimals (0.05 for "
            '5%). Divide by 100 or pass units="percent"; if they are decimals, pass '
            'units="decimal".'
        )
    # A zero may be a true quote.
    for row, column in np.argwhere(typos & (yields == 0))[:1]:
        message = "is 0, far from the yields beside it; if it is missing, make it NaN."
        warn(DataWarning(f"yields[{row}, {column}] {message}"))
    if len(wrong := np.argwhere(typos & (yields != 0))):
        row, column = wrong[0]
        raise InputError(
            f"yields[{row}, {column}] is {100 * yields[row, column]:g}%, out by a power of ten "
            "from the yields beside it, as if its decimal point had slipped. Correct it or make "
            'it NaN; if it is right, pass decimals with units="decimal".'
        )
    if switch := change_of_units(yields):
        raise InputError(
            f"The yields change a hundredfold at row {switch[0]}, as if they mixed percent and "
            "decimals. Use the same units throughout."
        )


def _as_days(dates: object, count: int) -> Int[np.ndarray, " dates"]:
    days = as_dates(dates)
    if days.shape != (count,) or np.isnat(days).any():
        raise InputError(f"dates must hold one valid date for each of the {count} rows of yields.")
    if len(wrong := np.flatnonzero(days[1:] <= days[:-1])):
        row = wrong[0]
        raise InputError(
            f"The date {days[row + 1]} follows {days[row]}; sort the rows oldest first, with "
            "one row for each date."
        )
    return days.astype(np.int64)
