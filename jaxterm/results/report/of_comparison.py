"""The report of a comparison of fits."""

from collections.abc import Iterable, Mapping

from jaxterm.checks import FileName
from jaxterm.data.dates import maturity_label
from jaxterm.deferred import DataFrame
from jaxterm.errors import InputError, quietly
from jaxterm.results import curves
from jaxterm.results.figures import lines
from jaxterm.results.figures.canvas import Canvas, line_style, panels, plain
from jaxterm.results.figures.page import Page
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.inputs import has_bond_prices
from jaxterm.results.report import tables as facts


def comparison_report(
    path: FileName,
    models: DataFrame,
    fits: Mapping[str, FitDraws],
    tables: Mapping[str, DataFrame] | None = None,
    *,
    title: str = "Comparison of models",
    problems: Iterable[str] = (),
    notes: Iterable[str] = (),
) -> None:
    """Write one self-contained HTML page, which opens with whether it can be trusted.

    Args:
        models: a row for each model, such as its log evidence, se, log Bayes factor, probability
            and a reading in words. It is shown as it is.
        fits: by name, all to the same panel.
        tables: further ones, each under its name as a heading.
        problems: reasons for doubt besides those of the fits, such as an imprecise evidence.
        notes: sentences to show with the data.
    """
    if not fits:
        raise InputError("fits is empty; give the fits that were compared, by name.")
    doubts = [f"{name}: {problem}" for name, fit in fits.items() for problem in fit.problems]
    doubts += problems
    page = Page(title)
    if doubts:
        page.verdict(False, "Do not trust this comparison", "These are the reasons.", doubts)
    else:
        text = "The comparison holds for these priors, and among these models only."
        page.verdict(True, "Every fit has converged", text)
    for name, table in [("Models", models), *(tables or {}).items()]:
        page.heading(name)
        page.table(table)
    page.heading("Data")
    facts.add_data(page, next(iter(fits.values())), notes)
    with quietly():
        if priced := {name: fit for name, fit in fits.items() if has_bond_prices(fit.model)}:
            page.heading("Fit and term premia")
            page.figure("Root mean square residuals.", _draw_errors, priced)
            try:
                page.figure("Term premia, with 95% bands.", _draw_premia, priced)
            except InputError as error:
                page.paragraphs(f"Term premia are not available. {error}")
        for name, fit in fits.items():
            page.heading(name, fit.converged)
            page.paragraphs(facts.diagnostics_text(fit), *fit.cautions)
            page.table(fit.summary(), facts.SUMMARY_CAPTION)
            page.facts(facts.setup_facts(fit))
    page.write(path)


def _draw_errors(fits: Mapping[str, FitDraws], ax: Canvas) -> None:
    (axes,), converged = panels(ax), all(fit.converged for fit in fits.values())
    for index, (name, fit) in enumerate(fits.items()):
        errors = facts.residual_table(fit)["root mean square"].to_numpy()
        axes.plot(fit.panel.maturities, errors, marker=".", label=plain(name), **line_style(index))
    lines.labelled(axes, "Maturity (years)", "Basis points", converged, zero_line=True)


def _draw_premia(fits: Mapping[str, FitDraws], ax: Canvas) -> None:
    panel, converged = next(iter(fits.values())).panel, all(fit.converged for fit in fits.values())
    longest = float(panel.maturities[-1])
    premia = {name: curves.term_premium(fit, longest) for name, fit in fits.items()}
    bands = {name: 100 * lines.bands_of(premium, 0.95)[0] for name, premium in premia.items()}
    label = f"{maturity_label(longest)} term premium (%)"
    lines.band_chart(ax, lines.time_axis(panel), bands, label, converged)
