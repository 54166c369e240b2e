"""Impulse responses and variance decompositions of Gaussian factors (Luetkepohl, 2005, 2.3).

Shocks are made independent by a recursive order: a shock moves at once only its own variable and
those after it. By default macro series come first, and then the factors of `Fit.factors`.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from jaxterm._runtime.compiling import cached_jit
from jaxterm.data.dates import maturity_label
from jaxterm.errors import InputError
from jaxterm.models import Model, Params
from jaxterm.models.priors.space import element_names
from jaxterm.models.processes.rates import physical_step
from jaxterm.results import curves, inputs
from jaxterm.results.by_draw import loadings_by_draw
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.forecasts import economy
from jaxterm.results.inputs import Spans
from jaxterm.results.posterior import Posterior
from jaxterm.shapes import Array, Scalar, Table
from jaxterm.special import small_matrix as sm

Squares = Float[Array, "pooled factors factors"]
ByShock = Float[np.ndarray, "pooled shocks factors factors"]
# In years. At a horizon of 0, shares are those of so short a step.
_INSTANT = 1e-9


@cached_jit
def _matrices(model: Model, params: Params, years: Scalar) -> tuple[Squares, Squares]:
    """The covariance of a step of that length, and its matrix."""

    def one(params: Params) -> tuple[Table, Table]:
        step = physical_step(model, params, years)
        return sm.dense(step.base_covariance), sm.dense(step.matrix)

    return jax.vmap(one)(params)


def _step(model: Model, params: Params, ordered: Squares, years: float) -> tuple[Squares, Squares]:
    """A step's independent shocks, as columns, in the order of `ordered`'s rows; and its matrix."""
    covariance, matrix = map(np.asarray, _matrices(model, params, years))
    return np.linalg.solve(ordered, np.linalg.cholesky(ordered @ covariance @ ordered.mT)), matrix


def _variances(
    model: Model, params: Params, ordered: Squares, step: float, years: float
) -> ByShock:
    """The covariance that each shock alone builds up in that time.

    For a whole number n of steps with the matrix A, that is the sum of A^j b b' A'^j over j < n,
    for the shock's impact b. What is left of the time is one more step, a shorter one.
    """

    def alone(impacts: Squares) -> ByShock:
        return np.einsum("dis,djs->dsij", impacts, impacts)

    def moved(matrix: Squares, covariances: ByShock) -> ByShock:
        return np.asarray(matrix[:, None] @ covariances @ matrix[:, None].mT)

    count = int(years / step + 1e-6)
    impacts, matrix = _step(model, params, ordered, step)
    total, block = 0 * alone(impacts), alone(impacts)
    for bit in range(count.bit_length()):
        # `block` is the sum over 2^bit steps, and `matrix` is that of as many.
        if count >> bit & 1:
            total = block + moved(matrix, total)
        block, matrix = block + moved(matrix, block), matrix @ matrix
    impacts, matrix = _step(model, params, ordered, max(years - count * step, _INSTANT))
    return alone(impacts) + moved(matrix, total)


def _respond(
    fit: FitDraws,
    horizons: Spans,
    maturities: Spans | None,
    order: Sequence[str] | None,
    shares: bool,
) -> Posterior:
    name = "variance shares" if shares else "impulse responses"
    model = fit.model
    if model.square_root_factors:
        raise InputError(f"For {name} every factor must be Gaussian, as in jt.Gaussian or Vasicek.")
    name += " of the shadow curve" if model.lower_bound is not None else ""
    ahead, years = inputs.as_years(horizons, "horizons"), inputs.chosen_maturities(fit, maturities)
    macro = list(model.named_factors)
    variables = [*element_names("factor", (model.priced_factors,)), *macro]
    order = [*macro, *variables[: model.priced_factors]] if order is None else list(order)
    if sorted(map(str, order)) != sorted(variables):
        raise InputError(f"order must list each of {', '.join(variables)} once, not be {order}.")
    params, (_, slope) = inputs.pooled(fit)[0], loadings_by_draw(fit, years)
    rotation = curves.rotation_to_components(fit)
    basis = rotation[1] if rotation else np.tile(np.eye(model.factors), (len(slope), 1, 1))
    ordered = basis[:, [variables.index(variable) for variable in order]]
    step = economy.usual_step(fit)
    impacts = _step(model, params, ordered, step)[0]
    rows, parts = np.concatenate([slope, basis], axis=1), []
    for time in ahead:
        if shares:
            spread = _variances(model, params, ordered, step, time)
            variances = np.einsum("dni,dsij,dnj->dsn", rows, spread, rows, optimize=True)
            parts.append(variances / variances.sum(1, keepdims=True))
        else:
            moved = np.asarray(_matrices(model, params, time)[1]) @ impacts
            parts.append((rows @ moved).mT)
    labels = np.array([*map(maturity_label, years), *variables])
    axes = {"horizon": ahead, "shock": np.array(order), "response": labels}
    return inputs.posterior(fit, name, axes, np.stack(parts, axis=1))


def impulse_responses(
    fit: FitDraws,
    horizons: Spans,
    maturities: Spans | None = None,
    *,
    order: Sequence[str] | None = None,
) -> Posterior:
    """How yields and factors move after a shock, (horizon, shock, response).

    A shock has one standard deviation over one of the panel's steps, as in a vector autoregression
    on its dates. The yields are zero yields, and with a lower bound the shadow ones.

    Args:
        order: the names of the macro series and `"factor[0]"`, `"factor[1]"`, ..., each once.
    """
    return _respond(fit, horizons, maturities, order, shares=False)


def variance_decomposition(
    fit: FitDraws,
    horizons: Spans,
    maturities: Spans | None = None,
    *,
    order: Sequence[str] | None = None,
) -> Posterior:
    """Each shock's share of the variance of a forecast, laid out as `impulse_responses` are."""
    return _respond(fit, horizons, maturities, order, shares=True)
