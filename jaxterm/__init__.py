"""Exact estimation of affine term structure models in JAX."""

from jaxterm import datasets, special
from jaxterm.api.driver import Mode
from jaxterm.api.estimate import Estimate
from jaxterm.api.fit import Fit
from jaxterm.api.loglik import Likelihood, likelihood, loglik
from jaxterm.api.qml import qml
from jaxterm.api.sample import sample
from jaxterm.api.simulate import Simulation, simulate
from jaxterm.checks import enable_double_precision as _enable_double_precision
from jaxterm.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    DataWarning,
    InputError,
    JaxtermWarning,
)
from jaxterm.io.reading import read_yields
from jaxterm.models import priors
from jaxterm.models.affine import Affine
from jaxterm.models.base import Parameter, Params
from jaxterm.models.cir import CIR
from jaxterm.models.diffusion import Diffusion
from jaxterm.models.diffusion_model import DiffusionModel
from jaxterm.models.observed import Observed
from jaxterm.models.vasicek import Vasicek
from jaxterm.panel import Panel

_enable_double_precision()

__all__ = [
    "CIR",
    "Affine",
    "ApproximationWarning",
    "ConvergenceWarning",
    "DataWarning",
    "Diffusion",
    "DiffusionModel",
    "Estimate",
    "Fit",
    "InputError",
    "JaxtermWarning",
    "Likelihood",
    "Mode",
    "Observed",
    "Panel",
    "Parameter",
    "Params",
    "Simulation",
    "Vasicek",
    "datasets",
    "likelihood",
    "loglik",
    "priors",
    "qml",
    "read_yields",
    "sample",
    "simulate",
    "special",
]
