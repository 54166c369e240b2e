"""`jaxterm backtest`: forecasts from each date of a file in turn, and their scores."""

import argparse
from pathlib import Path

from jaxterm.cli.common import (
    begin_work,
    print_doubts,
    print_table,
    say_where,
)
from jaxterm.cli.data_options import input_files, with_further_data
from jaxterm.cli.flags.data import (
    reader_keywords,
)
from jaxterm.cli.model_options import build_model, build_prior
from jaxterm.cli.outputs import Output
from jaxterm.data.panel import Panel
from jaxterm.data.reading.yields import read_yields
from jaxterm.inference.progress import announced
from jaxterm.models import Model
from jaxterm.results.display import model_name
from jaxterm.results.report.of_backtest import in_percent
from jaxterm.storage.atomic import write_csv
from jaxterm.studies.backtest import backtest
from jaxterm.studies.result import holds_backtest

_FILES = ("backtest.csv", "forecasts.csv", "term_premia.csv", "backtest.html")
_SHOWN = ["count", "rmse", "rmse_random_walk", "rmse_diebold_li", "p_random_walk", "coverage"]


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
            prior=build_prior(arguments) or None,
            key=arguments.seed,
            curve=arguments.of_curve,
            out=out,
            client=arguments.scheduler,
            progress=not arguments.quiet,
            **options,
        )
    )
    with announced("Writing the report", arguments.quiet), output.writing() as draft:
        write_csv(summary := test.summary(), draft / "backtest.csv")
        write_csv(test.forecasts.set_index("origin"), draft / "forecasts.csv")
        write_csv(test.term_premia.set_index("origin"), draft / "term_premia.csv")
        title = f"Backtest of {model_name(model)} on {Path(arguments.file).name}"
        test.report(draft / "backtest.html", title=title)
    print("RMSE in percentage points")
    print_table(in_percent(summary)[_SHOWN], ".3f")
    say_where(folder)
    return print_doubts(test.problems)
