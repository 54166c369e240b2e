"""Draws from an estimate's normal law, by which its bands allow for its parameters."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from jaxterm._runtime.compiling import cached_jit, map_rows
from jaxterm.estimators.fit import Conditional
from jaxterm.filters.routes import route
from jaxterm.models import Model, Observations, Params
from jaxterm.results.model_check import ModelCheck
from jaxterm.results.posterior import WHOLE
from jaxterm.shapes import ByName, Paths, Square, Vector
from jaxterm.storage.record import read_only

DRAWS = 1000
# Coordinates are logs or of order one. Along a ridge the normal law says nothing, and its draws
# would leave all sense, so no direction has a larger standard deviation than this.
_WIDEST = 2.0


def normal_draws(vector: Vector, covariance: Square) -> Float[np.ndarray, "draws parameters"]:
    """The estimate itself, and then draws round it in antithetic pairs."""
    variances, directions = np.linalg.eigh(np.nan_to_num(covariance))
    root = (directions * np.sqrt(np.clip(variances, 0.0, _WIDEST**2))) @ directions.T
    normals = np.random.default_rng(0).standard_normal((DRAWS // 2, len(vector)))
    normals[0] = 0.0
    return vector + np.stack([normals, -normals], axis=1).reshape(DRAWS, -1) @ root


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class AroundEstimate(Conditional):
    """A `Fit` whose parameters are an estimate and then draws from its normal law."""

    centre: Conditional = dataclasses.field(kw_only=True)

    @property
    def uncertainty(self) -> str:
        """What the bands of its results allow for, apart from future shocks."""
        return WHOLE

    @property
    def misfits(self) -> tuple[str, ...]:  # type: ignore[override]
        """Those at the estimate."""
        return self.centre.misfits

    @property
    def _check(self) -> ModelCheck:  # type: ignore[override]
        return self.centre._check


@cached_jit
def _rough_paths(model: Model, params: Params, data: Observations) -> Paths:
    return map_rows(lambda one: route(model).surrogate(model, one, data)[1].T, params, most=10)


def around(centre: Conditional, draws: ByName) -> AroundEstimate:
    """The fit with these (1, draws, ...) parameters by name, of which the first are `centre`'s.

    Each of its paths of the factors is moved as the search's surrogate moves with the parameters.
    """
    model, roots = centre.model, centre.model.square_root_factors
    params = Params({name: draws[name][0] for name in centre.params.values})
    paths = np.asarray(_rough_paths(model, params, Observations.of(centre.panel)))
    # A draw under which the model fails gives way to the estimate.
    kept = np.arange(len(paths)) * np.isfinite(paths).all((1, 2))
    states = centre.states + paths[kept] - paths[0]
    states[..., :roots] = np.maximum(states[..., :roots], np.finfo(float).tiny)
    fields = {field.name: getattr(centre, field.name) for field in dataclasses.fields(centre)}
    fields |= {"draws": jax.tree.map(lambda x: x[:, kept], dict(draws)), "states": states}
    return AroundEstimate(**read_only(fields), centre=centre)
