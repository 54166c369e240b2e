"""Expected short rates, forward rates and premia, and returns, each affine in the factors."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxterm.models import Params
from jaxterm.models.coefficients import Coefficients
from jaxterm.models.diffusion import Diffusion
from jaxterm.models.diffusion_model import DiffusionModel
from jaxterm.models.dynamics import slope_matrices
from jaxterm.models.premia import expected_yields
from jaxterm.models.process import Loadings, Measure
from jaxterm.shapes import ByMaturity
from jaxterm.special import small_matrix as sm


def expected_short_rate(
    model: DiffusionModel, params: Params, horizons: ByMaturity, measure: Measure = "physical"
) -> Loadings:
    """E[r(t + h) | x(t)] for each horizon h, in continuous time."""
    process = model.diffusion(params, measure)
    step, weights = process.without_shocks().moments(horizons), process.rate_weights
    slope = jnp.einsum("i,ijn->nj", weights, sm.dense(step.matrix))
    return Loadings(process.shift + weights @ step.offset, slope)


def _forward(
    curve: Callable[[ByMaturity], Loadings],
    matrices: Coefficients,
    process: Diffusion,
    horizons: ByMaturity,
    tenor: float,
) -> Loadings:
    """The forward rates of a curve. Instantaneous ones are the sides of its Riccati equations."""
    near = curve(horizons)
    if tenor:
        far = curve(horizons + tenor)
        return jax.tree.map(lambda a, b: b + ((b - a).T * horizons / tenor).T, near, far)
    exposure = horizons[:, None] * near.slope

    def half_variance(covariance: sm.Matrix) -> ByMaturity:
        return jnp.sum(exposure @ sm.dense(covariance) * exposure, axis=1) / 2

    slope = process.rate_weights - exposure @ sm.dense(matrices.kappa)
    for factor, covariance in enumerate(slope_matrices(matrices.slope)):
        slope = slope.at[:, factor].add(-half_variance(covariance))
    intercept = process.shift + exposure @ matrices.drift - half_variance(matrices.covariance)
    return Loadings(intercept, slope)


def forward_rates(
    model: DiffusionModel, params: Params, horizons: ByMaturity, tenor: float
) -> Loadings:
    """For loans that last `tenor` years, or an instant."""
    process = model.diffusion(params, "pricing")
    curve, matrices = (
        functools.partial(model.loadings, params),
        process.coefficients(model.square_root_factors),
    )
    return _forward(curve, matrices, process, horizons, tenor)


def expected_forward_rates(
    model: DiffusionModel, params: Params, horizons: ByMaturity, tenor: float, convexity: bool
) -> Loadings:
    """The forward rates of `expected_yields`."""
    process = model.diffusion(params, "physical")
    matrices = (
        process.coefficients(model.square_root_factors) if convexity else process.without_shocks()
    )
    curve = functools.partial(expected_yields, model, params, convexity=convexity)
    return _forward(curve, matrices, process, horizons, tenor)


def forward_premium(
    model: DiffusionModel, params: Params, horizons: ByMaturity, tenor: float, convexity: bool
) -> Loadings:
    """Forward rates less those of `expected_yields`."""
    expected = expected_forward_rates(model, params, horizons, tenor, convexity)
    return jax.tree.map(jnp.subtract, forward_rates(model, params, horizons, tenor), expected)


def excess_returns(
    model: DiffusionModel, params: Params, maturities: ByMaturity, horizon: float
) -> Loadings:
    """(m y_m - (m - h) E[y_(m-h) after h]) / h - y_h, for the maturities m and the horizon h."""
    bought, safe, left = (
        model.loadings(params, x) for x in (maturities, jnp.full(1, horizon), maturities - horizon)
    )
    drift = model.diffusion(params, "physical").without_shocks()
    sold = left.after(drift.moments(jnp.asarray(horizon)))
    return jax.tree.map(
        lambda a, b, c: ((a - b).T * maturities / horizon).T + b - c, bought, sold, safe
    )
