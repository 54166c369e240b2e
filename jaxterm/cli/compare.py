"""`jaxterm compare`: Bayes factors and tests of fit for saved fits."""

import argparse
import os
from pathlib import Path

from jaxterm.cli.common import (
    Commands,
    add_command,
    begin_work,
    print_doubts,
    print_table,
    say_where,
)
from jaxterm.cli.fit_folder import fit_file
from jaxterm.cli.outputs import Output, add_output
from jaxterm.errors import InputError, printable
from jaxterm.estimators.compare import compare
from jaxterm.estimators.load import load
from jaxterm.results.report.of_backtest import in_percent
from jaxterm.storage.atomic import as_path, write_csv
from jaxterm.studies.backtest_result import compare_backtests
from jaxterm.studies.result import holds_backtest
from jaxterm.studies.result import load as load_study

# The tables of a comparison of fits, and their files.
_TABLES = {
    "table": "models.csv",
    "sensitivity": "sensitivity.csv",
    "fit": "fit.csv",
    "diebold_mariano": "diebold_mariano.csv",
}


def register(commands: Commands) -> None:
    """Add the subcommand."""
    summary = "compare fits to the same yields by their Bayes factors, or backtests"
    parser = add_command(commands, "compare", summary, run)
    parser.add_argument(
        "fits", nargs="+", metavar="FIT", help="a fit.nc, or the folder of a fit or a backtest"
    )
    add_output(parser, "for the tables and a report", required=False)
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


def _compare_backtests(folders: dict[str, Path], out: Path | None, overwrite: bool) -> int:
    tests = {name: load_study(folder) for name, folder in folders.items()}
    output = Output(out, ["backtests.csv"], [], overwrite) if out else None
    begin_work()
    table = compare_backtests(tests)
    print("RMSE and CRPS in percentage points")
    print_table(in_percent(table), ".3f")
    if output:
        with output.writing() as draft:
            write_csv(table, draft / "backtests.csv")
    say_where(out)
    return print_doubts([f"{name}: {x}" for name, test in tests.items() for x in test.problems])


def run(arguments: argparse.Namespace) -> int:
    """Compare, write and print."""
    paths = [as_path(name) for name in arguments.fits]
    short = [Path(os.path.abspath(x)).parent.name if x.name == "fit.nc" else x.stem for x in paths]
    names = short if len(set(short)) == len(short) else arguments.fits
    if len(set(names)) < 2:
        raise InputError("Give two or more different fits to compare.")
    if all(map(holds_backtest, paths)):
        folders = dict(zip(names, paths, strict=True))
        return _compare_backtests(folders, arguments.out, arguments.overwrite)
    fits = {name: load(path) for name, path in zip(names, paths, strict=True)}
    files, inputs = [*_TABLES.values(), "report.html"], [fit_file(path) for path in paths]
    output = Output(arguments.out, files, inputs, arguments.overwrite) if arguments.out else None
    begin_work()
    result = compare(
        fits, key=arguments.seed, method=arguments.method, prior_variances=arguments.prior_variances
    )
    tables = {file: x for name, file in _TABLES.items() if len(x := getattr(result, name))}
    for table in tables.values():
        print_table(table)
    for note in result.notes:
        print(printable(note))
    if output:
        with output.writing() as draft:
            for file, table in tables.items():
                write_csv(table, draft / file)
            result.report(draft / "report.html")
    say_where(arguments.out)
    return print_doubts(result.problems)
