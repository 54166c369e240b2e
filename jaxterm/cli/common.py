"""What the subcommands share."""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from jaxterm.errors import ConvergenceWarning, printable

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


def add_command(
    commands: Commands, name: str, summary: str, run: Callable[[argparse.Namespace], int]
) -> argparse.ArgumentParser:
    """The parser of a subcommand. `run` gives its exit status."""
    description = f"{summary[0].upper()}{summary[1:]}."
    parser = commands.add_parser(name, help=summary, description=description)
    parser.set_defaults(run=run)
    return parser


def begin_work() -> None:
    """Set up the process for a command that computes."""
    # The verdict is printed last, where it is seen, instead of as a warning.
    warnings.simplefilter("ignore", ConvergenceWarning)


def say_where(out: Path | None) -> None:
    """Name the place of the results, if they were written."""
    if out:
        print(f"Results are in {printable(out)}")
