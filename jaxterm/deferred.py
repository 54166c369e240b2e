"""Libraries that are imported on first use.

Importing BlackJAX makes a JAX array, which starts the back end and so fixes the number of devices.
The others are slow to import, and a program that only samples never needs them.
"""

import contextlib
import importlib
import sys
from typing import TYPE_CHECKING, Any


class _Deferred:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        # The first use may be inside `jit`, where that array would otherwise be a leaked tracer.
        jax = sys.modules.get("jax")
        with jax.ensure_compile_time_eval() if jax else contextlib.nullcontext():
            return getattr(importlib.import_module(self._module), name)


if TYPE_CHECKING:
    import blackjax
    import pandas as pd
    import xarray as xr
    from blackjax.base import SamplingAlgorithm
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame
    from scipy import integrate, optimize, stats
else:
    blackjax, pd, stats, xr = map(_Deferred, ("blackjax", "pandas", "scipy.stats", "xarray"))
    integrate, optimize = map(_Deferred, ("scipy.integrate", "scipy.optimize"))
    # For annotations only.
    Axes, Figure, DataFrame = "matplotlib.axes.Axes", "matplotlib.figure.Figure", "pandas.DataFrame"
    SamplingAlgorithm = "blackjax.base.SamplingAlgorithm"

__all__ = [
    "Axes",
    "DataFrame",
    "Figure",
    "SamplingAlgorithm",
    "blackjax",
    "integrate",
    "optimize",
    "pd",
    "stats",
    "xr",
]
