"""A measurement equation, and its errors in each form that a filter or a sampler needs."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxterm.models.errors.information_form import (
    InformationForm,
    evenly_persistent,
    exactly_normal,
    of_regression,
    squared_gaps,
    uncorrelated,
)
from jaxterm.models.errors.measurement import Errors, Measurement
from jaxterm.models.observables.observable import TYPICAL_LEVEL, Observable
from jaxterm.models.observations import Observations, steps_by_date
from jaxterm.models.parameters import Parameter, Params
from jaxterm.models.processes.loadings import Loadings, Slopes
from jaxterm.models.processes.process import Process
from jaxterm.shapes import Array, ByDate, Elements, Key, Path, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import lagged

# A shock at the factors' mean stands for draws that lie about this far from it.
_SHOCK_SPREAD, _LEAST_WEIGHT = 0.5, 1e-3


class Equation(NamedTuple):
    """data = observable(factors) + errors."""

    observable: Observable
    law: Measurement

    def parameters(self, maturities: int) -> tuple[Parameter, ...]:
        """Those of both parts, for a panel with this many maturities."""
        return (*self.law.parameters(maturities), *self.observable.parameters(maturities))

    def residuals(
        self, process: Process, params: Params, data: Observations, sizes: ByDate | None = None
    ) -> "Residuals":
        """The equation at these parameters, on its own rows of the data."""
        data = self.observable.rows(data)
        rates = self.observable.rates(process, params, data.maturities)
        bound = process.bound.by_date(params, data.days)
        return Residuals(self.law, process, params, data, rates, bound, sizes)


class StateSpaceForm(NamedTuple):
    """A measurement equation, with a row for each of its series and dates last.

    Errors are over their multipliers. Those that are independent and normal stay out of the state.
    """

    gaps: Array
    slope: Array  # (rows, K, T), or (rows, K, 1) if it is the same on all dates
    seen: Array
    log_multiplier: Array
    variance: Array  # of an error that is not in the state
    # The recursion of the errors if they are in the state; otherwise these have no rows.
    carried: Array
    fresh: Array  # a variance


@dataclasses.dataclass(frozen=True)
class Residuals:
    """An equation's errors, as a function of the (K, T) factors."""

    law: Measurement
    process: Process
    params: Params
    data: Observations
    rates: Any  # `Loadings`, or `Rates` with a tangent
    bound: Elements  # on each date
    sizes: ByDate | None  # what multiplies each date's shocks, if their volatility moves

    @property
    def size(self) -> Elements:
        """`sizes`, or 1."""
        return 1.0 if self.sizes is None else self.sizes

    @property
    def scale(self) -> Table:
        """The size of each row's errors, apart from their multipliers."""
        return self.law.scales(self.process, self.params, self.data.maturities)

    @property
    def has_closed_form(self) -> bool:
        """Whether the density, were its dates independent, is a quadratic in sums of the data."""
        return self._is_quadratic and self.sizes is None

    @property
    def _is_quadratic(self) -> bool:
        return self._is_affine and self.law.is_normal and self.data.power_sums is not None

    @property
    def _is_affine(self) -> bool:
        """Whether the errors over their multipliers have the same loadings on every date."""
        return isinstance(self.rates, Loadings) and self.law.has_constant_scale

    def at(self, level: Path) -> Errors:
        """The errors. Where nothing is seen they mean nothing."""
        return self.data.yields - self.rates.at(level, self.bound)

    def log_density(self, level: Path) -> ByDate:
        """For each date, log p(its values that have an error | the factors, earlier values)."""
        return self.law.date_terms(self.process, self.params, self.data, self.at(level), self.size)

    def shocks(self, errors: Errors) -> Errors:
        """The shocks that some errors imply, with NaN where there is none."""
        shocks, _, seen = self.law.shocks(self.process, self.params, self.data, errors, self.size)
        return jnp.where(seen > 0, shocks, jnp.nan)

    def replicated_shocks(self, key: Key) -> Errors:
        """The `shocks` of errors that are drawn afresh."""
        if self.law.follows_recursion:
            return self.law.draw_shocks(key, self.params, self.data.yields.shape)
        panel, unknown = self.law.as_panel(self.data), jnp.nan * self.data.yields.T
        return self.shocks(self.law.draw_errors(key, self.process, self.params, unknown, panel).T)

    def weights(self, level: Path) -> Errors | None:
        """Those of iteratively reweighted least squares, or None if the shocks call for none."""
        law, params = self.law, self.params
        if law.has_normal_shocks or not law.follows_recursion:
            return None
        sizes = jnp.hypot(jnp.nan_to_num(self.shocks(self.at(level))), _SHOCK_SPREAD)
        slopes = jax.grad(
            lambda x: jnp.sum(law.shock_logpdf(params, x) + law.shock_logpdf(params, -x))
        )
        return jnp.fmax(-slopes(sizes) / sizes / 2, _LEAST_WEIGHT)

    def linear_form(self) -> tuple[Errors, Slopes]:
        """(gaps, slope) with gaps - slope x = errors over their multipliers, near `data.around`.

        The slope is (K, n, T), or (K, n, 1) if it is the same on all dates.
        """
        data, rough = self.data, self.rates.rough()
        gaps, slope = data.yields - rough.intercept[:, None], rough.slope.T[..., None]
        if data.around is not None and not isinstance(self.rates, Loadings):
            is_known = ~jnp.isnan(data.around[0])
            level = jnp.where(is_known, data.around, TYPICAL_LEVEL)
            values, slopes = self.rates.tangent(level, self.bound)
            gaps = jnp.where(is_known, data.yields - values + sm.dot(slopes, level[:, None]), gaps)
            slope = jnp.where(is_known, slopes, slope)
        multiplier = self.law.multipliers(self.params, data)
        return gaps / multiplier, slope / multiplier

    def state_space_form(self) -> StateSpaceForm:
        """For a Kalman filter whose state holds the errors that need it."""
        law, data, scale = self.law, self.data, self.scale
        gaps, slope = self.linear_form()
        seen = jnp.broadcast_to(data.seen, data.yields.shape)
        known = gaps, slope.swapaxes(0, 1), seen, seen * jnp.log(law.multipliers(self.params, data))
        if law.is_normal and law.is_independent:
            return StateSpaceForm(*known, (scale * self.size) ** 2 + 0 * seen, gaps[:0], gaps[:0])
        steps, size = law.by_date(self.params, scale, data), self.size
        if self.sizes is not None and not data.complete:
            # The shock across a gap has the size of the date that ends it.
            dates = jnp.where(seen > 0, np.arange(data.dates), data.dates - 1)
            size = self.sizes[jax.lax.cummin(dates, 1, reverse=True)]
        return StateSpaceForm(*known, 0 * seen, steps.carried, (steps.size * size) ** 2)

    def information_form(self, banded: bool = True) -> InformationForm:
        """The exact density, and a normal approximation that links dates only if `banded`."""
        law, data, scale = self.law, self.data, self.scale
        weight = jnp.broadcast_to(data.seen, data.yields.shape) / self.size**2
        weight = weight if data.weights is None else weight * data.weights
        if banded and not law.is_uncorrelated:
            steps = law.recursion(
                self.params, scale, steps_by_date(data) if data.dt.ndim else data.dt
            )
            if self._is_quadratic and data.complete and data.dt.ndim == 0:
                variance, carried = scale[:, 0] ** 2, steps.carried[:, 0]
                return evenly_persistent(self.rates, variance, carried, data, self.size)
            # After a gap the errors are taken to start afresh, which keeps the band narrow.
            seen = jnp.broadcast_to(data.seen, data.yields.shape)
            steps = steps.afresh_unless(seen * lagged(seen) > 0, scale)
            weight *= steps.inverse_size**2
            return of_regression(*self.linear_form(), weight, steps.carried, self.log_density)
        if not law.is_uncorrelated:
            # Independent errors of the size of the shocks give the factors the same volume.
            scale = law.recursion(self.params, scale, jnp.mean(data.dt)).size
        if not self._is_affine or self.sizes is not None:
            return of_regression(*self.linear_form(), weight / scale**2, None, self.log_density)
        variance = scale[:, 0] ** 2
        precision, score = uncorrelated(self.rates, variance, data)
        if not (self.has_closed_form and law.is_uncorrelated):
            return InformationForm(precision, score, None, jnp.zeros(()), self.log_density)
        volume = data.power_sums[0] * jnp.log(math.tau * variance)
        misfit = squared_gaps(self.rates.intercept, data) / variance
        return exactly_normal(precision, score, -jnp.sum(misfit + volume) / 2)
