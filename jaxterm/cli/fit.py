"""`jaxterm fit`: from a file of yields to the posterior."""

import argparse
import warnings

from jaxterm.cli.common import begin_work, print_table
from jaxterm.cli.data_options import read_panel, with_further_data
from jaxterm.cli.fit_folder import Identity, fit_output, fuller_of, write_fit
from jaxterm.cli.model_options import build_model, build_prior
from jaxterm.errors import DataWarning
from jaxterm.estimators.estimate import Estimate
from jaxterm.estimators.fit import Fit
from jaxterm.estimators.mle import mle
from jaxterm.estimators.qml import qml
from jaxterm.estimators.sample import sample
from jaxterm.inference.driver import check_sampling
from jaxterm.inference.progress import announced
from jaxterm.keys import as_key
from jaxterm.mcmc.papers import PAPERS
from jaxterm.mcmc.target import concrete_target


def run(arguments: argparse.Namespace) -> int:
    """Fit, write and print. Results are written even if the fit has not converged."""
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as notes:
        model, panel = build_model(arguments, read_panel(arguments))
        panel = with_further_data(panel, arguments)
    prior = build_prior(arguments)
    stated = model.settled(prior) if arguments.method in PAPERS else model
    with announced("Choosing the laws of errors and volatility", arguments.quiet):
        expected = concrete_target(stated, panel, prior).model
    sizes = arguments.chains, arguments.draws
    check_sampling(*sizes)
    request = Identity(expected, panel, prior, as_key(arguments.seed), arguments.method, *sizes)
    output = fit_output(arguments.out, arguments, request)
    begin_work()
    # Only now, so that they do not bury the message about a bad flag.
    for note in notes:
        warnings.warn(note.message, stacklevel=1)
    fit = sample(
        model,
        panel,
        prior=prior,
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
    return write_fit(fit, output, arguments, notes, lambda: _estimate(fit, arguments))


def _estimate(fit: Fit, arguments: argparse.Namespace) -> Estimate | None:
    with announced("Maximising the likelihood", arguments.quiet):
        if not arguments.mle:
            return qml(fit.model, fit.panel) if arguments.qml else None
        estimate = mle(fit.model, fit.panel, key=arguments.seed)
    print_table(estimate.summary())
    print(f"Maximum log likelihood {estimate.loglik:.3f}. {estimate.message}")
    return estimate
