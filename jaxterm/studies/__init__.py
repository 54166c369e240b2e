"""The designs and estimators of `jt.study`."""

from jaxterm.studies.bayesian import BayesFactors, Sampler
from jaxterm.studies.designs import Design, Truth, Windows, grid
from jaxterm.studies.estimators import MLE, QML, Function
from jaxterm.studies.result import StudyResult, load
from jaxterm.studies.run import calibration

__all__ = [
    "MLE",
    "QML",
    "BayesFactors",
    "Design",
    "Function",
    "Sampler",
    "StudyResult",
    "Truth",
    "Windows",
    "calibration",
    "grid",
    "load",
]
