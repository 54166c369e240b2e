"""The `jaxterm` command. Each module of subcommands has `register(commands)`."""

import argparse
import functools
import sys
import warnings
from collections.abc import Sequence
from importlib import metadata
from types import ModuleType
from typing import NoReturn

from jaxterm.cli import backtest, compare, fit, forecast, inspect, simulate, speed, study, update
from jaxterm.cli.common import steadfast_streams
from jaxterm.errors import InputError, printable

_COMMANDS: tuple[ModuleType, ...] = (
    fit,
    update,
    compare,
    forecast,
    simulate,
    backtest,
    study,
    inspect,
    speed,
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _show_once(shown: set[str], message: Warning | str, *_: object, **__: object) -> None:
    """Python's own "once" forgets what it has shown whenever a library changes a filter."""
    if str(message) not in shown:
        shown.add(str(message))
        print(f"jaxterm: warning: {printable(message)}", file=sys.stderr)


def _version() -> str:
    try:
        return metadata.version("jaxterm")
    except metadata.PackageNotFoundError:
        return "(a checkout that is not installed)"


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Returns 0, 2 for bad input, or 3 for a fit that has not converged."""
    parser = _Parser(prog="jaxterm", description="Estimate affine term structure models exactly.")
    parser.add_argument("--version", action="version", version=f"jaxterm {_version()}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.register(subparsers)
    try:
        with steadfast_streams(), warnings.catch_warnings():
            warnings.showwarning = functools.partial(_show_once, set())
            arguments = parser.parse_args(argv)
            return arguments.run(arguments)
    except (InputError, OSError) as error:
        with steadfast_streams():
            print(f"jaxterm: error: {printable(' '.join(str(error).split()))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
