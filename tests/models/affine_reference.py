"""The density of an affine step by Fourier inversion in all its factors, in NumPy alone.

It shares nothing with the package. The transform comes from Runge-Kutta steps of the Riccati
equations, and each axis is integrated along a hyperbola through the saddle point.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize


class Process(NamedTuple):
    """dx = (drift - speeds x) dt + dM, with Var dM = (covariance + sum_j x_j slopes_j) dt."""

    drift: np.ndarray
    speeds: np.ndarray
    covariance: np.ndarray
    slopes: np.ndarray

    @classmethod
    def of(cls, roots, drift, speeds, sigma, beta=0.0, correlation=0.0):
        size, sigma = len(sigma), np.asarray(sigma, float)
        exposures = np.r_[np.eye(roots), np.broadcast_to(beta, (size - roots, roots))]
        constant = sigma * (np.arange(size) >= roots)
        covariance = np.outer(constant, constant) * np.where(np.eye(size), 1.0, correlation)
        slopes = np.array([np.diag(sigma**2 * column) for column in exposures.T])
        return cls(np.asarray(drift, float), np.asarray(speeds, float), covariance, slopes)


def cumulant(process, start, dt, u, steps):
    """log E exp(u'x), for u of shape (factors, points). Steps are short where it is stiff."""
    roots = len(process.slopes)
    variances = np.diagonal(process.slopes, axis1=1, axis2=2)

    def rates(state):
        psi = state[1:]
        change = -process.speeds.T @ psi
        change[:roots] += variances @ psi**2 / 2
        constant = process.drift @ psi + np.sum(psi * (process.covariance @ psi), 0) / 2
        return np.vstack([constant, change])

    state = np.vstack([0 * u[0], u])
    for h in np.diff(np.linspace(0, 1, steps + 1) ** 3) * dt:
        a = rates(state)
        b = rates(state + h / 2 * a)
        c = rates(state + h / 2 * b)
        state = state + h / 6 * (a + 2 * b + 2 * c + rates(state + h * c))
    return state[0] + start @ state[1:]


def log_density(process, start, end, dt, nodes=24, steps=40):
    """That of the levels `end`. The error is under 1e-3 unless the Feller condition fails badly."""
    start, end, roots = np.asarray(start), np.asarray(end), len(process.slopes)
    rate = process.covariance + np.tensordot((start + end)[:roots] / 2, process.slopes, 1)
    unit, size = 1 / np.sqrt(np.diag(rate) * dt), len(start)

    def exponent(points):
        u = unit[:, None] * points
        return cumulant(process, start, dt, u, steps) - end @ u

    def with_gradient(point):
        with np.errstate(all="ignore"):
            values = exponent(point[:, None] + 1e-20j * np.eye(size))
        is_fine = np.isfinite(values).all() and values[0].real < 1e3
        return (values[0].real, values.imag * 1e20) if is_fine else (1e3, point)

    saddle = optimize.minimize(with_gradient, np.zeros(size), jac=True, method="BFGS").x
    peak, gradient = with_gradient(saddle)
    curvature = np.array([with_gradient(saddle + 1e-5 * e)[1] - gradient for e in np.eye(size)])
    # The Gaussian factors' axes are whitened, and those of square-root factors bend to the right.
    root = np.linalg.cholesky(np.linalg.inv(curvature[roots:, roots:] / 1e-5))
    widths = (np.diag(curvature)[:roots, None] / 1e-5) ** -0.5
    axis = np.linspace(-1, 1, nodes)
    grid = np.array(np.meshgrid(*[axis] * size, indexing="ij")).reshape(size, -1)
    # The integrand at minus a point is the conjugate.
    grid = grid[:, : grid.shape[1] // 2]
    a, b = 3.3 * grid[:roots], 2.0 * grid[roots:]
    bent = 1.5 * widths * (1j * np.sinh(a) + 0.5 * (np.cosh(a) - 1))
    points = saddle[:, None] + np.vstack([bent, 2.5j * root @ np.sinh(b)])
    jacobian = np.prod(3.3 * 1.5 * widths * (np.cosh(a) - 0.5j * np.sinh(a)), 0)
    jacobian *= np.prod(5.0 * np.cosh(b), 0) * np.linalg.det(root) * np.prod(unit)
    total = 2 * np.sum(np.exp(exponent(points) - peak) * jacobian).real
    return peak + np.log(total) + size * np.log((axis[1] - axis[0]) / (2 * np.pi))
