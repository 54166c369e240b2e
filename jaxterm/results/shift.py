"""The deterministic shift of the short rate under which a draw reprices a given curve.

With phi(t) added to the short rate, and Phi its integral, a bond's price is the model's own times
exp(-Phi(t)). So Phi = log(the model's price / the curve's price) (Brigo and Mercurio, 2001).
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxterm._runtime.compiling import in_batches
from jaxterm.data.market_curve import MarketCurve
from jaxterm.errors import InputError
from jaxterm.models import Model
from jaxterm.models.processes import rates
from jaxterm.results.by_draw import Rule, bounds_by_draw, curve_by_draw
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.inputs import Times, pooled, require_bond_prices

ByDraw = Float[np.ndarray, "pooled times"]
_TIMES_AT_ONCE, _MOST_NUMBERS = 120, 100_000_000


def today(fit: FitDraws, row: int, times: Times, rule: Rule, *options: object) -> ByDraw:
    """A rule's rates on one date, at any number of times."""
    level, bounds = pooled(fit, row)[1][:, None], bounds_by_draw(fit)[:, [row]]
    if len(level) * len(times) > _MOST_NUMBERS:
        raise InputError(
            f"Today's curve is needed at {len(times):,} times in {len(level):,} draws, past the "
            f"limit of {_MOST_NUMBERS:,} numbers; ask for fewer times or maturities."
        )
    is_long = len(times) > _TIMES_AT_ONCE
    parts = in_batches(times, _TIMES_AT_ONCE) if is_long else [times]
    found = [curve_by_draw(fit, some, rule, *options)(level, bounds)[:, 0] for some in parts]
    return np.hstack(found)[:, : len(times)]


class Shift(NamedTuple):
    """That of each of a fit's draws on the date in `row`. With no `curve` it is zero."""

    fit: FitDraws
    row: int
    curve: MarketCurve | None

    @classmethod
    def of(cls, fit: FitDraws, curve: object, row: int = -1) -> Self:
        """From a user's `curve=`."""
        if curve is None:
            return cls(fit, row, None)
        require_bond_prices(fit, "results on a given curve")
        given = curve if isinstance(curve, MarketCurve) else MarketCurve(curve)
        if given.yields is None and not fit.model.observable.is_zero_yield:
            raise InputError("This panel's yields are not zero yields; give curve= some that are.")
        return cls(fit, row, given.beside(fit.panel, row))

    def integral(self, times: Times) -> ByDraw:
        """Phi."""
        if self.curve is None:
            return np.zeros((len(pooled(self.fit)[1]), len(times)))
        # Where the curve follows the model, the shift is zero.
        ends = times if self.curve.ufr is not None else times.clip(max=self.curve.maturities[-1])
        ends, places = np.unique(ends, return_inverse=True)
        own = -ends * today(self.fit, self.row, ends, Model.zero_yields)
        return (own - self.curve.log_prices(ends))[:, places]

    def rate(self, times: Times) -> ByDraw:
        """phi, just after each time."""
        found = np.zeros((len(pooled(self.fit)[1]), len(times)))
        if self.curve is not None:
            moves = (self.curve.ufr is not None) | ~self.extrapolates(times + 1e-8)
            own = today(self.fit, self.row, times[moves], rates.forward_rates, 0.0)
            found[:, moves] = self.curve.forward_rates(times[moves]) - own
        return found

    def log_prices(self, times: Times) -> ByDraw:
        """Those of zero-coupon bonds, under the shift."""
        return -times * today(self.fit, self.row, times, Model.zero_yields) - self.integral(times)

    def extrapolates(self, times: Float[np.ndarray, "*shape"]) -> np.ndarray:
        """Which times lie beyond a given curve."""
        return np.zeros(times.shape, bool) if self.curve is None else self.curve.extrapolates(times)
