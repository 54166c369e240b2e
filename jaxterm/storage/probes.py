"""What a user's own model or prior computes at a few fixed points.

A digest sees a class's name and fields, but not its code, nor the helpers that the code calls. So a
job stores these values when it begins, and computes them again before it resumes. Unlike an
estimator's result, they do not depend on how a release searches or samples.
"""

import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxterm.models import Model, Observations, ParameterSpace, Params, path_logpdf
from jaxterm.models.simulate import draw_panel
from jaxterm.storage.schema import Recipe, from_recipe, to_recipe

_POINTS = 3
# Of each array, this many elements are kept, evenly spread.
_KEPT = 12
# The share of an array's mean size by which rounding may move an element.
_ROUNDING = 1e-7


def has_own_code(*values: object) -> bool:
    """Whether these models and priors hold a class or a function that is not jaxterm's."""
    text = json.dumps(to_recipe(values))
    return '{"own_class":' in text or '{"opaque":' in text


class Probe(NamedTuple):
    """A model with its prior, the data's layout, and any function of (model, params, states)."""

    space: ParameterSpace
    data: Observations
    statistics: Callable[..., PyTree] | None = None

    def record(self) -> Recipe:
        """Some plausible parameters and the values there, in JSON."""
        points = self._points()
        return to_recipe({"points": points, "values": self._values(points)})

    def changes(self, record: Recipe) -> list[str]:
        """The names of the quantities that no longer have their recorded values."""
        stored = from_recipe(record)
        points = stored["points"]
        shapes = jax.eval_shape(self.space.constrain, np.zeros(self.space.size)).values
        if {n: x.shape[1:] for n, x in points.items()} != {n: x.shape for n, x in shapes.items()}:
            return ["parameters"]
        values = self._values(points)
        return [name for name, x in stored["values"].items() if not _agree(x, values.get(name))]

    def _points(self) -> dict[str, np.ndarray]:
        def draw(index: Any) -> PyTree:
            key = jax.random.fold_in(jax.random.key(0), index)
            return self.space.constrain(self.space.draw_start(key)).values

        return jax.device_get(jax.jit(jax.vmap(draw))(np.arange(_POINTS)))

    def _values(self, points: Mapping[str, np.ndarray]) -> dict[str, list[np.ndarray]]:
        def at(values: PyTree) -> dict[str, PyTree]:
            found = {}
            for name, compute in self._quantities(Params(values)).items():
                # A model need not offer them all. If a job needs one, it meets the error itself.
                try:
                    found[name] = compute()
                except Exception:
                    continue
            return found

        program = jax.jit(at)
        results = [program({name: x[i] for name, x in points.items()}) for i in range(_POINTS)]
        return {
            name: [_thinned(x) for result in results for x in jax.tree.leaves(result[name])]
            for name in results[0]
        }

    def _quantities(self, params: Params) -> dict[str, Callable[[], PyTree]]:
        space, data, key = self.space, self.data, jax.random.key(0)
        model: Model = space.model
        angles = np.arange(model.factors * data.dates).reshape(model.factors, data.dates)
        level = jax.numpy.asarray(0.025 + 0.02 * np.sin(angles / 3))
        log_level = jax.numpy.log(level[: model.square_root_factors])
        quantities = {
            "prior": lambda: space.log_prior(model.coordinates(params, space.priors)),
            "yields": lambda: model.loadings(params, data.maturities),
            "moments": lambda: (model.initial_moments(params), model.dynamics(params, data.dt)),
            "factors' density": lambda: path_logpdf(model, params, data, level, log_level),
            "yields' density": lambda: model.measured_log_density(params, data, level),
            "derived values": lambda: model.derived(params),
            "simulation": lambda: draw_panel(key, model, params, data.as_panel(), None)[1:],
        }
        if (statistics := self.statistics) is not None:
            quantities["statistics"] = lambda: statistics(model, params, level.T)
        return quantities


def _thinned(array: Any) -> np.ndarray:
    """A few of its elements, and last their mean size."""
    flat = np.ravel(array).astype(float)
    some = flat[np.linspace(0, flat.size - 1, min(flat.size, _KEPT)).astype(int)]
    return np.append(some, np.abs(flat[np.isfinite(flat)]).sum() / max(flat.size, 1))


def _agree(stored: list[np.ndarray], fresh: list[np.ndarray] | None) -> bool:
    if fresh is None or [x.shape for x in stored] != [x.shape for x in fresh]:
        return False
    return all(
        np.allclose(old, new, rtol=_ROUNDING, atol=_ROUNDING * old[-1] + 1e-14, equal_nan=True)
        for old, new in zip(stored, fresh, strict=True)
    )
