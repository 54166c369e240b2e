"""Yields along simulated paths, with the errors that the model's measurement draws."""

import jax
import numpy as np
from jaxtyping import Float

from jaxterm._runtime.compiling import cached_jit
from jaxterm.data.reading.maturities import SAME_MATURITY_YEARS
from jaxterm.models import Model, Params
from jaxterm.results.bounded_curves import yields_at
from jaxterm.results.fit_draws import FitDraws
from jaxterm.results.inputs import Picks, Times, pooled
from jaxterm.results.unrevealed import elapsed_years
from jaxterm.shapes import Array, ByMaturity, Key

Years = Float[np.ndarray, " asked"]
Futures = Float[np.ndarray, "paths times _columns"]


@cached_jit
def _scales(model: Model, params: Params, maturities: ByMaturity) -> Float[Array, "paths _"]:
    return jax.vmap(lambda one: model.measurement.scale(model, one, maturities))(params)


@cached_jit
def _draw_errors(
    key: Key,
    model: Model,
    params: Params,
    maturities: ByMaturity,
    years: Float[Array, "maturities times"],
    last: Float[Array, "paths maturities"],
) -> Float[Array, "paths times maturities"]:
    draw = jax.vmap(model.measurement.draw_errors, (0, None, 0, None, None, 0))
    return draw(jax.random.split(key, len(last)), model, params, maturities, years, last).mT


def _errors(key: Key, fit: FitDraws, picks: Picks, times: Times, years: Years) -> Futures:
    """Each maturity's error goes on from the last one seen, or starts from its stationary law."""
    model, own, (params, _) = fit.model, np.asarray(fit.panel.maturities), pooled(fit, picks=picks)
    maturities = np.append(own, years[np.abs(years[:, None] - own).min(1) > SAME_MATURITY_YEARS])
    columns = np.abs(years[:, None] - maturities).argmin(1)
    if model.measurement.is_independent_normal:
        # Nothing is carried, so one call serves all paths, and only the maturities asked for.
        shocks = model.measurement.draw_shocks(key, params, (len(picks) * len(times) * len(years),))
        scales = np.asarray(_scales(model, params, maturities))[:, None, columns]
        return scales * np.asarray(shocks).reshape(len(picks), len(times), -1)
    yields = np.pad(
        fit.panel.yields, [(0, 0), (0, len(maturities) - len(own))], constant_values=np.nan
    )
    seen = ~np.isnan(yields + fit.states[0, 0, :, :1])
    rows, elapsed = len(seen) - 1 - seen[::-1].argmax(0), elapsed_years(fit.panel)
    points = fit.states[:, :, rows].reshape(-1, len(rows), model.factors)
    fitted = np.diagonal(yields_at(fit, maturities, points[picks], picks, rows), axis1=1, axis2=2)
    last = yields[rows, np.arange(len(rows))] - fitted
    gaps = np.diff(np.tile(times, (len(rows), 1)), prepend=(elapsed[rows] - elapsed[-1])[:, None])
    return np.asarray(_draw_errors(key, model, params, maturities, gaps, last))[..., columns]


def future_yields(
    key: Key | None,
    fit: FitDraws,
    picks: Picks,
    times: Times,
    years: Years,
    level: Float[np.ndarray, "paths times factors"],
) -> Futures:
    """The yields of maturity `years` where the factors are `level`. With no `key`, no errors."""
    yields = yields_at(fit, years, level, picks)
    return yields if key is None else yields + _errors(key, fit, picks, times, years)
