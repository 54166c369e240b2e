"""The three parts of the manual's page, and their likelihoods on a grid in NumPy and SciPy."""

import ast
from pathlib import Path

import numpy as np
from scipy.stats import norm

from tests.interface import BLOCK

BLOCKS = BLOCK.findall((Path(__file__).parents[2] / "docs" / "own-parts.md").read_text())
MATURITIES, DT = np.array([0.5, 2.0, 7.0]), 0.25
VALUES = {"kappa": 0.6, "theta": 0.05, "sigma": 0.015, "kappa_q": 0.4, "drift_q": 0.025}
VALUES |= {"noise": 1e-3}


def _classes():
    tree, found = ast.parse("\n".join(BLOCKS)), {"__name__": __name__}
    tree.body = [x for x in tree.body if isinstance(x, ast.Import | ast.ClassDef)]
    exec(compile(tree, "own-parts.md", "exec"), found)
    return found["Par"], found["Jumps"], found["Stressed"]


Par, Jumps, Stressed = _classes()


def bond_prices(values, rates, times):
    """Vasicek's (1977) formula, (rates, times)."""
    speed, variance = values["kappa_q"], values["sigma"] ** 2
    exposure = (1 - np.exp(-speed * times)) / speed
    far = values["drift_q"] / speed - variance / (2 * speed**2)
    constant = far * (exposure - times) - variance * exposure**2 / (4 * speed)
    return np.exp(constant - np.outer(rates, exposure))


def zero_yields(values, rates, maturities=MATURITIES):
    return -np.log(bond_prices(values, rates, maturities)) / maturities


def par_yields(values, rates, maturities=MATURITIES, prices=bond_prices):
    flows = [prices(values, rates, np.arange(0.5, years + 0.1, 0.5)) for years in maturities]
    return np.transpose([2 * (1 - x[:, -1]) / x.sum(1) for x in flows])


def by_grid(first, steps, curves, yields, sds):
    """The log likelihood, from the masses of the first date and of each step, [to, from]."""
    mass, total = first, 0.0
    fits = norm.logpdf(yields[:, None], curves, np.reshape(sds, (-1, 1, 1))).sum(2)
    for fit in fits:
        mass = mass * np.exp(fit - fit.max())
        total, mass = total + np.log(mass.sum()) + fit.max(), steps @ mass / mass.sum()
    return total


def loglik(values, panel, grid, curve=zero_yields):
    """Of one Gaussian factor, with any `jump` and any `effect` among the values."""
    width, kept = grid[1] - grid[0], np.exp(-values["kappa"] * DT)
    variance = values["sigma"] ** 2 / (2 * values["kappa"])
    squares = (grid[:, None] - values["theta"] - kept * (grid - values["theta"])) ** 2

    def masses(variance):
        return width * np.exp(-squares / (2 * variance)) / np.sqrt(2 * np.pi * variance)

    steps = masses(calm := variance * (1 - kept**2))
    if "jump" in values:
        steps = np.exp(-DT) * steps + (1 - np.exp(-DT)) * masses(calm + values["jump"] ** 2)
    sds = values["noise"] * np.exp(values.get("effect", 0.0) * panel.series.get("stress", 0.0))
    first = width * norm.pdf(grid, values["theta"], np.sqrt(variance))
    return by_grid(first, steps, curve(values, grid), np.asarray(panel.yields), sds)
