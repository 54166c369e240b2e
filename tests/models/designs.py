"""Models and parameter values that several test files share, so that they share compiled code."""

import jax
import numpy as np

import jaxterm as jt

MATURITIES = np.array([1 / 12, 0.25, 0.5, 1, 2, 3, 5, 7, 10, 20])
WEEK = 7 / 365

PAPER = jt.Affine.a1_3()
CANONICAL = jt.Affine(1, 3)
TWO_ROOTS = jt.Affine(2, 3)


def paper_params(model=PAPER):
    """The near-unit-root paper's simulated design, converted from percent to decimals."""
    return model.params(
        kappa=[0.7, 0.8, 0.9],
        kappa_q=[0.5, 0.7, 1.0],
        coupling=0.1,
        theta=0.015,
        theta_q=0.02,
        shift=0.02,
        sigma=[0.025, 0.004, 0.005],
        noise=0.01 * np.exp((-5 + 0.25 * MATURITIES - 0.01 * MATURITIES**2) / 2),
    )


def canonical_params(**changes):
    values = {
        "kappa": [0.4, 0.8, 1.5],
        "kappa_q": [0.2, 0.5, 2.0],
        "coupling": [0.3, -0.4, 0.6],
        "coupling_q": [-0.2, 0.3, -0.5],
        "theta": 0.03,
        "theta_q": 0.04,
        "theta_gaussian": [0.01, -0.005],
        "beta": [[40.0], [15.0]],
        "correlation": -0.4,
        "sigma": [0.08, 0.008, 0.012],
        "shift": 0.005,
        "noise": 1e-3,
    }
    return CANONICAL.params(**values | changes)


def two_root_params(**changes):
    values = {
        "kappa": [0.5, 1.2, 0.9],
        "kappa_q": [0.3, 0.9, 0.6],
        "feed": [0.2, 0.3],
        "feed_q": [0.1, 0.4],
        "coupling": [0.3, -0.2],
        "coupling_q": [0.1, 0.2],
        "theta": [0.02, 0.015],
        "theta_q": [0.03, 0.02],
        "theta_gaussian": 0.01,
        "beta": [[30.0, 60.0]],
        "sigma": [0.1, 0.15, 0.01],
        "shift": 0.0,
        "noise": 1e-3,
    }
    return TWO_ROOTS.params(**values | changes)


def matrices(model, params, measure):
    """(drift, K, covariance, slopes) in NumPy, written out from the model's stated entries."""
    process, size = model.diffusion(params, measure), model.factors
    bounded, sigma = model.square_root_factors, np.asarray(process.sigma)
    kappa, slopes = np.diag(process.kappa), np.zeros((size, size, size))
    covariance = np.diag(np.where(np.arange(size) < bounded, 0.0, sigma**2))
    for j in range(bounded):
        slopes[j, j, j] = sigma[j] ** 2
    for (i, j), value in process.coupling.items():
        kappa[i, j] = value
    for (i, j), value in process.correlation.items():
        covariance[i, j] = covariance[j, i] = value * sigma[i] * sigma[j]
    for (i, j), value in process.beta.items():
        slopes[j, i, i] = value * sigma[i] ** 2
    return np.asarray(process.drift), kappa, covariance, slopes


@jax.jit
def log_density(model, params, before, after, dt):
    """That of a step, with respect to the levels, not their logs."""
    before, after = (jt.State.from_level(x, model.square_root_factors) for x in (before, after))
    return model.transition_logpdf(params, before, after, dt) - after.log_level.sum(-1)


loadings = jax.jit(lambda model, params, maturities: model.loadings(params, maturities))
