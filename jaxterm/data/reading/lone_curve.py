"""A file of one curve without dates: a column of maturities, and one of yields."""

import numpy as np

from jaxterm.data.frames import Vector
from jaxterm.data.reading.account import Account, shown
from jaxterm.data.reading.conventions import units_in
from jaxterm.data.reading.maturities import bare_maturities, stated_maturity
from jaxterm.data.reading.numbers import is_number, parse_numbers
from jaxterm.data.reading.options import UNITS, Options
from jaxterm.data.reading.sources import load_grids, naming_in_errors
from jaxterm.errors import InputError

# No maturity is as large a number as a year is, even in months.
_FIRST_YEAR = 1810


def _is_maturity(text: str) -> bool:
    if is_number(text):
        return bool(parse_numbers([text]).values[0] < _FIRST_YEAR)
    return text[:1].isdigit() and stated_maturity(text) is not None


def read_lone_curve(source: object, options: Options) -> tuple[Vector, Vector, bool] | None:
    """Its years, its rates as decimals, and whether it states their units. None for another layout.

    Bare maturities are years and rates are decimals, unless a header or an option says otherwise.
    """
    with naming_in_errors(source):
        return _read(source, Account(options))


def _read(source: object, account: Account) -> tuple[Vector, Vector, bool] | None:
    grid, *others = load_grids(source, account).values()
    first = next((i for i, row in enumerate(grid.rows) if _is_maturity(row[0])), None)
    if others or first is None or any(any(row[2:]) for row in grid.rows[first:]):
        return None
    headers = [(*row, "") for row in grid.rows[:first]]
    labels, cells = zip(*((*row, "")[:2] for row in grid.rows[first:]), strict=True)
    values, has_percent_sign, unreadable = parse_numbers(cells)
    for row, label in enumerate(labels):
        if unreadable[row] or not _is_maturity(label):
            raise InputError(
                f"On {grid.place(first + row)}, {shown(label)} and {shown(cells[row])} are not a "
                "maturity and a yield; correct or delete them."
            )
    years = [None if is_number(label) else stated_maturity(label) for label in labels]
    if bare := [label for label in labels if is_number(label)]:
        hints = [row[0] for row in headers[::-1]]
        in_years = iter(bare_maturities(bare, [*hints, "years"], account))
        years = [next(in_years) if x is None else x for x in years]
    units = account.options.units or units_in([text for row in headers for text in row])
    rates = values / np.where(has_percent_sign, UNITS["percent"], UNITS[units or "decimal"])
    return np.array(years, float), rates, units is not None or bool(has_percent_sign.all())
