"""Moving volatility by a plain loop in NumPy, which takes only the loadings from jaxterm."""

import numpy as np
from scipy import linalg, stats


def sizes(yields, times, slope, kappa, rate, noise, persistence, weights, decay, columns):
    """For each date, what multiplies the errors' shocks, and the matrix for the factors'."""
    root = np.linalg.cholesky(slope[columns] @ rate @ slope[columns].T)
    whitener = np.linalg.solve(root, slope[columns])
    stationary = linalg.solve_continuous_lyapunov(kappa, rate)
    average, last, found = np.ones(len(weights)), None, []
    for date, row in enumerate(yields):
        size = np.sqrt(1 - weights + weights * average)
        found.append((size[0], np.linalg.solve(whitener, size[1:, None] * whitener)))
        if last is not None and (both := ~np.isnan(row + yields[last])).any():
            years, change, rows = times[date] - times[last], (row - yields[last])[both], slope[both]
            variance = 2 * noise**2 * (1 - persistence ** (12 * years)) + 1e-12
            dt = times[date] - times[date - 1]
            lagged = linalg.expm(-kappa * dt) @ stationary
            of_change = (2 * stationary - lagged - lagged.T) * years / dt
            total = rows @ of_change @ rows.T + variance * np.eye(len(rows))
            to_shocks = whitener @ of_change @ rows.T @ np.linalg.inv(total)
            to_errors = variance * np.linalg.inv(total)
            news = np.r_[
                np.sum((to_errors @ change) ** 2) / np.trace(to_errors @ total @ to_errors.T),
                (to_shocks @ change) ** 2 / np.diag(to_shocks @ total @ to_shocks.T),
            ]
            average += (1 - decay ** (12 * years)) * (news - average)
        last = last if np.isnan(row).all() else date
    return found


def loglik(yields, times, loadings, kappa, theta, rate, noise, persistence, found):
    """From the joint normal law of all the yields that are seen, given `found` sizes."""
    (dates, count), (intercept, slope), size = yields.shape, loadings, len(kappa)
    stationary = linalg.solve_continuous_lyapunov(kappa, rate)
    factors, errors = np.zeros((dates, size, dates, size)), np.zeros((dates, count, dates, count))
    factors[0, :, 0] = stationary
    for t in range(1, dates):
        matrix, scale = linalg.expm(-kappa * (times[t] - times[t - 1])), found[t][1]
        factors[t, :, :t] = np.tensordot(matrix, factors[t - 1, :, :t], 1)
        factors[:t, :, t] = factors[t, :, :t].transpose(1, 2, 0)
        step = scale @ (stationary - matrix @ stationary @ matrix.T) @ scale.T
        factors[t, :, t] = matrix @ factors[t - 1, :, t - 1] @ matrix.T + step
    for j in range(count):
        last = None
        for t in np.flatnonzero(~np.isnan(yields[:, j])):
            kept = 0.0 if last is None else persistence ** (12 * (times[t] - times[last]))
            errors[t, j, :t, j] = errors[:t, j, t, j] = kept * errors[last or 0, j, :t, j]
            fresh = (1 - kept**2) * (noise * found[t][0]) ** 2
            errors[t, j, t, j], last = kept**2 * errors[last or 0, j, last or 0, j] + fresh, t
    covariance = np.einsum("ni,sitj,mj->sntm", slope, factors, slope) + errors
    gaps = (yields - intercept - slope @ theta).ravel()
    seen = ~np.isnan(gaps)
    covariance = covariance.reshape(len(gaps), -1)[np.ix_(seen, seen)]
    return stats.multivariate_normal(cov=covariance).logpdf(gaps[seen])
