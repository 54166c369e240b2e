"""What the subcommands share, the printing of tables included."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path

from jaxterm.deferred import DataFrame
from jaxterm.errors import ConvergenceWarning, printable
from jaxterm.estimators.fit import Fit
from jaxterm.results.display import as_cells, setup_text
from jaxterm.results.misfits import headline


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
