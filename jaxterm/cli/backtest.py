"""`jaxterm backtest`: forecasts from each date of a file in turn, and their scores."""

import argparse
from pathlib import Path

from jaxterm.cli.common import (
    Commands,
    add_command,
    begin_work,
    print_doubts,
    print_table,
    say_where,
)
from jaxterm.cli.data_options import (
    add_data_options,
    add_further_options,
    comma_separated,
    input_files,
    reader_keywords,
    with_further_data,
)
from jaxterm.cli.model_options import add_model_options, build_model
from jaxterm.cli.outputs import Output, add_output
from jaxterm.data.panel import Panel
from jaxterm.data.reading import read_yields
from jaxterm.models import Model
from jaxterm.results.display import model_name
from jaxterm.results.report.of_backtest import in_percent
from jaxterm.storage.atomic import write_csv
from jaxterm.studies.backtest import backtest
from jaxterm.studies.origins import POINT_METHODS
from jaxterm.studies.result import holds_backtest

_FILES = ("backtest.csv", "forecasts.csv", "term_premia.csv", "backtest.html")
_SHOWN = ["count", "rmse", "rmse_random_walk", "rmse_diebold_li", "p_random_walk", "coverage"]


def register(commands: Commands) -> None:
    """Add the subcommand."""
    summary = "forecast from each date with only the data up to it, or resume doing so"
    parser = add_command(commands, "backtest", summary, run)
    add_output(parser, "for the results", required=True)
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
    add_further_options(parser)
    add_data_options(parser)


def read_in_real_time(arguments: argparse.Namespace) -> tuple[Model, Panel]:
    """The model and the panel, in which nothing dated after an origin has swayed what precedes."""
    panel = read_yields(
        arguments.file, known_until=arguments.first_origin, **reader_keywords(arguments)
    )
    model, panel = build_model(arguments, panel)
    return model, with_further_data(panel, arguments, arguments.first_origin)


def run(arguments: argparse.Namespace) -> int:
    """Run, write and print."""
    model, panel = read_in_real_time(arguments)
    names = ("horizons", "window", "method", "refit", "level", "chains", "draws")
    options = {name: x for name in names if (x := getattr(arguments, name)) is not None}
    folder, inputs = arguments.out, input_files(arguments)
    output = Output(folder, _FILES, inputs, arguments.overwrite, lambda: holds_backtest(folder))
    begin_work()
    test = output.resume(
        lambda out: backtest(
            model,
            panel,
            start=arguments.first_origin,
            end=arguments.last_origin,
            key=arguments.seed,
            curve=arguments.of_curve,
            out=out,
            client=arguments.scheduler,
            progress=not arguments.quiet,
            **options,
        )
    )
    with output.writing() as draft:
        write_csv(summary := test.summary(), draft / "backtest.csv")
        write_csv(test.forecasts.set_index("origin"), draft / "forecasts.csv")
        write_csv(test.term_premia.set_index("origin"), draft / "term_premia.csv")
        title = f"Backtest of {model_name(model)} on {Path(arguments.file).name}"
        test.report(draft / "backtest.html", title=title)
    print("RMSE in percentage points")
    print_table(in_percent(summary)[_SHOWN], ".3f")
    say_where(folder)
    return print_doubts(test.problems)
