"""`jt.add_curve`: a second curve, read as the first was and lined up with its dates."""

from typing import Any

import numpy as np

from jaxterm.data.curves import column_name, curves_among
from jaxterm.data.frames import Dates, Indices
from jaxterm.data.panel import Panel
from jaxterm.data.reading.further_series import NEAR_DAYS, SHORTEST_MONTH_DAYS, usual_gap
from jaxterm.data.reading.options import Options
from jaxterm.data.reading.pipeline import read
from jaxterm.data.reading.sources import name_of
from jaxterm.data.reading.yields import panel_of
from jaxterm.errors import DataWarning, InputError, printable, warn


def add_curve(
    panel: Panel, name: str, source: object, *, known_until: str | None = None, **options: Any
) -> Panel:
    """The panel with a further curve, such as real yields, which a model refers to by `name`.

    The curve has its own maturities, and may begin later or end sooner. Each of the panel's dates
    takes the curve's yields of that day or, where dates are a week or more apart, of a day at most
    four from it. Other dates get NaN. `panel.curve(name)` gives the result.

    Args:
        name: any text. An earlier curve of that name is replaced.
        source, known_until, options: as in `read_yields`. Of a file with both nominal and real
            yields, it reads the real ones.
    """
    if not isinstance(panel, Panel) or (dates := panel.dates) is None:
        raise InputError("add_curve needs a jt.Panel with dates; read one with jt.read_yields.")
    if not isinstance(name, str) or not name:
        raise InputError('A curve needs a name, as in jt.add_curve(panel, "real", "tips.csv").')
    reading = read(source, Options.of(options), known_until, prefers_real=True)
    curve, place = panel_of(reading), printable(name_of(source) or f"The curve {name!r}")
    has_yields = ~np.isnan(curve.yields).all(1)
    days, yields = np.asarray(curve.dates)[has_yields], np.asarray(curve.yields)[has_yields]
    rows = _rows_on(dates, days)
    if not np.any(rows >= 0):
        raise InputError(
            f"{place} runs from {days[0]} to {days[-1]}, and has no yield on the panel's dates, "
            f"{dates[0]} to {dates[-1]}. Both curves must be taken on the same days of the month."
        )
    for message in reading.account.warnings:
        warn(DataWarning(message))
    is_lost = ~np.isin(np.arange(len(days)), rows) & (days > dates[0]) & (days < dates[-1])
    if is_lost.any() and usual_gap(days) > 0.9 * usual_gap(dates) > NEAR_DAYS:
        lost = f"{is_lost.sum()} dates are left out, first {days[is_lost][0]}"
        warn(DataWarning(f"{place}: {lost}, since the panel has no date near them."))

    replaced = curves_among(panel.series).get(name, {})
    series = {x: values for x, values in panel.series.items() if x not in replaced}
    for years, column in zip(curve.maturities.tolist(), yields.T, strict=True):
        series[column_name(name, years)] = np.where(rows >= 0, column[rows], np.nan)
    kinds = dict(panel._indexed) | {name: reading.indexed}
    return panel._with(
        series=series,
        _real_time={x: values for x, values in panel._real_time.items() if x not in replaced},
        _averaged=panel._averaged or curve._averaged,
        _indexed=tuple((x, kind) for x, kind in kinds.items() if kind),
    )


def _rows_on(dates: Dates, days: Dates) -> Indices:
    """For each date, the row of the ascending `days` that stands for it, or -1."""
    gaps = usual_gap(dates), usual_gap(days)
    are_labels = any(np.all(x == x.astype("M8[M]")) for x in (dates, days))
    if are_labels and min(gaps) >= SHORTEST_MONTH_DAYS:
        # The first of a month only names that month.
        dates, days = (x.astype("M8[M]").astype("M8[D]") for x in (dates, days))
    reach = NEAR_DAYS if gaps[0] > NEAR_DAYS else 0
    before = days.searchsorted(dates, "right") - 1
    after = np.minimum(before + 1, len(days) - 1)
    is_near_before = (before >= 0) & ((dates - days[before]).astype(int) <= reach)
    # In a daily curve a later day is news. In a coarser one it is another label for the same day.
    is_near_after = (np.abs((days[after] - dates).astype(int)) <= reach) & (gaps[1] > NEAR_DAYS)
    return np.where(is_near_before, before, np.where(is_near_after, after, -1))
