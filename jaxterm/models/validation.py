"""Checks that a model, its parameters and a panel belong together, made before any compiling."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxterm._runtime.compiling import cached_jit
from jaxterm.checks import is_traced, require_double_precision
from jaxterm.data.panel import Panel, Template
from jaxterm.errors import DataWarning, IdentificationWarning, InputError, warn
from jaxterm.models.families.observed import Observed
from jaxterm.models.model import Model
from jaxterm.models.observables.observable import RatesByHook
from jaxterm.models.observations import Observations
from jaxterm.models.parameters import Params
from jaxterm.models.paths import path_logpdf
from jaxterm.models.priors.mean_yields import MeanYields
from jaxterm.models.priors.space import ParameterSpace
from jaxterm.models.processes.lower_bound import check_floors
from jaxterm.shapes import ByMaturity, Key, Path, Scalar

# Yields below the model's floor are put down to noise unless their mean over this many dates is.
_PERSISTENCE = 12
# Beyond this, an error of one basis point in a yield can move a factor by a percentage point.
_LARGEST_CONDITION = 200.0
# At so many random points, two factors are out of order in some.
_POINTS = 12


def check_model(model: Any) -> None:
    """Refuse anything but a model, and single precision."""
    require_double_precision()
    if not isinstance(model, Model):
        raise InputError(f"model must be a model such as jt.CIR(factors=2), not {model!r}.")


def check_params(model: Model, params: Any, maturities: int) -> Model:
    """The model that these parameters state, unless they are invalid or made for another panel."""
    check_model(model)
    if not isinstance(params, Params):
        raise InputError(
            f"params must come from model.params(...), not be a {type(params).__name__}."
        )
    model = model.settled(params)
    model.volatility_law.check(model, model.measurement, maturities)
    names = {p.name for p in model.all_parameters(maturities, params.values)}
    if missing := names - params.values.keys():
        raise InputError(f"params has no {min(missing)}; build it with this model's params(...).")
    model.params(**params.values)
    if model.noise != "common":
        model.measurement.by_maturity(params.values.get("noise", ()), maturities)
    return model


def check_evaluation(model: Model, params: Any, panel: Any) -> Model:
    """The checks for a function of given parameters and a panel, as in `check_params`."""
    check_model(model)
    _check_parts(model, panel)
    model = check_params(model, params, len(panel.maturities))
    if not is_traced((model, params, panel.maturities)):
        model.check_maturities(params, panel.maturities)
        issue(list(fragile_inversion(model, params, panel.maturities)))
    if message := _unreachable_yields(model, panel):
        warn(DataWarning(message))
    model.bound.check_yields(panel, refuses=False)
    return model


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
    _check_parts(model, panel)
    if panel._averaged:
        raise InputError(
            "The yields are averages over each period, but the models take them as values on one "
            "date, which would make volatilities up to 18% too small. Read daily data, thinned "
            'with frequency= (--frequency), or read these with averages="points" (--averages '
            "points) to fit them as they are."
        )
    check_floors(np.array([x for x in dict(model.fixed).get("lower_bound", ()) if x is not None]))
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
    model.bound.check_yields(panel, refuses=True)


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
    slope = model.observable.rates(model, params, maturities).rough().slope
    return jnp.linalg.cond(slope[np.array(model.error_free)])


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
    model.bound.check_still(np.asarray(panel.maturities)[is_still], counts[is_still])


def _check_parts(model: Model, panel: Panel) -> None:
    """Refuse a panel that lacks what some part of the model needs."""
    _check_panel(panel)
    _check_error_free(model, panel)
    for observable, law in model.equations:
        observable.check(panel)
        law.check(panel)
    model.bound.check_dates(panel)


def check_declarations(space: ParameterSpace, data: Observations) -> None:
    """Refuse a user's part that is not what it declares, as far as a few random points show."""
    model, name = space.model, type(space.model.observable).__name__
    if model.follows_diffusion and model.observable.is_zero_yield:
        return
    if space.labellings == 1 and not model.is_linear:
        return
    (density, sorted_density), (values, affine) = _two_ways(space, data)
    if model.is_linear and not np.allclose(values, affine, rtol=0, atol=1e-10, equal_nan=True):
        raise InputError(f"{name} declares is_linear, but its mean is not; drop the declaration.")
    if not np.allclose(density, sorted_density, rtol=1e-9, equal_nan=True):
        raise InputError(
            "Estimators sort this model's factors, but its own observable or transition law tells "
            "them apart. Set treats_factors_alike = False in that class."
        )


@cached_jit
def _two_ways(space: ParameterSpace, data: Observations) -> PyTree:
    """The density before and after sorting the factors; and the observable beside its stand-in."""
    model = space.model

    def density(params: Params, level: Path) -> Scalar:
        path = path_logpdf(model, params, data, level, jnp.log(level[: model.square_root_factors]))
        return path + model.measured_log_density(params, data, level).sum()

    def at(key: Key) -> PyTree:
        params = space.constrain(space.draw_start(key))
        level = jax.random.uniform(key, (model.factors, data.dates), minval=0.01, maxval=0.04)
        ordered, order = space.in_standard_order(params)
        rates = RatesByHook(model.observable, model, params, data.maturities)
        values = rates.at(level, model.bound.latest(params)), rates.rough().at(level)
        return (density(params, level), density(ordered, level[order])), values

    return jax.vmap(at)(jax.random.split(jax.random.key(0), _POINTS))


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
    floors = np.full(len(exact), model.observable.lowest(model))
    if isinstance(model, Observed) and model.factors > 1:
        floors[: model.square_root_factors] = 0.0
    if len(wrong := np.argwhere(known[:, None] & (yields[:, exact] <= floors))):
        row, column = wrong[0]
        raise InputError(
            f"yields[{row}, {exact[column]}] is {yields[row, exact[column]]:g} and has no error, "
            f"but a square-root factor keeps it above {floors[column]:g}. Use the Vasicek model, "
            "a negative shift, or NaN in its place."
        )


def _unreachable_yields(model: Model, panel: Panel) -> str | None:
    """A message if yields stay below the model's floor by more than noise could explain."""
    if is_traced(panel):
        return None
    floor = model.observable.lowest(model)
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
