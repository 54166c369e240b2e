"""Figures of a study, from the rows of its table that belong to one quantity."""

import numpy as np

from jaxterm.deferred import Axes, DataFrame, Figure, stats
from jaxterm.errors import InputError
from jaxterm.results.figures.canvas import (
    INK,
    Canvas,
    colour,
    finish,
    legend,
    line_style,
    panels,
    plain,
)

_RANK_BINS = 10


def _cells(rows: DataFrame) -> dict[str, DataFrame]:
    """Each design and estimator's rows, under a label that counts its failures."""
    cells = {}
    for (design, estimator), cell in rows.groupby(["design", "estimator"], sort=False):
        failed = (cell.status != "ok").sum()
        cells[plain(f"{design}: {estimator}" + (f" ({failed} not ok)" if failed else ""))] = cell
    return cells


def _course(ax: Axes, rows: DataFrame) -> None:
    for index, (label, cell) in enumerate(_cells(rows).items()):
        dated = cell.window.str.contains("-").all()
        ends = cell.window.to_numpy(str).astype("datetime64[D]" if dated else int)
        shown = cell[["estimate", "low", "high"]].where(cell.estimate.notna())
        ax.plot(ends, shown.estimate, label=label, **line_style(index))
        ax.fill_between(ends, shown.low, shown.high, color=colour(index), alpha=0.2, linewidth=0)
    ax.set_xlabel("end of the window")
    legend(ax, fontsize=8, frameon=False)


def estimates(rows: DataFrame, quantity: str, ax: Canvas = None) -> Figure:
    """Box plots of the errors, or of the estimates if there is no truth; for windows, lines."""
    cells = _cells(rows)
    (ax,) = panels(ax, size=(7.0, max(3.0, 0.35 * len(cells) + 1)))
    if "window" in rows and rows.window.notna().all():
        _course(ax, rows)
        ax.set_ylabel(plain(quantity))
        return finish([ax])
    known = rows.truth.notna().all()
    values = [(cell.estimate - (cell.truth if known else 0)).dropna() for cell in cells.values()]
    ax.boxplot(values, tick_labels=list(cells), orientation="horizontal", flierprops={"ms": 2})
    ax.invert_yaxis()
    if known:
        ax.axvline(0, color=INK, linewidth=0.6)
    ax.set_xlabel(plain(f"estimate less truth, {quantity}" if known else quantity))
    return finish([ax])


def ranks(rows: DataFrame, quantity: str, ax: Canvas = None) -> Figure:
    """Histograms of the truth's ranks, as in Talts and others (2018), with a 99% band."""
    cells = _cells(rows[rows["rank"].notna()])
    if not cells:
        raise InputError(f"{quantity} has no ranks; they come from a Sampler on simulated panels.")
    (ax,) = panels(ax)
    for index, (label, cell) in enumerate(cells.items()):
        heights, edges = np.histogram(cell["rank"], _RANK_BINS, (0, 1), density=True)
        ax.stairs(heights, edges, label=label, **line_style(index))
    count = min(map(len, cells.values()))
    band = np.array(stats.binom.interval(0.99, count, 1 / _RANK_BINS)) * _RANK_BINS / count
    ax.axhspan(*band, color=INK, alpha=0.1, linewidth=0)
    ax.set(xlabel=plain(f"rank of the true {quantity} among the draws"), ylabel="density")
    legend(ax, fontsize=8, frameon=False)
    return finish([ax])
