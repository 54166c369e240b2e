"""Joslin, Singleton and Zhu's likelihood in monthly steps, written apart from the package.

Three principal components of the yields have no error. The physical dynamics, the pricing drift and
the noise are at their maxima, which leaves the pricing roots and the components' covariance.
"""

import numpy as np
from scipy.optimize import minimize


def maximum(yields, months, macro, roots=None):
    """The pricing roots, and the log likelihood less a constant. Rates are per month."""
    weights = np.linalg.eigh(np.cov(yields.T))[1].T[:-4:-1]
    state = np.c_[yields @ weights.T, macro]
    before = np.c_[np.ones(len(state) - 1), state[:-1]]
    shocks = (state[1:] - before @ np.linalg.lstsq(before, state[1:], rcond=None)[0])[:, :3]
    spread = shocks.T @ shocks / len(shocks)

    def roots_at(x):
        return [0.997, 0.96, 0.87] + x[:3] * [0.001, 0.01, 0.03] if roots is None else roots

    def cost(x):
        change, own = np.eye(3), np.asarray(roots_at(x))
        change[np.tril_indices(3)] += 0.05 * x[3:]
        root = np.linalg.cholesky(spread) @ change
        exposure = (1 - own ** np.arange(months.max() + 1)[:, None]) / (1 - own)
        slope = exposure[months] / months[:, None]
        to_state = np.linalg.inv(weights @ slope)
        convexity = np.cumsum(np.sum((exposure @ to_state @ root) ** 2, axis=1))[months - 1] / 2
        unexplained = np.eye(len(months)) - slope @ to_state @ weights
        errors = (yields + convexity / months) @ unexplained.T
        per_drift = unexplained @ (np.cumsum(exposure[:, 0])[months - 1] / months)
        errors -= per_drift * (errors.mean(0) @ per_drift) / (per_drift @ per_drift)
        steps = np.linalg.slogdet(root)[1] + np.trace(np.linalg.solve(root @ root.T, spread)) / 2
        return len(errors) * (len(months) - 3) / 2 * np.log(np.sum(errors**2)) + len(shocks) * steps

    found = minimize(cost, np.zeros(9))
    return roots_at(found.x), -found.fun
