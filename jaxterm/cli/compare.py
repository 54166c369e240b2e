"""`jaxterm compare`: Bayes factors and tests of fit for saved fits."""

import argparse
import os
from pathlib import Path

from jaxterm.cli.common import (
    begin_work,
    print_doubts,
    print_table,
    say_where,
)
from jaxterm.cli.fit_folder import fit_file
from jaxterm.cli.outputs import Output
from jaxterm.errors import InputError, printable
from jaxterm.estimators.compare import compare
from jaxterm.estimators.load import load
from jaxterm.inference.progress import announced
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
    options = {"method": arguments.method, "prior_variances": arguments.prior_variances}
    with announced("Comparing"):
        result = compare(fits, key=arguments.seed, **options)
    tables = {file: x for name, file in _TABLES.items() if len(x := getattr(result, name))}
    for table in tables.values():
        print_table(table)
    for note in result.notes:
        print(printable(note))
    if output:
        with announced("Writing the report"), output.writing() as draft:
            for file, table in tables.items():
                write_csv(table, draft / file)
            result.report(draft / "report.html")
    say_where(arguments.out)
    return print_doubts(result.problems)
