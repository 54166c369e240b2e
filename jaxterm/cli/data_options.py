"""The panel that the command line describes."""

import argparse

from jaxterm.cli.flags.data import reader_keywords
from jaxterm.data.panel import Panel
from jaxterm.data.reading.further_curves import add_curve
from jaxterm.data.reading.further_series import add_series
from jaxterm.data.reading.yields import read_yields
from jaxterm.errors import InputError


def read_panel(arguments: argparse.Namespace) -> Panel:
    """The yields that the parsed arguments describe."""
    return read_yields(arguments.file, **reader_keywords(arguments))


def input_files(arguments: argparse.Namespace) -> list[str]:
    """All the files of data that are named."""
    return [arguments.file, *arguments.series, *(file for _, file in arguments.curve)]


def with_further_data(
    panel: Panel,
    arguments: argparse.Namespace,
    first_origin: str | None = None,
    like: Panel | None = None,
) -> Panel:
    """The panel with the series and the curves that are named.

    Args:
        first_origin: that of a backtest, for which they are placed in real time.
        like: a panel whose curves give the maturities to read by default.
    """
    for file in arguments.series:
        panel = add_series(panel, file, units=arguments.series_units, real_time=bool(first_origin))
    if wrong := {curve for curve, *_ in arguments.curve_option} - dict(arguments.curve).keys():
        raise InputError(f"--curve-option is for {min(wrong)!r}; name its file with --curve.")
    for name, file in arguments.curve:
        options = {option: x for curve, option, x in arguments.curve_option if curve == name}
        if like is not None and name in like.curves:
            options.setdefault("maturities", like.curve(name).maturities)
        panel = add_curve(panel, name, file, known_until=first_origin, **options)
    return panel
