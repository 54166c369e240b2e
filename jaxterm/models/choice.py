"""What `errors="auto"` and `volatility="auto"` choose: the simplest law that a panel leaves open.

The tests need no fit. If K factors and independent errors make the yields, then all but K of their
portfolios have no autocorrelation, whatever the factors' law and the errors' sizes. Those with the
least are found as in Switzer and Green (1984), and stand in for the errors. The others stand in for
the factors.
"""

from typing import TypeVar

import numpy as np
from jaxtyping import Float

from jaxterm.data.panel import Panel
from jaxterm.models.model import Model
from jaxterm.models.volatility.moving import moving_shocks

AnyModel = TypeVar("AnyModel", bound=Model)
Series = Float[np.ndarray, "_dates _columns"]
# A law is rejected by a statistic of this many standard deviations, which has a chance of 0.13%. On
# 240 dates with five spare maturities, what can then go unseen narrows an interval by under 10%.
_REJECTED = 3.0
# A test needs this many dates, and three for each maturity.
_FEWEST_DATES = 20
# A size is predicted by those of this many earlier dates.
_RECENT = 12
# A portfolio with less than this share of the largest variance is rounding, or repeats others.
_NOTHING = 1e-14


def chosen(model: AnyModel, panel: Panel, named: object = None) -> AnyModel:
    """The model with a law for each `"auto"`. One that `fixed` or `named` implies is not tested."""
    settled = model.settled(named)
    if not model.undecided:
        return settled
    # A curve that bends with the factors takes up one more portfolio.
    factors = model.priced_factors + (not model.observable.is_linear)
    yields, years = _without_gaps(panel, factors)
    if len(yields) < max(_FEWEST_DATES, 3 * yields.shape[1]):
        return settled
    portfolios, laws = _by_persistence(yields), {}
    errors, changes = portfolios[:, factors:], np.diff(portfolios[:, :factors], axis=0)
    products = np.sum(errors[1:] * errors[:-1], axis=1)
    if products.sum() > _REJECTED * np.linalg.norm(products):
        laws["errors"] = "persistent"
    shocks = [errors[1:] - errors[:-1] * products.sum() / np.sum(errors**2)] if errors.size else []
    # Square-root factors and a lower bound move the yields' volatility by themselves.
    if moving_shocks(model) == model.priced_factors and model.is_linear:
        shocks.append(changes / np.sqrt(years)[:, None])
    if any(clustering(some) > _REJECTED for some in shocks):
        laws["volatility"] = "moving"
    open_to_tests = (x for x in model.undecided if settled.laws[x] in ("independent", "constant"))
    return settled.with_laws(**{name: laws[name] for name in open_to_tests if name in laws})


def _without_gaps(panel: Panel, factors: int) -> tuple[Series, Float[np.ndarray, " _steps"]]:
    """The block of dates and maturities that has the most errors to test, and its steps."""
    yields = np.asarray(panel.yields)
    order = np.argsort(np.isnan(yields).sum(0), kind="stable")
    is_whole = np.logical_and.accumulate(~np.isnan(yields[:, order]), axis=1)
    spare = np.maximum(np.arange(len(order)) + 1 - factors, np.arange(1, len(order) + 1) / 100)
    last = int(np.argmax(is_whole.sum(0) * spare))
    times = np.cumsum(np.r_[0.0, np.broadcast_to(panel.dt, len(yields) - 1)])
    return yields[is_whole[:, last]][:, order[: last + 1]], np.diff(times[is_whole[:, last]])


def _by_persistence(yields: Series) -> Series:
    """Uncorrelated portfolios of unit variance, the most autocorrelated first."""
    left, sizes, _ = np.linalg.svd(yields - yields.mean(0), full_matrices=False)
    white = left[:, sizes**2 > _NOTHING * sizes[0] ** 2] * np.sqrt(len(yields))
    changes = np.diff(white, axis=0)
    return white @ np.linalg.eigh(changes.T @ changes)[1]


def clustering(shocks: Series) -> float:
    """A standard normal statistic for whether large shocks follow large ones.

    It uses ranks, so that heavy tails do not sway it. It passes over the date just before, whose
    change in yields shares an error with this one's.
    """
    squares = np.sum(shocks**2 / np.maximum(np.mean(shocks**2, axis=0), _NOTHING), axis=1)
    ranks = np.argsort(np.argsort(squares, kind="stable")) - (len(squares) - 1) / 2
    recent = np.convolve(ranks, np.r_[0.0, 0.0, np.ones(_RECENT)])[: len(ranks)]
    return float(ranks @ recent / np.linalg.norm(ranks * recent))
