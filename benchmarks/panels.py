"""The real panels over which a comparison with a peer takes its median and its worst.

Those in `HELD_OUT` are for measuring only: never profile or tune on them.
"""

from typing import Any

import jaxterm as jt
from benchmarks.harness import real_panel

MATURITIES = [1.0, 2.0, 3.0, 5.0, 7.0, 10.0]
_SIX: dict[str, Any] = {"maturities": MATURITIES}
_ZERO: dict[str, Any] = {"quote": "zero"}
_FILES: dict[str, tuple[str, dict[str, Any]]] = {
    "panel A": ("panel_a_liu_wu_1964_1993.csv", {}),
    "the Fed, 1972-2022": (
        "us_gsw_zero_monthly.csv",
        _SIX | _ZERO | {"start": "1972", "end": "2022"},
    ),
    "Germany, 1980-2007": (
        "germany_zero_monthly.csv",
        _SIX | _ZERO | {"start": "1980", "end": "2007"},
    ),
    "Japan, 1990-2014": (
        "japan_cmt_monthly.csv",
        _SIX | {"quote": "par", "start": "1990", "end": "2014"},
    ),
    "the euro area, 2005-2024": (
        "euro_ecb_aaa_zero_monthly.csv",
        _SIX | _ZERO | {"start": "2005", "end": "2024"},
    ),
    "Fama and Bliss, 1970-2000": ("us_diebold_li_zero_monthly.csv", _ZERO),
}
HELD_OUT = ("Japan, 1990-2014", "the euro area, 2005-2024", "Fama and Bliss, 1970-2000")
# A CIR model needs yields that stay above zero.
FOR_CIR = ("panel A", "Germany, 1980-2007", HELD_OUT[0], HELD_OUT[2])
FOR_GAUSSIAN = ("the Fed, 1972-2022", "Germany, 1980-2007", *HELD_OUT[:2])


def panel_named(name: str) -> jt.Panel:
    file, options = _FILES[name]
    return real_panel(file, **options)
