"""The calls that made the files in 72e60b5/, in that release's public names alone.

Changing one makes it a different call, which its stored files no longer answer. The files stand for
users' own, so they are never made again. That commit made them with
`PYTHONPATH=its/checkout python calls_72e60b5.py`.
"""

import functools
import gzip
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxterm as jt
from jaxterm import studies

FOLDER = Path(__file__).parent / "72e60b5"
MODEL, MATURITIES = jt.Vasicek(), [0.5, 2.0, 7.0]
TRUTH = MODEL.params(kappa=0.6, theta=0.05, sigma=0.015, kappa_q=0.4, noise=1.5e-3)
# Monthly, in basis points. They are made up.
# fmt: off
YIELDS = np.array([
    [480, 511, 566], [465, 483, 548], [426, 472, 534], [416, 450, 539], [387, 447, 518],
    [385, 429, 522], [428, 459, 544], [450, 497, 553], [488, 512, 561], [471, 487, 548],
    [519, 541, 577], [548, 563, 579], [590, 575, 602], [561, 567, 581], [546, 545, 586],
    [496, 527, 561], [461, 488, 557], [475, 504, 558], [435, 477, 530], [474, 499, 556],
]) / 1e4
# fmt: on


def panel():
    dates = (np.datetime64("2010-02") + np.arange(len(YIELDS)).astype("m8[M]")).astype("M8[D]") - 1
    return jt.Panel(YIELDS, MATURITIES, 1 / 12, dates)


def sample(folder):
    return jt.sample(MODEL, panel(), key=1, chains=2, draws=50, thin=1, checkpoint=folder)


def level(key, panel, times=1.0):
    """A user's estimator, which raises on some panels."""
    if panel.yields[0, 0] > 0.06:
        raise ValueError("too high")
    return {"level": times * panel.yields.mean()}


ESTIMATORS = {
    "qml": studies.QML(),
    "plain": studies.Function(level),
    "partial": studies.Function(functools.partial(level, times=2.0)),
}


def study(folder, **changed):
    design = studies.Design(MODEL, TRUTH, MATURITIES, len(YIELDS), 1 / 12)
    return jt.study(design, ESTIMATORS | changed, key=2, replications=8, chunk=4, out=folder)


def backtest(folder):
    options = {"start": 7, "horizons": "1M", "window": "8M", "method": "qml", "refit": 12}
    return jt.backtest(MODEL, panel(), key=3, out=folder, **options)


class Lasting(jt.Measurement):
    """A user's own errors."""

    def autocorrelation(self, params, years):
        return jax.numpy.exp(-3 * years)


def with_parts():
    """Models with each part that this release added, and their parameters."""
    survey = jt.Survey("bill", "3M", "1Y", "2Y")
    floors = {"2010-01-01": 0.04, "2011-01-01": 0.038}
    models = {
        "series": jt.Gaussian(1, macro="growth", surveys=survey, errors="persistent"),
        "dated_bound": jt.Vasicek(lower_bound=floors, surveys=survey),
        "free_bound": jt.Vasicek(lower_bound="free", tails="student"),
        "own_errors": jt.Vasicek(measurement=Lasting()),
    }
    gaussian = {"sigma": [0.01, 0.02], "correlation": 0.3, "kappa_q": 0.4, "drift_q": 0.02}
    gaussian |= {"kappa": [0.6, 1.0], "theta": [0.05, 0.02], "noise": 2e-3, "persistence": 0.5}
    values = {
        "series": gaussian | {"survey_noise": 3e-3},
        "dated_bound": TRUTH.values | {"survey_noise": 3e-3},
        "free_bound": TRUTH.values | {"lower_bound": 0.039, "degrees": 6.0},
        "own_errors": TRUTH.values,
    }
    return {name: (model, model.params(**values[name])) for name, model in models.items()}


def panel_with_series():
    bill = np.where(np.arange(len(YIELDS)) % 3, np.nan, YIELDS[:, 1])
    growth = 0.02 + 0.01 * np.sin(np.arange(len(YIELDS)) / 2)
    return jt.Panel(
        YIELDS, MATURITIES, 1 / 12, panel().dates, series={"bill": bill, "growth": growth}
    )


def results(fit):
    """What follows from the stored draws with no further random numbers."""
    return {
        "fitted": fit.fitted().mean,
        "premium": fit.term_premium([7.0]).mean,
        "quasi_loglik": jt.loglik(
            fit.model, jax.tree.map(lambda x: x[0, 0], fit.params), fit.panel, "kalman"
        ),
    }


def _keep(name, result, **values):
    path = FOLDER / f"{name}.nc"
    result.save(path)
    path.with_suffix(".nc.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    path.unlink()
    np.savez(path.with_suffix(".npz"), summary=result.summary().select_dtypes(float), **values)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    fit = sample(FOLDER / "checkpoint")
    _keep("fit", fit, last_factors=fit.states[:, :, -1])
    estimate = jt.qml(MODEL, panel())
    _keep("estimate", estimate, loglik=estimate.loglik)
    study(FOLDER / "study")
    backtest(FOLDER / "backtest")
    for name, (model, params) in with_parts().items():
        held = jt.at(model, params, panel_with_series(), draws=10)
        _keep(name, held, **results(held))
