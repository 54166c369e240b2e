"""A panel cut to some dates, lengthened with blank ones, or as it was known at the time."""

import numpy as np
from jaxtyping import Float

from jaxterm.data.panel import Panel


def steps_of(panel: Panel) -> Float[np.ndarray, " steps"]:
    """The years from each date to the next."""
    return np.asarray(panel.dt) + np.zeros(len(panel.yields) - 1)


def window(panel: Panel, first: int, stop: int) -> Panel:
    """The rows from `first` up to, but without, `stop`."""
    rows, dates = slice(first, stop), panel.dates
    part = Panel._trusted(
        panel.yields[rows],
        panel.maturities,
        panel.dt[first : stop - 1] if np.ndim(panel.dt) else panel.dt,
        None if dates is None else dates[rows],
        {name: values[rows] for name, values in panel.series.items()},
    )
    later = {name: values[rows] for name, values in panel._real_time.items()}
    return part._with(_real_time=later, _averaged=panel._averaged, _indexed=panel._indexed)


def in_real_time(panel: Panel) -> Panel:
    """The panel with each value of a series on the first date when it could be known."""
    return panel._with(series=panel.series | panel._real_time, _real_time={})


def padded(panel: Panel, dates: int) -> Panel:
    """The panel with blank dates at its end, up to this many.

    They leave every likelihood as it is, so panels of several lengths can share compiled code.
    """
    more, steps = dates - len(panel.yields), steps_of(panel)

    def blanked(values: Float[np.ndarray, "dates ..."]) -> Float[np.ndarray, "..."]:
        return np.concatenate([values, np.full((more, *values.shape[1:]), np.nan)])

    if (days := panel.dates) is not None:
        # The labels of blank dates mean nothing, so they are just the next days.
        days = np.append(days, days[-1] + np.arange(1, more + 1).astype("m8[D]"))
    longer = Panel._trusted(
        blanked(np.asarray(panel.yields)),
        panel.maturities,
        np.pad(steps, (0, more), "edge"),
        days,
        {name: blanked(np.asarray(values)) for name, values in panel.series.items()},
    )
    return longer._with(_averaged=panel._averaged, _indexed=panel._indexed)
