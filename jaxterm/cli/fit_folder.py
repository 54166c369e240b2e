"""The folder that `jaxterm fit` and `jaxterm update` write."""

import argparse
import contextlib
import warnings
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import jax

from jaxterm.cli.common import print_fit, say_where
from jaxterm.cli.data_options import input_files
from jaxterm.cli.interrupts import UNSAVED_WORK
from jaxterm.cli.outputs import Output
from jaxterm.data.panel import Panel
from jaxterm.errors import DataWarning, InputError
from jaxterm.estimators.estimate import Estimate
from jaxterm.estimators.fit import Fit
from jaxterm.estimators.load import load
from jaxterm.inference.progress import announced, was_cut_short
from jaxterm.models import Model
from jaxterm.results.display import model_name
from jaxterm.results.findings import TABLES, findings_tables
from jaxterm.shapes import ByName, Key
from jaxterm.storage.atomic import WriteError, write_csv
from jaxterm.storage.folders import Workspace
from jaxterm.storage.schema import fingerprint

_FILES = ("fit.nc", "summary.csv", "report.html", "mle.csv", *(f"{x}.csv" for x in TABLES))


class Identity(NamedTuple):
    """What makes two fits the same work."""

    model: Model
    panel: Panel
    prior: ByName
    key: Key
    method: str
    chains: int
    draws: int

    @classmethod
    def of(cls, fit: Fit) -> "Identity":
        """The one that this fit answers."""
        sizes = len(fit.states), fit._full_draws
        return cls(fit.model, fit.panel, fit.prior, fit.key, fit.method, *sizes)

    def digest(self) -> str:
        """Equal for equal requests."""
        named = self._asdict() | {"key": jax.random.key_data(self.key)}
        return fingerprint(named | {"prior": sorted(self.prior.items())})


def fit_file(path: Path) -> Path:
    """The file that the argument FIT stands for."""
    return path / "fit.nc" if path.is_dir() else path


def _stored(folder: Path) -> Fit | None:
    try:
        found = load(folder / "fit.nc")
    except InputError:
        return None
    return found if isinstance(found, Fit) else None


def fit_output(
    folder: Path, arguments: argparse.Namespace, request: Identity, inputs: Collection[object] = ()
) -> Output:
    """The folder, if the fit that `request` asks for may go there."""

    def is_same_work() -> bool:
        # A study and a comparison write files of the same names.
        if Workspace(folder, "study").is_begun or (folder / "models.csv").exists():
            return False
        if (fit := _stored(folder)) is None:
            return False
        return Identity.of(fit).digest() == request.digest() and fit.thin <= arguments.max_thin

    inputs = [*input_files(arguments), *inputs]
    return Output(folder, _FILES, inputs, arguments.overwrite, is_same_work)


def fuller_of(fit: Fit, output: Output) -> Fit:
    """`fit`, unless it ran out of time and would replace the same fit that did not."""
    if output.overwrite or not was_cut_short(fit.problems) or not output.is_same_work():
        return fit
    stored = _stored(output.folder)
    if stored is None or was_cut_short(stored.problems):
        return fit
    warnings.warn("The time ran out, so the whole fit that is in --out is kept.", stacklevel=1)
    return stored


def write_fit(
    fit: Fit,
    output: Output,
    arguments: argparse.Namespace,
    notes: list[warnings.WarningMessage],
    find_estimate: Callable[[], Estimate | None] = lambda: None,
) -> int:
    """Write and print it, with the `notes` on its data. Returns the exit status.

    An estimate or a figure that fails, or is interrupted, must not cost the draws.
    """
    estimate, failures = None, list[BaseException]()
    with UNSAVED_WORK:
        with _noting(failures):
            estimate = find_estimate()
        with output.writing() as draft:
            fit.save(draft / "fit.nc")
            write_csv(fit.summary(), draft / "summary.csv")
            if estimate is not None and arguments.mle:
                write_csv(estimate.summary(), draft / "mle.csv")
            if not any(isinstance(x, KeyboardInterrupt) for x in failures):
                with _noting(failures), announced("Writing the report", arguments.quiet):
                    for name, table in findings_tables(fit).items():
                        write_csv(table, draft / f"{name}.csv")
                    fit.report(
                        draft / "report.html",
                        title=f"{model_name(fit.model)} fitted to {Path(arguments.file).name}",
                        estimate=estimate,
                        notes=[str(x.message) for x in notes if x.category is DataWarning],
                    )
    print_fit(fit)
    say_where(output.folder)
    if failures:
        raise failures[0]
    return 0 if fit.converged else 3


@contextlib.contextmanager
def _noting(failures: list[BaseException]) -> Iterator[None]:
    """Note a failure and carry on, unless it is one of writing, which must undo all the files."""
    try:
        yield
    except WriteError:
        raise
    except (Exception, KeyboardInterrupt) as error:
        failures.append(error)
