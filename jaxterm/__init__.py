"""Exact estimation of affine term structure models in JAX."""

from jaxterm import datasets, special, studies
from jaxterm import runtime as _runtime
from jaxterm.api import plot
from jaxterm.api.compare import Comparison, compare
from jaxterm.api.driver import Mode
from jaxterm.api.estimate import Estimate
from jaxterm.api.euler_densities import EulerDensities, euler_densities
from jaxterm.api.evidence import Evidence, evidence
from jaxterm.api.factors import Factors, filter, smooth
from jaxterm.api.fit import Fit, load
from jaxterm.api.information import Information, information
from jaxterm.api.loglik import Likelihood, likelihood, loglik
from jaxterm.api.mle import mle
from jaxterm.api.qml import qml
from jaxterm.api.results.forecasts import Scenarios
from jaxterm.api.results.posterior import Posterior
from jaxterm.api.sample import sample
from jaxterm.api.simulate import Simulation, simulate
from jaxterm.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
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
from jaxterm.studies.run import study

_runtime.enable_double_precision()
_runtime.reserve_threads()

__all__ = [
    "CIR",
    "Affine",
    "ApproximationWarning",
    "Comparison",
    "ConvergenceWarning",
    "DataWarning",
    "Diffusion",
    "DiffusionModel",
    "Estimate",
    "EulerDensities",
    "Evidence",
    "Factors",
    "Fit",
    "IdentificationWarning",
    "Information",
    "InputError",
    "JaxtermWarning",
    "Likelihood",
    "Mode",
    "Observed",
    "Panel",
    "Parameter",
    "Params",
    "Posterior",
    "Scenarios",
    "Simulation",
    "Vasicek",
    "compare",
    "datasets",
    "euler_densities",
    "evidence",
    "filter",
    "information",
    "likelihood",
    "load",
    "loglik",
    "mle",
    "plot",
    "priors",
    "qml",
    "read_yields",
    "sample",
    "simulate",
    "smooth",
    "special",
    "studies",
    "study",
]
