"""The argument `volatility`: whether the sizes of the errors and of Gaussian shocks move.

Under `"moving"`, the variance of the errors' shocks, and that of each Gaussian shock, is multiplied
by h = 1 - weight + weight m. Here m starts at 1, and after each date with yields it becomes

    d m + (1 - d) news,        d = volatility_decay ** (12 years since the last such date).

The news is a square that the change in the observed yields gives, over its expectation where every
h is 1. So h is known a date ahead, and the Kalman filter stays exact, as in a GARCH model
(Bollerslev, 1986). Bond prices keep the constant covariance, which discrete time allows.
"""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Shaped

from jaxterm.checks import array_module
from jaxterm.errors import InputError
from jaxterm.models.distributions import Uniform
from jaxterm.models.errors.measurement import Measurement
from jaxterm.models.errors.residuals import Equation
from jaxterm.models.observables.observable import TYPICAL_LEVEL
from jaxterm.models.observations import Observations, last_seen, steps_by_date
from jaxterm.models.parameters import Parameter, Params
from jaxterm.models.processes.process import Process
from jaxterm.models.processes.shock_scale import MovingScale, ShockScale
from jaxterm.shapes import Array, ByFactor, ByMaturity, Elements, Line, Matrices, Scalar, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import lagged, recurrence
from jaxterm.special.elementary import hidden_one

# The errors' row, and then one for each Gaussian shock.
BySource = Float[Array, "sources _dates"]
# Variances that keep precisions finite: of an error-free yield's change, which is a hundredth of a
# basis point squared; and as a share, of a yield that repeats another.
_LEAST_VARIANCE, _RIDGE = 1e-12, 1e-13
# The default priors' limits. With a weight of 1 the shocks say nothing of their constant size, on
# which bond prices rest. On German yields `sigma` then rises to 5%, to bend the curve by convexity,
# and with these limits it stays near the 1% of the data.
_MOST_NOISE_WEIGHT, _MOST_SHOCK_WEIGHT = 0.99, 0.95
_START = Uniform(0.6, 0.85)


class Sizes(NamedTuple):
    """What multiplies the shocks of the errors, (T,) or None for 1, and those of the factors."""

    noise: Array | None = None
    shocks: ShockScale = ShockScale()


def size_of(weight: Elements, average: Elements) -> Elements:
    """The root of h, given m."""
    return array_module((weight, average)).sqrt(1 + weight * (average - 1))


def moving_shocks(process: Process) -> int:
    """How many shocks can move: those of the diffusion's Gaussian factors that set prices."""
    return process.follows_diffusion * (process.priced_factors - process.square_root_factors)


def _telling_columns(maturities: int, count: int) -> list[int]:
    """The shortest and the longest, and then each time the one furthest from those chosen."""
    chosen = [0]
    while len(chosen) < count:
        chosen.append(int(np.abs(np.arange(maturities)[:, None] - chosen).min(1).argmax()))
    return chosen


def _typical(process: Process) -> ByFactor:
    """Where variances are taken. A factor's own mean is often hardly known, so it would not do."""
    return np.full(process.factors, TYPICAL_LEVEL)


class Gauge(eqx.Module):
    """What turns changes of yields into news, and news into sizes, at given parameters.

    The first shock is that to the panel's shortest yield. The second is that to its longest given
    the first, and later ones are those to yields in between. So no order or rotation of the
    factors changes them.
    """

    process: Process
    law: Measurement
    params: Params
    slope: Array  # (n, K), of the yields
    scale: Array  # (n, 1), of their errors
    rate: Array  # (K, K), the factors' covariance per year
    whitener: Array  # (shocks, K), from a step to the shocks
    weights: Array  # (sources, 1)

    @classmethod
    def of(
        cls, process: Process, equation: Equation, params: Params, maturities: ByMaturity
    ) -> Self:
        """That of a panel with these maturities."""
        observable, law = equation
        roots, count = process.square_root_factors, moving_shocks(process)
        slope = observable.rates(process, params, maturities).rough().slope
        coefficients = process.diffusion(params, "physical").coefficients(roots)
        rate, whitener = sm.dense(coefficients.covariance_rate(_typical(process))), slope[:0]
        if count:
            telling = slope[np.array(_telling_columns(len(slope), count))]
            telling *= np.arange(process.factors) >= roots
            covariance = telling @ rate @ telling.T * (1 + _RIDGE * np.eye(count))
            whitener = sm.invert_one(jnp.linalg.cholesky(covariance))[0] @ telling
        of_errors = params.values.get("noise_weight", 0.0)
        weights = jnp.append(of_errors, params.values.get("shock_weight", np.zeros(0)))
        scale = law.scales(process, params, maturities)
        return cls(process, law, params, slope, scale, rate, whitener, weights[:, None])

    def change_per_year(self, dt: Scalar) -> Table:
        """The covariance of the factors' change over one step, divided by its length.

        It counts their expected change too. Fast reversion would otherwise pass for news, and feed
        the volatility until paths explode.
        """
        step = self.process.dynamics(self.params, dt)
        stationary = sm.dense(self.process.initial_moments(self.params)[1])
        pull = sm.dense(step.matrix) - np.eye(len(stationary))
        return (sm.dense(step.covariance(_typical(self.process))) + pull @ stationary @ pull.T) / dt

    def news(self, changes: Table, seen: Table, years: Line, per_year: Matrices) -> BySource:
        """That in (n, T) changes over `years`, of which those that are not `seen` are 0.

        The factors' step is estimated from all the changes by its conditional mean, as if they were
        normal. The news is the square of each shock in it, and the weighted sum of squares of what
        it leaves. `seen`, `years` and `change_per_year` may be the same on all dates.
        """
        law, slope = self.law, self.slope
        lasting = law.autocorrelation(self.params, years + 0 * self.scale)
        variance = 2 * self.scale**2 * (1 - lasting) * law.shock_variance(self.params)
        weight = seen / (variance + _LEAST_VARIANCE)
        precision = (slope.T[:, None] * slope.T) @ weight
        prior = sm.invert(per_year)[0] / years
        spread = sm.invert(precision + prior)[0] / hidden_one()
        estimate = sm.matvec(spread, slope.T @ (weight * changes)) / hidden_one()
        share = sm.matmul(spread, precision)
        left = jnp.sum(weight * (changes - slope @ estimate) ** 2, axis=0)
        expected_left = seen.sum(0) - sm.total(sm.diagonal(share))
        of_estimate = sm.matmul(share, per_year * years)
        shown = jnp.einsum("ik,klt,il->it", self.whitener, of_estimate, self.whitener)
        squares = jnp.concatenate([left[None], (self.whitener @ estimate) ** 2])
        return squares / jnp.where(seen.any(0), jnp.concatenate([expected_left[None], shown]), 1.0)

    def kept(self, years: Elements) -> Elements:
        """The share d of the average that lasts this long."""
        return jnp.exp(12 * years * jnp.log(self.params.volatility_decay))

    def expected(self, average: Line, years: Scalar, interval: Scalar) -> BySource:
        """About what m is expected to be after some years, if yields are seen at this interval."""
        lasting = 1 - (1 - self.kept(interval)) * (1 - self.weights)
        return 1 + (average[:, None] - 1) * lasting ** (years / interval)

    def sizes(self, average: BySource) -> Sizes:
        """The roots of h, given m."""
        size, whitener = size_of(self.weights, average) / hidden_one(), self.whitener
        if not len(whitener):
            return Sizes(size[0])
        roots = self.process.square_root_factors
        response, whitener = (self.rate @ whitener.T)[roots:], whitener[:, roots:]
        return Sizes(size[0], MovingScale.of(response, whitener, size[1:]))

    def averages(self, data: Observations) -> BySource:
        """m after each date."""
        dt = steps_by_date(data) if data.dt.ndim else data.dt[None]
        seen: Table
        counts: Shaped[Array, " dates"]
        changes: Table
        if data.complete:
            has_yields = jnp.broadcast_to(data.seen[0], data.dates)
            counts, seen = has_yields * lagged(has_yields), np.ones((len(data.yields), 1))
            years, changes = dt, counts * (data.yields - lagged(data.yields))
        else:
            last, years = last_seen(data.seen.any(0), data)
            seen = data.seen * data.seen[:, last] * (last >= 0)
            counts, changes = seen.any(0), seen * (data.yields - data.yields[:, last])
        kept, one = jnp.where(counts, self.kept(years), 1.0), hidden_one()
        per_year = jax.vmap(self.change_per_year, out_axes=-1)(dt) / one
        excess = (1 - kept) * (self.news(changes, seen, years, per_year) - 1) / one
        return 1 + recurrence(kept, excess)


class Volatility(eqx.Module):
    """Sizes that are constant. `MovingVolatility` has those that are not."""

    name: ClassVar[str] = "constant"
    is_constant: ClassVar[bool] = True

    def parameters(self, process: Process, law: Measurement) -> tuple[Parameter, ...]:
        """Those that it adds to a model."""
        return ()

    def sizes(
        self, process: Process, equation: Equation, params: Params, data: Observations
    ) -> Sizes:
        """Those of each date, which depend only on the yields before it."""
        return Sizes()

    def check(self, process: Process, law: Measurement, maturities: int | None = None) -> None:
        """Refuse a model that it cannot serve, or a panel with too few maturities."""


class MovingVolatility(Volatility):
    """Sizes that follow the past yields."""

    name: ClassVar[str] = "moving"
    is_constant: ClassVar[bool] = False

    def parameters(self, process: Process, law: Measurement) -> tuple[Parameter, ...]:
        def weight(name: str, shape: tuple[int, ...], most: float) -> Parameter:
            own = Parameter(name, shape, Uniform(0.0, most), 0.0, 1.0, start=_START)
            return dataclasses.replace(own, reaches_low=True, rests_at_ends=True)

        count = moving_shocks(process)
        return (
            *([weight("noise_weight", (), _MOST_NOISE_WEIGHT)] if law.has_errors else []),
            *([weight("shock_weight", (count,), _MOST_SHOCK_WEIGHT)] if count else []),
            Parameter("volatility_decay", (), Uniform(0.0, 1.0), 0.0, 1.0, start=_START),
        )

    def sizes(
        self, process: Process, equation: Equation, params: Params, data: Observations
    ) -> Sizes:
        gauge = Gauge.of(process, equation, params, data.maturities)
        return gauge.sizes(1 + data.where_real(lagged(gauge.averages(data) - 1)))

    def check(self, process: Process, law: Measurement, maturities: int | None = None) -> None:
        if not (law.has_constant_scale and law.follows_recursion):
            raise InputError(
                'volatility="moving" sets the size of the errors, and so does '
                f"{type(law).__name__} with its own multiplier or log_density; drop one of the two."
            )
        if not (law.has_errors or moving_shocks(process)):
            raise InputError(
                'This model has no errors and no Gaussian shocks; drop volatility="moving".'
            )
        if maturities is not None and maturities < moving_shocks(process):
            raise InputError(
                f"Moving volatility follows {moving_shocks(process)} shocks, but there are only "
                f'{maturities} maturities; give more, or use volatility="constant".'
            )


PARAMETERS = frozenset({"noise_weight", "shock_weight", "volatility_decay"})
VOLATILITIES = {law.name: law for law in (Volatility(), MovingVolatility())}
