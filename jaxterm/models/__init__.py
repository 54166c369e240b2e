"""Models: parameters, priors, loadings, transitions and simulation."""

from jaxterm.models.base import Model
from jaxterm.models.dynamics import Dynamics
from jaxterm.models.measured import Measured
from jaxterm.models.observations import Observations, lagged, steps_by_date
from jaxterm.models.parameters import Params
from jaxterm.models.paths import dynamics_by_date, path_logpdf
from jaxterm.models.process import State, is_bounded
from jaxterm.models.space import ParameterSpace

# What the layers above are written against.
__all__ = [
    "Dynamics",
    "Measured",
    "Model",
    "Observations",
    "ParameterSpace",
    "Params",
    "State",
    "dynamics_by_date",
    "is_bounded",
    "lagged",
    "path_logpdf",
    "steps_by_date",
]
