"""The split of a zero yield into expected short rates and a term premium.

Each function takes a `DiffusionModel`. Those that return `Loadings` ignore any lower bound.
"""

from typing import Any

from jaxterm.models.bounded_rates import BoundedRates
from jaxterm.models.gaussian_loadings import gaussian_loadings
from jaxterm.models.parameters import Params
from jaxterm.models.process import Loadings
from jaxterm.shapes import ByMaturity


def expected_yields(
    model: Any, params: Params, maturities: ByMaturity, convexity: bool = True
) -> Loadings:
    """What yields would be if risk had no price.

    With I the integral of the short rate up to the maturity t, and E the physical expectation,
    they are -log E exp(-I) / t with `convexity`, and E I / t without. The first are the
    risk-neutral yields of Adrian, Crump and Moench (2013).
    """
    if convexity:
        return model.loadings_under(params, maturities, "physical")
    process = model.diffusion(params, "physical")
    intercept, slope = gaussian_loadings(process.without_shocks(), process.rate_weights, maturities)
    return Loadings(process.shift + intercept, slope.T)


def bounded_expected_yields(
    model: Any, params: Params, maturities: ByMaturity, convexity: bool = True
) -> BoundedRates:
    """What yields would be if risk had no price, when the short rate has a lower bound."""
    plain = expected_yields(model, params, maturities, convexity)
    process = model.diffusion(params, "physical")
    return BoundedRates.curve(process, plain, maturities, convexity=convexity)


def term_premium(
    model: Any, params: Params, maturities: ByMaturity, convexity: bool = True
) -> Loadings:
    """Yields less `expected_yields`. With `convexity`, zero if the two measures agree."""
    priced = model.loadings(params, maturities)
    expected = expected_yields(model, params, maturities, convexity)
    return Loadings(priced.intercept - expected.intercept, priced.slope - expected.slope)
