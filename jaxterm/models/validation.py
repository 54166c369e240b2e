"""Checks that a model, its parameters and a panel belong together, made before any compiling."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxterm._runtime.compiling import cached_jit
from jaxterm.checks import is_traced, require_double_precision
from jaxterm.data.dates import maturity_label
from jaxterm.data.panel import Panel, Template
from jaxterm.errors import DataWarning, IdentificationWarning, InputError, warn
from jaxterm.models.base import Model
from jaxterm.models.lower_bound import check_floors
from jaxterm.models.mean_yields import MeanYields
from jaxterm.models.observed import Observed
from jaxterm.models.parameters import Params
from jaxterm.models.space import ParameterSpace
from jaxterm.shapes import ByMaturity, Scalar

# Yields below the model's floor are put down to noise unless their mean over this many dates is.
_PERSISTENCE = 12
# Beyond this, an error of one basis point in a yield can move a factor by a percentage point.
_LARGEST_CONDITION = 200.0
# Yields this far below a lower bound, for some dates on end, get a warning, and then an error.
_BELOW_BOUND, _FAR_BELOW_BOUND, _DATES_BELOW = 0.001, 0.003, 3
# A series in the wrong units is a hundred times off the size of the yields, or of a macro rate.
_UNIT_GAP, _USUAL_MACRO = 25.0, 0.03
# A yield that is the same on this many dates, and never another, is pegged.
_PEGGED_DATES = 10


def check_model(model: Any) -> None:
    """Refuse anything but a model, and single precision."""
    require_double_precision()
    if not isinstance(model, Model):
        raise InputError(f"model must be a model such as jt.CIR(factors=2), not {model!r}.")


def check_params(model: Model, params: Any, maturities: int) -> None:
    """Refuse parameters that are invalid, or made for another model or panel."""
    check_model(model)
    if not isinstance(params, Params):
        raise InputError(
            f"params must come from model.params(...), not be a {type(params).__name__}."
        )
    names = {p.name for p in model.all_parameters(maturities, params.values)}
    for name in sorted(names - params.values.keys()):
        raise InputError(f"params has no {name}; build it with this model's params(...).")
    model.params(**params.values)
    if model.noise != "common":
        model.noise_sd(params, maturities)


def check_evaluation(model: Model, params: Any, panel: Any) -> None:
    """The checks for a function of given parameters and a panel."""
    check_model(model)
    _check_panel(panel)
    _check_error_free(model, panel)
    _check_series(model, panel)
    below_bound = _below_bound(model, panel)
    check_params(model, params, len(panel.maturities))
    if not is_traced((params, panel.maturities)):
        model.check_maturities(params, panel.maturities)
        issue(list(fragile_inversion(model, params, panel.maturities)))
    if message := _unreachable_yields(model, panel) or (below_bound and below_bound[0]):
        warn(DataWarning(message))


def check_estimation(model: Model, panel: Any) -> None:
    """The checks for an estimator, which needs concrete data that can identify the model."""
    require_concrete(panel)
    check_identified(model, panel)
    check_movement(model, panel)


def require_concrete(panel: Panel) -> None:
    """Refuse a traced panel."""
    if isinstance(panel, Panel) and is_traced(panel):
        raise InputError(
            "An estimator checks its data and decides when to stop, so it cannot run under jit or "
            "vmap. Call it on one panel at a time; jt.loglik and jt.Target can be transformed."
        )


def check_identified(model: Model, panel: Panel) -> None:
    """Refuse a panel that cannot identify the model. Of a traced one, only the shape is checked."""
    check_model(model)
    _check_panel(panel)
    _check_error_free(model, panel)
    _check_series(model, panel)
    if panel._averaged:
        raise InputError(
            "The yields are averages over each period, but the models take them as values on one "
            "date, which would make volatilities up to 18% too small. Read daily data, thinned "
            'with frequency= (--frequency), or read these with averages="points" (--averages '
            "points) to fit them as they are."
        )
    check_floors(np.array([x for x in dict(model.fixed).get("lower_bound", ()) if x is not None]))
    below_bound = _below_bound(model, panel)
    seen = np.ones(panel.yields.shape, bool) if is_traced(panel) else ~np.isnan(panel.yields)
    maturities, dates = seen.any(0).sum(), seen.any(1).sum()
    if model.priced_factors > maturities:
        raise InputError(
            f"The model has {model.priced_factors} factors but the panel has yields at "
            f"{maturities} maturities; use fewer factors or more maturities."
        )
    if dates < 2:
        raise InputError("The panel has yields on one date only; estimation needs at least two.")
    if isinstance(model.noise, tuple) and len(model.noise) != len(panel.maturities):
        raise InputError(
            f"noise lists {len(model.noise)} groups but the panel has {len(panel.maturities)} "
            "maturities; give one label per maturity, shortest first."
        )
    if message := _unreachable_yields(model, panel):
        raise InputError(message)
    if below_bound:
        if below_bound[1] > _FAR_BELOW_BOUND:
            raise InputError(below_bound[0])
        warn(DataWarning(below_bound[0]))


def free_parameters(model: Model, panel: Panel, prior: Any = None) -> ParameterSpace:
    """The space that an estimator searches, which must not be empty."""
    space = ParameterSpace(model, len(panel.maturities), prior).for_curve(MeanYields.of(panel))
    if not space.size:
        raise InputError("Every parameter is fixed; leave one free, or use jt.loglik or jt.smooth.")
    return space


def issue(cautions: Sequence[Warning]) -> None:
    """Warn the caller of the function that calls this one."""
    for caution in cautions:
        warn(caution)


def fragile_inversion(model: Model, params: Params, maturities: Any) -> Iterator[Warning]:
    """A caution if the error-free yields can hardly tell the factors apart."""
    if len(model.error_free) < 2 or isinstance(model, Observed):
        return
    with jax.ensure_compile_time_eval():
        condition = float(_inversion_condition(model, params, maturities))
    if not condition < _LARGEST_CONDITION:
        listed = ", ".join(f"{maturities[index]:g}" for index in model.error_free)
        yield IdentificationWarning(
            f"The inversion of the error-free yields ({listed} years) is ill-conditioned: its "
            f"condition number is {condition:.0f}, so tiny errors in them or in kappa_q swing the "
            "factors widely. Choose maturities further apart, or give every maturity an error."
        )


@cached_jit
def _inversion_condition(model: Model, params: Params, maturities: ByMaturity) -> Scalar:
    """The condition number of B: how far the inversion magnifies an error in a yield."""
    return jnp.linalg.cond(model.loadings(params, maturities).slope[np.array(model.error_free)])


def _check_panel(panel: Any) -> None:
    if not isinstance(panel, Panel):
        raise InputError(
            f"panel must be a jt.Panel, not a {type(panel).__name__}; build one with "
            "jt.Panel(yields, maturities, dt=...) or jt.read_yields(...)."
        )


def check_movement(model: Model, panel: Panel) -> None:
    """Refuse yields that never move, which only a volatility of zero could explain."""
    if isinstance(panel, Template):
        return
    yields = np.asarray(panel.yields)
    counts = np.sum(~np.isnan(yields), axis=0)
    is_still = ~(np.fmax.reduce(yields, axis=0) > np.fmin.reduce(yields, axis=0))
    if is_still.all() and counts.max() > 1:
        raise InputError(
            "The yields never move: each maturity has the same value on every date, so there is no "
            "volatility or speed to estimate. Check the columns and the dates that were selected."
        )
    # A lower bound explains a short end that stands still.
    if not model.shadow_bound and (pegged := is_still & (counts >= _PEGGED_DATES)).any():
        listed = " and ".join(map(maturity_label, np.asarray(panel.maturities)[pegged]))
        raise InputError(
            f"The {listed} yield never moves while others do, as if it were pegged, and factors "
            "that move cannot explain that. Leave it out with maturities= (--maturities) or, if "
            "it rests on a floor, use a Gaussian model with lower_bound= (--lower-bound)."
        )


def _check_series(model: Model, panel: Panel) -> None:
    """Refuse surveys and macro series that are absent, or whose units look wrong."""
    for one in model.series:
        if one.name not in panel.series:
            has = f"only {', '.join(panel.series)}" if panel.series else "none"
            raise InputError(
                f"The model needs the series {one.name!r}, and the panel has {has}; add it with "
                "jt.add_series (--series on the command line)."
            )
        if is_traced(panel) or np.isnan(values := np.asarray(panel.series[one.name])).all():
            continue
        size, usual = np.nanmax(np.abs(values)), _USUAL_MACRO
        if one in model.surveys:
            beside = np.abs(np.asarray(panel.yields)[~np.isnan(values)])
            usual = np.nanmax(beside, initial=_USUAL_MACRO / 4)
        # Where yields are very high, so is inflation.
        most = max(usual * _UNIT_GAP, 3 * np.nanmax(panel.yields))
        if not usual / _UNIT_GAP < size < most:
            raise InputError(
                f"The series {one.name!r} reaches {100 * size:.3g}%, where about "
                f"{100 * usual:.2g}% would be usual, so its units look wrong. Check units= "
                "(--series-units). Turn a macro series in levels into a rate of growth."
            )


def _check_error_free(model: Model, panel: Panel) -> None:
    """Refuse error-free yields that cannot reveal the factors."""
    exact, columns = list(model.error_free), len(panel.maturities)
    if isinstance(model, Observed) and columns != model.factors:
        raise InputError(
            f"An Observed model takes one series for each of its {model.factors} factors, but the "
            f"panel has {columns}; select them with maturities= (--maturities on the command line)."
        )
    if not exact or len(model.noise) != columns or is_traced(panel):
        return
    yields = np.asarray(panel.yields)
    known = ~np.isnan(yields[:, exact]).any(1)
    if not known.any():
        raise InputError("No date has all the error-free yields; choose other maturities for them.")
    if dropped := np.sum(~np.isnan(yields[~known])):
        reason = "an error-free yield is missing on their dates"
        warn(DataWarning(f"{dropped} yields are left out, since {reason}."))
    floors = np.full(len(exact), model.lowest_yield())
    if isinstance(model, Observed) and model.factors > 1:
        floors[: model.square_root_factors] = 0.0
    for row, column in np.argwhere(known[:, None] & (yields[:, exact] <= floors)):
        raise InputError(
            f"yields[{row}, {exact[column]}] is {yields[row, exact[column]]:g} and has no error, "
            f"but a square-root factor keeps it above {floors[column]:g}. Use the Vasicek model, "
            "a negative shift, or NaN in its place."
        )


def _unreachable_yields(model: Model, panel: Panel) -> str | None:
    """A message if yields stay below the model's floor by more than noise could explain."""
    if is_traced(panel):
        return None
    floor = model.lowest_yield()
    for maturity, column in zip(
        np.asarray(panel.maturities), np.asarray(panel.yields).T, strict=True
    ):
        values = column[~np.isnan(column)]
        if not np.any(values < floor):
            continue
        # Changes from date to date bound the noise from above; 2 bp allows for rounded quotes.
        noise = max(np.median(np.abs(np.diff(values))) if len(values) > 1 else 0.0, 2e-4)
        window = min(_PERSISTENCE, len(values))
        if np.convolve(values, np.ones(window) / window, "valid").min() < floor - 3 * noise:
            return (
                f"The {maturity:g}-year yield falls to {values.min():.2%}, but this model cannot "
                f'produce yields below {floor:.2%}. For negative yields use CIR(shift="free") or a '
                "negative shift (--shift on the command line), or the Vasicek model."
            )
    return None


def _below_bound(model: Model, panel: Panel) -> tuple[str, float] | None:
    """If yields stay under a fixed lower bound, a message, and how far they do beyond any noise."""
    if not model.shadow_bound:
        return None
    model.shadow_bound.check(panel)
    if is_traced(panel) or model.shadow_bound.is_free:
        return None
    yields = np.asarray(panel.yields)
    depth = model.shadow_bound.on(panel)[:, None] - yields
    # At the bound a yield hardly moves, so its changes there are mostly noise.
    changes = np.abs(np.diff(yields, axis=0))[depth[1:] > 0]
    noise = np.nanmedian(np.append(changes, 0.0))
    window = min(_DATES_BELOW, len(depth))
    lasting = sliding_window_view(np.nan_to_num(depth), window, 0).mean(-1).max() - noise
    if lasting <= max(_BELOW_BOUND, noise):
        return None
    rows = np.flatnonzero((depth > _BELOW_BOUND).any(1))
    worst = np.unravel_index(np.nanargmax(depth), depth.shape)
    first, last, deepest = (
        f"row {row}" if panel.dates is None else panel.dates[row]
        for row in (*rows[[0, -1]], worst[0])
    )
    return (
        f"Yields lie well below the lower bound on {len(rows)} dates from {first} to {last}: on "
        f"{deepest} the {panel.maturities[worst[1]]:g}-year yield is {yields[worst]:.2%}. Use "
        f'lower_bound="free" (--lower-bound free), a lower value such as {np.nanmin(yields):.4f}, '
        "or values by date."
    ), lasting
