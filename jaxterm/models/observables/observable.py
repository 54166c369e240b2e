"""`jt.Observable`, and the observables of zero yields."""

import math
from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxterm.data.panel import Panel
from jaxterm.models.observations import Observations
from jaxterm.models.parameters import Parameter, Params
from jaxterm.models.part import Part, calling_hook
from jaxterm.models.processes.loadings import Loadings, Rates, Slopes
from jaxterm.models.processes.process import Process
from jaxterm.shapes import ByFactor, ByMaturity, Elements, Scalar, Table
from jaxterm.special import small_matrix as sm

# Where nothing is known of the factors, a tangent is taken with each at this level, and no floor.
TYPICAL_LEVEL, _NO_FLOOR = 0.01, -1e3
_MEAN = "It takes (process, params, factors, maturities) to a value for each maturity."


class Observable(Part):
    """What a panel's yields measure, apart from their errors. Subclass it and override `mean`.

    Attributes:
        is_linear: set it to True in a subclass whose `mean` is affine in the factors. Gaussian
            factors then integrate out, and the Kalman filter is exact.
    """

    is_linear: ClassVar[bool] = False
    is_zero_yield: ClassVar[bool] = False
    measures_expectations: ClassVar[bool] = False
    rests_on: ClassVar[Mapping[str, tuple[str, ...]]] = {"is_linear": ("mean",)}

    def parameters(self, maturities: int) -> tuple[Parameter, ...]:
        """Its parameters, for a panel with this many maturities."""
        return ()

    def mean(
        self, process: Process, params: Params, factors: ByFactor, maturities: ByMaturity
    ) -> ByMaturity:
        """One date's values without errors, from its factors. By default they are zero yields.

        `process.yields(params, factors, times)` gives zero yields at any times.
        """
        return process.yields(params, factors, maturities)

    def rates(self, process: Process, params: Params, maturities: ByMaturity) -> Rates:
        """`mean` for many dates: `Loadings` if it `is_linear`, and otherwise with a `tangent`."""
        found = RatesByHook(self, process, params, maturities)
        return found.rough() if self.is_linear else found

    @property
    def curve(self) -> str:
        """The name of the further curve that it describes, if it does."""
        return ""

    def series_in(self, panel: Panel) -> tuple[str, ...]:
        """The names of the panel's series that it describes; none, if it describes the yields."""
        return ()

    def rows(self, data: Observations) -> Observations:
        """The data, with what it describes in the place of the yields."""
        return data

    def lowest(self, process: Process) -> float:
        """The lowest value that any allowed parameters are known to give it."""
        return process.lowest_yield() if self.is_zero_yield else -math.inf

    def check(self, panel: Panel) -> None:
        """Refuse a panel that it cannot describe."""


class RatesByHook(eqx.Module):
    """An observable's `mean` as `Rates`."""

    observable: Observable
    process: Process
    params: Params
    maturities: ByMaturity

    def _of_date(self, factors: ByFactor, bound: Scalar) -> ByMaturity:
        params = self.process.bound.held_at(self.params, bound)
        with calling_hook(self.observable, "mean", _MEAN):
            found = self.observable.mean(self.process, params, factors, self.maturities)
            return jnp.reshape(jnp.asarray(found, float), len(self.maturities))

    def at(self, level: Table, bound: Elements) -> Table:
        """The values, with a column for each point."""
        return jax.vmap(self._of_date, (1, 0), 1)(level, jnp.broadcast_to(bound, level.shape[1]))

    def tangent(self, level: Table, bound: Elements) -> tuple[Table, Slopes]:
        """The values, and their slopes by autodiff. Each point's depend on its own factors."""
        values, change = jax.linearize(lambda level: self.at(level, bound), level)
        directions = np.broadcast_to(sm.identity(len(level), 1), (len(level), *level.shape))
        return values, jax.vmap(change)(directions.astype(float))

    def rough(self) -> Loadings:
        """The tangent at a typical point."""
        level = np.full((self.process.factors, 1), TYPICAL_LEVEL)
        values, slopes = self.tangent(level, _NO_FLOOR)
        return Loadings((values - sm.dot(slopes, level[:, None]))[:, 0], slopes[..., 0].T)


class ZeroYields(Observable):
    """Affine zero yields."""

    is_linear: ClassVar[bool] = True
    is_zero_yield: ClassVar[bool] = True

    def rates(self, process: Process, params: Params, maturities: ByMaturity) -> Loadings:
        return process.loadings(params, maturities)


class BoundedYields(Observable):
    """Zero yields under a lower bound. Their tangent is in closed form, and a little rough."""

    is_zero_yield: ClassVar[bool] = True

    def rates(self, process: Process, params: Params, maturities: ByMaturity) -> Rates:
        return process.zero_yields(params, maturities)
