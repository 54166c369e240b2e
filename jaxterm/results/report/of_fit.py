"""The report of one fit."""

import functools
from collections.abc import Callable, Iterable

import numpy as np

from jaxterm.checks import FileName
from jaxterm.deferred import pd
from jaxterm.errors import InputError, quietly
from jaxterm.results import curves, inflation, plot
from jaxterm.results.display import model_name, of_curve
from jaxterm.results.estimate_values import EstimateValues
from jaxterm.results.figures.canvas import PAGE, Canvas, panels
from jaxterm.results.figures.fans import draw_fans
from jaxterm.results.figures.page import Page
from jaxterm.results.findings import HORIZONS, findings, headline_maturity, usual_forecast
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.forecasts.forecast import lift_off
from jaxterm.results.forecasts.price_level import inflation_forecast
from jaxterm.results.inputs import has_bond_prices, has_short_rate
from jaxterm.results.misfits import headline
from jaxterm.results.model_check import TESTS
from jaxterm.results.posterior import HELD, WHOLE, band_probabilities
from jaxterm.results.report import tables

_INFLATION_YEARS = [1, 2, 5, 10]
_CHECK_CAPTION = (
    "Posterior predictive tests of the errors' and the factors' shocks. The width is that which "
    "the bands on which a test bears should have, over the one that they have. A test fails if "
    "the difference is both sure and large enough to matter."
)


def report(
    fit: FitDraws,
    path: FileName,
    *,
    title: str | None = None,
    estimate: EstimateValues | None = None,
    notes: Iterable[str] = (),
) -> None:
    """Write one self-contained HTML page, with the findings first and the diagnostics last.

    Any failure of the fit or of the model's check is flagged at the top.

    Args:
        estimate: from `jt.qml` or `jt.mle`, to mark on the marginals.
        notes: sentences to show with the data, such as how they were converted.
    """
    fit.warn_if_unconverged()
    page = Page(title or f"Fit of {model_name(fit.model)}")
    model, has_prices = fit.model, has_bond_prices(fit.model)
    sections: list[tuple[str, bool, Callable[[Page, FitDraws], None]]] = [
        ("Findings", has_short_rate(model), _findings),
        ("Term premia", has_prices, _premia),
        ("Breakeven rates", bool(inflation.real_curve(model)), _breakevens),
        ("The lower bound", model.lower_bound is not None, _bound),
        ("Forecasts", True, _forecasts),
        ("Inflation", inflation.has_prices(model), _inflation),
        ("Volatility", not model.volatility_law.is_constant, _volatility),
        ("Data", True, functools.partial(tables.add_data, notes=notes)),
        ("Fit", has_prices, _fit),
        ("Factors", True, _factors),
        ("Parameters", True, functools.partial(_parameters, estimate=estimate)),
        ("Diagnostics", True, _verdict),
        ("Model check", True, _check),
        ("Chains", not fit.holds_parameters, _chains),
    ]
    with quietly():
        _flag(page, fit)
        for name, applies, add in sections:
            if applies:
                page.heading(name, fit.converged or name in ("Data", "Diagnostics"))
                try:
                    add(page, fit)
                except InputError as error:
                    page.paragraphs(f"Not available. {error}")
        page.heading("Model, prior and sampler")
        page.facts(tables.setup_facts(fit))
    page.write(path)


def _flag(page: Page, fit: FitDraws) -> None:
    failures = [] if fit.converged else ["the fit has not converged"]
    failures += ["the model has failed its check"] if fit.misfits else []
    if failures:
        advice = "Read these results with care" if fit.converged else "Do not trust these results"
        page.flag(f"{advice}: {' and '.join(failures)}. See Diagnostics, near the end.")


def _findings(page: Page, fit: FitDraws) -> None:
    table, day = findings(fit), tables.last_date(fit)
    page.paragraphs(tables.findings_text(table, day))
    caption = (
        f"Medians and 95% bands on {day}, which allow for uncertain {fit.uncertainty}. Levels are "
        "in percent and changes in basis points. An expected yield is what the yield would be if "
        "risk had no price, and the term premium is the rest. Rates are continuously compounded."
    )
    page.table(tables.findings_cells(table), caption)
    page.paragraphs(*(f"Caution: {caution}" for caution in _cautions(fit)))
    caption = f"The path of the short rate that is expected on {day}, with 95% bands."
    page.figure(caption, plot.short_rate_path, fit)


def _verdict(page: Page, fit: FitDraws) -> None:
    if fit.misfits:
        page.verdict(False, "The model check has failed", headline(fit.misfits), fit.misfits)
    if fit.holds_parameters:
        title, held = "The parameters are held fixed", HELD
        if fit.uncertainty == WHOLE:
            title, held = "This is a point estimate", "Bands use the normal law of its errors."
        title = title if fit.converged else "Do not trust these results"
        page.verdict(fit.converged, title, held, fit.problems)
        return
    measures = tables.diagnostics_text(fit)
    if fit.converged:
        cautions = list(_cautions(fit))
        meaning = "So the draws can be trusted to describe this model's posterior."
        meaning += " Read them with these cautions." if cautions else ""
        page.verdict(True, "This fit has converged", f"{measures} {meaning}", cautions)
    else:
        reasons = (*fit.problems, *map(str, fit.cautions))
        page.verdict(False, "Do not trust this fit: it has not converged", measures, reasons)


def _cautions(fit: FitDraws) -> Iterable[str]:
    """What convergence cannot vouch for."""
    if fit.model.transition_law == "euler":
        yield "The factors move by Euler steps, which only approximate the model."
    yield from map(str, fit.cautions)


def _parameters(page: Page, fit: FitDraws, estimate: EstimateValues | None) -> None:
    if fit.holds_parameters:
        page.table((estimate or fit).summary(), "Rates are decimals and time is in years.")
        return
    page.table(fit.summary(), tables.SUMMARY_CAPTION)
    marked = "" if estimate is None else " A dashed line or an arrow marks the point estimate."
    caption = f"The posterior of each free parameter.{marked}"
    page.figure(caption, plot.marginals, fit, estimate=estimate)


def _fit(page: Page, fit: FitDraws) -> None:
    for curve in (None, *fit.model.curves):
        caption = f"{of_curve('Observed and fitted yields', curve)}."
        page.figure(caption, plot.fitted, fit, curve=curve)
        last_seen = np.flatnonzero(~np.isnan(fit.panel.curve(curve).yields).all(1))[-1]
        caption = "with a 95% band that leaves out measurement error."
        caption = f"{of_curve('The last curve', curve)}, {caption}"
        page.figure(caption, plot.curve, fit, last_seen, curve=curve)
        residuals = of_curve("Residuals", curve)
        page.figure(f"{residuals}, at their mean.", plot.residuals, fit, curve=curve)
        caption = "in basis points, and their autocorrelation from one date to the next."
        page.table(tables.residual_table(fit, curve), f"{residuals} {caption}", "z.2f")


def _check(page: Page, fit: FitDraws) -> None:
    table = fit.check()

    def histograms(ax: Canvas) -> None:
        axes = panels(ax, len(table), size=(PAGE[0], 1.8 * len(table)))
        for test, one in zip(table.index, axes, strict=True):
            values = np.array(fit._check[:2])[..., TESTS.index(test)]
            bins = np.linspace(np.nanmin(values) - 1e-6, np.nanmax(values) + 1e-6, 80)
            for name, drawn in zip(("realised", "replicated"), values, strict=True):
                one.hist(drawn, bins.tolist(), alpha=0.6, label=name)
            one.set(xlabel=test, yticks=[])
        axes[0].legend()

    page.table(table, _CHECK_CAPTION)
    if len(table):
        page.figure("Each statistic in the data, and as the model would have it.", histograms)


def _factors(page: Page, fit: FitDraws) -> None:
    page.figure("The factors, with 95% bands.", plot.factors, fit)
    if has_bond_prices(fit.model):
        page.figure("Loadings, with 95% bands.", plot.loadings, fit)


def _premia(page: Page, fit: FitDraws) -> None:
    caption = (
        "A long yield as the sum of what it would be if risk had no price, which expected "
        "short rates decide, and the term premium, with 95% bands."
    )
    page.figure(caption, plot.term_premium, fit, headline_maturity(fit))
    table = tables.percent_table(curves.term_premium(fit).at(-1), ["term premium"])
    page.table(table, _on_last_date(fit))


def _on_last_date(fit: FitDraws) -> str:
    return f"Medians and 95% bands on {tables.last_date(fit)}, in percent."


def _breakevens(page: Page, fit: FitDraws) -> None:
    caption = "The longest breakeven rate, with 95% bands."
    if inflation.has_prices(fit.model):
        caption += (
            " It is expected inflation, plus the premium for its risk, less any premium for the "
            "liquidity of indexed bonds."
        )
    page.figure(caption, plot.breakeven, fit)
    parts = inflation.parts_of_breakeven(fit, inflation.usual_spans(fit))
    columns = [tables.percent_table(part.at(-1), [name]) for name, part in parts.items()]
    page.table(pd.concat(columns, axis=1), _on_last_date(fit))


def _inflation(page: Page, fit: FitDraws) -> None:
    bands = inflation_forecast(fit, _INFLATION_YEARS).quantile(band_probabilities(0.95)).T
    years = pd.Index(_INFLATION_YEARS, name="years ahead")
    table = pd.DataFrame({"inflation": [tables.with_band(*band) for band in bands]}, years)
    caption = "Medians and 95% bands of the inflation to come, in percent a year on average."
    page.table(table, caption)


def _volatility(page: Page, fit: FitDraws) -> None:
    caption = "The volatility of the yields and the size of their errors, with 95% bands."
    page.figure(caption, plot.volatility, fit)


def _bound(page: Page, fit: FitDraws) -> None:
    caption = "The shadow rate, with a 95% band. Its level depends much on the model."
    page.figure(caption, plot.shadow_rate, fit)
    low, median, high = lift_off(fit).quantile([0.025, 0.5, 0.975])[:, 0]
    caption = (
        f"From the last date, the short rate is first above the bound after {median:.1f} years, "
        f"with a 95% band of {low:.1f} to {high:.1f}."
    )
    page.figure(caption, plot.lift_off, fit)


def _forecasts(page: Page, fit: FitDraws) -> None:
    ends = np.unique(fit.panel.maturities[[0, -1]])

    def fans(ax: Canvas) -> None:
        axes = panels(ax, len(ends), size=(PAGE[0], 2.7 * len(ends)))
        draw_fans(fit, ends, max(HORIZONS.values()), axes)

    page.figure(f"Forecasts, which allow for future shocks and uncertain {fit.uncertainty}.", fans)
    table = tables.percent_table(usual_forecast(fit), [*HORIZONS])
    page.table(table, "Medians and 95% bands of future yields in percent, with measurement error.")


def _chains(page: Page, fit: FitDraws) -> None:
    if fit.modes:
        caption = "The modes that the search found. One that was only screened has no se."
        index = pd.RangeIndex(1, len(fit.modes) + 1, name="mode")
        table = pd.DataFrame([m[:3] for m in fit.modes], index, ["weight", "log mass", "se"])
        page.table(table, caption, ".3f")
    page.figure("Traces, in a colour for each chain.", plot.traces, fit)
    page.figure("The most correlated parameters.", plot.pairs, fit)
