"""Small simulated panels and their fits, of few shapes so that tests share compiled code."""

import functools

import numpy as np

import jaxterm as jt
from jaxterm.inference.diagnostics import shortest_interval
from jaxterm.inference.draws import as_columns

MATURITIES, DATES = [0.5, 2.0, 7.0], 120
SIMPLEST = {"errors": "independent", "volatility": "constant"}
CIR = jt.CIR(**SIMPLEST)
TRUTH = CIR.params(kappa=0.6, theta=0.05, sigma=0.08, kappa_q=0.4, noise=1.5e-3)


@functools.cache
def panel():
    return jt.simulate(CIR, TRUTH, MATURITIES, DATES, 1 / 12, key=0).panel


def loosely_tied():
    """A panel and a prior on which samplers that move one parameter at a time converge in a test.

    Sharp yields pin kappa theta, so kappa could only creep: thousands of sweeps per effective draw.
    """
    drawn = jt.simulate(CIR, TRUTH.replace(noise=8e-3), MATURITIES, DATES, 1 / 12, key=0)
    return drawn.panel, {"kappa": jt.priors.LogNormal(np.log(0.6), 0.04)}


@functools.cache
def fit(model=CIR, method="transport"):
    return jt.sample(model, panel(), key=1, method=method)


@np.errstate(all="ignore")
def _log_width_error(fit, batches=20):
    _, columns = as_columns(fit.draws)
    parts = np.array_split(np.concatenate(columns), batches)
    low, high = np.array([shortest_interval(part, 0.95) for part in parts]).swapaxes(0, 1)
    return np.log(high - low).std(0, ddof=1) / np.sqrt(batches)


def assert_same_posterior(first, second):
    """Means and standard deviations agree within 4.5 combined Monte Carlo errors."""
    a, b = first.summary(), second.summary()
    moving = a.sd > 0
    error = np.sqrt(1 / np.minimum(a.ess_bulk, a.ess_tail) + 1 / np.minimum(b.ess_bulk, b.ess_tail))
    assert ((a["mean"] - b["mean"]).abs() < 4.5 * error * a.sd)[moving].all(), a["mean"] - b["mean"]
    # Widths of intervals, since a ratio such as theta may have no fourth moment.
    widths = (a.hpd_high - a.hpd_low) / (b.hpd_high - b.hpd_low)
    # 1.2 errors suit a normal law; a skewed one's width varies more, as batches of its draws show.
    error = np.fmax(1.2 * error, np.hypot(_log_width_error(first), _log_width_error(second)))
    assert (np.log(widths[moving]).abs() < 4.5 * error[moving]).all(), widths


def assert_same_fit(updated, fresh):
    assert updated.converged
    assert_same_posterior(updated, fresh)
    a, b = (fit.states[:, :, [0, -2, -1]] for fit in (updated, fresh))
    # Each has at least 400 effective draws.
    assert np.all(np.abs(a.mean((0, 1)) - b.mean((0, 1))) < 4.5 * np.sqrt(2 / 400) * b.std((0, 1)))
