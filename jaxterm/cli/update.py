"""`jaxterm update`: a saved fit and a longer file, to a new fit beside it."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxterm.cli.common import begin_work
from jaxterm.cli.data_options import with_further_data
from jaxterm.cli.fit_folder import Identity, fit_file, fit_output, write_fit
from jaxterm.cli.flags.data import reader_keywords
from jaxterm.data.panel import Panel
from jaxterm.data.reading.yields import read_yields
from jaxterm.data.timeline import STEPS
from jaxterm.errors import DataWarning
from jaxterm.estimators.changes import Changes, changes, check_maturities
from jaxterm.estimators.fit import Fit
from jaxterm.estimators.load import load
from jaxterm.keys import as_key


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
    return write_fit(fit, output, arguments, notes)
