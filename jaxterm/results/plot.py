"""`jt.plot`: figures of a fit. Rates are shown in percent, and bands hold `level` probability.

Each function returns the Matplotlib figure. `ax` is the axes to draw on (an array of them for a
figure of several panels), or an empty figure to fill; by default pyplot makes a new one.
`curve` names a further curve, to show in place of the panel's own yields. Figures over time
show the dates from `start` to `end`, each of which is a date, a month, a year or a row.
"""

import functools
from collections.abc import Callable, Iterable

import numpy as np

from jaxterm.checks import require_choice
from jaxterm.data.dates import maturity_label
from jaxterm.deferred import Figure
from jaxterm.errors import InputError
from jaxterm.inference.draws import as_columns
from jaxterm.results import curves, inflation, inputs
from jaxterm.results.by_draw import bounds_by_draw
from jaxterm.results.estimate_values import EstimateValues
from jaxterm.results.figures import lines, parameters
from jaxterm.results.figures.canvas import INK, Canvas, colour, finish, line_style, panels
from jaxterm.results.figures.fans import draw_fans
from jaxterm.results.figures.lines import axis_name, band_chart, bands_of
from jaxterm.results.figures.scenarios import draw_tests
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.forecasts.forecast import lift_off as waiting_time
from jaxterm.results.inputs import Span, Spans, Times
from jaxterm.results.posterior import WHOLE, band_probabilities
from jaxterm.results.rows import Day, rows_between
from jaxterm.results.scenarios.sets import Scenarios
from jaxterm.results.volatility import error_size
from jaxterm.results.volatility import volatility as yield_volatility
from jaxterm.shapes import Seed

__all__ = [
    "breakeven",
    "curve",
    "factors",
    "fan",
    "fitted",
    "lift_off",
    "loadings",
    "marginals",
    "pairs",
    "residuals",
    "scenarios",
    "shadow_rate",
    "short_rate_path",
    "term_premium",
    "traces",
    "volatility",
]

_MOST_PAIRED, _YEARS = 5, "Maturity (years)"
_Names = str | Iterable[str] | None


def _checked(fit: object) -> FitDraws:
    if not isinstance(fit, FitDraws):
        raise InputError(f"fit must come from jt.sample or jt.load, not be a {type(fit).__name__}.")
    return fit


def _of_estimates_too(plot: Callable[..., Figure]) -> Callable[..., Figure]:
    @functools.wraps(plot)
    def either(fit: object, *arguments: object, **options: object) -> Figure:
        held = _checked(getattr(fit, "sampled", fit))
        figure = plot(held, *arguments, **options)
        if held.uncertainty != WHOLE:
            figure.text(0.995, 0.005, "parameters held fixed", ha="right", size=7, color=INK)
        return figure

    return either


def _shown(fit: FitDraws, start: Day | None, end: Day | None) -> tuple[slice, lines.Abscissa]:
    """The rows in a range, and their times."""
    rows = rows_between(start, end, fit.panel.dates, len(fit.panel.yields))
    return rows, lines.time_axis(fit.panel)[rows]


def _columns(fit: FitDraws, names: _Names) -> parameters.Columns:
    """Draws by label: of those named, or of every parameter that is not fixed."""
    labels, draws = as_columns(_checked(fit).draws)
    columns = {label: draws[..., index] for index, label in enumerate(labels)}
    if names is None:
        own = {k: x for k, x in columns.items() if k.partition("[")[0] in fit.params.values}
        return {label: x for label, x in own.items() if np.ptp(x) != 0} or own
    chosen: parameters.Columns = {}
    for name in [names] if isinstance(names, str) else list(names) or [""]:
        require_choice(name, "A name", dict.fromkeys([*fit.draws, *labels]))
        chosen |= {k: x for k, x in columns.items() if name in (k, k.partition("[")[0])}
    return chosen


def traces(fit: FitDraws, names: _Names = None, *, ax: Canvas = None) -> Figure:
    """The chains, with a panel for each parameter, or for `names` such as "kappa" or "q[0]"."""
    return finish(parameters.draw_traces(ax, _columns(fit, names)), fit.converged)


def marginals(
    fit: FitDraws,
    names: _Names = None,
    *,
    estimate: EstimateValues | None = None,
    ax: Canvas = None,
) -> Figure:
    """Histograms of the parameters, with an `estimate` from `jt.qml` or `jt.mle` marked."""
    columns, marks, method = _columns(fit, names), {}, ""
    if estimate is not None:
        if not isinstance(estimate, EstimateValues) or estimate.model != fit.model:
            raise InputError("estimate must come from jt.qml or jt.mle, for the fit's own model.")
        marks = estimate._table()["estimate"].to_dict()
        method = estimate._estimator + ("" if estimate.converged else f" ({estimate.status})")
    return finish(parameters.draw_marginals(ax, columns, marks, method), fit.converged)


def pairs(fit: FitDraws, names: _Names = None, *, ax: Canvas = None) -> Figure:
    """Scatter plots of n parameters on (n - 1)^2 axes; by default the five most correlated."""
    columns = _columns(fit, names)
    if names is None:
        columns = {k: columns[k] for k in parameters.most_correlated(columns, _MOST_PAIRED)}
    if len(columns) < 2:
        raise InputError(
            f"Pairs need two or more parameters, and there is only {next(iter(columns))}."
        )
    return finish(parameters.draw_pairs(ax, columns), fit.converged)


@_of_estimates_too
def factors(
    fit: FitDraws,
    *,
    start: Day | None = None,
    end: Day | None = None,
    level: float = 0.95,
    ax: Canvas = None,
) -> Figure:
    """The paths of the factors."""
    rows, time = _shown(fit, start, end)
    paths = 100 * bands_of(curves.factors(fit), level)[..., rows]
    bands = {f"factor {k}": path for k, path in enumerate(paths)}
    return band_chart(ax, time, bands, "Factor (%)", fit.converged)


def _maturity_grid(fit: FitDraws, curve: str | None = None) -> Times:
    """From zero to the longest maturity, closer where curves bend most."""
    return np.linspace(0.0, 1.0, 40) ** 2 * inputs.curve_panel(fit, curve).maturities[-1]


@_of_estimates_too
def loadings(fit: FitDraws, *, level: float = 0.95, ax: Canvas = None) -> Figure:
    """How much the yield at each maturity moves with each factor."""
    grid = _maturity_grid(_checked(fit))
    _, *slopes = bands_of(curves.loadings(fit, grid), level)
    bands = {f"factor {k}": slope for k, slope in enumerate(slopes)}
    return band_chart(ax, grid, bands, "Change in yield per unit of factor", fit.converged, _YEARS)


@_of_estimates_too
def term_premium(
    fit: FitDraws,
    maturity: Span | None = None,
    *,
    convexity: bool = True,
    start: Day | None = None,
    end: Day | None = None,
    level: float = 0.95,
    ax: Canvas = None,
) -> Figure:
    """One yield, by default the longest, split into expectations and the term premium."""
    years = _one_maturity(fit, maturity)
    parts = {
        "term premium": curves.term_premium(fit, years, convexity=convexity),
        "expected short rates": curves.expected_yields(fit, years, convexity=convexity),
    }
    (rows, time), (axes,) = _shown(fit, start, end), panels(ax)
    bands = {name: 100 * bands_of(part, level)[0, :, rows] for name, part in parts.items()}
    whole = 100 * curves.fitted(fit, years).mean[rows, 0]
    axes.plot(time, whole, color=INK, linewidth=1.0, label=f"{maturity_label(years)} yield")
    return band_chart(axes, time, bands, "Percent", fit.converged)


@_of_estimates_too
def short_rate_path(
    fit: FitDraws,
    date: Day | None = None,
    horizon: Span = 10.0,
    *,
    level: float = 0.95,
    ax: Canvas = None,
) -> Figure:
    """The short rates that are expected on one date, by default the last, and the forward rates."""
    row, years = inputs.date_row(fit, date), inputs.as_span(horizon, "horizon")
    horizons = years * np.linspace(0.0, 1.0, 24) ** 2
    paths = {"expected short rate": curves.expected_short_rate(fit, horizons)}
    if inputs.has_bond_prices(fit.model):
        paths["forward rate"] = curves.forward_rates(fit, horizons)
    bands = {name: 100 * bands_of(x.at(row), level)[..., 0].T for name, x in paths.items()}
    return band_chart(ax, horizons, bands, "Percent", fit.converged, "Years ahead")


@_of_estimates_too
def volatility(
    fit: FitDraws,
    *,
    start: Day | None = None,
    end: Day | None = None,
    level: float = 0.95,
    ax: Canvas = None,
) -> Figure:
    """The yearly volatility of the shortest and the longest yield, and the size of the errors."""
    own, (rows, time) = np.asarray(fit.panel.maturities), _shown(fit, start, end)
    of_yields = 1e4 * bands_of(yield_volatility(fit), level)[..., rows]
    bands = {f"{maturity_label(float(own[j]))} yield": of_yields[j] for j in (0, -1)}
    if fit.model.measurement.has_errors:
        sizes = 1e4 * bands_of(error_size(fit), level)[..., rows]
        bands["errors"] = sizes[np.argmax(sizes.mean((1, 2)))]
    return band_chart(ax, time, bands, "Basis points", fit.converged)


@_of_estimates_too
def breakeven(
    fit: FitDraws,
    maturity: Span | None = None,
    *,
    start: Day | None = None,
    end: Day | None = None,
    level: float = 0.95,
    ax: Canvas = None,
) -> Figure:
    """A breakeven rate and its parts. It is by default the longest, and may be a span as "5y5y"."""
    if maturity is None:
        maturity = _one_maturity(fit, None, inflation.real_curve(fit.model))
    parts = inflation.parts_of_breakeven(fit, [maturity])
    whole, (rows, time) = parts.pop("breakeven"), _shown(fit, start, end)
    (span,), (axes,) = whole.axes["maturity"].tolist(), panels(ax)
    label = f"{span if isinstance(span, str) else maturity_label(span)} breakeven"
    if parts:
        axes.plot(time, 100 * whole.mean[rows, 0], color=INK, linewidth=1.0, label=label)
    parts = parts or {label: whole}
    bands = {name: 100 * bands_of(x, level)[0, :, rows] for name, x in parts.items()}
    return band_chart(axes, time, bands, "Percent", fit.converged)


def _one_maturity(fit: FitDraws, maturity: Span | None, curve: str | None = None) -> float:
    longest = inputs.curve_panel(_checked(fit), curve).maturities[-1]
    return inputs.as_span(longest if maturity is None else maturity, "maturity")


def _over_time(
    fit: FitDraws,
    maturities: Spans | None,
    curve: str | None,
    dates: tuple[Day | None, Day | None],
    ax: Canvas,
    as_residuals: bool,
) -> Figure:
    panel = inputs.curve_panel(_checked(fit), curve)
    own = panel.maturities
    chosen = own[[0, -1]] if maturities is None else inputs.as_years(maturities, "maturities")
    columns = dict.fromkeys(inputs.panel_column(panel, maturity) for maturity in chosen)
    if as_residuals:
        name, values = "Observed less fitted", 1e4 * curves.residuals(fit, curve=curve).mean
    else:
        name, values = "Yield", 100 * curves.fitted(fit, curve=curve).mean
    (rows, time), (axes,) = _shown(fit, *dates), panels(ax)
    for index, column in enumerate(columns):
        label = maturity_label(float(own[column]))
        axes.plot(time, values[rows, column], color=colour(index), linewidth=0.9, label=label)
    for index, column in enumerate(() if as_residuals else columns):
        observed = 100 * np.asarray(panel.yields)[rows, column]
        lines.draw_observed(axes, time, observed, None if index else "observed", colour(index))
    name = axis_name(name, "bp" if as_residuals else "%", curve)
    return lines.labelled(axes, time, name, fit.converged, zero_line=as_residuals)


@_of_estimates_too
def fitted(
    fit: FitDraws,
    maturities: Spans | None = None,
    *,
    curve: str | None = None,
    start: Day | None = None,
    end: Day | None = None,
    ax: Canvas = None,
) -> Figure:
    """Observed and mean fitted yields over time, by default the shortest and the longest."""
    return _over_time(fit, maturities, curve, (start, end), ax, as_residuals=False)


@_of_estimates_too
def residuals(
    fit: FitDraws,
    maturities: Spans | None = None,
    *,
    curve: str | None = None,
    start: Day | None = None,
    end: Day | None = None,
    ax: Canvas = None,
) -> Figure:
    """Mean residuals over time, by default of the shortest and the longest yield."""
    return _over_time(fit, maturities, curve, (start, end), ax, as_residuals=True)


@_of_estimates_too
def curve(
    fit: FitDraws,
    date: Day | None = None,
    *,
    curve: str | None = None,
    level: float = 0.95,
    ax: Canvas = None,
) -> Figure:
    """The fitted curve and the observed yields on one date, by default the last."""
    row, grid = inputs.date_row(_checked(fit), date), _maturity_grid(fit, curve)
    band = 100 * bands_of(curves.fitted(fit, grid, curve=curve).at(row), level)[..., 0].T
    (axes,), panel = panels(ax), fit.panel.curve(curve)
    day = f"row {row}" if panel.dates is None else panel.dates[row]
    lines.draw_band(axes, grid, band, 0, f"fitted, {day}")
    lines.draw_observed(axes, panel.maturities, 100 * panel.yields[row], "observed")
    name = axis_name("Yield", "%", curve)
    return lines.labelled(axes, _YEARS, name, fit.converged, zero_line=False)


@_of_estimates_too
def fan(
    fit: FitDraws,
    maturity: Span | None = None,
    horizon: Span = 5.0,
    *,
    curve: str | None = None,
    start: Day | None = None,
    key: Seed = 0,
    ax: Canvas = None,
) -> Figure:
    """The recent past of one yield, by default the longest, and its forecast without noise."""
    years, horizon = _one_maturity(fit, maturity, curve), inputs.as_span(horizon, "horizon")
    first = None if start is None else _shown(fit, start, None)[1][0]
    return draw_fans(fit, np.array([years]), horizon, panels(ax), curve, first, key)


@_of_estimates_too
def shadow_rate(
    fit: FitDraws,
    *,
    start: Day | None = None,
    end: Day | None = None,
    level: float = 0.95,
    ax: Canvas = None,
) -> Figure:
    """The shadow rate of a model with a lower bound, beside the bound and the shortest yield."""
    band = 100 * curves.shadow_rate(fit).quantile(band_probabilities(level))
    (rows, time), (axes,) = _shown(fit, start, end), panels(ax)
    axes.plot(time, 100 * bounds_by_draw(fit).mean(0)[rows], color=colour(1), label="lower bound")
    shortest = f"{maturity_label(float(fit.panel.maturities[0]))} yield"
    lines.draw_observed(axes, time, 100 * fit.panel.yields[rows, 0], shortest)
    return band_chart(axes, time, {"shadow rate": band[:, rows]}, "Percent", fit.converged)


@_of_estimates_too
def lift_off(
    fit: FitDraws,
    date: Day | None = None,
    horizon: Span = 10.0,
    *,
    key: Seed = 0,
    ax: Canvas = None,
) -> Figure:
    """The chances of being at the lower bound at each horizon, and of not yet having left it."""
    row, years = inputs.date_row(fit, date), inputs.as_span(horizon, "horizon")
    horizons = years * np.linspace(0.0, 1.0, 24) ** 2
    waits = waiting_time(fit, row, horizon=years + 1, key=key).draws.reshape(-1, 1)
    chances = {
        "at the bound": curves.bound_probability(fit, horizons).at(row).mean[0],
        "has not yet left it": np.mean(waits > horizons, axis=0),
    }
    (axes,) = panels(ax)
    for index, (label, chance) in enumerate(chances.items()):
        axes.plot(horizons, 100 * chance, label=label, **line_style(index))
    return lines.labelled(axes, "Years ahead", "Chance (%)", fit.converged, zero_line=True)


def scenarios(paths: Scenarios, *, ax: Canvas = None) -> Figure:
    """The percentiles of a set's shortest and longest yield, and any martingale test."""
    if not isinstance(paths, Scenarios):
        raise InputError(f"paths must come from fit.scenarios, not be a {type(paths).__name__}.")
    can_price = paths.measure == "pricing" or paths.has_deflator
    test = paths.martingale() if can_price else None
    return draw_tests(ax, paths.percentiles(), test, not paths.problems)
