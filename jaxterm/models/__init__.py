"""Models: parameters, priors, loadings, transitions and simulation."""

from jaxterm.models.errors.information_form import InformationForm
from jaxterm.models.model import Model
from jaxterm.models.observations import Observations, steps_by_date
from jaxterm.models.parameters import Params
from jaxterm.models.paths import dynamics_by_date, path_logpdf
from jaxterm.models.priors.space import ParameterSpace
from jaxterm.models.processes.dynamics import Dynamics
from jaxterm.models.processes.process import State, is_bounded

# What the layers above are written against.
__all__ = [
    "Dynamics",
    "InformationForm",
    "Model",
    "Observations",
    "ParameterSpace",
    "Params",
    "State",
    "dynamics_by_date",
    "is_bounded",
    "path_logpdf",
    "steps_by_date",
]
