"""What the subcommands share."""

import argparse
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from jaxterm.errors import ConvergenceWarning, InputError, printable

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


def add_command(
    commands: Commands, name: str, summary: str, run: Callable[[argparse.Namespace], int]
) -> argparse.ArgumentParser:
    """The parser of a subcommand. `run` gives its exit status."""
    description = f"{summary[0].upper()}{summary[1:]}."
    parser = commands.add_parser(name, help=summary, description=description)
    parser.set_defaults(run=run)
    return parser


def begin_work(folder: Path | None = None) -> None:
    """Make sure now that `folder` can take the results, rather than after the work is done."""
    try:
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"Cannot write to the folder {folder} ({error.strerror}); choose another with --out."
        ) from None
    # The verdict is printed last, where it is seen, instead of as a warning.
    warnings.simplefilter("ignore", ConvergenceWarning)


def say_where(out: Path | None) -> None:
    """Name the place of the results, if they were written."""
    if out:
        print(f"Results are in {printable(out)}")
