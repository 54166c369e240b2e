"""The figure of a scenario set's percentiles and its martingale test."""

import numpy as np

from jaxterm.data.dates import maturity_label
from jaxterm.deferred import Axes, DataFrame, Figure, pd
from jaxterm.results.figures.canvas import ALARM, PAGE, Canvas, colour, line_style, panels
from jaxterm.results.figures.lines import labelled
from jaxterm.results.scenarios.martingale import LIMIT


def _draw_percentiles(ax: Axes, table: DataFrame) -> None:
    horizons = table.index.to_numpy()
    for low, high, strength in (("1%", "99%", 0.15), ("5%", "95%", 0.3), ("25%", "75%", 0.5)):
        ends = 100 * table[low], 100 * table[high]
        width = 12 * strength + 3
        ax.vlines(horizons, *ends, colour(0), alpha=strength, lw=width, label=f"{low} to {high}")
    ax.plot(horizons, 100 * table["50%"], marker="o", markersize=3, label="median", **line_style(0))


def draw_tests(
    ax: Canvas, percentiles: DataFrame, martingale: "pd.DataFrame | None", converged: bool
) -> Figure:
    """Panels for the shortest and the longest yield, and one for the test if there is one."""
    ends = np.unique(percentiles.index.unique("maturity").sort_values()[[0, -1]])
    count = len(ends) + (martingale is not None)
    axes = panels(ax, count, size=(PAGE[0], 2.4 * count))
    for maturity, one in zip(ends.tolist(), axes, strict=False):
        _draw_percentiles(one, percentiles.xs(maturity, level="maturity"))
        name = f"{maturity_label(maturity)} yield (%)"
        figure = labelled(one, "Years ahead", name, converged, zero_line=False)
    if martingale is not None:
        for index, (instrument, rows) in enumerate(martingale.z.groupby(level="instrument")):
            times, style = rows.index.get_level_values("time"), line_style(index)
            axes[-1].plot(times, rows, marker="o", markersize=3, label=instrument, **style)
        for limit in (-LIMIT, LIMIT):
            axes[-1].axhline(limit, color=ALARM, linewidth=0.6)
        name = "Simulated less price (se)"
        figure = labelled(axes[-1], "Years ahead", name, converged, zero_line=True)
    return figure
