"""Exact estimation of affine term structure models in JAX."""

from jaxterm import _launch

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
    "MarketCurve",
    "Measurement",
    "Mode",
    "Observable",
    "Observed",
    "Panel",
    "Parameter",
    "Params",
    "Posterior",
    "Scenarios",
    "Simulation",
    "State",
    "Survey",
    "Target",
    "Vasicek",
    "add_curve",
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

if not _launch.is_reading_arguments():
    from jaxterm import datasets, mcmc, special, studies
    from jaxterm._runtime import provenance as _provenance
    from jaxterm._runtime import settings as _settings
    from jaxterm.data.market_curve import MarketCurve
    from jaxterm.data.panel import Panel
    from jaxterm.data.reading.further_curves import add_curve
    from jaxterm.data.reading.further_series import add_series
    from jaxterm.data.reading.yields import read_yields
    from jaxterm.errors import (
        ApproximationWarning,
        ConvergenceWarning,
        DataWarning,
        IdentificationWarning,
        InputError,
        JaxtermWarning,
    )
    from jaxterm.estimators.compare import Comparison, compare
    from jaxterm.estimators.estimate import Estimate
    from jaxterm.estimators.euler_densities import EulerDensities, euler_densities
    from jaxterm.estimators.evidence import Evidence, evidence
    from jaxterm.estimators.fit import Fit, at
    from jaxterm.estimators.information import Information, information
    from jaxterm.estimators.load import load
    from jaxterm.estimators.mle import mle
    from jaxterm.estimators.qml import qml
    from jaxterm.estimators.sample import sample
    from jaxterm.filters.loglik import Likelihood, likelihood, loglik
    from jaxterm.filters.smoothing import Factors, filter, smooth
    from jaxterm.inference.driver import Mode
    from jaxterm.mcmc.target import Target
    from jaxterm.models import priors
    from jaxterm.models.diffusion_model import DiffusionModel
    from jaxterm.models.errors.measurement import Measurement
    from jaxterm.models.families.affine import Affine
    from jaxterm.models.families.cir import CIR
    from jaxterm.models.families.gaussian import Gaussian
    from jaxterm.models.families.observed import Observed
    from jaxterm.models.families.vasicek import Vasicek
    from jaxterm.models.observables.observable import Observable
    from jaxterm.models.observables.series import Survey
    from jaxterm.models.parameters import Parameter, Params
    from jaxterm.models.processes.diffusion import Diffusion
    from jaxterm.models.processes.process import State
    from jaxterm.models.simulate import Simulation, simulate
    from jaxterm.results import plot
    from jaxterm.results.forecasts.conditions import Condition
    from jaxterm.results.posterior import Posterior
    from jaxterm.results.scenarios.sets import Scenarios
    from jaxterm.studies.backtest import backtest
    from jaxterm.studies.backtest_result import Backtest, compare_backtests
    from jaxterm.studies.run import study

    _settings.configure()
    _provenance.remember_code()
