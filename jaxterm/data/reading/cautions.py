"""Telling the user what was converted, what was assumed, and what will bias the estimates."""

import os

import numpy as np

from jaxterm.data.frames import Dates, Indices, Rates, Vector
from jaxterm.data.quotes import MONEY_MARKET, QUOTES, Convention, to_zero_yields
from jaxterm.data.reading.account import Account, spell
from jaxterm.data.reading.conventions import merged, quote_in_file_name

# Bootstrapping hundreds of maturities on every date would take many times as long as reading them.
_COARSE_MATURITIES, _FINE_DATES = 30, 500


def _describe(convention: Convention) -> str:
    details = [f"day_count={convention.days}"] * (
        convention.quote in MONEY_MARKET or convention.days == 360
    )
    if convention.payments:
        details += [
            f"bootstrapped with coupons={convention.payments} a year and flat forward rates"
        ]
    return QUOTES[convention.quote or "zero"] + "".join(f" ({detail})" for detail in details)


def report_conventions(
    rates: Rates,
    zeros: Rates,
    years: Vector,
    quoted: list[Convention],
    path: str,
    account: Account,
) -> None:
    """One message on what was converted, what was assumed, and how much that could matter.

    `zeros` are the converted `rates`, with NaN for those that the panel does not hold.
    """
    facts, zero = account.facts, QUOTES["zero"]
    facts["Quote"] = "; ".join(names := dict.fromkeys(map(_describe, quoted)))
    if sources := dict.fromkeys(one.source for one in quoted if one.source):
        facts["Known from"] = "; ".join(sources)
    if account.options.quote is not None:
        return
    said = []
    if converted := " and ".join(name for name in names if name != zero):
        as_is = spell("quote", "zero")
        said += [f"Converted {converted} to {zero}. To take them as they are, pass {as_is}."]
    # A name is too weak to convert on, since a converted copy often keeps it.
    hinted = quote_in_file_name(os.path.basename(path))
    unstated = [one.quote is None for one in quoted]
    if any(unstated):
        hint = f" (its name suggests {QUOTES[hinted]})" if hinted else ""
        said += [f"The source does not state its quote{hint}, so {zero} were assumed."]
    uncompounded = [one.quote in (None, "zero") and not one.compounding for one in quoted]
    no_coupons = [bool(one.payments) and not one.coupons for one in quoted]
    no_days = [one.quote in MONEY_MARKET and not one.day_count for one in quoted]
    usual = max(one.payments for one in quoted)
    alternatives = {
        ("quote", "annual"): uncompounded,
        ("quote", hinted or "par"): unstated,
        ("coupons", 1 if usual == 2 else 2): no_coupons,
        ("day_count", 365): no_days,
    }
    if any(uncompounded) and not any(unstated):
        said += ["The source does not state its compounding, so continuous was assumed."]
    moves = []
    for (option, value), affected in alternatives.items():
        if any(affected):
            change = Convention()._replace(**{option: value})  # type: ignore[arg-type]
            pairs = zip(quoted, affected, strict=True)
            others = [merged(change, one) if differs else one for one, differs in pairs]
            rows = _telling_dates(rates, years, quoted, others)
            gaps = np.abs(to_zero_yields(rates[rows], years, others) - zeros[rows])
            moves += [f"{spell(option, value)} by up to {1e4 * np.nan_to_num(gaps).max():.1f} bp"]
    if moves:
        confirm = f" To confirm, pass {spell('quote', 'zero')}." if not converted else ""
        said += [f"Another convention would move the yields: {', '.join(moves)}.{confirm}"]
    if said:
        account.warn(" ".join(said))


def _telling_dates(
    rates: Rates, years: Vector, quoted: list[Convention], others: list[Convention]
) -> Indices:
    """All dates; or on a fine curve, those on which a few maturities differ most by convention."""
    if len(years) <= 2 * _COARSE_MATURITIES:
        return np.arange(len(rates))
    columns = np.arange(len(years))[:: -(len(years) // _COARSE_MATURITIES)][::-1]
    first, second = (
        to_zero_yields(rates[:, columns], years[columns], [some[c] for c in columns])
        for some in (quoted, others)
    )
    return np.argsort(np.nan_to_num(np.abs(first - second)).max(axis=1))[-_FINE_DATES:]


def report_averages(dates: Dates, rates: Rates, quoted: list[Convention], account: Account) -> bool:
    """Whether the yields are period averages, by the file's word or FRED's making, to be refused.

    The changes of a random walk's averages over n days have (2 n^2 + 1) / (3 n^2) of the variance
    of its own, and an autocorrelation that rises to 1/4 (Working, 1960).
    """
    sampling = {one.sampling for one in quoted}
    if len(dates) < 2 or np.median(np.diff(dates).astype(int)) < 5:
        return False
    unrounded = (np.abs(1e4 * rates - np.round(1e4 * rates)) > 1e-6).any()
    aggregated = "daily" in sampling and (unrounded or (dates == dates.astype("M8[M]")).all())
    if account.options.averages or not ("averages" in sampling or aggregated):
        return False
    account.warn(
        f"The yields {'are' if 'averages' in sampling else 'seem to be'} averages over each "
        "period, but the models take them as values on one date. The changes of averages are "
        "up to 18% too small and are autocorrelated, which biases volatility and mean "
        "reversion down, so estimators refuse them. Prefer daily data, thinned with frequency= "
        f"(--frequency), or pass {spell('averages', 'points')} to fit them as they are."
    )
    return True
