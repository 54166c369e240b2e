"""A fit's arrays in the groups that ArviZ expects, which are also those of the saved file."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Shaped

from jaxterm._runtime.compiling import cached_jit
from jaxterm.deferred import xr
from jaxterm.models import Model, Observations, Params
from jaxterm.results.fit_draws import FitDraws
from jaxterm.shapes import Array


@cached_jit
def _log_likelihood(
    model: Model, params: Params, states: Float[Array, "chains draws dates _"], data: Observations
) -> Float[Array, "chains draws dates"]:
    def chain(draws: tuple[Params, Float[Array, "draws dates _"]]) -> Float[Array, "draws dates"]:
        return jax.lax.map(lambda x: model.measured_log_density(x[0], data, x[1].T), draws)

    return jax.vmap(chain)((params, states))


def groups(fit: FitDraws) -> dict[str, "xr.Dataset"]:
    """The log likelihood is that of each date's yields with an error, given the factors."""
    panel, (chain, draw, row, factor) = fit.panel, map(np.arange, fit.states.shape)
    labels = {"chain": chain, "draw": draw, "factor": factor}
    labels["date"] = row if panel.dates is None else panel.dates.astype("M8[s]")
    labels["maturity"] = np.asarray(panel.maturities)

    def labelled(name: str, values: Shaped[Array, "..."], axes: str) -> xr.Dataset:
        coordinates = {axis: labels[axis] for axis in axes.split()}
        return xr.Dataset({name: (list(coordinates), np.asarray(values))}, coordinates)

    def by_draw(arrays: Mapping[str, Shaped[np.ndarray, "chains draws ..."]]) -> xr.Dataset:
        dataset = xr.Dataset(
            {
                name: (("chain", "draw", *(f"{name}_dim_{i}" for i in range(x.ndim - 2))), x)
                for name, x in arrays.items()
            }
        )
        return dataset.assign_coords({dim: np.arange(n) for dim, n in dataset.sizes.items()})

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


def to_arviz(fit: FitDraws) -> Any:
    """The fit as an `InferenceData` on ArviZ 0.x, or as the `DataTree` that ArviZ 1.x takes.

    The groups are those of the saved file. The factors are in `states`, so that ArviZ's summaries
    and plots show only the parameters. To compare models use `jt.compare`, not `arviz.loo`.
    """
    try:
        import arviz
    except ImportError:
        raise ImportError("Fit.to_arviz needs ArviZ: pip install arviz.") from None
    fit.warn_if_unconverged()
    copies: dict[str, Any] = {name: x.copy(deep=True) for name, x in groups(fit).items()}
    copies["posterior"].attrs.update(
        inference_library="jaxterm", inference_library_version=fit.versions.get("jaxterm", "")
    )
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**copies)
    return xr.DataTree.from_dict(copies)
