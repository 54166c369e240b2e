"""Reading a file of yields into a `Panel`."""

from collections.abc import Iterable, Mapping

from jaxterm.data.panel import Panel
from jaxterm.data.reading.options import Options
from jaxterm.data.reading.pipeline import Reading, read
from jaxterm.errors import DataWarning, warn


def read_yields(
    source: object,
    *,
    maturities: object = None,
    start: object = None,
    end: object = None,
    frequency: str | None = None,
    units: str | None = None,
    dt: object = None,
    quote: str | None = None,
    coupons: int | None = None,
    day_count: int | None = None,
    columns: Iterable[str] | Mapping[str, str | float | None] | None = None,
    maturity_unit: str | None = None,
    date_column: str | None = None,
    date_order: str | None = None,
    duplicates: str | None = None,
    missing: object = None,
    typos: str | None = None,
    averages: str | None = None,
    sheet: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    known_until: str | None = None,
) -> Panel:
    """Read a table of yields, wide or long, as continuously compounded zero yields in decimals.

    The header, dates, maturities, units and quote are found in the file. Where it is ambiguous,
    an `InputError` names the option that settles it. A `DataWarning` reports each conversion that
    was not asked for, and each convention that had to be assumed. Of a file with both nominal and
    real yields, it reads the nominal ones.

    Args:
        source: a path or open file (text, Excel, Parquet, Stata, MATLAB or JSON, perhaps in a .zip
            or .gz), or a frame of pandas, polars or xarray.
        maturities: those to keep, as labels (`"3M"`) or years.
        start: the first date, month (`"1990-01"`) or year to keep.
        end: the last one to keep.
        frequency: keep the last date of each period: `"daily"`, `"weekly"`, `"monthly"`,
            `"quarterly"` or `"annual"`. An unfinished period is left out.
        units: of the file's rates: `"percent"`, `"decimal"` or `"bp"`.
        dt: years between dates, in place of 1/12 for months, 1/52 for weeks and 1/261 for
            weekdays. One number, or one step for each date that has yields. It must agree with
            the dates.
        quote: `"zero"` (continuous, so not converted), `"annual"`, `"semiannual"`,
            `"quarterly"`, `"monthly"`, `"price"`, `"par"`, `"bond-equivalent"`, `"discount"`,
            `"simple"` or `"swap"`. Selects the columns that the file labels so, or else declares
            what its columns are.
        coupons: payments a year of par bonds (by default 2) or swaps (by default 1).
        day_count: days in the year of discount and simple rates: 360 (the default) or 365.
        columns: the only columns to read, as names or patterns (`"*bid*"`), or a mapping from
            these to their maturities (None to find one in the name).
        maturity_unit: of bare numbers: `"years"`, `"months"`, `"weeks"`, `"days"` or
            `"business-days"`.
        date_column: the name of the column of dates.
        date_order: of dates such as 01/02/03: `"dmy"`, `"mdy"` or `"ymd"`.
        duplicates: which of conflicting rows for a date to keep: `"first"` or `"last"`.
        missing: further marks for a missing value.
        typos: what to do with a yield that is out by a power of ten from the dates beside it:
            `"drop"` or `"keep"`. By default it is an error.
        averages: `"points"` takes averages over periods as values on one date. By default
            estimators refuse them.
        sheet: the name of a workbook's sheet, or of a file in a zip archive.
        separator: the character between cells; `" "` for any run of spaces.
        encoding: of a text file.
        known_until: a backtest's first origin. Unstated units are then judged from the dates up to
            it, and no date sways another's conversion.
    """
    keywords = dict(locals())
    del keywords["source"], keywords["known_until"]
    reading = read(source, Options(**keywords), known_until)
    for message in reading.account.warnings:
        warn(DataWarning(message))
    return panel_of(reading)


def panel_of(reading: Reading) -> Panel:
    """The panel that was read."""
    panel = Panel._trusted(reading.yields, reading.maturities, reading.dt, reading.dates)
    indexed = (("", "real"),) if reading.indexed == "real" else ()
    return panel._with(_averaged=reading.is_averaged, _indexed=indexed)
