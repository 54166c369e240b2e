"""`jaxterm forecast`, and what it shares with `jaxterm simulate`."""

import argparse
from collections.abc import Collection
from pathlib import Path

from jaxterm.cli.common import (
    Commands,
    add_command,
    begin_work,
    print_misfits,
    print_problems,
    print_table,
    say_where,
)
from jaxterm.cli.data_options import comma_separated
from jaxterm.cli.fit_folder import fit_file
from jaxterm.cli.outputs import add_output, check_places, check_writable
from jaxterm.data.dates import maturity_label
from jaxterm.errors import InputError, printable
from jaxterm.estimators.fit import Fit
from jaxterm.estimators.load import load
from jaxterm.models.validation import issue
from jaxterm.results.display import of_curve
from jaxterm.results.forecasts.conditions import Condition
from jaxterm.storage.atomic import as_path

_GIVEN = (
    "a condition in percent, such as 10Y@1Y=5, short_rate@6M,1Y=4,3.5 or the range 2Y@1Y=3:4, of "
    "which one end may be left out; may be repeated"
)


def _condition(text: str) -> Condition:
    (subject, _, numbers), usage = text.rpartition("="), f"{text!r} is not of the form 10Y@1Y=5"
    rate, _, horizons = subject.rpartition("@")
    try:
        ends = [
            [float(x) / 100 for x in comma_separated(end)] or None for end in numbers.split(":")
        ]
    except ValueError:
        raise argparse.ArgumentTypeError(usage) from None
    if not rate or len(ends) > 2:
        raise argparse.ArgumentTypeError(usage)
    try:
        if len(ends) == 1:
            return Condition(rate, comma_separated(horizons), ends[0])
        return Condition(rate, comma_separated(horizons), low=ends[0], high=ends[1])
    except InputError as error:
        raise argparse.ArgumentTypeError(f"in {text!r}: {str(error).rstrip('.')}") from None


def add_fit_options(parser: argparse.ArgumentParser, must_write: bool) -> None:
    """Add what the commands that carry a saved fit forward share."""
    add = parser.add_argument
    add("fit", metavar="FIT", type=as_path, help="a saved fit, or its folder")
    add_output(parser, "file to write", required=must_write, metavar="FILE")
    add("--maturities", type=comma_separated, metavar="LIST", help="default: those of the data")
    add("--seed", type=int, default=0, help="default: %(default)s")
    add("--given", type=_condition, action="append", metavar="RATE@HORIZON=VALUE", help=_GIVEN)


def register(commands: Commands) -> None:
    """Add the subcommand."""
    parser = add_command(commands, "forecast", "forecast yields from a saved fit", run)
    add_fit_options(parser, must_write=False)
    add, when = parser.add_argument, "after the last date; default: %(default)s"
    add("--horizons", type=comma_separated, default="3M,1Y,5Y", metavar="LIST", help=when)
    add("--level", type=float, default=0.95, help="of bands; default: %(default)s")
    add("--of-curve", metavar="NAME", help="forecast this further curve instead")
    add("--no-noise", action="store_true", help="leave out measurement error")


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
    fit = open_fit(arguments)
    options = {"key": arguments.seed, "noise": not arguments.no_noise, "given": arguments.given}
    options["curve"] = arguments.of_curve
    forecast = fit.forecast(arguments.horizons, arguments.maturities, **options)
    table = 100 * forecast.summary(arguments.level).select_dtypes(float)
    if arguments.out:
        forecast.to_csv(arguments.out, arguments.level)
    origin = "the last date" if fit.panel.dates is None else fit.panel.dates[-1]
    print(f"{printable(of_curve('Yields', arguments.of_curve))} in percent, forecast from {origin}")
    print_table(table.rename(index=maturity_label), ".2f")
    return conclude(fit, forecast.problems, arguments.out)
