"""The observable of a panel's further curve."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxterm.data.curves import column_name, curves_among
from jaxterm.data.panel import Panel
from jaxterm.models.observables.observable import Observable
from jaxterm.models.observations import Observations


class FurtherCurve(Observable):
    """The curve of this name, at its own maturities. A subclass says what its yields measure."""

    name: str = eqx.field(static=True)

    @property
    def curve(self) -> str:
        return self.name

    def series_in(self, panel: Panel) -> tuple[str, ...]:
        """If the panel lacks the curve, those that it would have at the panel's maturities."""
        if self.name in panel.curves:
            return tuple(curves_among(panel.series)[self.name])
        return tuple(column_name(self.name, years) for years in np.asarray(panel.maturities))

    def rows(self, data: Observations) -> Observations:
        columns = curves_among(data.series)[self.name]
        values = jnp.stack([data.series[name] for name in columns])
        return data.with_rows(values, np.array(list(columns.values())))

    def check(self, panel: Panel) -> None:
        """Refuse a panel that lacks the curve."""
        panel.curve(self.name)
