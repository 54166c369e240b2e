"""Series as one array of decimal rates, with a row for each distinct date."""

import numpy as np

from jaxterm.data.frames import Dates, Indices, Mask, Rates, Vector, as_text
from jaxterm.data.reading.account import Account, shown, spell
from jaxterm.data.reading.conventions import units_in
from jaxterm.data.reading.grid import require_size
from jaxterm.data.reading.numbers import Numbers, parse_numbers
from jaxterm.data.reading.options import UNITS, as_list
from jaxterm.data.reading.series import Series
from jaxterm.data.reading.table import Table
from jaxterm.data.reading.units import check_credible, infer_units, looks_like_decimals
from jaxterm.errors import InputError


def collect_rates(
    table: Table, series: list[Series], context: list[Series], wanted: Mask, account: Account
) -> tuple[Dates, Rates]:
    """The sorted dates, and the rates of `series` on the `wanted` rows of the table.

    The units are judged from all rows of `context`, which includes `series`, since a part of a
    file may be near zero when the whole is not.
    """
    marks = set(map(as_text, as_list(account.options.missing)))
    dates, slots = np.unique(table.dates, return_inverse=True)
    require_size(len(dates) * len(context), "cells")
    parsed = {one: parse_numbers(one.cells, marks) for one in context}
    for one in series:
        if len(wrong := np.flatnonzero(parsed[one].unreadable & wanted[one.rows])):
            index = wrong[0]
            strays = list(dict.fromkeys(np.array(one.cells, object)[parsed[one].unreadable]))
            raise InputError(
                f"{_describe(table, one, index)} is not a number. Correct it or, if it marks a "
                f"missing value, pass {spell('missing', [*marks, *(t[:200] for t in strays[:3])])}."
            )
    known = {one: _known(table, one, numbers, account) for one, numbers in parsed.items()}
    divisors = _divisors(table, known, slots, account)
    values = np.full((len(dates), len(series)), np.nan)
    origins = np.zeros(values.shape, dtype=np.int32)
    for column, one in enumerate(series):
        rates = parsed[one].values / np.where(parsed[one].has_percent_sign, 100.0, divisors[one])
        present = np.flatnonzero(~np.isnan(rates) & wanted[one.rows])
        kept = _one_per_date(table, one, rates, present, account.options.duplicates)
        values[slots[one.rows[kept]], column] = rates[kept]
        origins[slots[one.rows[kept]], column] = kept
        if len(kept) < len(present):
            account.leave_out("repeated rows for a date, in", one.name)
    yields = np.where([one.quote == "price" for one in series], np.nan, values)

    def describe(row: int, column: int) -> str:
        return _describe(table, series[column], origins[row, column])

    return dates, np.where(check_credible(yields, describe, account), np.nan, values)


def _known(table: Table, one: Series, numbers: Numbers, account: Account) -> Numbers:
    """The numbers without those dated after `known_until`, if any are dated before."""
    if account.known_until is None or table.dates.min() > account.known_until:
        return numbers
    later = table.dates[one.rows] > account.known_until
    return numbers._replace(values=np.where(later, np.nan, numbers.values))


def _describe(table: Table, one: Series, index: int | np.integer) -> str:
    text, row = one.cells[int(index)], int(one.rows[index])
    return f"{shown(text)} for {shown(one.name)} on {table.place(row)}"


def _one_per_date(
    table: Table, one: Series, rates: Vector, present: Indices, keep: str | None
) -> Indices:
    """Among the cells `present`, one for each date."""
    present = present[::-1] if keep == "last" else present
    dates = table.dates[one.rows[present]]
    _, firsts, groups = np.unique(dates, return_index=True, return_inverse=True)
    kept = present[firsts]
    if keep is None and len(wrong := np.flatnonzero(rates[present] != rates[kept][groups])):
        at = wrong[0]
        raise InputError(
            f"The date {dates[at]} is repeated with conflicting values: "
            f"{_describe(table, one, kept[groups[at]])} and {_describe(table, one, present[at])}. "
            f"Delete one of the duplicates, or pass {spell('duplicates', 'first', 'last')}."
        )
    return kept


def _divisors(
    table: Table, parsed: dict[Series, Numbers], slots: Indices, account: Account
) -> dict[Series, float]:
    """What turns each series' numbers, other than those with a percent sign, into decimals."""
    given, in_notes = account.options.units, units_in([*table.notes, *table.corner])
    units = {s: given or units_in(s.labels) or in_notes for s in parsed if s.quote != "price"}

    def stated_as(name: str | None) -> Rates:
        some = [one for one in units if units[one] == name]
        rates = np.full((slots.max() + 1, len(some)), np.nan)
        for column, one in enumerate(some):
            values, signed, _ = parsed[one]
            rates[slots[one.rows], column] = np.where(signed, np.nan, values)
        return rates

    if not given and (rates := stated_as("percent")).shape[1] > 1 and looks_like_decimals(rates):
        account.warn(
            "The file says percent, and was read so, but its values look like decimals. If they "
            f"are, pass {spell('units', 'decimal')}."
        )
    inferred, source = "percent", "as passed" if given else "as the file states"
    if not np.isnan(rates := stated_as(None)).all():
        inferred, source = infer_units(rates, account), "judged from the size of the values"
    if names := sorted({name or inferred for name in units.values()}):
        account.facts["Units"] = f"{' and '.join(names)}, {source}"
    # Prices are per 1 or per 100 of face value.
    per = {one: 100.0 if (numbers.values > 2).any() else 1.0 for one, numbers in parsed.items()}
    return per | {one: UNITS[name or inferred] for one, name in units.items()}
