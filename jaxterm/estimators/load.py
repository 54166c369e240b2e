"""`jt.load`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxterm.checks import FileName, require_double_precision
from jaxterm.estimators.estimate import Estimate
from jaxterm.estimators.fit import Conditional, Fit
from jaxterm.models import Model, Params
from jaxterm.storage import fits
from jaxterm.storage.atomic import as_path
from jaxterm.storage.record import read_only


def load(
    path: FileName, *, model: Model | None = None, prior: Mapping[str, Any] | None = None
) -> Any:
    """Read a fit that `Fit.save` wrote, or the `fit.nc` in a folder that `jaxterm fit` wrote.

    A saved `Estimate` comes back as one.

    Args:
        model, prior: needed only if they use a class of your own, since a file holds no code.
            They are checked against the file's description of them.
    """
    require_double_precision()
    path = as_path(path)
    path = path / "fit.nc" if path.is_dir() else path
    with fits.blaming_damage(path):
        fields = read_only(fits.read_fields(path, model, prior))
        estimate = fields.pop("estimate")
        fit = (Conditional if fields["method"] == "given" else Fit)(**fields)
        if {x.shape[:2] for x in fit.params.values.values()} != {fit.states.shape[:2]}:
            raise ValueError("its parameters and factors differ in their number of draws")
        return fit if estimate is None else _as_estimate(fit, estimate)


def _as_estimate(fit: Fit, stored: dict[str, Any]) -> Estimate:
    values = jax.tree.map(lambda x: np.array(x[0, 0]), fit.draws)
    own = {name: values.pop(name) for name in fit.draws if name in fit.params.values}
    errors: dict[str, Any] = {
        name: stored[name] and Params(stored[name]) for name in ("se", "sandwich_se")
    }
    estimate = Estimate(fit.model, fit.panel, Params(own), values, **(stored | errors))
    vars(estimate)["conditional"] = fit
    return estimate
