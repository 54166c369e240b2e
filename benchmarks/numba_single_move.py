"""A CPU baseline: the single-move sampler for one-factor CIR and its default prior, in Numba."""

import ctypes
import math

import numba
import numpy as np
from numba.extending import get_cython_function_address

_double = ctypes.c_double
_scaled_bessel = ctypes.CFUNCTYPE(_double, _double, _double, ctypes.c_int)(
    get_cython_function_address("scipy.special.cython_special", "__pyx_fuse_1ive")
)
# Positions in the vector of parameters.
KAPPA, THETA, LAMBDA, PRECISION = range(4)


@numba.njit
def _loadings(p, maturities):
    speed = p[KAPPA] + p[LAMBDA]
    gamma = math.sqrt(speed**2 + 2 / p[PRECISION])
    growth = np.expm1(gamma * maturities)
    below = 2 * gamma + (speed + gamma) * growth
    log_a = np.log(2 * gamma / below) + (speed + gamma) * maturities / 2
    return -2 * p[KAPPA] * p[THETA] * p[
        PRECISION
    ] * log_a / maturities, 2 * growth / below / maturities


@numba.njit
def _constants(p, dt):
    """The decay, the transition's rate c, q, and the step's variance as base + slope x."""
    decay = math.exp(-p[KAPPA] * dt)
    rate, shape = 2 * p[KAPPA] * p[PRECISION] / (1 - decay), 2 * p[KAPPA] * p[THETA] * p[PRECISION]
    return decay, rate, shape - 1, shape / rate**2, 2 * decay / rate


@numba.njit
def _log_step(before, after, decay, rate, q):
    u, v = rate * decay * before, rate * after
    bessel = _scaled_bessel(q, 2 * math.sqrt(u * v), 0)
    return math.log(rate * bessel) - (math.sqrt(u) - math.sqrt(v)) ** 2 + q / 2 * math.log(v / u)


@numba.njit
def _log_first(x, p):
    rate = 2 * p[KAPPA] * p[PRECISION]
    shape = rate * p[THETA]
    return shape * math.log(rate * x) - math.log(x) - rate * x - math.lgamma(shape)


@numba.njit
def _squares(p, x, yields, maturities):
    a, b = _loadings(p, maturities)
    total = 0.0
    for t in range(len(x)):
        for i in range(len(a)):
            total += (yields[t, i] - a[i] - b[i] * x[t]) ** 2
    return total


@numba.njit
def _log_density(p, x, variance, yields, maturities, dt):
    decay, rate, q, _, _ = _constants(p, dt)
    total = _log_first(x[0], p) - _squares(p, x, yields, maturities) / (2 * variance)
    for t in range(1, len(x)):
        total += _log_step(x[t - 1], x[t], decay, rate, q)
    scores = (
        math.log(p[KAPPA] / 0.5) / 1.25,
        math.log(p[KAPPA] * p[THETA] / 0.01) / 1.5,
        (p[KAPPA] + p[LAMBDA] - 0.3) / 1.5,
        math.log(p[PRECISION] * 0.01) / 1.5,
    )
    for score in scores:
        total -= score**2 / 2
    return total - math.log(p[KAPPA] * p[THETA] * p[PRECISION])


@numba.njit
def _proposal(which, p, x, variance, yields, maturities, dt):
    """The mean and precision of a normal proposal, or the shape and rate of the gamma one."""
    nudged, step = p.copy(), 1e-6 * max(abs(p[which]), 0.01)
    nudged[which] += step
    (a, b), (a_up, b_up) = _loadings(p, maturities), _loadings(nudged, maturities)
    by_a, by_b = (a_up - a) / step, (b_up - b) / step
    decay, _, _, base, slope = _constants(p, dt)
    gradient = precision = squares = 0.0
    for t in range(len(x)):
        for i in range(len(a)):
            change = by_a[i] + by_b[i] * x[t]
            gradient += change * (yields[t, i] - a[i] - b[i] * x[t]) / variance
            precision += change**2 / variance
        kept, gap = (decay, x[t - 1] - p[THETA]) if t else (0.0, 0.0)
        spread = base + slope * x[t - 1] if t else p[THETA] / (2 * p[KAPPA] * p[PRECISION])
        error = x[t] - p[THETA] - kept * gap
        change = -dt * kept * gap if which == KAPPA else 1 - kept if which == THETA else 0.0
        gradient += change * error / spread
        precision += change**2 / spread
        squares += error**2 / (spread * p[PRECISION])
    mean = p[which] + gradient / precision
    if which != PRECISION:
        return mean, precision
    return max(mean, 0.0) ** 2 * precision + len(x) / 2, max(mean, 0.0) * precision + squares / 2


@numba.njit
def _log_proposal(which, value, first, second):
    if which == PRECISION:
        return (
            first * math.log(second * value) - math.log(value) - second * value - math.lgamma(first)
        )
    return (math.log(second) - second * (value - first) ** 2) / 2


@numba.njit
def _site(t, value, x, p, constants, precision, score):
    """The log conditional density at `value`, and the normal proposal made from there."""
    decay, rate, q, base, slope = constants
    density = value * (score - precision * value / 2)
    if t:
        density += _log_step(x[t - 1], value, decay, rate, q)
        mean, spread = p[THETA] + decay * (x[t - 1] - p[THETA]), base + slope * x[t - 1]
    else:
        density += _log_first(value, p)
        mean, spread = p[THETA], p[THETA] / (2 * p[KAPPA] * p[PRECISION])
    precision, score = precision + 1 / spread, score + mean / spread
    if t + 1 < len(x):
        density += _log_step(value, x[t + 1], decay, rate, q)
        spread = base + slope * value
        precision += decay**2 / spread
        score += decay * (x[t + 1] - p[THETA] * (1 - decay)) / spread
    return density, score / precision, precision


@numba.njit
def sample(seed, p, x, variance, yields, maturities, dt, sweeps):
    """(sweeps, 5) draws of kappa, theta, lambda, 1 / sigma^2 and the noise variance."""
    np.random.seed(seed)
    p, x, draws = p.copy(), x.copy(), np.empty((sweeps, 5))
    for sweep in range(sweeps):
        (a, b), constants = _loadings(p, maturities), _constants(p, dt)
        information, scores = (b * b).sum() / variance, ((yields - a) * b).sum(1) / variance
        for t in range(len(x)):
            old, mean, precision = _site(t, x[t], x, p, constants, information, scores[t])
            value = mean + np.random.randn() / math.sqrt(precision)
            if value > 0:
                new, back_mean, back_precision = _site(
                    t, value, x, p, constants, information, scores[t]
                )
                new += _log_proposal(0, x[t], back_mean, back_precision) - _log_proposal(
                    0, value, mean, precision
                )
                if math.log(np.random.rand()) < new - old:
                    x[t] = value
        rest = (x, variance, yields, maturities, dt)
        old = _log_density(p, *rest)
        for which in range(4):
            (first, second), moved = _proposal(which, p, *rest), p.copy()
            if which == PRECISION:
                moved[which] = np.random.gamma(first, 1 / second)
            else:
                moved[which] = first + np.random.randn() / math.sqrt(second)
            if which == LAMBDA or moved[which] > 0:
                new, back = _log_density(moved, *rest), _proposal(which, moved, *rest)
                ratio = _log_proposal(which, p[which], *back) - _log_proposal(
                    which, moved[which], first, second
                )
                if math.log(np.random.rand()) < new - old + ratio:
                    p, old = moved, new
        value = _squares(p, x, yields, maturities) / 2 / np.random.gamma(yields.size / 2, 1.0)
        if (
            math.log(np.random.rand())
            < (math.log(variance / 4e-6) ** 2 - math.log(value / 4e-6) ** 2) / 18
        ):
            variance = value
        draws[sweep, :4], draws[sweep, 4] = p, variance
    return draws
