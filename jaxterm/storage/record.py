"""What a fit holds, and its arrays in the groups of ArviZ, which are also those of its file."""

import dataclasses
import functools
import platform
from collections.abc import Mapping
from importlib import metadata
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Float, Shaped

from jaxterm._runtime.compiling import threaded_jit
from jaxterm.data.panel import Panel
from jaxterm.deferred import xr
from jaxterm.inference.driver import Mode
from jaxterm.models import Model, Observations, Params
from jaxterm.shapes import Array, Key


def read_only(value: Any) -> Any:
    """`value` with read-only views of its arrays, also inside tuples, dicts and `Params`."""
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    elif isinstance(value, Params):
        value = Params(read_only(value.values))
    elif type(value) is dict:
        value = {name: read_only(part) for name, part in value.items()}
    elif isinstance(value, tuple):
        value = getattr(value, "_make", tuple)(map(read_only, value))
    return value


class ReadOnly:
    """The base of a frozen dataclass whose arrays are frozen too."""

    def __post_init__(self) -> None:
        self.__setstate__(vars(self))

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(read_only(state))


def current_versions() -> dict[str, str]:
    """The releases that the draws depend on."""
    versions = {"python": platform.python_version()}
    for package in ("jaxterm", "jax", "jaxlib", "blackjax", "equinox", "optax", "numpy"):
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "unknown"
    return versions


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitRecord(ReadOnly):
    """The fields that are saved. `FitDraws` describes them."""

    holds_parameters: ClassVar[bool] = False

    model: Model
    prior: Mapping[str, Any]
    panel: Panel
    key: Key
    method: str
    draws: dict[str, Shaped[np.ndarray, "chains draws ..."]]
    states: Float[np.ndarray, "chains draws dates factors"]
    stats: dict[str, Shaped[np.ndarray, "chains draws ..."]]
    modes: tuple[Mode, ...]
    thin: int
    seconds: dict[str, float]
    sampler_problems: tuple[str, ...] = ()
    versions: dict[str, str] = dataclasses.field(default_factory=current_versions)
    requested_draws: int | None = None

    def __post_init__(self) -> None:
        """A caller's own arrays stay writable; `jt.sample` and `jt.load` give read-only ones."""
        if self.model.undecided:
            vars(self)["model"] = self.model.settled({n: x[0, 0] for n, x in self.draws.items()})

    @functools.cached_property
    def params(self) -> Params:
        """Every draw of the parameters, with leading axes (chain, draw), ready for `jax.vmap`."""
        parameters = self.model.all_parameters(len(self.panel.maturities))
        one = {p.name: np.zeros(p.shape) for p in parameters}
        names = jax.eval_shape(self.model.assemble, one).values
        return Params(read_only({name: self.draws[name] for name in names}))


@threaded_jit
def _log_likelihood(
    model: Model, params: Params, states: Float[Array, "chains draws dates _"], data: Observations
) -> Float[Array, "chains draws dates"]:
    def chain(draws: tuple[Params, Float[Array, "draws dates _"]]) -> Float[Array, "draws dates"]:
        return jax.lax.map(lambda x: model.measured_log_density(x[0], data, x[1].T), draws)

    return jax.vmap(chain)((params, states))


def by_draw(arrays: Mapping[str, Shaped[np.ndarray, "chains draws ..."]]) -> "xr.Dataset":
    """Arrays with the leading axes (chain, draw) as one group."""
    dataset = xr.Dataset(
        {
            name: (("chain", "draw", *(f"{name}_dim_{i}" for i in range(x.ndim - 2))), x)
            for name, x in arrays.items()
        }
    )
    return dataset.assign_coords({dim: np.arange(n) for dim, n in dataset.sizes.items()})


def groups(fit: FitRecord) -> dict[str, "xr.Dataset"]:
    """The log likelihood is that of each date's yields with an error, given the factors."""
    panel, (chain, draw, row, factor) = fit.panel, map(np.arange, fit.states.shape)
    labels = {"chain": chain, "draw": draw, "factor": factor}
    labels["date"] = row if panel.dates is None else panel.dates.astype("M8[s]")
    labels["maturity"] = np.asarray(panel.maturities)

    def labelled(name: str, values: Shaped[Array, "..."], axes: str) -> xr.Dataset:
        coordinates = {axis: labels[axis] for axis in axes.split()}
        return xr.Dataset({name: (list(coordinates), np.asarray(values))}, coordinates)

    diverging = {"diverging": fit.stats["divergent"] > 0} if "divergent" in fit.stats else {}
    found = {
        "posterior": by_draw(fit.draws),
        "sample_stats": by_draw(diverging | fit.stats),
        "states": labelled("level", fit.states, "chain draw date factor"),
        "observed_data": labelled("yields", panel.yields, "date maturity"),
        "constant_data": xr.Dataset({"dt": (("step",) * panel.dt.ndim, np.asarray(panel.dt))}),
    }
    if panel.series:
        labels["series"] = np.array(list(panel.series), object)
        found["observed_series"] = labelled(
            "values", np.array([*panel.series.values()]), "series date"
        )
    if len(fit.model.error_free) < len(panel.maturities):
        used = np.where(np.isnan(fit.states[0, 0, :, :1]), np.nan, panel.yields)
        data = Observations.from_arrays(used, panel.maturities, panel.dt, panel.series, panel._days)
        terms = _log_likelihood(fit.model, fit.params, np.nan_to_num(fit.states), data)
        found["log_likelihood"] = labelled("yields", terms, "chain draw date")
    return found
