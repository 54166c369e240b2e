"""`jaxterm study`: a Monte Carlo study from a TOML file."""

import argparse
import contextlib
import itertools
import re
from pathlib import Path

from jaxterm.cli.common import (
    begin_work,
    print_doubts,
    print_table,
    say_where,
)
from jaxterm.cli.outputs import Output
from jaxterm.errors import InputError
from jaxterm.inference.progress import announced
from jaxterm.storage.atomic import atomic_write, write_csv
from jaxterm.storage.folders import Workspace
from jaxterm.studies.from_toml import read_study
from jaxterm.studies.result import StudyResult, load
from jaxterm.studies.run import study

_TABLES = ("estimates.csv", "summary.csv", "failures.csv", "ranks.csv")
# In characters, of up to four bytes each; a file's name may have 255 bytes.
_LONGEST_STEM = 60


def _plot_files(result: StudyResult) -> dict[str, str]:
    """A file for each quantity. They differ even where upper and lower case are one."""
    files, taken = {}, set()
    for quantity in result.estimates.quantity.unique():
        stem = re.sub(r"[\W_]+", "_", quantity).strip("_")[:_LONGEST_STEM] or "quantity"
        stems = itertools.chain([stem], map(f"{stem}-{{}}".format, itertools.count(2)))
        stem = next(x for x in stems if x.casefold() not in taken)
        taken.add(stem.casefold())
        files[quantity] = f"plots/{stem}.png"
    return files


def _write_plots(result: StudyResult, folder: Path) -> None:
    from matplotlib.figure import Figure

    for quantity, file in _plot_files(result).items():
        figure = Figure(layout="constrained")
        result.plot(quantity, figure.subplots())
        with atomic_write(folder / file) as draft:
            figure.savefig(draft, format="png", dpi=150)


def _output(arguments: argparse.Namespace, inputs: list[Path]) -> Output:
    folder = arguments.out

    def is_same_work() -> bool:
        # The study itself checks that it is the one that was begun. A fit has a summary.csv too.
        return Workspace(folder, "study").is_begun and not (folder / "fit.nc").exists()

    names = list(_TABLES)
    if arguments.overwrite and Workspace(folder, "study").is_begun:
        with contextlib.suppress(InputError):
            names += _plot_files(load(folder)).values()
    output = Output(folder, names, inputs, arguments.overwrite, is_same_work)
    if not arguments.no_plots:
        # Which plots there will be is known only after the work.
        output.check(path.relative_to(folder) for path in folder.glob("plots/*.png"))
    return output


def _cells_without_result(result: StudyResult) -> list[str]:
    cell = ["design", "estimator"]
    used = result.summary().filter(["used"]).sum(axis=1).groupby(cell).max()
    return [
        f"The estimator {name!r} has no result on the design {design!r} ({runs.status.iloc[0]})."
        for (design, name), runs in result.runs.groupby(cell, sort=False)
        if not used.get((design, name), 0)
    ]


def run(arguments: argparse.Namespace) -> int:
    """Run, write and print."""
    options, inputs = read_study(arguments.file)
    if arguments.memory is not None:
        options["memory"] = arguments.memory
    options |= {"client": arguments.scheduler, "progress": not arguments.quiet}
    output = _output(arguments, inputs)
    begin_work()
    result = output.resume(lambda out: study(**options, out=out))
    empty = _cells_without_result(result)
    if len(empty) == len(options["designs"]) * len(options["estimators"]):
        raise InputError(f"The study has no result. {empty[0]}")
    tables = {"summary": result.summary(), "failures": result.failures()}
    if (
        any(getattr(design, "params", True) is None for design in options["designs"].values())
        and result.estimates["rank"].notna().any()
    ):
        tables["ranks"] = result.ranks()
    with announced("Writing the results", arguments.quiet), output.writing() as draft:
        write_csv(result.estimates.set_index("design"), draft / "estimates.csv")
        for name, table in tables.items():
            write_csv(table, draft / f"{name}.csv")
        if not arguments.no_plots:
            _write_plots(result, draft)
    for table in filter(len, tables.values()):
        print_table(table)
    failed = tables["failures"]["count"].sum()
    print(f"{failed} of {len(result.runs)} replications failed.", end=" ")
    say_where(output.folder)
    return print_doubts(empty)
