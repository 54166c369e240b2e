"""The argument `lower_bound`, and what the bound adds to the yields and surveys of a panel."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxterm.checks import array_module
from jaxterm.data.panel import Panel
from jaxterm.errors import InputError
from jaxterm.models.bounded_rates import NODES, BoundedRates
from jaxterm.models.distributions import Normal
from jaxterm.models.parameters import Parameter, Params
from jaxterm.models.series import Survey
from jaxterm.shapes import ByMaturity, Elements, Line, Scalar, Table
from jaxterm.special.elementary import gauss_legendre

# Beyond this, on either side of zero, a floor is a percentage.
_FURTHEST = 0.05
# Expectations smooth the bound, so a survey of a short rate needs few nodes.
_SURVEY_NODES, _SHORT_RATE_YEARS = 5, 0.5
_FORMS = 'a decimal such as 0.0, "free", values by date as in {"2014-06-11": -0.001}, or by row'


class LowerBound(eqx.Module):
    """A floor under the short rate. Bonds are priced as if each date's floor were to stay.

    Attributes:
        setting: a number; `"free"`; a number for each row of the panel; or pairs of a day and the
            floor from then on, of which the first also holds before its day.
    """

    setting: Any = eqx.field(static=True)

    @classmethod
    def of(cls, value: Any) -> Self | None:
        """From a model's argument. One of this class, as a stored fit has, is taken as it is."""
        if isinstance(value, cls):
            return value
        if isinstance(value, str) and value == "free":
            return cls(value)
        if value is None or (isinstance(value, numbers.Real) and value == -math.inf):
            return None
        try:
            days, floors = _days_and_floors(value)
        except (AttributeError, TypeError, ValueError):
            raise InputError(f"lower_bound is {value!r}; give {_FORMS}.") from None
        check_floors(floors)
        if days is None:
            return cls(tuple(floors.tolist()) if floors.ndim else float(floors))
        order = np.argsort(days)
        return cls(
            tuple(zip(days[order].astype(str).tolist(), floors[order].tolist(), strict=True))
        )

    @property
    def is_free(self) -> bool:
        """Whether it is the parameter `lower_bound`."""
        return self.setting == "free"

    def parameters(self) -> tuple[Parameter, ...]:
        """`lower_bound`, if it is free."""
        prior, start = Normal(0.0, 0.005), Normal(-0.002, 0.001)
        return (Parameter("lower_bound", (), prior, scale=0.001, start=start),) * self.is_free

    def by_date(self, params: Params | None, days: Line) -> Elements:
        """Its value on each of these `Observations.days`."""
        if self.is_free:
            return cast(Params, params).lower_bound + np.zeros(len(days))
        if not self._is_dated:
            # Values by row keep their last on blank dates.
            return np.atleast_1d(self.setting).take(np.arange(len(days)), mode="clip")
        changes, floors = _days_and_floors(self.setting)
        passed = (days[:, None] >= np.array(changes, float)[1:]).sum(1)
        return array_module(days).asarray(floors)[passed]

    def on(self, panel: Panel, params: Params | None = None) -> Elements:
        """Its value on each date of a concrete panel."""
        days = np.zeros(len(panel.yields)) if panel.dates is None else panel.dates.astype(float)
        return self.by_date(params, days)

    def latest(self, params: Params) -> Scalar:
        """Its last value."""
        return self.by_date(params, np.full(np.size(self.setting), np.inf))[-1]

    def check(self, panel: Panel) -> None:
        """Refuse a panel that it does not cover."""
        rows = len(panel.yields)
        if self._is_dated and panel.dates is None:
            raise InputError(
                "lower_bound is given by date, and this panel has no dates; give a value for each "
                "row instead."
            )
        if isinstance(self.setting, tuple) and not self._is_dated and len(self.setting) != rows:
            raise InputError(
                f"lower_bound has {len(self.setting)} values but the panel has {rows} dates; give "
                "one for each, or give them by date."
            )

    @property
    def _is_dated(self) -> bool:
        return isinstance(self.setting, tuple) and isinstance(self.setting[0], tuple)


def check_floors(floors: np.ndarray) -> None:
    """Refuse floors that are not finite, or that look like percentages."""
    for floor in floors[~((floors > -_FURTHEST) & (floors <= _FURTHEST))]:
        raise InputError(
            f"lower_bound holds {floor:g}; give finite decimals above {-_FURTHEST} and up to "
            f"{_FURTHEST}, so 0.25% as 0.0025 and -0.5% as -0.005."
        )


def _days_and_floors(value: Any) -> tuple[np.ndarray | None, np.ndarray]:
    if hasattr(value, "items"):
        # A pandas Series may be labelled by row.
        is_by_row = not isinstance(value, Mapping) and value.index.dtype.kind in "iu"
        value = list(value) if is_by_row else list(value.items())
    if isinstance(value, str | bool) or not np.size(value):
        raise ValueError
    if np.ndim(value) < 2:
        return None, np.asarray(value, float)
    if any(isinstance(day, numbers.Number) for day, _ in value):
        raise ValueError
    days = np.array([str(day)[:10] for day, _ in value], "M8[D]")
    if np.isnat(days).any() or len(np.unique(days)) < len(days):
        raise ValueError
    return days, np.array([floor for _, floor in value], float)


class Lift(NamedTuple):
    """What the bound adds to the yields, then to the surveys, and (nothing) to macro series."""

    yields: BoundedRates
    surveys: tuple[tuple[Line, BoundedRates], ...]  # weights of some horizons, and the rate at each
    macro: int

    @classmethod
    def of(cls, model: Any, params: Params, maturities: ByMaturity) -> Self:
        """At these parameters."""
        surveys = tuple(_expected(model, params, survey) for survey in model.surveys)
        return cls(priced(model, params, maturities), surveys, len(model.series) - len(surveys))

    def at(self, level: Table, bound: Elements) -> Table:
        """With a column for each of `level`'s."""
        return self.tangent(level, bound)[0]

    def tangent(self, level: Table, bound: Elements) -> tuple[Table, Elements]:
        """That, and its slope in each factor."""
        parts: list[tuple[Elements, ...]] = [self.yields.tangent(level, bound)]
        for weights, rates in self.surveys:
            each = jax.vmap(BoundedRates.tangent, (0, None, None))(rates, level, bound)
            parts.append(tuple(jnp.tensordot(weights, x, 1) for x in each))
        parts.append(tuple(jnp.zeros_like(x[..., :1, :]).repeat(self.macro, -2) for x in parts[0]))
        lift, slope = (jnp.concatenate(x, -2) for x in zip(*parts, strict=True))
        return lift, slope


def priced(model: Any, params: Params, maturities: ByMaturity, **options: Any) -> BoundedRates:
    """A model's zero yields, with the `options` of `BoundedRates.curve`."""
    plain, process = model.loadings(params, maturities), model.diffusion(params, "pricing")
    return BoundedRates.curve(process, plain, maturities, **options)


def waiting(model: Any, params: Params, years: Elements) -> Any:
    """The physical moments of a step, in continuous time."""
    return model.diffusion(params, "physical").coefficients(0).moments(jnp.asarray(years))


def _expected(model: Any, params: Params, survey: Survey) -> tuple[Line, BoundedRates]:
    roots, weights = gauss_legendre(_SURVEY_NODES if survey.span else 1)
    nodes = _SURVEY_NODES if survey.rate <= _SHORT_RATE_YEARS else NODES

    def after(years: Scalar) -> BoundedRates:
        wait = waiting(model, params, years)
        return priced(model, params, np.array([survey.rate]), wait=wait, nodes=nodes)

    return 2 * roots * weights, jax.vmap(after)(survey.horizon + survey.span * roots**2)
