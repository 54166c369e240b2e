"""`jaxterm update`: a saved fit and a longer file, to a new fit beside it."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxterm.checks import as_key
from jaxterm.cli.common import Commands, add_command, begin_work
from jaxterm.cli.data_options import (
    add_data_options,
    add_further_options,
    reader_keywords,
    with_further_data,
)
from jaxterm.cli.fit_folder import Identity, fit_file, fit_output, write_fit
from jaxterm.cli.outputs import add_output
from jaxterm.data.panel import Panel
from jaxterm.data.reading import read_yields
from jaxterm.data.timeline import STEPS
from jaxterm.errors import DataWarning
from jaxterm.estimators.fit import Fit
from jaxterm.estimators.load import load
from jaxterm.estimators.update import Changes, changes, check_maturities
from jaxterm.storage.atomic import as_path


def register(commands: Commands) -> None:
    """Add the subcommand."""
    summary = "bring a saved fit up to date with a longer file, and leave the old fit as it is"
    parser = add_command(commands, "update", summary, run)
    add = parser.add_argument
    add("fit", metavar="FIT", type=as_path, help="a saved fit, or its folder")
    add_output(parser, "default: in the fit's, named after the last date", required=False)
    add("--seed", type=int, default=0, help="default: %(default)s")
    add("--max-thin", type=int, default=32, help="the most transitions to spend on each draw")
    add("--quiet", action="store_true", help="show no progress")
    add_further_options(parser)
    add_data_options(parser)


def _read_like(old: Panel, arguments: argparse.Namespace) -> Panel:
    """The file, by default with the maturities, the first date and the frequency of `old`."""
    # A first maturity of 0 may be another yield, which --short-rate relabelled.
    has_short_rate = old.maturities[0] == 0
    usual: dict[str, Any] = {
        "maturities": None if has_short_rate else old.maturities,
        "start": None if old.dates is None else str(old.dates[0]),
        "frequency": next((x for x in STEPS if x != "daily" and np.all(old.dt == STEPS[x])), None),
    }
    given = {name: x for name, x in reader_keywords(arguments).items() if x is not None}
    panel = read_yields(arguments.file, **usual | given)
    if has_short_rate:
        maturities = np.r_[0.0, panel.maturities[1:]]
        panel = panel._with(maturities=maturities)
    return with_further_data(panel, arguments, like=old)


def _usual_folder(source: Path, old: Panel, new: Panel) -> Path:
    """Named after the last date; beside the old fit's folder if that is named so, else in it."""
    folder = source.absolute().parent
    return (folder.parent if folder.name == _last_date(old) else folder) / _last_date(new)


def _last_date(panel: Panel) -> str:
    return "" if panel.dates is None else str(panel.dates[-1])


def run(arguments: argparse.Namespace) -> int:
    """Update, write and print."""
    found = load(arguments.fit)
    old: Fit = getattr(found, "conditional", found)
    source = fit_file(arguments.fit)
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as notes:
        panel = _read_like(old.panel, arguments)
        check_maturities(old.model, old.panel, panel)
        is_current = changes(old.model, old.panel, panel) == Changes(0, 0, "")
        output = None
        if arguments.out or not is_current:
            request = Identity.of(old)
            if not is_current:
                request = request._replace(panel=panel, key=as_key(arguments.seed))
            folder = arguments.out or _usual_folder(source, old.panel, panel)
            output = fit_output(folder, arguments, request, [source])
        begin_work()
        fit = old.update(
            panel, key=arguments.seed, max_thin=arguments.max_thin, progress=not arguments.quiet
        )
    for note in notes:
        warnings.warn(note.message, stacklevel=1)
    if output is None:
        print(f"The fit is up to date: the file has nothing new up to {_last_date(panel)}.")
        return 0 if fit.converged else 3
    return write_fit(fit, output, arguments.file, notes)
