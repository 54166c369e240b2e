"""Posterior predictive tests of a model's errors and factors (Gelman, Meng and Stern, 1996).

For each of some draws, a statistic of the shocks that it implies is set beside the same statistic
of fresh shocks. The p-value is the share of draws in which the fresh ones give the larger.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxterm._runtime.compiling import cached_jit
from jaxterm.data.panel import Panel
from jaxterm.deferred import DataFrame, pd
from jaxterm.models import Model, Observations, Params, State, dynamics_by_date, steps_by_date
from jaxterm.models.families.gaussian import Gaussian
from jaxterm.models.families.vasicek import Vasicek
from jaxterm.models.processes.rates import physical_step
from jaxterm.shapes import Array, Elements, Key, Line, Path, Paths, States, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import lagged

_DRAWS = 400
# Such a p-value is below this at most twice as often, so four tests raise a false alarm under 5%.
_LEVEL = 0.005
MISFIT = "The model does not fit these yields, so its intervals are too narrow."
# A rate that has come below the first is near a floor. Forecasts to these horizons may put no more
# than this weight under the lowest rate seen.
_LOW_RATE, _HORIZONS, _MOST_BELOW = 0.01, np.array([0.25, 1.0, 2.0, 5.0]), 0.2
_FLOORLESS = "Forecasts of the shortest yield"
TESTS = ("autocorrelation", "kurtosis", "correlation across maturities", "factor autocorrelation")


class ModelCheck(NamedTuple):
    """Each test's statistic in each draw. It is NaN where the panel allows no such test."""

    realised: Float[np.ndarray, "draws tests"]
    replicated: Float[np.ndarray, "draws tests"]

    def table(self) -> DataFrame:
        """A row for each test that can be made."""
        p_value = np.mean(self.replicated >= self.realised, axis=0)
        columns = {"realised": self.realised.mean(0), "replicated": self.replicated.mean(0)}
        columns |= {"p_value": p_value, "failed": p_value < _LEVEL}
        return pd.DataFrame(columns, pd.Index(TESTS, name="test")).dropna()


def _correlation(a: Table, b: Table, axis: int | None = None) -> Elements:
    return 2 * jnp.nansum(a * b, axis) / jnp.nansum(a**2 + b**2, axis)


def _statistics(shocks: Table, steps: Path) -> Float[Array, " tests"]:
    """Those of `TESTS`. Each date with a shock is paired with the last one that had one."""
    seen = ~jnp.isnan(shocks)
    last = jax.lax.cummax(jnp.where(seen, np.arange(seen.shape[1]), 0), 1)[:, :-1]
    return jnp.stack(
        [
            _correlation(shocks[:, 1:], jnp.take_along_axis(shocks, last, 1)),
            jnp.nanmean(shocks**4) / jnp.nanmean(shocks**2) ** 2,
            _correlation(shocks[1:], shocks[:-1]),
            jnp.abs(_self_normalised(steps[:, 2:] * steps[:, 1:-1])).max(),
        ]
    )


def _self_normalised(products: Table) -> Line:
    """A mean, scaled to vary as it would for normal shocks, whatever their tails are."""
    count = jnp.sum(~jnp.isnan(products), 1)
    return jnp.nansum(products, 1) / jnp.sqrt(count * jnp.nansum(products**2, 1))


def _steps(
    key: Key, model: Model, params: Params, data: Observations, level: Path
) -> tuple[Path, Path]:
    """The factors' steps and fresh ones from the same starts, standardised by the diffusion."""
    dynamics, before = dynamics_by_date(model, params, data), lagged(level)
    mean, sd = dynamics.mean(before), jnp.sqrt(sm.diagonal(dynamics.covariance(before)))
    steps = (level - mean) / sd
    if model.draws_from_diffusion:
        return steps, 0 * steps + jax.random.normal(key, steps.shape)
    starts = State.from_level(before.T, model.square_root_factors)
    keys, dt = jax.random.split(key, data.dates), steps_by_date(data)
    drawn = jax.vmap(model.draw_step, (0, None, 0, 0))(keys, params, starts, dt)
    return steps, 0 * steps + (drawn.level.T - mean) / sd


@cached_jit
def _compare(
    key: Key, model: Model, params: Params, data: Observations, states: Paths
) -> tuple[Table, Table]:
    def one(inputs: tuple[Key, Params, States]) -> tuple[Line, Line]:
        (error_key, step_key), params, level = jax.random.split(inputs[0]), inputs[1], inputs[2].T
        # A date whose factors are not known gives no shock, and is not a date that was seen.
        known = data if data.complete else data._replace(seen=data.seen * ~jnp.isnan(level[0]))
        residuals = model.residuals(params, known)[0]
        shocks = residuals.shocks(residuals.at(jnp.nan_to_num(level)))
        fresh = 0 * shocks + residuals.replicated_shocks(error_key)
        steps, fresh_steps = _steps(step_key, model, params, data, level)
        return _statistics(shocks, steps), _statistics(fresh, fresh_steps)

    return jax.lax.map(one, (jax.random.split(key, len(states)), params, states))


def _some_draws(
    params: Params, states: Float[Array, "chains draws ..."]
) -> tuple[Params, Elements]:
    shape = states.shape[:2]
    picks = np.unravel_index(np.arange(_DRAWS) * np.prod(shape) // _DRAWS, shape)
    return jax.tree.map(lambda x: np.asarray(x)[picks], (params, states))


def run_checks(
    model: Model, params: Params, panel: Panel, states: Float[Array, "chains draws dates factors"]
) -> ModelCheck:
    """The tests, on draws spread evenly over the chains."""
    params, states = _some_draws(params, states)
    found = _compare(jax.random.key(0), model, params, Observations.of(panel), states)
    return ModelCheck(*jax.device_get(found))


def misfits(model: Model, table: DataFrame) -> tuple[str, ...]:
    """A sentence for each failed test, with what helps."""
    more = "Another factor may help."
    lasting = 'Use errors="persistent" (--errors).' if model.has_independent_errors else more
    heavy = 'Use tails="student" (--tails).' if model.has_normal_errors else more
    findings = (
        ("The errors' shocks have an autocorrelation of", lasting),
        ("The errors' shocks have a kurtosis of", heavy),
        ("The shocks of neighbouring maturities have a correlation of", more),
        ("A factor's shocks have an autocorrelation of size", more),
    )
    return tuple(
        f"{finding} {table.realised[test]:.2f}, where the model expects "
        f"{table.replicated[test]:z.2f}. {remedy}"
        for test, (finding, remedy) in zip(TESTS, findings, strict=True)
        if test in table.index and table.failed[test]
    )


@cached_jit
def _chances_below(model: Any, params: Params, level: Table, maturity: Line, lowest: float) -> Line:
    def one(params: Params, level: Line, years: Elements) -> Elements:
        now, step = model.loadings(params, maturity), physical_step(model, params, years)
        sd = jnp.sqrt(now.slope @ sm.dense(step.base_covariance) @ now.slope.T)
        return jax.scipy.special.ndtr((lowest - now.after(step).at(level[:, None])) / sd)[0, 0]

    return jax.vmap(jax.vmap(one, (None, None, 0)), (0, 0, None))(params, level, _HORIZONS).mean(0)


def unbounded_forecasts(
    model: Model, params: Params, panel: Panel, states: Float[Array, "chains draws dates factors"]
) -> tuple[str, ...]:
    """A sentence, if a plain Gaussian model's forecasts put much weight below any rate seen."""
    lowest = float(np.nanmin(panel.yields))
    is_plain = model.has_normal_steps and model.is_linear and model.observable.is_zero_yield
    if not (isinstance(model, Gaussian | Vasicek) and is_plain) or lowest > _LOW_RATE:
        return ()
    params, level = _some_draws(params, states[:, :, -1])
    chances = np.asarray(_chances_below(model, params, level, panel.maturities[:1], lowest))
    if not chances.max() > _MOST_BELOW:
        return ()
    return (
        f"{_FLOORLESS} in {_HORIZONS[chances.argmax()]:g} years put {chances.max():.0%} of their "
        f"weight below {lowest:.2%}, the lowest rate seen. If rates have a floor, use "
        'lower_bound="free" or a number (--lower-bound).',
    )


def headline(sentences: tuple[str, ...]) -> str:
    """What a fit's `misfits` amount to."""
    return "The model may need a lower bound." if sentences[0].startswith(_FLOORLESS) else MISFIT
