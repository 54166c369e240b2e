"""The figures and the report of a backtest."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxterm.checks import FileName
from jaxterm.data.dates import maturity_label
from jaxterm.deferred import DataFrame, Figure
from jaxterm.results.figures import lines
from jaxterm.results.figures.canvas import INK, Canvas, colour, finish, line_style, panels
from jaxterm.results.figures.page import Page

_BINS = 10
_TABLES = {
    "Accuracy": (
        "^(count|rmse|ratio|bias)",
        "In percentage points. The ratio is the RMSE over the random walk's, and the bias is the "
        "forecast less the outcome.",
    ),
    "Diebold-Mariano tests": (
        "^(dm|p)_(random_walk|diebold_li)$",
        "A negative statistic favours the model. The p-values allow for overlapping forecasts.",
    ),
    "Predictive distributions": (
        "^(log_score|crps|coverage|pit|p_uniform)$",
        "A higher log score is better, and a lower CRPS, which is in percentage points. p_uniform "
        "tests the PITs of forecasts that do not overlap.",
    ),
}


def _abscissa(column: DataFrame) -> tuple[lines.Abscissa, lines.Abscissa | str]:
    """Dates or rows, and what names their axis."""
    x = column.to_numpy()
    return x, x if x.dtype.kind == "M" else "Row of the panel"


def ratios(summary: DataFrame, ax: Canvas, converged: bool) -> Figure:
    """The RMSE over the random walk's."""
    (axes,) = panels(ax)
    for index, (horizon, ratio) in enumerate(summary.ratio.groupby("horizon")):
        maturities, label = ratio.index.get_level_values("maturity"), maturity_label(horizon)
        axes.plot(maturities, ratio, marker=".", label=f"{label} ahead", **line_style(index))
    axes.axhline(1.0, color=INK, linewidth=0.6)
    return lines.labelled(axes, "Maturity (years)", "RMSE over the random walk's", converged, False)


def pits(rows: DataFrame, ax: Canvas, converged: bool) -> Figure:
    """One maturity's PITs, with a panel for each horizon."""
    groups, maturity = rows.groupby("horizon"), maturity_label(rows.maturity.iloc[0])
    columns = min(len(groups), 3)
    axes = panels(ax, len(groups), columns, (7.0, 2.4 * -(-len(groups) // columns)))
    for one, (horizon, pit) in zip(axes, groups.pit, strict=True):
        counts, edges = np.histogram(pit.dropna(), _BINS, (0.0, 1.0))
        one.stairs(_BINS * counts / max(counts.sum(), 1), edges, fill=True, color=colour(0))
        one.axhline(1.0, color=INK, linewidth=0.6)
        one.set_xlabel(f"PIT of {maturity}, {maturity_label(horizon)} ahead")
    axes[0].set_ylabel("Density")
    return finish(axes, converged)


def outcomes(rows: DataFrame, ax: Canvas, converged: bool) -> Figure:
    """The forecasts of one horizon and maturity, on the dates of their outcomes."""
    horizon, maturity = (maturity_label(rows[name].iloc[0]) for name in ("horizon", "maturity"))
    rows = rows.dropna(subset="date")
    (axes,), (x, name) = panels(ax), _abscissa(rows.date)
    band = 100 * rows[["low", "mean", "high"]].to_numpy().T
    lines.draw_band(axes, x, band, 0, f"forecast {horizon} before")
    if len(x):
        lines.draw_observed(axes, x, 100 * rows.observed.to_numpy(), "observed")
    return lines.labelled(axes, name, f"{maturity} yield (%)", converged, zero_line=False)


def premia(rows: DataFrame, ax: Canvas, converged: bool) -> Figure:
    """One maturity's term premium."""
    (axes,), (x, name) = panels(ax), _abscissa(rows.origin)
    lines.draw_band(axes, x, 100 * rows[["low", "mean", "high"]].to_numpy().T, 0, "in real time")
    axes.plot(x, 100 * rows.hindsight, label="in hindsight", **line_style(1))
    label = f"{maturity_label(rows.maturity.iloc[0])} term premium (%)"
    return lines.labelled(axes, name, label, converged, zero_line=True)


def in_percent(summary: DataFrame) -> DataFrame:
    """A summary for reading: rates in percentage points, and spans as labels."""
    rates = summary.filter(regex="^(rmse|bias|crps)")
    labelled = summary.assign(**100 * rates).rename(index=maturity_label, level="horizon")
    return labelled.rename(index=maturity_label, level="maturity")


def backtest_report(
    path: FileName,
    title: str,
    texts: Sequence[str],
    problems: Sequence[str],
    summary: DataFrame,
    drawings: Mapping[str, Callable[..., object]],
) -> None:
    """Write one self-contained HTML page. `drawings` take `ax`, and are listed by caption."""
    page, ratios = Page(title), summary.ratio.dropna()
    wins = f"{(ratios < 1).sum()} of {len(ratios)}"
    text = f"The model beats a random walk in {wins} pairs of a horizon and a maturity."
    verdict = "Some fits are doubtful" if problems else "Every fit has converged"
    page.verdict(not problems, verdict, text, problems)
    page.paragraphs(*texts)
    for caption, draw in drawings.items():
        page.figure(caption, draw)
    for heading, (columns, caption) in _TABLES.items():
        page.heading(heading)
        page.table(in_percent(summary).filter(regex=columns), caption, ".3f")
    page.write(path)
