"""The law of the yields given the factors. Independent normal errors are written here alone."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxterm.errors import InputError
from jaxterm.models.distributions import LogNormal
from jaxterm.models.measured import Measured, evenly_persistent, exactly_normal, squared_gaps
from jaxterm.models.noise import NoiseStructure, as_noise_structure, noise_shape
from jaxterm.models.observations import Observations, lagged, last_seen, steps_by_date
from jaxterm.models.parameters import Parameter, Params
from jaxterm.models.process import Process
from jaxterm.shapes import (
    Array,
    ByDate,
    ByMaturity,
    Elements,
    Key,
    Numbers,
    Path,
    Table,
    Yields,
)
from jaxterm.special.elementary import fast_log

# A shock at the factors' mean stands for draws that lie about this far from it.
_SHOCK_SPREAD, _LEAST_WEIGHT = 0.5, 1e-3

Errors = Float[Array, "maturities dates"]


class Measurement(eqx.Module):
    """Yields are the model's plus errors, by default independent and normal. Subclass it.

    A maturity's error follows, from one date on which it is seen to the next,

        error = c (last error) + scale sqrt(1 - c^2) shock.

    Override `autocorrelation` for c, `scale` for the size, or `shock_logpdf` and `draw_shocks`
    for the shocks' law, and list any new parameters in `parameters`. Proposals are guided by the
    same errors with normal shocks. Only the exact density enters a posterior.

    Args:
        noise: `"common"`, `"per_maturity"`, or a group label for each maturity, shortest first.
            The label None declares a maturity free of error.
    """

    noise: NoiseStructure = eqx.field(static=True)

    def __init__(self, noise: str | Sequence[object] = "common") -> None:
        self.noise = as_noise_structure(noise)

    def __check_init__(self) -> None:
        if self._overrides("shock_logpdf") != self._overrides("draw_shocks"):
            raise InputError(
                f"{type(self).__name__} overrides only one of shock_logpdf and draw_shocks, so its "
                "density and its draws would disagree; override both."
            )

    def parameters(self, maturities: int) -> tuple[Parameter, ...]:
        """Its parameters, for a panel with this many maturities."""
        shape = noise_shape(self.noise, maturities)
        # A search that starts with ample noise feels the broad shape of the likelihood first.
        prior, start = LogNormal(math.log(2e-3), 1.5), LogNormal(math.log(4e-3), 0.2)
        return () if shape == (0,) else (Parameter("noise", shape, prior, low=0.0, start=start),)

    def scale(self, process: Process, params: Params, maturities: ByMaturity) -> ByMaturity:
        """The size of each maturity's errors: their standard deviation, if they are normal."""
        # Through the model, since a subclass of that may have its own `noise_sd`.
        return getattr(process, "noise_sd", self.noise_by_maturity)(params, len(maturities))

    def autocorrelation(self, params: Params, years: Errors) -> Errors:
        """The correlation of two errors that are `years` apart, with a row for each maturity."""
        return jnp.zeros_like(years)

    def shock_logpdf(self, params: Params, shocks: Errors) -> Errors:
        """The log density of each shock."""
        return -(shocks**2 + math.log(math.tau)) / 2

    def draw_shocks(self, key: Key, params: Params, shape: tuple[int, ...]) -> Elements:
        """Independent shocks."""
        return jax.random.normal(key, shape)

    @property
    def has_memory(self) -> bool:
        """Whether errors are correlated over time."""
        return self._overrides("autocorrelation")

    @property
    def has_own_density(self) -> bool:
        """Whether `log_density` is overridden, so that the errors need not follow the recursion."""
        return self._overrides("log_density")

    @property
    def allows_padding(self) -> bool:
        """Whether it is sure to ignore dates on which nothing is seen."""
        return not self._overrides("log_density", "given", "normal_errors")

    @property
    def is_normal(self) -> bool:
        """Whether the errors are normal, so that Gaussian factors integrate out."""
        return not self._overrides("shock_logpdf", "log_density")

    @property
    def is_independent_normal(self) -> bool:
        """Whether the approximation is exact date by date, as Kalman and the quadrature need."""
        return self.is_normal and not self.has_memory

    @property
    def error_free(self) -> tuple[int, ...]:
        """The positions of the maturities that have no error, and so reveal the factors."""
        groups = self.noise if isinstance(self.noise, tuple) else ()
        return tuple(position for position, group in enumerate(groups) if group is None)

    @property
    def first_date_given(self) -> bool:
        """Whether the likelihood is conditional on the first date's error-free yields."""
        return False

    def noise_by_maturity(self, params: Params, maturities: int) -> ByMaturity:
        """The parameter `noise` at each of this many maturities; 0 where there is no error."""
        return self._by_maturity(params.values.get("noise", ()), maturities)

    def _by_maturity(self, by_group: Numbers, maturities: int) -> ByMaturity:
        noise = jnp.asarray(by_group, dtype=float)
        stated = len(self.noise) if isinstance(self.noise, tuple) else noise.size
        if self.noise != "common" and stated != maturities:
            raise InputError(
                f"noise is set for {stated} maturities but there are {maturities}; give one "
                "entry per maturity, shortest first."
            )
        if isinstance(self.noise, tuple):
            groups = [len(noise) if group is None else group for group in self.noise]
            return jnp.append(noise, 0.0)[np.array(groups)]
        return jnp.broadcast_to(noise, (maturities,))

    def log_density(
        self, process: Process, params: Params, data: Observations, level: Path
    ) -> ByDate:
        """For each date, log p(its yields with an error | the factors, earlier yields)."""
        shocks, log_size, seen = self._shocks(process, params, data, level)
        return jnp.sum(seen * (self.shock_logpdf(params, shocks) - log_size), axis=0)

    def _shocks(
        self, process: Process, params: Params, data: Observations, level: Path
    ) -> tuple[Errors, Table, Table]:
        """The shocks behind the errors, the logs of their multipliers, and which ones count."""
        intercept, slope = process.loadings(params, data.maturities)
        errors, seen = data.yields - intercept[:, None] - slope @ level, data.seen
        scale = self.scale(process, params, data.maturities)[:, None]
        if self.error_free:
            noisy = np.isin(np.arange(len(errors)), self.error_free, invert=True)[:, None]
            seen, scale = seen * noisy, jnp.where(noisy, scale, 1.0)
        if not self.has_memory:
            return errors / scale, jnp.log(scale), seen
        if data.complete:
            follows, before, years = jnp.arange(data.dates) > 0, lagged(errors), _steps(data)
        else:
            last, years = last_seen(seen, data)
            follows, before = last >= 0, jnp.take_along_axis(errors, last, axis=1)
        carried = self.autocorrelation(params, years)
        size = scale * jnp.sqrt(1 - carried**2)
        shocks = (errors - carried * (follows * before)) * jnp.where(follows, 1 / size, 1 / scale)
        return shocks, jnp.where(follows, fast_log(size), jnp.log(scale)), seen

    def draw_errors(
        self,
        key: Key,
        process: Process,
        params: Params,
        maturities: ByMaturity,
        years: Errors,
        last: ByMaturity,
    ) -> Errors:
        """Errors that are each `years` after the one before, starting from `last`.

        Where that is NaN, they start from their stationary law.
        """
        scale = self.scale(process, params, maturities)
        shocks = scale * self.draw_shocks(key, params, years.shape[::-1])
        if not self.has_memory:
            return shocks.T

        def step(
            error: ByMaturity, inputs: tuple[ByMaturity, ByMaturity]
        ) -> tuple[ByMaturity, ByMaturity]:
            carried, shock = inputs
            later = carried * error + jnp.sqrt(1 - carried**2) * shock
            return (jnp.where(jnp.isnan(error), shock, later),) * 2

        return jax.lax.scan(step, last, (self.autocorrelation(params, years).T, shocks))[1].T

    def draw(
        self,
        key: Key,
        process: Process,
        params: Params,
        maturities: ByMaturity,
        dt: Float[Array, " steps"],
        level: Path,
    ) -> Yields:
        """Yields given the factors, whose dates are `dt` apart."""
        intercept, slope = process.loadings(params, maturities)
        fitted = intercept[:, None] + slope @ level
        years = jnp.broadcast_to(jnp.append(1.0, dt), fitted.shape)
        unknown = jnp.nan * intercept
        return fitted + self.draw_errors(key, process, params, maturities, years, unknown)

    def given(
        self, process: Process, params: Params, data: Observations, banded: bool = True
    ) -> Measured:
        """The exact density and its approximation, which links dates only if it may be `banded`."""
        intercept, slope = process.loadings(params, data.maturities)
        exact = functools.partial(self.log_density, process, params, data)
        if self.has_memory and banded:
            if self.is_normal and data.complete and data.dt.ndim == 0:
                variance = self.scale(process, params, data.maturities) ** 2
                carried = self.autocorrelation(params, _steps(data))[:, 0]
                return evenly_persistent(intercept, slope, variance, carried, data)
            weight, carried = self.normal_errors(process, params, data)
            gaps = data.yields - intercept[:, None]
            pull, outer = weight * (gaps - carried * lagged(gaps)), slope.T[:, None] * slope.T
            ahead = outer @ lagged(weight * carried**2, -1), -slope.T @ lagged(carried * pull, -1)
            precision, score = outer @ weight + ahead[0], slope.T @ pull + ahead[1]
            link = outer @ (weight * carried)
            return Measured(precision, score, link, jnp.zeros(()), exact, ahead)
        variance = self._usual_variance(process, params, data)
        weighted = slope.T / variance
        # In a complete panel each date has all the yields, or none if it is blank.
        seen, any_seen = (data.seen[:, :1], data.seen[0]) if data.complete else (data.seen, 1.0)
        yields = data.yields
        if data.weights is not None:
            seen, yields = seen * data.weights, yields * data.weights
        precision = (weighted[:, None] * slope.T) @ seen * any_seen
        score = weighted @ yields - (weighted * intercept) @ seen * any_seen
        if not self.is_independent_normal:
            return Measured(precision, score, None, jnp.zeros(()), exact)
        volume = data.power_sums[0] * jnp.log(math.tau * variance)
        constant = -jnp.sum(squared_gaps(intercept, data) / variance + volume) / 2
        return exactly_normal(precision, score, constant)

    def normal_errors(
        self, process: Process, params: Params, data: Observations, banded: bool = True
    ) -> tuple[Errors, Any]:
        """The precision of each error given the last date's, and the share of that one it keeps.

        The share is None unless the errors have a memory and the approximation may be `banded`.
        """
        seen = jnp.broadcast_to(data.seen, data.yields.shape)
        weight = seen if data.weights is None else seen * data.weights
        if not (self.has_memory and banded):
            return weight / self._usual_variance(process, params, data)[:, None], None
        # After a gap the errors are taken to start afresh, which keeps the band narrow.
        follows, carried = seen * lagged(seen), self.autocorrelation(params, _steps(data))
        precision = self.scale(process, params, data.maturities)[:, None] ** -2
        weight *= jnp.where(follows > 0, precision / (1 - carried**2), precision)
        return weight, follows * carried

    def _usual_variance(self, process: Process, params: Params, data: Observations) -> ByMaturity:
        """Independent errors of the size of the shocks give the factors the same volume."""
        variance = self.scale(process, params, data.maturities) ** 2
        if not self.has_memory:
            return variance
        usual = jnp.full((len(variance), 1), jnp.mean(data.dt))
        return variance * (1 - self.autocorrelation(params, usual)[:, 0] ** 2)

    def _overrides(self, *names: str) -> bool:
        return any(getattr(type(self), name) is not getattr(Measurement, name) for name in names)


def _steps(data: Observations) -> Table:
    """The years from the date before, in one column if they are all alike."""
    steps = steps_by_date(data) if data.dt.ndim else data.dt[None]
    return jnp.broadcast_to(steps, (len(data.yields), len(steps)))


def shocks_of(model: PyTree, params: Params, data: Observations, level: Path) -> Errors:
    """The shocks that a model's errors imply, with NaN where there is none."""
    data = model.straightened(params, data, level)
    shocks, _, seen = model.measurement._shocks(model, params, data, level)
    return jnp.where(seen > 0, shocks, jnp.nan)


def shock_weights(model: PyTree, params: Params, data: Observations, level: Path) -> Errors | None:
    """Those of iteratively reweighted least squares, or None if no law of shocks calls for any."""
    law = model.measurement
    if law.is_normal or law.has_own_density:
        return None
    sizes = jnp.hypot(jnp.nan_to_num(shocks_of(model, params, data, level)), _SHOCK_SPREAD)
    slopes = jax.grad(lambda x: jnp.sum(law.shock_logpdf(params, x) + law.shock_logpdf(params, -x)))
    return jnp.fmax(-slopes(sizes) / sizes / 2, _LEAST_WEIGHT)
