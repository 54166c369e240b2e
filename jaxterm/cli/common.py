"""What the subcommands share, the printing of tables included."""

import argparse
import contextlib
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO, TypeAlias, cast

from jaxterm.deferred import DataFrame
from jaxterm.errors import ConvergenceWarning, printable
from jaxterm.estimators.fit import Fit
from jaxterm.results.display import as_cells, setup_text
from jaxterm.results.misfits import headline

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


def print_table(frame: DataFrame, spec: str = "") -> None:
    """Print a frame whole, however narrow the terminal. `spec` is a format for all its floats."""
    print(as_cells(frame, spec).to_string(index=False), end="\n\n")


def print_misfits(fit: Fit) -> None:
    """Print why the model has failed its check, if it has."""
    if fit.misfits:
        print(headline(fit.misfits), *fit.misfits, sep="\n- ", end="\n\n")


def print_fit(fit: Fit) -> None:
    """Print any misfit, the model, the posterior table, the modes and the verdict."""
    print_misfits(fit)
    print(printable(f"Fit of {setup_text(fit.model, fit.panel)}"), end="\n\n")
    print_table(fit.summary())
    for number, mode in enumerate(fit.modes, 1):
        error = "screened only" if math.isnan(mode.log_mass_se) else f"se {mode.log_mass_se:.1f}"
        print(f"Mode {number}: weight {mode.weight:.3f}, log mass {mode.log_mass:.1f} ({error})")
    if fit.converged:
        print("The fit has converged.")
    print_problems(fit)


def print_problems(fit: Fit) -> None:
    """Print why the fit cannot be trusted, if it cannot."""
    if not fit.converged:
        print("THE FIT HAS NOT CONVERGED.", *map(printable, fit.problems), sep="\n- ")


def print_doubts(problems: Sequence[str]) -> int:
    """Print reasons for doubt, and give the exit status."""
    for problem in problems:
        print(f"DOUBTFUL: {printable(problem)}")
    return 3 if problems else 0


class _Steadfast:
    """A stream that falls silent when it fails, as it does once `| head` has seen enough."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.failure: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._attempt(lambda: self._stream.write(text))
        except UnicodeEncodeError:
            self.write(text.encode("ascii", "backslashreplace").decode())
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, action: Callable[[], object]) -> None:
        try:
            action()
        except OSError as error:
            self.failure = self.failure or error
            # Python flushes the stream itself at exit, and would then exit with 120.
            with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


@contextlib.contextmanager
def steadfast_streams() -> Iterator[None]:
    """Carry on when printing fails. Lost output is an error afterwards, unless nobody read it."""
    before = sys.stdout, sys.stderr
    out, err = (None if stream is None else _Steadfast(stream) for stream in before)
    sys.stdout, sys.stderr = cast(TextIO, out), cast(TextIO, err)
    try:
        yield
    finally:
        sys.stdout, sys.stderr = before
        for stream in filter(None, (out, err)):
            stream.flush()
    if out and out.failure and not isinstance(out.failure, BrokenPipeError):
        raise out.failure
