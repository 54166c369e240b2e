"""A small model of nominal and real yields, for the tests of several folders."""

import numpy as np

import jaxterm as jt

SURVEY = jt.Survey("CPI10", rate="inflation", span="10Y")
NOMINAL, REAL = [1.0, 3.0, 5.0, 10.0], [5.0, 10.0]
VALUES = {
    "kappa": np.array([[0.6, -0.3], [0.1, 0.2]]),
    "theta": [0.03, 0.045],
    "sigma": [0.012, 0.01],
    "correlation": [0.6],
    "kappa_q": [0.05, 0.6],
    "drift_q": 0.002,
    "noise": 5e-4,
    "inflation_level": 0.025,
    "inflation_loadings": [0.5, -0.2],
    "inflation_sigma": 0.01,
    "liquidity_kappa": 0.7,
    "liquidity_theta": 0.004,
    "liquidity_sigma": 0.008,
    "liquidity_kappa_q": 0.2,
    "liquidity_drift_q": 5e-4,
    "real_noise": 6e-4,
    "real_noise_decay": 0.8,
    "real_persistence": 0.7,
    "survey_noise": 2e-3,
}


def model(**options):
    usual = {"real": "real", "inflation": "cpi", "liquidity": True, "surveys": [SURVEY]}
    return jt.Gaussian(2, **usual | options)


def params(model, **changes):
    """The values that this model has use for."""
    names = {p.name for p in model.settled(changes).all_parameters(1, {"kappa", "theta"})}
    return model.params(**{n: x for n, x in VALUES.items() if n in names | {"kappa_q"}} | changes)


def simulated(model, params, dates=36):
    ends = (np.datetime64("2010-02") + np.arange(dates)).astype("M8[D]") - 1
    curves = dict.fromkeys(model.curves, REAL)
    return jt.simulate(model, params, NOMINAL, dates, 1 / 12, key=1, dates=ends, curves=curves)


def with_series(panel, **changes):
    series = {name.replace("_", "@"): x for name, x in changes.items()}
    arrays = panel.yields, panel.maturities, panel.dt, panel.dates
    return jt.Panel(*arrays, units="decimal", series=panel.series | series)
