"""`jaxterm forecast`, and what it shares with `jaxterm simulate`."""

import argparse
from collections.abc import Collection
from pathlib import Path

from jaxterm.cli.common import (
    begin_work,
    print_misfits,
    print_problems,
    print_table,
    say_where,
)
from jaxterm.cli.fit_folder import fit_file
from jaxterm.cli.outputs import check_places, check_writable
from jaxterm.data.dates import maturity_label
from jaxterm.errors import InputError, printable
from jaxterm.estimators.fit import Fit
from jaxterm.estimators.load import load
from jaxterm.inference.progress import announced
from jaxterm.models.validation import issue
from jaxterm.results.display import of_curve
from jaxterm.results.forecasts.conditions import Condition


def conditions(arguments: argparse.Namespace) -> list[Condition] | None:
    """Those of `--given`."""
    found = []
    for text, rate, horizons, ends in arguments.given or ():
        values = {"low": ends[0], "high": ends[1]} if len(ends) == 2 else {}
        try:
            found.append(Condition(rate, horizons, None if values else ends[0], **values))
        except InputError as error:
            raise InputError(f"argument --given: in {text!r}: {error}") from None
    return found or None


def open_fit(
    arguments: argparse.Namespace, beside: Collection[Path] = (), inputs: Collection[object] = ()
) -> Fit:
    """The fit, once it is sure that `--out` and the files `beside` it can be written."""
    if arguments.out and arguments.out.suffix == ".nc":
        raise InputError(f"--out is {arguments.out}, the name of a saved fit; name a CSV file.")
    if arguments.out:
        check_places(
            [arguments.out, *beside],
            [fit_file(arguments.fit), *inputs],
            lambda: arguments.overwrite,
        )
        check_writable(arguments.out.parent)
    begin_work()
    found = load(arguments.fit)
    return getattr(found, "sampled", found)


def conclude(fit: Fit, problems: tuple[str, ...], out: Path | None) -> int:
    """Say where the results are and whether to doubt them, and give the exit status."""
    issue(fit.cautions)
    say_where(out)
    print_misfits(fit)
    print_problems(fit)
    return 3 if problems else 0


def run(arguments: argparse.Namespace) -> int:
    """Print the forecast in percent, and write it in decimals if asked to."""
    given = conditions(arguments)
    fit = open_fit(arguments)
    options = {"key": arguments.seed, "noise": not arguments.no_noise, "given": given}
    options["curve"] = arguments.of_curve
    with announced("Forecasting"):
        forecast = fit.forecast(arguments.horizons, arguments.maturities, **options)
        table = 100 * forecast.summary(arguments.level).select_dtypes(float)
    if arguments.out:
        forecast.to_csv(arguments.out, arguments.level)
    origin = "the last date" if fit.panel.dates is None else fit.panel.dates[-1]
    print(f"{printable(of_curve('Yields', arguments.of_curve))} in percent, forecast from {origin}")
    print_table(table.rename(index=maturity_label), ".2f")
    return conclude(fit, forecast.problems, arguments.out)
