"""Exact estimation of affine term structure models in JAX."""

from jaxterm import datasets
from jaxterm.checks import enable_double_precision as _enable_double_precision
from jaxterm.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    DataWarning,
    InputError,
    JaxtermWarning,
)
from jaxterm.io.reading import read_yields
from jaxterm.panel import Panel

_enable_double_precision()

__all__ = [
    "ApproximationWarning",
    "ConvergenceWarning",
    "DataWarning",
    "InputError",
    "JaxtermWarning",
    "Panel",
    "datasets",
    "read_yields",
]
