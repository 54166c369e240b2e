"""One-factor CIR by quasi-likelihood as it is usually written: a Kalman filter and SciPy."""

from collections.abc import Callable

import numba
import numpy as np
from scipy.optimize import minimize


def _system(logs, maturities, dt):
    kappa, theta, sigma, noise = np.exp(logs[:4])
    kappa_q = logs[4]
    gamma = np.sqrt(kappa_q**2 + 2 * sigma**2)
    growth = np.expm1(gamma * maturities)
    below = 2 * gamma + (kappa_q + gamma) * growth
    log_a = np.log(2 * gamma / below) + (kappa_q + gamma) * maturities / 2
    decay = np.exp(-kappa * dt)
    spread = sigma**2 * (1 - decay) / kappa
    intercept, slope = (
        -2 * kappa * theta / sigma**2 * log_a / maturities,
        2 * growth / below / maturities,
    )
    return intercept, slope, theta, theta * sigma**2 / (2 * kappa), decay, spread, noise**2


def _recursion(yields, intercept, slope, theta, variance, decay, spread, noise):
    """With one factor and common noise the update is scalar, so no matrix is inverted."""
    errors = yields - intercept
    scores, squares = (errors * slope).sum(1) / noise, (errors * errors).sum(1) / noise
    information, mean = (slope * slope).sum() / noise, theta
    total = yields.size * np.log(2 * np.pi * noise)
    for t in range(len(yields)):
        score, ratio = scores[t] - information * mean, 1 + variance * information
        total += (
            squares[t] - mean * (scores[t] + score) - score**2 * variance / ratio + np.log(ratio)
        )
        mean = max(mean + variance / ratio * score, 0.0)
        variance = decay**2 * variance / ratio + spread * ((1 - decay) * theta / 2 + decay * mean)
        mean = theta + decay * (mean - theta)
    return total / 2


def _textbook(yields, intercept, slope, theta, variance, decay, spread, noise):
    """The general filter, with the covariance of each date's yields."""
    mean, total, identity = theta, yields.size * np.log(2 * np.pi), np.eye(len(slope))
    for row in yields:
        error, covariance = (
            row - intercept - slope * mean,
            variance * np.outer(slope, slope) + noise * identity,
        )
        weights = np.linalg.solve(covariance, error)
        total += error @ weights + np.linalg.slogdet(covariance)[1]
        mean = max(mean + variance * slope @ weights, 0.0)
        variance /= 1 + variance * (slope @ slope) / noise
        variance = decay**2 * variance + spread * ((1 - decay) * theta / 2 + decay * mean)
        mean = theta + decay * (mean - theta)
    return total / 2


FILTERS = {
    "NumPy": _textbook,
    "NumPy, scalar form": _recursion,
    "Numba, scalar form": numba.njit(_recursion),
}


def fit(
    kalman: Callable, yields: np.ndarray, maturities: np.ndarray, dt: float, start: np.ndarray
) -> float:
    """The maximised log likelihood, from logs of kappa, theta, sigma and noise, and kappa_q."""
    return -minimize(
        lambda x: kalman(yields, *_system(x, maturities, dt)), start, method="L-BFGS-B"
    ).fun
