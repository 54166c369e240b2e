"""What the reports say about a fit, as tables and short facts."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Shaped
from numpy.typing import ArrayLike

from jaxterm.data.dates import maturity_label
from jaxterm.deferred import DataFrame, pd
from jaxterm.results import curves
from jaxterm.results.display import laws_text
from jaxterm.results.figures.lines import bands_of
from jaxterm.results.figures.page import Page
from jaxterm.results.findings import NOW
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.posterior import Posterior
from jaxterm.shapes import Array
from jaxterm.storage.fits import priors_in_force
from jaxterm.storage.schema import recipe_text, to_recipe

_BAND = ["2.5%", "50%", "97.5%"]
SUMMARY_CAPTION = (
    "Rates are decimals and time is in years. hpd_low to hpd_high is the 95% highest-density "
    "interval, and the inefficiency is the number of draws per effective draw."
)


def _by_maturity(maturities: Shaped[Array, " _"], columns: Mapping[str, ArrayLike]) -> DataFrame:
    labels = [x if isinstance(x, str) else maturity_label(x) for x in maturities.tolist()]
    return pd.DataFrame(columns, index=pd.Index(labels, name="maturity"))


def diagnostics_text(fit: FitDraws) -> str:
    """The worst of each measure of convergence."""
    summary, (chains, draws) = fit.summary(), fit.states.shape[:2]
    ess = summary[["ess_bulk", "ess_tail"]].min().min()
    return (
        f"In {chains} chains of {draws:,} draws the largest R-hat is {summary['r_hat'].max():.3f}, "
        f"the smallest effective sample size is {ess:,.0f}, and {fit.divergent:.2%} of the "
        "transitions diverged."
    )


def add_data(page: Page, fit: FitDraws, notes: Iterable[str]) -> None:
    """The panel in brief."""
    panel, steps = fit.panel, np.asarray(fit.panel.dt)
    span = "" if panel.dates is None else f" from {panel.dates[0]} to {panel.dates[-1]}"
    step = f"{steps.min():.3g} to {steps.max():.3g}" if steps.ndim else f"1/{1 / steps:.4g}"
    facts = {
        "Dates": f"{len(panel.yields):,}{span}, {step} years apart",
        "Maturities": ", ".join(maturity_label(float(m)) for m in panel.maturities),
        "Missing": f"{np.isnan(panel.yields).sum():,} of {panel.yields.size:,} yields",
    }
    for name in fit.model.series_in(panel):
        facts[name] = f"{np.sum(~np.isnan(panel.series[name])):,} values"
    page.facts(facts)
    page.paragraphs(*([notes] if isinstance(notes, str) else notes))


def setup_facts(fit: FitDraws) -> dict[str, str]:
    """What it takes to make the same draws again."""
    priors: dict[str, Any] = (
        {} if fit.holds_parameters else priors_in_force(fit.model, fit.panel, fit.prior)
    )
    if "joint" in fit.prior:
        priors["several parameters"] = fit.prior["joint"]
    return {
        "Model": recipe_text(to_recipe(fit.model)),
        "Errors and volatility": laws_text(fit.model),
        "Transition law": fit.model.transition_law,
        **{f"Prior of {name}": recipe_text(to_recipe(law)) for name, law in priors.items()},
        "Sampler": f"{fit.method}, with thin={fit.thin}",
        "Random key": str(np.asarray(jax.random.key_data(fit.key)).tolist()),
        "Versions": ", ".join(f"{name} {version}" for name, version in fit.versions.items()),
    }


def residual_table(fit: FitDraws, curve: str | None = None) -> DataFrame:
    """The size and the persistence of the mean residuals, in basis points."""
    errors = np.ma.masked_invalid(1e4 * curves.residuals(fit, curve=curve).mean)
    # What rounding leaves of an error-free yield has no persistence to speak of.
    centred = np.ma.round(errors - errors.mean(0), 6)
    columns = {
        "mean": errors.mean(0),
        "root mean square": np.ma.sqrt((errors**2).mean(0)),
        "largest": np.ma.abs(errors).max(0),
        "autocorrelation": (centred[1:] * centred[:-1]).mean(0) / (centred**2).mean(0),
    }
    maturities = fit.panel.curve(curve).maturities
    return _by_maturity(maturities, {k: x.filled(np.nan) for k, x in columns.items()})


def with_band(low: float, median: float, high: float) -> str:
    """A rate with its band, in percent."""
    return f"{100 * median:z.2f} ({100 * low:z.2f} to {100 * high:z.2f})"


def percent_table(posterior: Posterior, headings: list[str]) -> DataFrame:
    """The median and the 95% band of (row, maturity) rates, with a column for each row."""
    bands = bands_of(posterior, 0.95).transpose(2, 0, 1)
    columns = {
        heading: [with_band(*band) for band in row]
        for heading, row in zip(headings, bands, strict=True)
    }
    return _by_maturity(posterior.axes["maturity"], columns)


def last_date(fit: FitDraws) -> str:
    """The date to which the findings refer."""
    return "the last date" if fit.panel.dates is None else str(fit.panel.dates[-1])


def findings_cells(findings: DataFrame) -> DataFrame:
    """A row for each quantity, with its level in percent and its changes in basis points."""
    cells: dict[str, dict[str, str]] = {}
    for (name, value), low, median, high in findings[_BAND].itertuples():
        change = f"{1e4 * median:+z.0f} ({1e4 * low:+z.0f} to {1e4 * high:+z.0f})"
        cells.setdefault(name, {})[value] = with_band(low, median, high) if value == NOW else change
    return pd.DataFrame.from_dict(cells, orient="index").rename_axis("quantity")


def findings_text(findings: DataFrame, day: str) -> str:
    """The first of them in words."""
    name = findings.index[0][0]
    (_, low, median, high), *changes = findings.loc[name, _BAND].itertuples()
    text = f"On {day} the {name} was {100 * median:z.2f}%, with a 95% band of {100 * low:z.2f}% "
    text += f"to {100 * high:z.2f}%."
    for span, low, median, high in changes:
        doubt = ", and its band includes zero" if low <= 0 <= high else ""
        text += f" Its {span} was {1e4 * median:+z.0f} basis points{doubt}."
    return text
