"""Market quotes as continuously compounded zero-coupon yields."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxterm.data.frames import Rates, Vector

_NEWTON_STEPS = 50
_PRICE_TOLERANCE = 1e-13
# Payment times that agree to this many decimals of a year are the same time.
_TIME_DECIMALS = 9
_Payments = Float[np.ndarray, "dates payments"]
# In order of preference, where a file quotes one maturity in several ways.
QUOTES = {
    "zero": "continuously compounded zero-coupon yields",
    "annual": "annually compounded zero-coupon yields",
    "semiannual": "semiannually compounded zero-coupon yields",
    "quarterly": "quarterly compounded zero-coupon yields",
    "monthly": "monthly compounded zero-coupon yields",
    "price": "zero-coupon prices (discount factors)",
    "par": "par yields",
    "bond-equivalent": "bond-equivalent bill yields",
    "discount": "bill discount rates",
    "simple": "simple money-market rates",
    "swap": "swap rates",
}
COMPOUNDED = {"annual": 1, "semiannual": 2, "quarterly": 4, "monthly": 12}
USUAL_COUPONS = {"par": 2, "swap": 1}
MONEY_MARKET = ("discount", "simple")


def bootstrap(rates: Rates, maturities: Vector, coupons: list[int], apart: bool = False) -> Rates:
    """Continuously compounded zero yields that price each par bond at 1.

    The forward rate is constant between the maturities quoted on a date, and before the first.
    Coupons fall back from maturity in whole periods; a short first period earns simple interest.
    `coupons` are each column's payments a year, or 0 for a column that is already a zero yield.
    Maturities ascend. The result is NaN where the quote is missing or no curve fits it.

    With `apart`, no date changes the last digits of another. That is not the default, because
    stored checkpoints and studies recognise their panels by those digits.
    """
    schedules = [payment_times(*bond) for bond in zip(maturities, coupons, strict=True)]
    times = np.unique(np.concatenate(schedules))
    log_prices = np.zeros((len(rates), len(times)))
    known_until, last_log_price = np.zeros(len(rates)), np.zeros(len(rates))
    zeros = np.array(rates, dtype=float)
    for column, (maturity, schedule) in enumerate(zip(maturities, schedules, strict=True)):
        rows = np.flatnonzero(~np.isnan(rates[:, column]))
        if maturity == 0 or rows.size == 0:
            continue
        rate, start, level = rates[rows, column], known_until[rows, None], last_log_price[rows]
        span = schedule[-1] - start[:, 0]
        if coupons[column]:
            cash = rate[:, None] * np.diff(schedule, prepend=0.0)
            cash[:, -1] += 1
            known = log_prices[np.ix_(rows, np.searchsorted(times, schedule))]
            cash *= np.exp(np.where(schedule <= start, known, level[:, None]))
            forward = _forward_at_par(cash, np.maximum(schedule - start, 0), rate, apart)
            zeros[rows, column] = (forward * span - level) / maturity
        else:
            forward = (rate * maturity + level) / span
        new = np.flatnonzero((times > start.min()) & (times <= schedule[-1]))
        extended = level[:, None] - forward[:, None] * (times[new] - start)
        block = np.ix_(rows, new)
        log_prices[block] = np.where(times[new] > start, extended, log_prices[block])
        known_until[rows], last_log_price[rows] = schedule[-1], level - forward * span
    return zeros


def payment_times(maturity: float, coupons: int) -> Vector:
    """Those of a bond with this many coupons a year, counted back from its maturity."""
    count = max(int(np.ceil(round(maturity * coupons, _TIME_DECIMALS))), 1)
    return np.round(maturity - np.arange(count)[::-1] / max(coupons, 1), _TIME_DECIMALS)


def _forward_at_par(cash: _Payments, waits: _Payments, guess: Vector, apart: bool) -> Vector:
    """Solve sum(cash * exp(-forward * waits)) = 1 in each row by Newton's method."""
    forward = guess
    for _ in range(_NEWTON_STEPS):
        values = cash * np.exp(-forward[:, None] * waits)
        excess = values.sum(axis=1) - 1
        if not (unsolved := np.abs(excess) > _PRICE_TOLERANCE).any():
            break
        step = excess / (values * waits).sum(axis=1)
        forward = forward + (np.where(unsolved, step, 0.0) if apart else step)
    return np.where(np.abs(excess) <= _PRICE_TOLERANCE, forward, np.nan)


class Convention(NamedTuple):
    """How a series is quoted. Each field is None while it is unknown.

    Attributes:
        quote: a key of `QUOTES`, or a kind of series that is no yield.
        source: where a publisher documents the convention.
        compounding: of zero-coupon yields: "zero" (continuous) or a key of `COMPOUNDED`.
        coupons: payments a year of par bonds and swaps; by default `USUAL_COUPONS`.
        day_count: days in the rate's year; by default 360 in the `MONEY_MARKET`, and else 365.
        sampling: "daily" or "averages".
        indexed: "real" or "nominal".
    """

    quote: str | None = None
    source: str | None = None
    compounding: str | None = None
    coupons: int | None = None
    day_count: int | None = None
    sampling: str | None = None
    units: str | None = None
    indexed: str | None = None

    @property
    def payments(self) -> int:
        """Coupons a year, or 0 for a single payment."""
        usual = USUAL_COUPONS.get(self.quote or "", 0)
        return usual and (self.coupons or usual)

    @property
    def days(self) -> int:
        """Days in the rate's year."""
        return self.day_count or (360 if self.quote in MONEY_MARKET else 365)


def to_zero_yields(
    rates: Rates, maturities: Vector, conventions: Sequence[Convention], apart: bool = False
) -> Rates:
    """Convert decimal quotes at ascending maturities. One with no positive price gives NaN.

    `apart` is as in `bootstrap`.
    """
    converted = np.array(rates, dtype=float)
    with np.errstate(all="ignore"):
        for column, (years, convention) in enumerate(zip(maturities, conventions, strict=True)):
            converted[:, column] = _single_payment(rates[:, column], float(years), convention)
        converted[np.isinf(converted)] = np.nan
        payments = [convention.payments for convention in conventions]
        return bootstrap(converted, maturities, payments, apart) if any(payments) else converted


def _single_payment(rate: Vector, years: float, convention: Convention) -> Vector:
    """The zero yield; or, for a coupon bond, the coupon for a year of 365 days."""
    quote, stretch = convention.quote, 365 / convention.days
    if periods := COMPOUNDED.get(quote or ""):
        return stretch * periods * np.log1p(rate / periods)
    if quote == "price":
        return -np.log(rate) / years
    rate = rate * stretch
    if quote == "bond-equivalent" and years:
        # Interest compounds at each whole half year, and is simple over the rest.
        halves, rest = divmod(years, 0.5)
        return (halves * np.log1p(rate / 2) + np.log1p(rate * rest)) / years
    if quote in MONEY_MARKET and years:
        sign = 1 if quote == "simple" else -1
        return sign * np.log1p(sign * rate * years) / years
    return rate
