"""Lines with bands, over time or maturity."""

from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from jaxterm.data.panel import Panel
from jaxterm.deferred import Axes, Figure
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
from jaxterm.results.posterior import Posterior, band_probabilities
from jaxterm.results.unrevealed import elapsed_years
from jaxterm.shapes import Array

# Dates or years.
Abscissa = Shaped[np.ndarray, " points"]
Band = Float[np.ndarray, "3 points"]

FAN_LEVELS = (0.95, 0.8, 0.5)
FAN_PROBABILITIES = np.array([0.5, *((1 + s * p) / 2 for p in FAN_LEVELS for s in (-1, 1))])
_SECONDS_IN_YEAR = 365.25 * 86400
_TIGHT: dict[str, Any] = {"borderaxespad": 0, "columnspacing": 1.2, "handletextpad": 0.5}


def time_axis(panel: Panel) -> Abscissa:
    """The panel's dates, or else the years since its first row."""
    return elapsed_years(panel) if panel.dates is None else panel.dates


def shifted(time: float | np.datetime64, years: float | Float[np.ndarray, "..."]) -> Any:
    """A point of a `time_axis`, some years later."""
    if isinstance(time, np.datetime64):
        return time + (np.asarray(years) * _SECONDS_IN_YEAR).astype("m8[s]")
    return time + years


def bands_of(posterior: Posterior, level: float) -> Float[np.ndarray, "columns 3 rows"]:
    """The lower end of the band, the median and the upper end."""
    return np.moveaxis(posterior.quantile(band_probabilities(level)), -1, 0)


def draw_band(ax: Axes, x: Abscissa, quantiles: Band, index: int, label: str) -> None:
    """The middle one of three rows as a line, between the others as a shaded band."""
    low, middle, high = quantiles
    ax.fill_between(x, low, high, color=colour(index), alpha=0.25, linewidth=0)
    ax.plot(x, middle, label=plain(label), **line_style(index))


def draw_observed(
    ax: Axes,
    x: Shaped[Array, " points"],
    y: Float[Array, " points"],
    label: str | None,
    ink: str = INK,
) -> None:
    """Data as dots, smaller as there are more of them."""
    size = float(np.clip(30 / np.sqrt(len(x)), 1.0, 4.5))
    ax.plot(x, y, "o", color=ink, markersize=size, markeredgewidth=0, label=label)


def draw_fan(ax: Axes, x: Abscissa, quantiles: Float[np.ndarray, "7 points"]) -> None:
    """Nested bands and the median, from a row for each of `FAN_PROBABILITIES`."""
    from matplotlib.colors import to_rgb

    ax.plot(x, quantiles[0], label="median", **line_style(0))
    ends = zip(FAN_LEVELS, quantiles[1::2], quantiles[2::2], (0.15, 0.3, 0.5), strict=True)
    for level, low, high, strength in ends:
        # Opaque tints, so that the legend shows each band's own shade.
        tint = tuple(1 - strength * (1 - channel) for channel in to_rgb(colour(0)))
        ax.fill_between(x, low, high, facecolor=tint, linewidth=0, label=f"{level:.0%}")


def axis_name(name: str, unit: str, curve: str | None) -> str:
    """That of a quantity with its unit, and with any further curve that it is of."""
    return f"{name} ({unit})" if curve is None else plain(f"{name} ({curve}, {unit})")


def labelled(ax: Axes, x: Abscissa | str, y: str, converged: bool, zero_line: bool) -> Figure:
    """Name the axes and add the legend above them. `x` is a name, or a `time_axis`."""
    from matplotlib import dates

    if isinstance(x, str) or x.dtype.kind != "M":
        ax.set_xlabel(x if isinstance(x, str) else "Years since the first date")
    else:
        locator = dates.AutoDateLocator(minticks=3, maxticks=9)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ax.set_ylabel(y)
    ax.margins(x=0.015)
    ax.grid(axis="y", color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    if zero_line:
        ax.axhline(0.0, color=INK, linewidth=0.6)
    legend(
        ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False, fontsize=8, **_TIGHT
    )
    return finish([ax], converged)


def band_chart(
    ax: Canvas, x: Abscissa, bands: dict[str, Band], y: str, converged: bool, x_name: str = ""
) -> Figure:
    """Named bands over a `time_axis`, or over the axis that has `x_name`."""
    (axes,) = panels(ax)
    for index, (label, band) in enumerate(bands.items()):
        draw_band(axes, x, band, index, label)
    return labelled(axes, x_name or x, y, converged, zero_line=True)
