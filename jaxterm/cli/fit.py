"""`jaxterm fit`: from a file of yields to the posterior."""

import argparse
import warnings
from pathlib import Path

from jaxterm.checks import require_count
from jaxterm.cli.common import Commands, add_command, begin_work, say_where
from jaxterm.cli.data_options import add_data_options, read_panel
from jaxterm.cli.model_options import add_model_options, build_model
from jaxterm.cli.tables import print_fit, print_table
from jaxterm.data.csv_output import write_csv
from jaxterm.errors import DataWarning
from jaxterm.mcmc.target import concrete_target
from jaxterm.results.display import model_name
from jaxterm.results.estimate import Estimate
from jaxterm.results.fit import Fit
from jaxterm.results.mle import mle
from jaxterm.results.qml import qml
from jaxterm.results.sample import sample
from jaxterm.results.sampling import METHODS


def register(commands: Commands) -> None:
    """Add the subcommand."""
    summary = "sample the exact posterior of a model, given a file of yields"
    parser = add_command(commands, "fit", summary, run)
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help="for the results")
    parser.add_argument("--qml", action="store_true", help="mark the QML estimate in the report")
    parser.add_argument(
        "--mle", action="store_true", help="also maximise the exact likelihood, into mle.csv"
    )
    add_model_options(parser)
    group = parser.add_argument_group("sampling")
    group.add_argument("--method", choices=list(METHODS), default="transport")
    group.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    group.add_argument("--chains", type=int, default=4, help="default: %(default)s")
    group.add_argument("--draws", type=int, default=1000, help="per chain; default: %(default)s")
    group.add_argument(
        "--max-thin", type=int, default=32, help="the most transitions to spend on each draw"
    )
    group.add_argument("--max-seconds", type=float, help="then stop, with the draws that there are")
    group.add_argument("--checkpoint", metavar="DIR", help="keep draws here, to resume if stopped")
    group.add_argument("--quiet", action="store_true", help="show no progress")
    add_data_options(parser)


def run(arguments: argparse.Namespace) -> int:
    """Fit, write and print. Results are written even if the fit has not converged."""
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as notes:
        model, panel = build_model(arguments, read_panel(arguments))
    concrete_target(model, panel)
    require_count(arguments.chains, "chains")
    begin_work(arguments.out)
    # Only now, so that they do not bury the message about a bad flag.
    for note in notes:
        warnings.warn(note.message, stacklevel=1)
    fit = sample(
        model,
        panel,
        key=arguments.seed,
        chains=arguments.chains,
        draws=arguments.draws,
        method=arguments.method,
        checkpoint=arguments.checkpoint,
        max_thin=arguments.max_thin,
        max_seconds=arguments.max_seconds,
        progress=not arguments.quiet,
    )
    save_fit(fit, arguments.out)
    estimate = qml(model, panel) if arguments.qml else None
    if arguments.mle:
        estimate = mle(model, panel, key=arguments.seed)
        write_csv(estimate.summary(), arguments.out / "mle.csv")
        print_table(estimate.summary())
        print(f"Maximum log likelihood {estimate.loglik:.3f}. {estimate.message}")
    return report_fit(fit, arguments.out, arguments.file, notes, estimate)


def save_fit(fit: Fit, out: Path) -> None:
    """Write the draws and their summary."""
    fit.save(out / "fit.nc")
    write_csv(fit.summary(), out / "summary.csv")


def report_fit(
    fit: Fit,
    out: Path,
    file: Path,
    notes: list[warnings.WarningMessage],
    estimate: Estimate | None = None,
) -> int:
    """Print it and write its report, with the `notes` on its data. Returns the exit status."""
    print_fit(fit)
    fit.report(
        out / "report.html",
        title=f"{model_name(fit.model)} fitted to {Path(file).name}",
        estimate=estimate,
        notes=[str(note.message) for note in notes if note.category is DataWarning],
    )
    say_where(out)
    return 0 if fit.converged else 3
