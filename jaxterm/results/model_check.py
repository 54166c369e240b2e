"""Posterior predictive tests of a model's errors and factors (Gelman, Meng and Stern, 1996).

For each of some draws, a statistic of the shocks that it implies is set beside the same statistic
of fresh shocks. The p-value is the share of draws in which the fresh ones give the larger.

On real yields some statistic nearly always differs. So each is also turned into the factor by which
the bands that it bears on have the wrong width, and a test fails only if that matters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxterm._runtime.compiling import threaded_jit
from jaxterm.data.panel import Panel
from jaxterm.deferred import DataFrame, pd
from jaxterm.models import Model, Observations, Params, State, dynamics_by_date, steps_by_date
from jaxterm.shapes import Array, Elements, Key, Line, Path, Paths, States, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import lagged

_DRAWS, _FEWEST_DATES = 400, 3
# Such a p-value is within this of an end at most twice as often, so that false alarms are rare.
_LEVEL = 0.005
# Bands matter if they should be wider by the first, since 95% then means 88%; or narrower by the
# second, since 50% then means 69%.
_TOO_NARROW, _TOO_WIDE = 1.25, 1.5
# Errors that neighbouring maturities share matter from this share of a month's change in yields.
_LARGE_ERRORS = 0.5
# A date counts as calm or wild by the shocks of this many before it.
_RECENT = 12
TESTS = (
    "autocorrelation",
    "kurtosis",
    "correlation across maturities",
    "factor autocorrelation",
    "error volatility",
    "factor volatility",
)


def _widths(statistics: Float[np.ndarray, " tests"]) -> Float[np.ndarray, " tests"]:
    """For each test, about how wide the bands that it bears on should be, up to a constant."""
    lasting, kurtosis, shared, trend, *ratios = np.nan_to_num(statistics, nan=0.5)
    return np.array(
        [
            np.sqrt((1 + lasting) / (1 - lasting)),  # of a mean of autocorrelated terms
            kurtosis**-0.25,  # the typical size of a shock, were the sizes lognormal
            np.sqrt(max(1 + 2 * shared, 0.25)),  # of a mean over maturities
            np.sqrt((1 + trend) / (1 - trend)),
            *(np.sqrt(3 / (1 + ratio + ratio**2)) for ratio in ratios),  # in the calm third
        ]
    )


class ModelCheck(NamedTuple):
    """Each test's statistic in each draw. It is NaN where the panel allows no such test."""

    realised: Float[np.ndarray, "draws tests"]
    replicated: Float[np.ndarray, "draws tests"]
    error_size: float  # the root mean square, over that of a month's change in the yields

    def table(self) -> DataFrame:
        """A row for each test that can be made."""
        realised, replicated = self.realised.mean(0), self.replicated.mean(0)
        p_value = np.mean(self.replicated >= self.realised, axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            width = _widths(realised) / _widths(replicated)
        matters = (width > _TOO_NARROW) | (width < 1 / _TOO_WIDE)
        shared = TESTS.index("correlation across maturities")
        matters[shared] = self.error_size * np.sqrt(abs(realised[shared])) > _LARGE_ERRORS
        failed = matters & (np.minimum(p_value, 1 - p_value) < _LEVEL)
        columns = {"realised": realised, "replicated": replicated, "p_value": p_value}
        columns |= {"width": width, "failed": failed}
        return pd.DataFrame(columns, pd.Index(TESTS, name="test")).dropna()


def _correlation(a: Table, b: Table, axis: int | None = None) -> Elements:
    return 2 * jnp.nansum(a * b, axis) / jnp.nansum(a**2 + b**2, axis)


def _statistics(shocks: Table, steps: Path) -> Float[Array, " tests"]:
    """Those of `TESTS`. Each date with a shock is paired with the last one that had one."""
    seen = ~jnp.isnan(shocks)
    last = jax.lax.cummax(jnp.where(seen, np.arange(seen.shape[1]), 0), 1)[:, :-1]
    trends = _self_normalised(steps[:, 2:] * steps[:, 1:-1])
    return jnp.stack(
        [
            _correlation(shocks[:, 1:], jnp.take_along_axis(shocks, last, 1)),
            jnp.nanmean(shocks**4) / jnp.nanmean(shocks**2) ** 2,
            _correlation(shocks[1:], shocks[:-1]),
            trends[jnp.argmax(jnp.abs(trends))],
            _wild_over_calm(shocks),
            _wild_over_calm(steps[:, 1:]),
        ]
    )


def _wild_over_calm(shocks: Table) -> Elements:
    """The shocks' mean size on the third of dates with the wildest past, over the calmest."""
    sizes = jnp.nanmean(jnp.abs(shocks), axis=0)
    totals = jnp.stack([jnp.nan_to_num(sizes), ~jnp.isnan(sizes)]).cumsum(1)
    total, count = lagged(totals) - lagged(totals, min(_RECENT + 1, len(sizes)))
    recent = jnp.where(2 * count > _RECENT, total / count, jnp.nan)
    calm, wild = jnp.nanquantile(recent, np.array([1, 2]) / 3)
    return jnp.nanmean(sizes, where=recent > wild) / jnp.nanmean(sizes, where=recent < calm)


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


@threaded_jit
def _compare(
    key: Key, model: Model, params: Params, data: Observations, states: Paths
) -> tuple[Table, Table, Line]:
    def one(inputs: tuple[Key, Params, States]) -> tuple[Line, Line, Elements]:
        (error_key, step_key), params, level = jax.random.split(inputs[0]), inputs[1], inputs[2].T
        # A date whose factors are not known gives no shock, and is not a date that was seen.
        known = data if data.complete else data._replace(seen=data.seen * ~jnp.isnan(level[0]))
        residuals = model.residuals(params, known)[0]
        shocks = residuals.shocks(errors := residuals.at(jnp.nan_to_num(level)))
        fresh = 0 * shocks + residuals.replicated_shocks(error_key)
        steps, fresh_steps = _steps(step_key, model, params, data, level)
        return (
            _statistics(shocks, steps),
            _statistics(fresh, fresh_steps),
            jnp.nanmean(errors**2 + 0 * shocks),
        )

    return jax.lax.map(one, (jax.random.split(key, len(states)), params, states))


def some_draws(params: Params, states: Float[Array, "chains draws ..."]) -> tuple[Params, Elements]:
    """The draws that are tested, spread evenly over the chains."""
    shape = states.shape[:2]
    picks = np.unravel_index(np.arange(_DRAWS) * np.prod(shape) // _DRAWS, shape)
    return jax.tree.map(lambda x: np.asarray(x)[picks], (params, states))


def run_checks(
    model: Model, params: Params, panel: Panel, states: Float[Array, "chains draws dates factors"]
) -> ModelCheck:
    """The tests, on draws spread evenly over the chains."""
    if len(panel.yields) < _FEWEST_DATES:
        nothing = np.full((1, len(TESTS)), np.nan)
        return ModelCheck(nothing, nothing, 0.0)
    params, states = some_draws(params, states)
    found = _compare(jax.random.key(0), model, params, Observations.of(panel), states)
    realised, replicated, squares = jax.device_get(found)
    monthly = np.diff(panel.yields, axis=0) ** 2 / np.reshape(12 * panel.dt, (-1, 1))
    usual = np.nansum(monthly) / max(np.sum(~np.isnan(monthly)), 1)
    return ModelCheck(
        realised, replicated, float(np.sqrt(squares.mean() / usual)) if usual else np.inf
    )
