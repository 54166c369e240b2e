"""The subcommands and their flags. The module of the same name in `jaxterm.cli` runs each."""

import argparse
from typing import NamedTuple, NoReturn, TypeAlias

from jaxterm.cli.flags.choices import CASES, METHODS, POINT_METHODS
from jaxterm.cli.flags.data import add_data_options, add_further_options, comma_separated
from jaxterm.cli.flags.model import add_model_options, add_prior_option
from jaxterm.data.reading.options import CHOICES, NUMBER_CHOICES
from jaxterm.errors import InputError
from jaxterm.storage.atomic import as_path

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
_GIVEN = (
    "a condition in percent, such as 10Y@1Y=5, short_rate@6M,1Y=4,3.5 or the range 2Y@1Y=3:4, of "
    "which one end may be left out; may be repeated"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


class Given(NamedTuple):
    """One `--given`, as typed and in parts. `ends` holds the values, or the lows and the highs."""

    text: str
    rate: str
    horizons: list[str]
    ends: list[list[float] | None]


def make_parser(version: str) -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    parser: argparse.ArgumentParser = _Parser(
        prog="jaxterm", description="Estimate affine term structure models exactly."
    )
    parser.add_argument("--version", action="version", version=f"jaxterm {version}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for add in (_fit, _update, _compare, _forecast, _simulate, _backtest, _study, _inspect, _speed):
        add(commands)
    return parser


def _add_command(commands: Commands, name: str, summary: str) -> argparse.ArgumentParser:
    description = f"{summary[0].upper()}{summary[1:]}."
    parser = commands.add_parser(name, help=summary, description=description)
    parser.set_defaults(command=name)
    return parser


def _given(text: str) -> Given:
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
    return Given(text, rate, comma_separated(horizons), ends)


def _add_output(
    parser: argparse.ArgumentParser, text: str, required: bool, metavar: str = "DIR"
) -> None:
    """Add `--out`, whose help is `text`, and `--overwrite`."""
    parser.add_argument("--out", required=required, type=as_path, metavar=metavar, help=text)
    parser.add_argument(
        "--overwrite", action="store_true", help="replace other results there, but never an input"
    )


def _add_fit_options(parser: argparse.ArgumentParser, must_write: bool) -> None:
    """Add what the commands that carry a saved fit forward share."""
    add = parser.add_argument
    add("fit", metavar="FIT", type=as_path, help="a saved fit, or its folder")
    _add_output(parser, "file to write", required=must_write, metavar="FILE")
    add("--maturities", type=comma_separated, metavar="LIST", help="default: those of the data")
    add("--seed", type=int, default=0, help="default: %(default)s")
    add("--given", type=_given, action="append", metavar="RATE@HORIZON=VALUE", help=_GIVEN)


def _fit(commands: Commands) -> None:
    summary = "sample the exact posterior of a model, given a file of yields"
    parser = _add_command(commands, "fit", summary)
    _add_output(parser, "for the results", required=True)
    parser.add_argument("--qml", action="store_true", help="mark the QML estimate in the report")
    parser.add_argument(
        "--mle", action="store_true", help="also maximise the exact likelihood, into mle.csv"
    )
    add_model_options(parser)
    add_prior_option(parser)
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


def _update(commands: Commands) -> None:
    summary = "bring a saved fit up to date with a longer file, and leave the old fit as it is"
    parser = _add_command(commands, "update", summary)
    add = parser.add_argument
    add("fit", metavar="FIT", type=as_path, help="a saved fit, or its folder")
    _add_output(parser, "default: in the fit's, named after the last date", required=False)
    add("--seed", type=int, default=0, help="default: %(default)s")
    add("--max-thin", type=int, default=32, help="the most transitions to spend on each draw")
    add("--quiet", action="store_true", help="show no progress")
    add_further_options(parser)
    add_data_options(parser)


def _compare(commands: Commands) -> None:
    summary = "compare fits to the same yields by their Bayes factors, or backtests"
    parser = _add_command(commands, "compare", summary)
    parser.add_argument(
        "fits", nargs="+", metavar="FIT", help="a fit.nc, or the folder of a fit or a backtest"
    )
    _add_output(parser, "for the tables and a report", required=False)
    parser.add_argument("--method", choices=["importance", "chib-jeliazkov"], default="importance")
    parser.add_argument(
        "--prior-variances",
        type=float,
        nargs="*",
        default=[10.0],
        metavar="FACTOR",
        help="also try priors with their variance multiplied by these; default: 10",
    )
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")


def _forecast(commands: Commands) -> None:
    parser = _add_command(commands, "forecast", "forecast yields from a saved fit")
    _add_fit_options(parser, must_write=False)
    add, when = parser.add_argument, "after the last date; default: %(default)s"
    add("--horizons", type=comma_separated, default="3M,1Y,5Y", metavar="LIST", help=when)
    add("--level", type=float, default=0.95, help="of bands; default: %(default)s")
    add("--of-curve", metavar="NAME", help="forecast this further curve instead")
    add("--no-noise", action="store_true", help="leave out measurement error")


def _simulate(commands: Commands) -> None:
    summary = "write scenario paths from a saved fit, as CSV or, to a .parquet file, as Parquet"
    parser = _add_command(commands, "simulate", summary)
    _add_fit_options(parser, must_write=True)
    add, usual = parser.add_argument, "default: %(default)s"
    add("--horizon", default="1Y", help=f"such as 18M; {usual}")
    add("--dt", help="between recorded times, such as 1M; default: the data's")
    add("--paths", type=int, default=1000, help=usual)
    add("--measure", choices=["physical", "pricing"], default="physical", help=usual)
    add("--quote", choices=["zero", "par"], default="zero", help=f"of the yields written; {usual}")
    add("--coupons", type=int, choices=NUMBER_CHOICES["coupons"], default=2, help="of par yields")
    add("--compact", action="store_true", help="write states and loadings in place of yields")
    add("--no-antithetic", action="store_true", help="make every path independent")
    add("--quiet", action="store_true", help="show no progress")
    add = parser.add_argument_group("the curve to start on").add_argument
    add(
        "--curve",
        metavar="FILE",
        help="of maturities and yields, or of dated yields; or observed",
    )
    add("--curve-units", choices=CHOICES["units"], help="default: as the file states, or decimal")
    add(
        "--curve-quote", choices=CHOICES["quote"], metavar="QUOTE", help="as --quote of jaxterm fit"
    )
    add("--ufr", type=float, help="an ultimate forward rate, as a decimal; default: the model's")
    add("--ufr-speed", type=float, default=0.1, help=f"at which it is approached; {usual}")


def _backtest(commands: Commands) -> None:
    summary = "forecast from each date with only the data up to it, or resume doing so"
    parser = _add_command(commands, "backtest", summary)
    _add_output(parser, "for the results", required=True)
    add, usual = parser.add_argument_group("the backtest").add_argument, "default: %(default)s"
    add("--first-origin", required=True, metavar="DATE", help="the first date to forecast from")
    add("--last-origin", metavar="DATE", help="default: the last date")
    add("--horizons", type=comma_separated, default="1M,6M,1Y", metavar="LIST", help=usual)
    add("--window", help="of a rolling window, such as 10Y; default: all earlier dates")
    add("--method", choices=["sample", *POINT_METHODS], default="sample", help=usual)
    add("--refit", type=int, default=1, help="origins from one point estimate to the next")
    add("--level", type=float, default=0.9, help=f"of bands; {usual}")
    add("--of-curve", metavar="NAME", help="score the forecasts of this further curve instead")
    add("--seed", type=int, default=0, help=usual)
    add("--chains", type=int, help="default: 4")
    add("--draws", type=int, help="per chain; default: 1000")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster to run on")
    add("--quiet", action="store_true", help="show no progress")
    add_model_options(parser)
    add_prior_option(parser)
    add_further_options(parser)
    add_data_options(parser)


def _study(commands: Commands) -> None:
    summary = "run a Monte Carlo study, or resume one that was stopped"
    parser = _add_command(commands, "study", summary)
    parser.add_argument("file", type=as_path, metavar="STUDY.toml")
    _add_output(parser, "for the results", required=True)
    parser.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster to run on")
    parser.add_argument("--memory", type=float, metavar="BYTES", help="for a chunk; default: 5e8")
    parser.add_argument("--no-plots", action="store_true", help="write only the tables")
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def _speed(commands: Commands) -> None:
    parser = _add_command(commands, "speed", "time this machine's GPU against its CPU")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES), help="the cases")
    parser.add_argument("--small", action="store_true", help="check the numbers at small sizes")


def _inspect(commands: Commands) -> None:
    summary = "show what is understood in a file of yields, and what is left out"
    add_data_options(_add_command(commands, "inspect", summary))
