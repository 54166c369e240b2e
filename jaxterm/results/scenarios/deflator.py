"""The deflator of physical paths: the discount factor, times the pricing measure's density.

Its mean product with a payoff is that payoff's price. Where a model has joint steps, it is exact
for any payoff that depends on the factors at the recorded times. Otherwise the paths between those
times are taken to have the same law under both measures, which needs the steps to be short.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxterm._runtime.compiling import cached_jit, map_rows
from jaxterm.models import Model, Params, State
from jaxterm.models.processes.joint_steps import JointStep
from jaxterm.models.volatility.moving import moving_shocks
from jaxterm.results.forecasts.economy import Economy
from jaxterm.results.inputs import Picks, has_bond_prices, pooled
from jaxterm.results.scenarios.factor_paths import (
    FactorPaths,
    GivenPaths,
    Kinds,
    joint_steps,
    of_draws,
)
from jaxterm.shapes import Array, Line, Paths, States

_LONGEST_STEP, _TINY = 0.09, np.finfo(float).tiny
Logs = Float[Array, "paths steps"]


def _is_exact(model: Model) -> bool:
    has_both = model.has_joint_steps("physical") and model.has_joint_steps("pricing")
    return has_both and model.lower_bound is None


def why_no_deflator(paths: FactorPaths) -> str:
    """The reason and the remedy, if these physical paths have none."""
    model, other = paths.fit.model, 'Use measure="pricing" (--measure pricing)'
    if not has_bond_prices(model):
        return "Observed factors say nothing of prices. Fit the model itself to yields."
    if isinstance(paths, GivenPaths):
        return "Paths that meet conditions price nothing. Leave out given=."
    if moving_shocks(model) and not model.volatility_law.is_constant:
        return (
            f"This model's volatility moves under the physical measure alone. {other}, or fit it "
            'with volatility="constant" (--volatility constant).'
        )
    if model.transition_law != "exact":
        return f"This model's physical steps are not those of its diffusion. {other}."
    if not _is_exact(model) and paths.times[1] > _LONGEST_STEP:
        return f'This model needs steps of at most a month for one. {other}, or dt="1M" (--dt 1M).'
    return ""


@cached_jit
def _exact_steps(physical: JointStep, pricing: JointStep, kinds: Kinds, states: Paths) -> Logs:
    # Arrays are laid out as (..., path, step). With one length, a law serves all the steps.
    steps = kinds if physical.dt.shape[1] > 1 else np.zeros(1, int)
    physical, pricing = jax.tree.map(
        lambda x: jnp.moveaxis(x[:, steps], (0, 1), (-2, -1)), (physical, pricing)
    )
    level = jnp.moveaxis(states, -1, 0)
    ends = level[..., :-1], level[..., 1:]
    return pricing.log_density(*ends, discounted=True) - physical.log_density(*ends)


@cached_jit
def _density_ratios(model: Model, params: Params, gaps: Line, states: Paths) -> Logs:
    def of_path(params: Params, level: States) -> Line:
        logs = jnp.log(jnp.maximum(level[:, : model.square_root_factors], _TINY))
        ends = State(level[:-1], logs[:-1]), State(level[1:], logs[1:])
        return model.log_density_ratio(params, *ends, gaps)

    return map_rows(of_path, params, states, most=10)


def deflators(paths: FactorPaths) -> Callable[[Picks, Economy], Float[np.ndarray, "paths times"]]:
    """From a block of these paths, and the draws behind it, to its deflators."""
    fit, gaps = paths.fit, np.diff(paths.times)

    def compounded(logs: Logs) -> Float[np.ndarray, "paths times"]:
        return np.exp(np.pad(np.cumsum(np.asarray(logs), axis=1), ((0, 0), (1, 0))))

    def by_densities(picks: Picks, block: Economy) -> Float[np.ndarray, "paths times"]:
        params, is_even = pooled(fit, picks=picks)[0], np.ptp(gaps) < 1e-9
        ratios = _density_ratios(fit.model, params, gaps[:1] if is_even else gaps, block.level)
        return np.asarray(block.discount) * compounded(ratios)

    if not _is_exact(fit.model):
        return by_densities
    (physical, kinds), (pricing, _) = (
        joint_steps(fit, paths.times, x) for x in ("physical", "pricing")
    )

    def exactly(picks: Picks, block: Economy) -> Float[np.ndarray, "paths times"]:
        laws = of_draws(physical, picks), of_draws(pricing, picks)
        return compounded(_exact_steps(*laws, kinds, block.level))

    return exactly
