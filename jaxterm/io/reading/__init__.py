"""Reading a file of yields into a `Panel`."""

from typing import Any

import numpy as np
import pandas as pd

from jaxterm.io import timeline
from jaxterm.panel import Panel


def _years(label: Any) -> float:
    if not isinstance(label, str):
        return float(label)
    return float(label[:-1]) / {"M": 12, "Y": 1}[label[-1].upper()]


def read_yields(
    source: Any,
    *,
    maturities: Any = None,
    start: Any = None,
    end: Any = None,
    frequency: str | None = None,
    units: str | None = None,
    dt: Any = None,
) -> Panel:
    """Read a table with a column of dates and a column per maturity."""
    frame = source
    if not isinstance(source, pd.DataFrame):
        frame = pd.read_csv(source, index_col=0, parse_dates=True)
    frame = frame.rename(columns=_years).sort_index().loc[start:end]
    if maturities is not None:
        frame = frame[[_years(maturity) for maturity in maturities]]
    frame = frame.dropna(how="all").dropna(how="all", axis=1)
    dates, values = frame.index.to_numpy().astype("datetime64[D]"), frame.to_numpy()
    if frequency is None:
        line = timeline.infer_timeline(dates)
    else:
        last = timeline.last_of_each_period(dates, frequency)
        line, values = timeline.timeline_at(dates[last], frequency), values[last]
    yields = np.full((len(line.dates), values.shape[1]), np.nan)
    yields[line.observed_rows] = values / (1 if units == "decimal" else 100)
    return Panel(yields, frame.columns, line.dt if dt is None else dt, line.dates, units="decimal")
