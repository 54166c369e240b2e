"""The volatility of the yields and the size of their errors, on the dates of the panel."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxterm._runtime.compiling import map_rows, threaded_jit
from jaxterm.models import Model, Observations, Params, dynamics_by_date, steps_by_date
from jaxterm.results import inputs
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.inputs import Spans
from jaxterm.results.posterior import Posterior
from jaxterm.shapes import Array, ByMaturity, Paths, States, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.banded import lagged

# Each draw takes a pass over the panel, so only about this many are used.
_DRAWS, _ABREAST = 400, 20
ByDraw = Float[Array, "paths dates _"]


def _some_draws(fit: FitDraws) -> tuple[Params, Paths]:
    chains, length = fit.states.shape[:2]
    picks = inputs.evenly_in_chains(fit, min(length, math.ceil(_DRAWS / chains)))
    return inputs.pooled(fit, picks=picks)[0], fit.filled_states[np.divmod(picks, length)]


@threaded_jit
def _of_yields(
    model: Model, params: Params, states: Paths, data: Observations, maturities: ByMaturity
) -> ByDraw:
    def one(params: Params, states: States) -> Table:
        slope = model.observable.rates(model, params, maturities).rough().slope
        covariance = sm.dense(dynamics_by_date(model, params, data).covariance(lagged(states.T)))
        variance = jnp.einsum("ni,ijt,nj->tn", slope, covariance, slope)
        return jnp.sqrt(variance / steps_by_date(data)[:, None]).at[0].set(jnp.nan)

    return map_rows(one, params, states, most=_ABREAST)


@threaded_jit
def _of_errors(model: Model, params: Params, data: Observations) -> ByDraw:
    def one(params: Params) -> Table:
        errors = model.residuals(params, data)[0]
        size = errors.scale * errors.size * model.measurement.multipliers(params, data)
        return jnp.broadcast_to(size, data.yields.shape).T

    return map_rows(one, params, most=_ABREAST)


def volatility(fit: FitDraws, maturities: Spans | None = None) -> Posterior:
    """The standard deviation of each fitted yield's step into each date, (date, maturity).

    It is per root of a year, and as it was expected a date earlier; so the first date has none.
    Under a lower bound it is that of the shadow yields. It uses 400 of the fit's draws.
    """
    years = inputs.chosen_maturities(fit, maturities)
    found = _of_yields(fit.model, *_some_draws(fit), Observations.of(fit.panel), years)
    axes = inputs.date_axis(fit) | {"maturity": years}
    return inputs.posterior(fit, "volatilities", axes, np.asarray(found))


def error_size(fit: FitDraws) -> Posterior:
    """The scale that the errors would have if each date's volatility lasted, (date, maturity).

    With constant volatility it is `noise`. It uses 400 of the fit's draws.
    """
    found = _of_errors(fit.model, _some_draws(fit)[0], Observations.of(fit.panel))
    axes = inputs.date_axis(fit) | {"maturity": inputs.chosen_maturities(fit, None)}
    return inputs.posterior(fit, "the errors' sizes", axes, np.asarray(found))
