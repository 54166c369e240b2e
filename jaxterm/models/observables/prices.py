"""The equation of a price index: its changes measure inflation."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxterm.checks import is_traced
from jaxterm.data.panel import Panel, Template
from jaxterm.errors import InputError
from jaxterm.models.observables.observable import Observable
from jaxterm.models.observations import Observations, last_seen
from jaxterm.models.parameters import Params
from jaxterm.models.processes.loadings import Loadings
from jaxterm.models.processes.process import Process
from jaxterm.shapes import ByDate, ByMaturity, Line, Scalar

# An index near 100 that is read as a percentage is near 1. A series is an index if its mean is
# above the first of these, which few rates of inflation are, and it moves by less than the second
# in a year, which hardly any such rate does.
_LOWEST_INDEX, _FASTEST_INDEX = 0.25, 1.0
# The root mean square of a rate of inflation, from month to month, lies between these.
_LEAST_RATE, _MOST_RATE = 0.0075, 2.0
# A pattern counts if it stands this many standard errors from chance.
_SURE = 4.0


def price_changes(values: ByDate, data: Observations) -> tuple[ByDate, Scalar]:
    """The rate of inflation since the last value, per year; and the mean years between values.

    `values` are those rates already, or the levels of an index.
    """
    is_seen = ~jnp.isnan(values)
    last, years = last_seen(is_seen, data)
    follows = is_seen & (last >= 0)
    span = jnp.where(follows.any(), jnp.mean(years, where=follows), 1.0)
    rates = jnp.where(follows, jnp.log(values / values[last]) / years, jnp.nan)
    is_index = (jnp.nanmin(values) > 0) & (jnp.nanmean(values) > _LOWEST_INDEX)
    is_index &= ~(jnp.nanmean(jnp.abs(rates)) > _FASTEST_INDEX)
    return jnp.where(is_index, rates, values), span


class PriceChanges(Observable):
    """Inflation since the series' last value, which measures the process's rate of inflation.

    The row's maturity is the usual time between values. The rate is taken at the end of that time.
    """

    name: str = eqx.field(static=True)
    is_linear: ClassVar[bool] = True

    def series_in(self, panel: Panel) -> tuple[str, ...]:
        return (self.name,)

    def rows(self, data: Observations) -> Observations:
        rates, span = price_changes(data.series[self.name], data)
        return data.with_rows(rates[None], span[None])

    def rates(self, process: Process, params: Params, maturities: ByMaturity) -> Loadings:
        return process.named_rates(params)["inflation"]

    def check(self, panel: Panel) -> None:
        """Refuse a series that is neither an index nor its rate of change from value to value."""
        panel._require_series(self.name)
        if is_traced(panel) or isinstance(panel, Template):
            return
        rates, span = map(
            np.asarray, price_changes(panel.series[self.name], Observations.of(panel))
        )
        if fault := _fault(rates[~np.isnan(rates)], float(span)):
            raise InputError(
                f"The series {self.name!r} {fault}. Give the price index itself, with a base such "
                "as 100, or its change since the last value at an annual rate."
            )


def _fault(rates: Line, span: float) -> str:
    """Why these cannot be rates of inflation over successive spans of this length; or nothing."""
    if not len(rates):
        return ""
    size, changes, lag = float(np.sqrt(np.mean(rates**2))), np.diff(rates), round(1 / span)
    if size > _MOST_RATE or (size < _LEAST_RATE and lag > 2):
        return f"makes inflation about {100 * size:.2g}% a year in size, so its units look wrong"
    if rates.min() > 0 and np.sign(changes).sum() > _SURE * math.sqrt(len(changes)):
        return "rises as an index does, but is too small for one"
    # A shock enters a change over a year, and leaves it a year later.
    products = changes[lag:] * changes[: len(changes) - lag] if 1 < lag < len(changes) else []
    if np.sum(products) < -_SURE * np.linalg.norm(products):
        return "looks like changes over a whole year, which overlap"
    return ""
