"""Expected short rates, forward rates, premia and returns, as functions of the factors.

Like `Process.zero_yields`, each rule takes (model, params, times), and holds under a bound too.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp

from jaxterm.models.parameters import Params
from jaxterm.models.processes.diffusion import Diffusion
from jaxterm.models.processes.dynamics import Coefficients, Dynamics, slope_matrices
from jaxterm.models.processes.gaussian_loadings import gaussian_loadings
from jaxterm.models.processes.loadings import Loadings, Rates, WeightedSum
from jaxterm.models.processes.process import Measure, Process
from jaxterm.shapes import ByMaturity, Elements
from jaxterm.special import small_matrix as sm


def physical_step(model: Process, params: Params, years: Elements) -> Dynamics:
    """The mean of a step in continuous time, and its covariance if the factors are Gaussian."""
    return model.true_diffusion(params, "physical").coefficients(0).moments(jnp.asarray(years))


def expected_short_rate(
    model: Process, params: Params, horizons: ByMaturity, measure: Measure = "physical"
) -> Rates:
    """E[r(t + h) | x(t)] for each horizon h, in continuous time."""
    process = model.true_diffusion(params, measure)
    step, weights = process.without_shocks().moments(horizons), process.rate_weights
    slope = jnp.einsum("i,ijn->nj", weights, sm.dense(step.matrix))
    plain = Loadings(process.shift + weights @ step.offset, slope)
    return model.bound.short_rates(process, plain, horizons)


def expected_yields(
    model: Process, params: Params, maturities: ByMaturity, convexity: bool = True
) -> Rates:
    """What yields would be if risk had no price.

    With I the integral of the short rate up to the maturity t, and E the physical expectation,
    they are -log E exp(-I) / t with `convexity`, and E I / t without. The first are the
    risk-neutral yields of Adrian, Crump and Moench (2013).
    """
    process = model.true_diffusion(params, "physical")
    if convexity:
        plain = model.loadings_of(process, maturities)
    else:
        mean, slope = gaussian_loadings(process.without_shocks(), process.rate_weights, maturities)
        plain = Loadings(process.shift + mean, slope.T)
    return model.bound.curve(process, plain, maturities, convexity=convexity)


def term_premium(
    model: Process, params: Params, maturities: ByMaturity, convexity: bool = True
) -> Rates:
    """Yields less `expected_yields`. With `convexity`, zero if the two measures agree."""
    expected = expected_yields(model, params, maturities, convexity)
    return WeightedSum(((1.0, model.zero_yields(params, maturities)), (-1.0, expected)))


def forward_rates(model: Process, params: Params, horizons: ByMaturity, tenor: float) -> Rates:
    """For loans that last `tenor` years, or an instant."""
    if tenor:
        return _over_tenor(functools.partial(model.zero_yields, params), horizons, tenor)
    process = model.diffusion(params, "pricing")
    matrices = process.coefficients(model.square_root_factors)
    plain = _instantaneous(model.loadings(params, horizons), matrices, process, horizons)
    return model.bound.curve(process, plain, horizons, instantaneous=True)


def forward_premium(
    model: Process, params: Params, horizons: ByMaturity, tenor: float, convexity: bool
) -> Rates:
    """Forward rates less those of `expected_yields`."""
    curve = functools.partial(expected_yields, model, params, convexity=convexity)
    if tenor:
        expected = _over_tenor(curve, horizons, tenor)
    else:
        process, bounded = model.true_diffusion(params, "physical"), model.square_root_factors
        matrices = process.coefficients(bounded) if convexity else process.without_shocks()
        plain = _instantaneous(curve(horizons).rough(), matrices, process, horizons)
        expected = model.bound.curve(
            process, plain, horizons, instantaneous=True, convexity=convexity
        )
    return WeightedSum(((1.0, forward_rates(model, params, horizons, tenor)), (-1.0, expected)))


def excess_returns(model: Process, params: Params, maturities: ByMaturity, held: float) -> Rates:
    """(m y_m - (m - h) E[y_(m-h) after h]) / h - y_h, for the maturities m and the time h held."""
    sold = model.zero_yields(params, maturities - held, wait=physical_step(model, params, held))
    bought, safe = (model.zero_yields(params, x) for x in (maturities, jnp.full(1, held)))
    return WeightedSum(((maturities / held, bought), (1 - maturities / held, sold), (-1.0, safe)))


def _over_tenor(curve: Callable[[ByMaturity], Rates], horizons: ByMaturity, tenor: float) -> Rates:
    """The forward rates of a curve of yields."""
    near, far = curve(horizons), curve(horizons + tenor)
    return WeightedSum(((1 + horizons / tenor, far), (-horizons / tenor, near)))


def _instantaneous(
    yields: Loadings, matrices: Coefficients, process: Diffusion, horizons: ByMaturity
) -> Loadings:
    """The forward rates of affine yields, which are the sides of their Riccati equations."""
    exposure = horizons[:, None] * yields.slope

    def half_variance(covariance: sm.Matrix) -> ByMaturity:
        return jnp.sum(exposure @ sm.dense(covariance) * exposure, axis=1) / 2

    slope = process.rate_weights - exposure @ sm.dense(matrices.kappa)
    for factor, covariance in enumerate(slope_matrices(matrices.slope)):
        slope = slope.at[:, factor].add(-half_variance(covariance))
    intercept = process.shift + exposure @ matrices.drift - half_variance(matrices.covariance)
    return Loadings(intercept, slope)
