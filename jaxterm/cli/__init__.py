"""The `jaxterm` command. `flags` reads its arguments, and each subcommand's module has `run`."""

import argparse
import functools
import importlib
import sys
import warnings
from collections.abc import Sequence
from importlib import metadata

from jaxterm import _launch
from jaxterm.cli import interrupts
from jaxterm.cli.flags.commands import make_parser
from jaxterm.cli.streams import steadfast_streams
from jaxterm.errors import InputError, printable

_WITHOUT_JAX = ("inspect",)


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


def _run(arguments: argparse.Namespace) -> int:
    if arguments.command not in _WITHOUT_JAX:
        _launch.load_library()
    return importlib.import_module(f"jaxterm.cli.{arguments.command}").run(arguments)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Returns 0, 2 for bad input, or 3 for a fit that has not converged."""
    if is_own_process := _launch.is_reading_arguments():
        interrupts.stop_soon_after_interrupt()
    try:
        with steadfast_streams(), warnings.catch_warnings():
            warnings.showwarning = functools.partial(_show_once, set())
            return _run(make_parser(_version()).parse_args(argv))
    except (InputError, OSError) as error:
        with steadfast_streams():
            print(f"jaxterm: error: {printable(' '.join(str(error).split()))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        if is_own_process:
            interrupts.end_process()
        return interrupts.STATUS
