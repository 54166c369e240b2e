"""A panel cut to some of its dates, or lengthened with dates on which nothing is seen."""

import numpy as np
from jaxtyping import Float

from jaxterm.data.panel import Panel


def steps_of(panel: Panel) -> Float[np.ndarray, " steps"]:
    """The years from each date to the next."""
    return np.asarray(panel.dt) + np.zeros(len(panel.yields) - 1)


def window(panel: Panel, first: int, stop: int) -> Panel:
    """The rows from `first` up to, but without, `stop`."""
    rows, dates = slice(first, stop), panel.dates
    return Panel(
        panel.yields[rows],
        panel.maturities,
        panel.dt[first : stop - 1] if np.ndim(panel.dt) else panel.dt,
        None if dates is None else dates[rows],
        units="decimal",
        series={name: values[rows] for name, values in panel.series.items()},
    )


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
    return Panel(
        blanked(np.asarray(panel.yields)),
        panel.maturities,
        np.pad(steps, (0, more), "edge"),
        days,
        units="decimal",
        series={name: blanked(np.asarray(values)) for name, values in panel.series.items()},
    )
