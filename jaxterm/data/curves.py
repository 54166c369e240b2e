"""How a panel holds further curves: as a series for each maturity, named as in `real@10Y`.

So whatever carries series along, such as windows, updates, studies and storage, carries curves too.
"""

import re
from collections.abc import Iterable

_COLUMN = re.compile(r"(.+)@(\d+(?:\.\d+)?(?:e-\d+)?)Y", re.DOTALL)


def column_name(curve: str, years: float) -> str:
    """The name of the series that holds one maturity of a curve."""
    return f"{curve}@{years:.12g}Y"


def curves_among(series: Iterable[str]) -> dict[str, dict[str, float]]:
    """For each curve, the names of its series and their maturities, shortest first."""
    matches = filter(None, map(_COLUMN.fullmatch, series))
    found: dict[str, dict[str, float]] = {}
    for match in sorted(matches, key=lambda match: (match[1], float(match[2]))):
        found.setdefault(match[1], {})[match[0]] = float(match[2])
    return found
