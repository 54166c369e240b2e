"""The flags that name data: the file with the reader's flags, and further series and curves."""

import argparse
from collections.abc import Callable
from dataclasses import fields
from fractions import Fraction
from typing import Any

from jaxterm.data.reading.account import flag
from jaxterm.data.reading.options import CHOICES, NUMBER_CHOICES, UNITS, Options


def comma_separated(text: str) -> list[str]:
    """The items of a flag's list."""
    return [item.strip() for item in text.split(",") if item.strip()]


def _columns(text: str) -> dict[str, str | None]:
    pairs = (item.partition("=") for item in comma_separated(text))
    return {name: maturity or None for name, _, maturity in pairs}


def _years(text: str) -> float:
    try:
        return float(Fraction(text))
    except (ValueError, ZeroDivisionError, OverflowError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 0.25 or 1/12") from None


def _separator(text: str) -> str:
    return {"tab": "\t", r"\t": "\t", "space": " "}.get(text, text)


# For each option: its placeholder, its parser and its help.
_FLAGS: dict[str, tuple[str | None, Callable[[str], object], str]] = {
    "maturities": ("LIST", comma_separated, "the maturities to keep, such as 3M,1Y,10Y"),
    "start": ("DATE", str, "the first date, month or year to keep"),
    "end": ("DATE", str, "the last date, month or year to keep"),
    "frequency": (None, str, "keep the last date of each period"),
    "units": (None, str, "of the file's rates"),
    "dt": ("YEARS", _years, "the time between dates, such as 1/12"),
    "quote": ("QUOTE", str, "what the rates are, or which to read: %(choices)s"),
    "coupons": (None, int, "payments a year of par bonds (default 2) or swaps (default 1)"),
    "day_count": (None, int, "days in the year of discount and simple rates (default 360)"),
    "columns": ("LIST", _columns, "the only columns to read: NAME, PATTERN* or NAME=MATURITY"),
    "maturity_unit": (None, str, "of maturities that are bare numbers"),
    "date_column": ("NAME", str, "the column of dates"),
    "date_order": (None, str, "of dates such as 01/02/03"),
    "duplicates": (None, str, "which of conflicting rows for a date to keep"),
    "missing": ("LIST", comma_separated, "further marks for a missing value"),
    "typos": (None, str, "what to do with a yield whose decimal point seems to have slipped"),
    "averages": (None, str, "take averages over periods as values on one date"),
    "sheet": ("NAME", str, "a workbook's sheet, or a file in a zip archive"),
    "separator": ("CHARACTER", _separator, "between cells; also tab or space"),
    "encoding": ("NAME", str, "of a text file, such as cp1252"),
}


def add_data_options(parser: argparse.ArgumentParser) -> None:
    """Add FILE, and a flag for each option of `read_yields`."""
    parser.add_argument("file", metavar="FILE", help="yields as text, Excel, Parquet, etc.")
    group = parser.add_argument_group("reading FILE")
    for name, (metavar, parse, text) in _FLAGS.items():
        choices = CHOICES.get(name) or NUMBER_CHOICES.get(name)
        group.add_argument(flag(name), metavar=metavar, type=parse, choices=choices, help=text)


def reader_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `read_yields` that the parsed arguments give."""
    return {option.name: getattr(arguments, option.name) for option in fields(Options)}


def _named_file(text: str) -> tuple[str, str]:
    name, _, file = text.partition("=")
    if not (name and file):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form real=tips.csv")
    return name, file


def _curve_option(text: str) -> tuple[str, str, object]:
    subject, _, value = text.partition("=")
    curve, _, option = subject.rpartition(".")
    if not (curve and value) or (option := option.replace("-", "_")) not in _FLAGS:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form real.maturities=5Y,10Y")
    return curve, option, _FLAGS[option][1](value)


def add_further_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that name further series and curves."""
    add = parser.add_argument_group("further series and curves").add_argument
    repeated: dict[str, Any] = {"action": "append", "default": []}
    add("--series", **repeated, metavar="FILE", help="a table of series; may be repeated")
    add("--series-units", choices=list(UNITS), help="default: as the file states, or percent")
    add("--curve", **repeated, type=_named_file, metavar="NAME=FILE", help="a further curve")
    add(
        "--curve-option",
        **repeated,
        type=_curve_option,
        metavar="NAME.OPTION=VALUE",
        help="a flag for reading that curve, as in real.maturities=5Y,10Y; may be repeated",
    )
