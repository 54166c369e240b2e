"""`jaxterm inspect`: what the reader understood in a file, and what it left out."""

import argparse

import numpy as np
from rich.console import Console
from rich.table import Column, Table

from jaxterm.cli.flags.data import reader_keywords
from jaxterm.data.dates import maturity_label
from jaxterm.data.reading.account import listed, shown
from jaxterm.data.reading.options import Options
from jaxterm.data.reading.pipeline import Reading, read
from jaxterm.errors import printable


def run(arguments: argparse.Namespace) -> int:
    """Read the file and print the account of it."""
    reading = read(arguments.file, Options(**reader_keywords(arguments)))
    # Without markup, brackets and colons in the file's text stay as they are.
    console = Console(markup=False, emoji=False, highlight=False)
    for topic, fact in (reading.account.facts | _panel_facts(reading)).items():
        console.print(f"{topic + ':':<12}{printable(fact)}", soft_wrap=True)
    console.print()
    console.print(_maturity_table(reading))
    left_out = [f"{why}: {listed(names)}" for why, names in reading.account.left_out.items()]
    for title, lines in (("Left out", left_out), ("Check", reading.account.warnings)):
        if lines:
            console.print(f"\n{title}", *(f"- {line}" for line in lines), sep="\n", soft_wrap=True)
    return 0


def _panel_facts(reading: Reading) -> dict[str, str]:
    dates, steps = reading.dates, reading.dt
    empty = np.isnan(reading.yields).all(axis=1).sum()
    step = f"from {steps.min():.4g} to {steps.max():.4g}" if steps.ndim else f"1/{1 / steps:.4g}"
    return {
        "Dates": f"{len(dates):,} from {dates[0]} to {dates[-1]}, {empty:,} of them with no yields",
        "Step": f"{step} years",
    }


def _maturity_table(reading: Reading) -> Table:
    numbers = (Column(name, justify="right") for name in ("Count", "Min %", "Max %", "Last %"))
    table = Table(
        "Maturity",
        Column("Read from", overflow="fold"),
        Column("First date", no_wrap=True),
        *numbers,
        box=None,
        pad_edge=False,
    )
    columns = 100 * reading.yields.T
    for years, series, column in zip(reading.maturities, reading.series, columns, strict=True):
        present = ~np.isnan(column)
        values = column[present]
        table.add_row(
            maturity_label(float(years)),
            shown(series.name, 40),
            str(reading.dates[present][0]),
            f"{len(values):,}",
            *(f"{value:.3f}" for value in (values.min(), values.max(), values[-1])),
        )
    return table
