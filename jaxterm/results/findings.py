"""What a fit says of the last date, and how that has changed: the head of its report."""

import contextlib

import numpy as np

from jaxterm.data.dates import maturity_label
from jaxterm.deferred import DataFrame, pd
from jaxterm.errors import InputError, quietly
from jaxterm.results import curves, inflation
from jaxterm.results.fit_draws import FitDraws, remembered
from jaxterm.results.forecasts.forecast import forecast
from jaxterm.results.inputs import as_span, has_bond_prices, has_short_rate
from jaxterm.results.posterior import Posterior
from jaxterm.results.unrevealed import elapsed_years

TABLES = ("findings", "findings-history", "findings-forecasts")
NOW = "level"
HORIZONS = {"in 3 months": 0.25, "in 1 year": 1.0, "in 5 years": 5.0}
_LOOKS_BACK = {"change over a month": 1 / 12, "change over a year": 1.0}
_USUAL_YEARS, _PATH_YEARS = 10.0, (1.0, 2.0, 5.0, 10.0)


def headline_maturity(fit: FitDraws) -> float:
    """Ten years, unless the panel's maturities end before that or begin after it."""
    return float(np.clip(_USUAL_YEARS, *np.asarray(fit.panel.maturities)[[0, -1]]))


def _earlier_rows(fit: FitDraws) -> dict[str, int]:
    """The rows of a month and of a year before the last, if the panel has dates about then."""
    ago = (elapsed := elapsed_years(fit.panel))[-1] - elapsed
    gaps = {name: np.abs(ago / years - 1) for name, years in _LOOKS_BACK.items()}
    return {name: int(gap.argmin()) for name, gap in gaps.items() if gap.min() < 0.25}


def _quantities(fit: FitDraws) -> dict[str, Posterior]:
    """Each on every date, with one column."""
    found, years = {}, headline_maturity(fit)
    if has_bond_prices(fit.model):
        premium, expected = curves.term_premium(fit, years), curves.expected_yields(fit, years)
        label = maturity_label(years)
        found[f"{label} term premium"] = premium
        found[f"{label} expected yield"] = expected
        found[f"{label} fitted yield"] = expected + premium
    if has_short_rate(fit.model):
        found["short rate"] = curves.expected_short_rate(fit, 0.0)
        for ahead in _PATH_YEARS:
            name = f"short rate expected in {maturity_label(ahead)}"
            found[name] = curves.expected_short_rate(fit, ahead)
    if has_bond_prices(fit.model) and years == _USUAL_YEARS:
        forward = curves.forward_rates(fit, 5.0, tenor=5.0)
        premium = curves.forward_premium(fit, 5.0, tenor=5.0)
        found["5y5y forward rate"] = forward
        found["5y5y expected rate"] = forward - premium
        found["5y5y term premium"] = premium
    for span in inflation.usual_spans(fit)[-2:] if inflation.real_curve(fit.model) else ():
        label = span if isinstance(span, str) else maturity_label(as_span(span, "span"))
        parts = inflation.parts_of_breakeven(fit, [span])
        found |= {f"{label} {name}": part for name, part in parts.items()}
    return found


def findings(fit: FitDraws, level: float = 0.95) -> DataFrame:
    """The premium, the expected short rates, 5y5y and any breakevens, on the last date.

    Each has a row for its level, and for its change over a month and over a year, with the columns
    of `Posterior.summary`. A change is taken draw by draw, and both of its dates are seen with all
    the data. It is left out if the panel has no date about then.
    """
    fit.warn_if_unconverged()
    with quietly():
        return _on_last_date(_quantities(fit), _earlier_rows(fit), level)


def _on_last_date(
    quantities: dict[str, Posterior], earlier: dict[str, int], level: float = 0.95
) -> DataFrame:
    if not quantities:
        raise InputError("These observed factors determine neither a short rate nor any premium.")
    rows: dict[tuple[str, str], object] = {}
    for name, path in quantities.items():
        last = path.at(-1)
        values = {NOW: last} | {span: last - path.at(row) for span, row in earlier.items()}
        rows |= {(name, span): x.summary(level).iloc[0] for span, x in values.items()}
    return pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows, names=["quantity", "value"]))


@remembered
def usual_forecast(fit: FitDraws) -> Posterior:
    """The forecast of the panel's yields at `HORIZONS`."""
    return forecast(fit, [*HORIZONS.values()])


def findings_tables(fit: FitDraws) -> dict[str, DataFrame]:
    """Those of `TABLES` that this fit has. The history holds the findings' levels on each date."""
    tables = {}
    with quietly():
        with contextlib.suppress(InputError):
            quantities = _quantities(fit)
            tables["findings"] = _on_last_date(quantities, _earlier_rows(fit))
            paths = {name: x.summary().droplevel(1) for name, x in quantities.items()}
            tables["findings-history"] = pd.concat(paths, names=["quantity"])
        with contextlib.suppress(InputError):
            tables["findings-forecasts"] = usual_forecast(fit).summary()
    return tables
