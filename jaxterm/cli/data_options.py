"""The FILE argument and the reader's flags, shared by every subcommand that reads yields."""

import argparse

from jaxterm.io.reading import read_yields
from jaxterm.panel import Panel


def add_data_options(parser: argparse.ArgumentParser) -> None:
    """Add FILE, and a flag for each option of `read_yields`."""
    parser.add_argument("file", metavar="FILE", help="a file of yields")
    parser.add_argument("--maturities", type=lambda text: text.split(","))
    for name in ("start", "end", "frequency", "units"):
        parser.add_argument(f"--{name}")
    parser.add_argument("--dt", type=float)


def read_panel(arguments: argparse.Namespace) -> Panel:
    """The panel that the parsed arguments describe."""
    names = ("maturities", "start", "end", "frequency", "units", "dt")
    return read_yields(arguments.file, **{name: getattr(arguments, name) for name in names})
