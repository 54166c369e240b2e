"""`jaxterm fit`: from a file of yields to the posterior."""

import argparse
import warnings

from jaxterm.checks import as_key
from jaxterm.cli.common import Commands, add_command, begin_work, print_table
from jaxterm.cli.data_options import (
    add_data_options,
    add_further_options,
    read_panel,
    with_further_data,
)
from jaxterm.cli.fit_folder import Identity, fit_output, fuller_of, write_fit
from jaxterm.cli.model_options import add_model_options, build_model
from jaxterm.cli.outputs import add_output
from jaxterm.errors import DataWarning
from jaxterm.estimators.estimate import Estimate
from jaxterm.estimators.mle import mle
from jaxterm.estimators.qml import qml
from jaxterm.estimators.runs import METHODS
from jaxterm.estimators.sample import sample
from jaxterm.inference.driver import check_sampling
from jaxterm.mcmc.papers import PAPERS
from jaxterm.mcmc.target import concrete_target


def register(commands: Commands) -> None:
    """Add the subcommand."""
    summary = "sample the exact posterior of a model, given a file of yields"
    parser = add_command(commands, "fit", summary, run)
    add_output(parser, "for the results", required=True)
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
    add_further_options(parser)
    add_data_options(parser)


def run(arguments: argparse.Namespace) -> int:
    """Fit, write and print. Results are written even if the fit has not converged."""
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as notes:
        model, panel = build_model(arguments, read_panel(arguments))
        panel = with_further_data(panel, arguments)
    stated = model.settled() if arguments.method in PAPERS else model
    expected = concrete_target(stated, panel).model
    sizes = arguments.chains, arguments.draws
    check_sampling(*sizes)
    request = Identity(expected, panel, {}, as_key(arguments.seed), arguments.method, *sizes)
    output = fit_output(arguments.out, arguments, request)
    begin_work()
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
    fit = fuller_of(fit, output)
    estimate: Estimate | None = None
    try:
        if arguments.mle:
            estimate = mle(fit.model, panel, key=arguments.seed)
            print_table(estimate.summary())
            print(f"Maximum log likelihood {estimate.loglik:.3f}. {estimate.message}")
        elif arguments.qml:
            estimate = qml(fit.model, panel)
    finally:
        # An estimate that fails, or is interrupted, must not cost the draws.
        status = write_fit(fit, output, arguments.file, notes, estimate, arguments.mle)
    return status
