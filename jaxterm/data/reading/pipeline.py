"""The steps from a source to a table of yields, in order. None of them imports JAX."""

from typing import NamedTuple

import numpy as np

from jaxterm.data.dates import calendar_day, maturity_label
from jaxterm.data.frames import Dates, Mask, Rates, Vector, as_text
from jaxterm.data.quotes import QUOTES, to_zero_yields
from jaxterm.data.reading.account import Account
from jaxterm.data.reading.cautions import report_averages, report_conventions
from jaxterm.data.reading.maturities import SAME_MATURITY_YEARS, requested_maturity
from jaxterm.data.reading.options import Options, as_list
from jaxterm.data.reading.rates import collect_rates
from jaxterm.data.reading.selection import choose_curve, one_per_maturity
from jaxterm.data.reading.series import Series
from jaxterm.data.reading.sources import load_grids, name_of, naming_in_errors
from jaxterm.data.reading.spacing import resample, spaced
from jaxterm.errors import InputError


class Reading(NamedTuple):
    """What makes a panel, the series behind each of its columns, and the account of the rest."""

    yields: Rates
    dates: Dates
    dt: np.ndarray
    maturities: Vector
    is_averaged: bool
    series: list[Series]
    account: Account

    @property
    def indexed(self) -> str | None:
        """Whether its yields are all known to be "real", or all to be "nominal"."""
        kinds = {one.convention.indexed for one in self.series}
        return kinds.pop() if len(kinds) == 1 else None


def read(
    source: object, options: Options, known_until: object = None, prefers_real: bool = False
) -> Reading:
    """Read a source. Errors name the file; warnings are left in the account.

    Units that the source does not state are judged from its values up to `known_until`, or all.
    """
    day = None if known_until is None else calendar_day(str(known_until)[:10])
    if known_until is not None and day is None:
        raise InputError(f"The first origin is {known_until!r}; write 1994-01-31, 1994-01 or 1994.")
    last = None if day is None else np.datetime64(day)
    with naming_in_errors(source):
        return _read(source, Account(options, known_until=last, prefers_real=prefers_real))


def _read(source: object, account: Account) -> Reading:
    table, curve = choose_curve(load_grids(source, account), account)
    wanted = _wanted_maturities(list(curve), account)
    # A coupon bond's zero yield depends on the shorter maturities, selected or not.
    bond = max((y for y in wanted if all(s.convention.payments for s in curve[y])), default=0)
    chosen = one_per_maturity({y: curve[y] for y in curve if y in wanted or y < bond}, account)
    years, series = np.array(list(chosen)), list(chosen.values())
    quoted = [one.convention for one in series]
    context = [chosen.get(maturity, rivals[0]) for maturity, rivals in curve.items()]
    dates, rates = collect_rates(table, series, context, _in_range(table.dates, account), account)

    # A price at maturity zero is 1 whatever the yield.
    used = [y in wanted and (y > 0 or one.quote != "price") for y, one in chosen.items()]
    present = ~np.isnan(rates) & used
    if not present.any():
        raise InputError(
            "Every yield is missing for the dates and maturities selected; check start=, end= and "
            "maturities= (--start, --end, --maturities)."
        )
    kept = np.flatnonzero(present.any(axis=1))
    is_averaged = report_averages(dates[kept], rates, quoted, account)
    kept = kept[resample(dates[kept], account)]
    dates, rates, present = dates[kept], rates[kept], present[kept]
    for empty in np.flatnonzero(~present.any(axis=0) & np.isin(years, list(wanted))):
        if account.options.maturities is not None:
            raise InputError(
                f"The maturity {maturity_label(years[empty])} has no yields on the dates selected; "
                "drop it from maturities= (--maturities), or change start= and end=."
            )
        account.leave_out("no yields on the dates selected", series[empty].name)

    zeros = to_zero_yields(rates, years, quoted, apart=account.known_until is not None)
    if len(wrong := np.argwhere(present & ~np.isfinite(zeros))):
        row, column = wrong[0]
        quote = QUOTES[series[column].quote or "zero"]
        raise InputError(
            f"On {dates[row]}, no positive bond price fits the {quote} up to "
            f"{maturity_label(years[column])}, quoted at {rates[row, column]:g}. Correct the "
            "quotes, or check quote= and units= (--quote, --units)."
        )
    report_conventions(
        rates, np.where(present, zeros, np.nan), years, quoted, name_of(source), account
    )
    columns = np.flatnonzero(present.any(axis=0))
    on_timeline = spaced(zeros[:, columns], dates, account)
    kept_series = [series[column] for column in columns]
    reading = Reading(*on_timeline, years[columns], is_averaged, kept_series, account)
    if reading.indexed == "real":
        account.facts["Kind"] = "real yields, of bonds that are indexed to prices"
    return reading


def _wanted_maturities(available: list[float], account: Account) -> set[float]:
    if account.options.maturities is None:
        return set(available)
    wanted = set()
    for request in as_list(account.options.maturities):
        distances = np.abs(np.array(available) - requested_maturity(request))
        if distances.min() > SAME_MATURITY_YEARS:
            labels = [maturity_label(years) for years in available]
            labels = labels if len(labels) <= 60 else [*labels[:50], "...", labels[-1]]
            raise InputError(
                f"There is no maturity {request!r}. Choose maturities= (--maturities) among "
                f"{', '.join(labels)}; a bare number means years."
            )
        wanted.add(available[distances.argmin()])
    if not wanted:
        raise InputError("maturities is empty; name at least one, or leave it out to read all.")
    others = (maturity_label(years) for years in available if years not in wanted)
    account.leave_out("maturities not selected", *others)
    return wanted


def _in_range(dates: Dates, account: Account) -> Mask:
    """From the first day of `start` to the last of `end`."""
    bounds = {"start": dates.min(), "end": dates.max()}
    for name in bounds:
        if (value := getattr(account.options, name)) is not None:
            if (day := calendar_day(as_text(value), last=name == "end")) is None:
                raise InputError(f"{name} is {value!r}; write 1990-01-31, 1990-01 or 1990.")
            bounds[name] = np.datetime64(day)
    start, end = bounds.values()
    rows = (dates >= start) & (dates <= end)
    if not rows.any():
        raise InputError(
            f"No date lies from {start} to {end}; the data run from {dates.min()} to "
            f"{dates.max()}. Change start= or end= (--start, --end)."
        )
    if not rows.all():
        account.facts["Range"] = f"{rows.sum():,} of {len(rows):,} rows lie from {start} to {end}"
    return rows
