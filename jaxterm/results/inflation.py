"""Real yields, breakeven rates and their parts, on the dates of the panel.

    breakeven     = expected inflation + inflation premium - liquidity premium
    real yield    = expected real rate + real term premium + liquidity premium
    nominal yield = real yield + breakeven

Each takes maturities in years or as labels. A label such as "5y5y" is a forward span: it starts
after the first time and lasts for the second. The axis then holds labels in place of years.
"""

import re

import numpy as np

from jaxterm.data.dates import maturity_label
from jaxterm.data.reading.options import as_list
from jaxterm.errors import InputError
from jaxterm.models import Model
from jaxterm.models.families import indexation
from jaxterm.models.processes import rates
from jaxterm.results import inputs
from jaxterm.results.by_draw import AffineCurve, loadings_by_draw
from jaxterm.results.curves import by_date
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.inputs import Span, Spans, Times
from jaxterm.results.posterior import Labels, Posterior

_FORWARD = re.compile(r"(?i)\s*(\d+(?:\.\d+)?[my])\s*(\d+(?:\.\d+)?[my])\s*")
# Rules with their options. Every result is a sum of these, so the parts add up in each draw.
_NOMINAL, _EXPECTED_RATE = (Model.zero_yields,), (rates.expected_yields, False)
_LIQUID_REAL, _LIQUIDITY = (indexation.liquid_real_yields,), (indexation.liquidity_premium,)
_EXPECTED_INFLATION = (indexation.expected_inflation,)


def real_curve(model: Model) -> str | None:
    """The name of a model's curve of real yields, if it has one."""
    return getattr(model, "real", None)


def has_prices(model: Model) -> bool:
    """Whether a model describes a price index."""
    return getattr(model, "inflation", None) is not None


def require_prices(fit: FitDraws, purpose: str) -> None:
    """Refuse a result that only a price index identifies."""
    if not has_prices(fit.model):
        raise InputError(
            "Yields alone cannot tell expected inflation from premia, so this fit gives no "
            f"{purpose}. Add a price index with jt.add_series, and name it in "
            "jt.Gaussian(inflation=...) (--inflation)."
        )


def _require_real(fit: FitDraws, purpose: str) -> None:
    if not real_curve(fit.model):
        raise InputError(
            f"This model has no real curve, so its fit gives no {purpose}. Add one with "
            "jt.add_curve, and name it in jt.Gaussian(real=...) (--real)."
        )


def _spans(fit: FitDraws, maturities: Spans | None) -> tuple[Times, Times, Labels]:
    """When each span starts and how long it lasts, in years; and the axis."""
    if maturities is None:
        maturities = np.asarray(fit.panel.curve(real_curve(fit.model)).maturities)
    items = as_list(maturities)
    matches = [_FORWARD.fullmatch(x) if isinstance(x, str) else None for x in items]
    if not any(matches):
        years = inputs.as_years(maturities, "maturities")
        return 0 * years, years, {"maturity": years}
    pairs = [match.groups() if match else (0, x) for match, x in zip(matches, items, strict=True)]
    starts, lengths = (inputs.as_years(list(x), "maturities") for x in zip(*pairs, strict=True))
    if np.any((starts > 0) & (lengths == 0)):
        raise InputError(f'maturities is {maturities!r}; a forward span must last, as "5y5y" does.')
    labels = [
        (maturity_label(start) if start else "") + maturity_label(length)
        for start, length in zip(starts.tolist(), lengths.tolist(), strict=True)
    ]
    return starts, lengths, {"maturity": np.array(labels)}


def _sum(
    fit: FitDraws, name: str, maturities: Spans | None, plus: list[tuple], minus: list[tuple]
) -> Posterior:
    """Some rules less others, over each span."""
    starts, lengths, axis = _spans(fit, maturities)
    times, places = np.unique(np.r_[starts + lengths, starts], return_inverse=True)
    (ends, beginnings), unit = np.split(places, 2), np.eye(len(times))
    lead = np.divide(starts, lengths, out=0 * starts, where=starts > 0)
    weights = (1 + lead) * unit[:, ends] - lead * unit[:, beginnings]
    intercept, slope = np.zeros(()), np.zeros(())
    for sign, rules in ((1, plus), (-1, minus)):
        for rule in rules:
            own_intercept, own_slope = loadings_by_draw(fit, times, *rule)
            intercept = intercept + sign * own_intercept @ weights
            slope = slope + sign * weights.T @ own_slope
    return by_date(fit, name, axis, AffineCurve(intercept, slope))


def real_yields(fit: FitDraws, maturities: Spans | None = None) -> Posterior:
    """The fitted zero yields of indexed bonds, (date, maturity).

    Here and in the parts of a breakeven, maturities are by default those of the real curve, and may
    be forward spans such as `"5y5y"`.
    """
    _require_real(fit, name := "real yields")
    return _sum(fit, name, maturities, [_LIQUID_REAL, _LIQUIDITY], [])


def breakeven(fit: FitDraws, maturities: Spans | None = None) -> Posterior:
    """Fitted nominal less `real_yields`, (date, maturity).

    It is `expected_inflation` + `inflation_premium` - `liquidity_premium`.
    """
    _require_real(fit, name := "breakeven rates")
    return _sum(fit, name, maturities, [_NOMINAL], [_LIQUID_REAL, _LIQUIDITY])


def expected_inflation(fit: FitDraws, maturities: Spans | None = None) -> Posterior:
    """The expected change in log prices up to each maturity, per year, (date, maturity)."""
    require_prices(fit, name := "expected inflation")
    return _sum(fit, name, maturities, [_EXPECTED_INFLATION], [])


def expected_real_rate(fit: FitDraws, maturities: Spans | None = None) -> Posterior:
    """The average expected short rate less `expected_inflation`, (date, maturity)."""
    require_prices(fit, name := "expected real rates")
    return _sum(fit, name, maturities, [_EXPECTED_RATE], [_EXPECTED_INFLATION])


def _premium(
    fit: FitDraws, name: str, maturities: Spans | None, plus: list[tuple], minus: list[tuple]
) -> Posterior:
    _require_real(fit, name)
    require_prices(fit, name)
    return _sum(fit, name, maturities, plus, minus)


def inflation_premium(fit: FitDraws, maturities: Spans | None = None) -> Posterior:
    """What nominal bonds pay for the risk of inflation, with its convexity, (date, maturity)."""
    others = [_LIQUID_REAL, _EXPECTED_INFLATION]
    return _premium(fit, "inflation premia", maturities, [_NOMINAL], others)


def liquidity_premium(fit: FitDraws, maturities: Spans | None = None) -> Posterior:
    """What indexed bonds pay for being less liquid, (date, maturity); 0 without `liquidity`."""
    return _premium(fit, "liquidity premia", maturities, [_LIQUIDITY], [])


def real_term_premium(fit: FitDraws, maturities: Spans | None = None) -> Posterior:
    """`real_yields` less `liquidity_premium` and `expected_real_rate`, (date, maturity).

    With `inflation_premium`, it adds up to `term_premium(convexity=False)`.
    """
    own = [_LIQUID_REAL, _EXPECTED_INFLATION]
    return _premium(fit, "real term premia", maturities, own, [_EXPECTED_RATE])


def usual_spans(fit: FitDraws) -> list[Span]:
    """The real curve's maturities, and 5y5y if it reaches that far."""
    own = fit.panel.curve(real_curve(fit.model)).maturities.tolist()
    return [*own, "5y5y"] if own[-1] >= 10 else own


def parts_of_breakeven(fit: FitDraws, maturities: Spans | None = None) -> dict[str, Posterior]:
    """The breakeven, and those of its parts that the model has, by name."""
    parts = {"breakeven": breakeven}
    if has_prices(fit.model):
        parts |= {"expected inflation": expected_inflation, "inflation premium": inflation_premium}
        if getattr(fit.model, "liquidity", False):
            parts |= {"liquidity premium": liquidity_premium}
    return {name: part(fit, maturities) for name, part in parts.items()}
