"""Exact estimation of affine term structure models in JAX."""

from jaxterm import datasets, mcmc, special, studies
from jaxterm._runtime import provenance as _provenance
from jaxterm._runtime import settings as _settings
from jaxterm.data.panel import Panel
from jaxterm.data.reading import read_yields
from jaxterm.data.reading.further_series import add_series
from jaxterm.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    InputError,
    JaxtermWarning,
)
from jaxterm.filters.loglik import Likelihood, likelihood, loglik
from jaxterm.filters.smoothing import Factors, filter, smooth
from jaxterm.inference.driver import Mode
from jaxterm.mcmc.target import Target
from jaxterm.models import priors
from jaxterm.models.affine import Affine
from jaxterm.models.cir import CIR
from jaxterm.models.diffusion import Diffusion
from jaxterm.models.diffusion_model import DiffusionModel
from jaxterm.models.gaussian import Gaussian
from jaxterm.models.measurement import Measurement
from jaxterm.models.observed import Observed
from jaxterm.models.parameters import Parameter, Params
from jaxterm.models.series import Survey
from jaxterm.models.simulate import Simulation, simulate
from jaxterm.models.vasicek import Vasicek
from jaxterm.results import plot
from jaxterm.results.compare import Comparison, compare
from jaxterm.results.conditions import Condition
from jaxterm.results.estimate import Estimate
from jaxterm.results.euler_densities import EulerDensities, euler_densities
from jaxterm.results.evidence import Evidence, evidence
from jaxterm.results.fit import Fit
from jaxterm.results.forecasts import Scenarios
from jaxterm.results.given import at
from jaxterm.results.information import Information, information
from jaxterm.results.loading import load
from jaxterm.results.mle import mle
from jaxterm.results.posterior import Posterior
from jaxterm.results.qml import qml
from jaxterm.results.sample import sample
from jaxterm.studies.backtest import backtest
from jaxterm.studies.backtest_result import Backtest, compare_backtests
from jaxterm.studies.run import study

__all__ = [
    "CIR",
    "Affine",
    "ApproximationWarning",
    "Backtest",
    "Comparison",
    "Condition",
    "ConvergenceWarning",
    "DataWarning",
    "Diffusion",
    "DiffusionModel",
    "Estimate",
    "EulerDensities",
    "Evidence",
    "Factors",
    "Fit",
    "Gaussian",
    "IdentificationWarning",
    "Information",
    "InputError",
    "JaxtermWarning",
    "Likelihood",
    "Measurement",
    "Mode",
    "Observed",
    "Panel",
    "Parameter",
    "Params",
    "Posterior",
    "Scenarios",
    "Simulation",
    "Survey",
    "Target",
    "Vasicek",
    "add_series",
    "at",
    "backtest",
    "compare",
    "compare_backtests",
    "datasets",
    "euler_densities",
    "evidence",
    "filter",
    "information",
    "likelihood",
    "load",
    "loglik",
    "mcmc",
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

_settings.configure()
_provenance.remember_code()
