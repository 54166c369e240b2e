"""Moving volatility one step at a time, for simulations and forecasts."""

from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxterm.models.errors.residuals import Equation
from jaxterm.models.observations import Observations, last_seen
from jaxterm.models.parameters import Params
from jaxterm.models.processes.loadings import Rates
from jaxterm.models.processes.process import Measure, Process, State
from jaxterm.models.volatility.moving import Gauge
from jaxterm.shapes import Array, ByMaturity, Count, Key, Line, Path, Scalar, Table

# An error of this age, in years, has been forgotten.
_NEVER = 1e6


class Past(NamedTuple):
    """All that a path must remember beside its factors."""

    average: Array  # m, for the errors and then for each Gaussian shock
    errors: Array  # by maturity
    age: Array  # of each of those, in years
    yields: Array  # when they were last looked at, with NaN for any that was missing
    elapsed: Array  # the years since then


class Stepper(NamedTuple):
    """A model with moving volatility, at given parameters and maturities."""

    equation: Equation
    gauge: Gauge
    rates: Rates

    @classmethod
    def of(
        cls, process: Process, equation: Equation, params: Params, maturities: ByMaturity
    ) -> Self:
        """That of a panel with these maturities."""
        rates = equation.observable.rates(process, params, maturities)
        return cls(equation, Gauge.of(process, equation, params, maturities), rates)

    def first(self, key: Key, state: State, bound: Scalar) -> Past:
        """That of a panel's first date, whose errors have their stationary law."""
        law, params, scale = self.gauge.law, self.gauge.params, self.gauge.scale
        errors = (scale * law.draw_shocks(key, params, scale.shape))[:, 0]
        yields, average = self._values(state, bound) + errors, jnp.ones(len(self.gauge.weights))
        return Past(average, errors, 0 * errors, yields, jnp.zeros(()))

    def draw_panel(self, key: Key, start: State, dt: Line, bound: Line) -> tuple[State, Table]:
        """The states and the (dates, maturities) yields, from `start` on the first date."""

        def step(
            now: tuple[State, Past], inputs: tuple[Key, Scalar, Scalar]
        ) -> tuple[tuple, tuple]:
            state, past = later = self.step(inputs[0], *now, *inputs[1:])
            return later, (state, past.yields)

        keys = jax.random.split(key, len(bound))
        past = self.first(keys[0], start, bound[0])
        _, rest = jax.lax.scan(step, (start, past), (keys[1:], dt, bound[1:]))
        return jax.tree.map(lambda x, y: jnp.concatenate([x[None], y]), (start, past.yields), rest)

    def after(self, data: Observations, level: Path, row: Count) -> Past:
        """That of one date of a panel, given its factors on all the dates."""
        seen = jnp.broadcast_to(data.seen, data.yields.shape) * ~jnp.isnan(level[0]) > 0
        residuals = self.equation.residuals(self.gauge.process, self.gauge.params, data)
        errors = residuals.at(jnp.nan_to_num(level))
        rows = jnp.concatenate([seen, seen.any(0, keepdims=True)])
        is_seen, last, years = (x[:, row] for x in (rows, *last_seen(rows, data)))
        last, years = jnp.where(is_seen, row, last), jnp.where(is_seen, 0.0, years)
        years = jnp.where(last >= 0, years, _NEVER)
        return Past(
            self.gauge.averages(data)[:, row],
            errors[np.arange(len(errors)), last[:-1]],
            years[:-1],
            jnp.where(seen[:, last[-1]], data.yields[:, last[-1]], jnp.nan),
            years[-1],
        )

    def step(
        self,
        key: Key,
        state: State,
        past: Past,
        dt: Scalar,
        bound: Scalar,
        measure: Measure = "physical",
        interval: Scalar = 0.0,
    ) -> tuple[State, Past]:
        """The path `dt` years later. Its yields are news once `interval` has passed."""
        (step_key, error_key), process = jax.random.split(key), self.gauge.process
        if measure == "physical":
            scale = self.gauge.sizes(past.average[:, None]).shocks
            state = scale.draw_step(step_key, process, self.gauge.params, state, dt)
        else:
            state = process.draw_step(step_key, self.gauge.params, state, dt, measure)
        per_year = self.gauge.change_per_year(past.elapsed + dt)
        return state, self.observe(error_key, state, past, dt, bound, interval, per_year)

    def observe(
        self,
        key: Key,
        state: State,
        past: Past,
        dt: Scalar,
        bound: Scalar,
        interval: Scalar,
        per_year: Table,
    ) -> Past:
        """What a path remembers after a step to `state`, given `Gauge.change_per_year`."""
        gauge = self.gauge
        law, params, sizes = gauge.law, gauge.params, gauge.sizes(past.average[:, None])
        shocks = cast(Line, sizes.noise) * law.draw_shocks(key, params, gauge.scale.shape)
        recursion = law.recursion(params, gauge.scale, past.age[:, None] + dt)
        errors = recursion.error(shocks, past.errors[:, None])[:, 0]
        waited = past._replace(errors=errors, age=0 * errors, elapsed=past.elapsed + dt)

        yields, years = self._values(state, bound) + errors, waited.elapsed[None]
        changes = (yields - past.yields)[:, None]
        seen = 1.0 - jnp.isnan(changes)
        news = gauge.news(jnp.nan_to_num(changes), seen, years, per_year[..., None])[:, 0]
        kept = gauge.kept(years)
        average = jnp.where(seen.any(), kept * past.average + (1 - kept) * news, past.average)
        looked = waited._replace(average=average, yields=yields, elapsed=jnp.zeros(()))
        return optax.tree.where(waited.elapsed + dt / 2 > interval, looked, waited)

    def _values(self, state: State, bound: Scalar) -> ByMaturity:
        return self.rates.at(state.level[:, None], jnp.reshape(bound, 1))[:, 0]
