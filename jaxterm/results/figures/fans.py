"""Fan charts of forecasts."""

import numpy as np

from jaxterm.data.dates import maturity_label
from jaxterm.deferred import Axes, Figure
from jaxterm.results import curves, inputs
from jaxterm.results.figures import lines
from jaxterm.results.figures.canvas import INK
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.forecasts.forecast import forecast
from jaxterm.shapes import Seed


def draw_fans(
    fit: FitDraws,
    years: inputs.Times,
    horizon: float,
    axes: list[Axes],
    curve: str | None = None,
    first: float | np.datetime64 | None = None,
    key: Seed = 0,
) -> Figure:
    """On each of the axes, one maturity's past from the time `first`, and its forecast."""
    # A band opens as the square root of time.
    horizons = horizon * np.linspace(0.0, 1.0, 16) ** 2
    maturities = years if inputs.has_bond_prices(fit.model) else None
    future = forecast(fit, horizons, maturities, key=key, noise=False, curve=curve)
    quantiles = 100 * future.quantile(lines.FAN_PROBABILITIES)
    past, time = 100 * curves.fitted(fit, maturities, curve=curve).mean, lines.time_axis(fit.panel)
    recent = time >= (lines.shifted(time[-1], -2 * horizon) if first is None else first)
    for index, (maturity, ax) in enumerate(zip(years.tolist(), axes, strict=True)):
        column = inputs.panel_column(fit.panel, maturity) if maturities is None else index
        ax.plot(time[recent], past[recent, column], color=INK, linewidth=1.0, label="fitted")
        lines.draw_fan(ax, lines.shifted(time[-1], horizons), quantiles[..., column])
        name = lines.axis_name(f"{maturity_label(maturity)} yield", "%", curve)
        figure = lines.labelled(ax, time, name, fit.converged, zero_line=False)
    return figure
