"""The observables of a panel's further series: surveys and macro series."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxterm.checks import is_traced
from jaxterm.data.panel import Panel
from jaxterm.data.reading.maturities import requested_maturity
from jaxterm.errors import InputError
from jaxterm.models.observables.observable import Observable
from jaxterm.models.observations import Observations
from jaxterm.models.parameters import Params
from jaxterm.models.processes.bounded_rates import NODES, BoundedRates
from jaxterm.models.processes.gaussian_loadings import SHORTEST_MATURITY
from jaxterm.models.processes.loadings import Loadings, Rates, Slopes
from jaxterm.models.processes.process import Process
from jaxterm.models.processes.rates import physical_step
from jaxterm.shapes import ByMaturity, Elements, Line, Scalar, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.elementary import gauss_legendre

# A series in the wrong units is a hundred times off the size of the yields, or of a macro rate.
_UNIT_GAP, _USUAL_MACRO = 25.0, 0.03
# Expectations smooth the bound, so a survey of a short rate needs few nodes.
_SURVEY_NODES, _SHORT_RATE_YEARS = 5, 0.5


class Survey(eqx.Module):
    """Forecasts of a rate, which measure its physical expectation (Kim and Orphanides, 2012).

    Args:
        name: of the series in the panel.
        rate: the maturity of the zero yield that is forecast, with 0 for the short rate; or
            `"inflation"`.
        horizon: how far ahead. Like the others it is in years, or a label such as `"6M"`.
        span: if it is not 0, the forecast is of the average over this long, from the horizon on.
    """

    name: str = eqx.field(static=True)
    rate: Any = eqx.field(static=True)
    horizon: float = eqx.field(static=True)
    span: float = eqx.field(static=True)

    def __init__(self, name: str, rate: object, horizon: object = 0.0, span: object = 0.0) -> None:
        (self.name,) = as_names([name], "A survey's name")
        try:
            is_named = isinstance(rate, str) and rate == "inflation"
            self.rate = rate if is_named else requested_maturity(rate)
            self.horizon, self.span = map(requested_maturity, (horizon, span))
        except InputError as error:
            raise InputError(f"In the survey {name!r}: {error}") from None
        if not self.horizon + self.span:
            raise InputError(f'The survey {name!r} needs a horizon or a span, as in horizon="1Y".')


def as_names(names: Any, what: str) -> tuple[str, ...]:
    """One name or several, all different."""
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, Sequence) or not all(isinstance(x, str) and x for x in names):
        raise InputError(f"{what} must be given as text, the names of series; not as {names!r}.")
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"The series {name!r} is listed twice; keep one.")
    return tuple(names)


def as_surveys(surveys: Any) -> tuple[Survey, ...]:
    """One survey or several."""
    surveys = tuple(surveys) if isinstance(surveys, list | tuple) else (surveys,)
    if not all(isinstance(survey, Survey) for survey in surveys):
        raise InputError(
            'surveys must list entries such as jt.Survey("BILL10", rate="3M", span="10Y"). Their '
            "values belong to the panel: see jt.add_series."
        )
    return surveys


class _OfSeries(Observable):
    """An observable with a row for each of its `series`, on the dates where that has a value."""

    @property
    @abc.abstractmethod
    def series(self) -> tuple[str, ...]:
        """Their names."""

    def series_in(self, panel: Panel) -> tuple[str, ...]:
        return self.series

    def rows(self, data: Observations) -> Observations:
        values = jnp.stack([data.series[name] for name in self.series])
        return data.with_rows(values, np.zeros(len(values)))

    def check(self, panel: Panel) -> None:
        """Refuse series that are absent, or whose units look wrong."""
        for name in self.series:
            panel._require_series(name)
            if is_traced(panel) or np.isnan(values := np.asarray(panel.series[name])).all():
                continue
            size, usual = np.nanmax(np.abs(values)), self._usual_size(panel, values)
            # Where yields are very high, so is inflation.
            if not usual / _UNIT_GAP < size < max(usual * _UNIT_GAP, 3 * np.nanmax(panel.yields)):
                raise InputError(
                    f"The series {name!r} reaches {100 * size:.3g}%, where about "
                    f"{100 * usual:.2g}% would be usual, so its units look wrong. Check units= "
                    "(--series-units). Turn a macro series in levels into a rate of growth."
                )

    def _usual_size(self, panel: Panel, values: Line) -> float:
        return _USUAL_MACRO


class MacroSeries(_OfSeries):
    """Series that are themselves factors."""

    names: tuple[str, ...] = eqx.field(static=True)
    is_linear: ClassVar[bool] = True

    @property
    def series(self) -> tuple[str, ...]:
        return self.names

    def rates(self, process: Process, params: Params, maturities: ByMaturity) -> Loadings:
        places = [process.named_factors[name] for name in self.names]
        return Loadings(np.zeros(len(places)), np.eye(process.factors)[places])


class Surveys(_OfSeries):
    """The physical expectations of affine rates."""

    surveys: tuple[Survey, ...] = eqx.field(static=True)
    is_linear: ClassVar[bool] = True
    measures_expectations: ClassVar[bool] = True

    @property
    def series(self) -> tuple[str, ...]:
        return tuple(survey.name for survey in self.surveys)

    def rates(self, process: Process, params: Params, maturities: ByMaturity) -> Rates:
        horizons, spans = np.array([(x.horizon, x.span) for x in self.surveys]).T
        drift = process.true_diffusion(params, "physical").without_shocks()

        def expected(today: Loadings, horizon: Scalar, span: Scalar) -> Loadings:
            """The mean over the span is the rate's integral, which moves as one more factor."""
            if spans.any():
                years = jnp.maximum(span, SHORTEST_MATURITY)
                step = drift.with_integral(today.slope).mean_step(years)
                offset, slope = step.offset[-1], sm.dense(step.matrix)[-1, :-1]
                today = Loadings(today.intercept + offset / years, slope / years)
            return today.after(drift.mean_step(horizon)) if horizons.any() else today

        return jax.vmap(expected)(self._today(process, params), horizons, spans)

    def _today(self, process: Process, params: Params) -> Loadings:
        """The rates that are forecast."""
        rates = process.named_rates(params)
        if years := sorted({x.rate for x in self.surveys} - rates.keys()):
            yields = process.loadings(params, np.array(years))
            rates |= {x: Loadings(*(y[i : i + 1] for y in yields)) for i, x in enumerate(years)}
        return jax.tree.map(lambda *x: jnp.concatenate(x), *(rates[x.rate] for x in self.surveys))

    def _usual_size(self, panel: Panel, values: Line) -> float:
        beside = np.abs(np.asarray(panel.yields)[~np.isnan(values)])
        return np.nanmax(beside, initial=_USUAL_MACRO / 4)


class BoundedSurveys(Surveys):
    """Those of zero yields under a lower bound, whose lift is averaged by Gauss's rule."""

    is_linear: ClassVar[bool] = False

    def rates(self, process: Process, params: Params, maturities: ByMaturity) -> Rates:
        def over_span(survey: Survey) -> tuple[Line, Any]:
            roots, weights = gauss_legendre(_SURVEY_NODES if survey.span else 1)
            nodes = _SURVEY_NODES if survey.rate <= _SHORT_RATE_YEARS else NODES

            def after(years: Scalar) -> Rates:
                wait = physical_step(process, params, years)
                return process.zero_yields(params, np.array([survey.rate]), wait=wait, nodes=nodes)

            return 2 * roots * weights, jax.vmap(after)(survey.horizon + survey.span * roots**2)

        plain = super().rates(process, params, maturities).rough()
        return _LiftedSurveys(plain, tuple(map(over_span, self.surveys)))


class _LiftedSurveys(NamedTuple):
    """`Rates` with a tangent."""

    plain: Loadings
    spans: tuple[tuple[Line, BoundedRates], ...]  # weights of some horizons, and the rate at each

    def at(self, level: Table, bound: Elements) -> Table:
        return self.tangent(level, bound)[0]

    def tangent(self, level: Table, bound: Elements) -> tuple[Table, Slopes]:
        parts = []
        for weights, rates in self.spans:
            each = jax.vmap(BoundedRates.lift, (0, None, None))(rates, level, bound)
            parts.append([jnp.tensordot(weights, x, 1) for x in each])
        lift, slopes = (jnp.concatenate(x, -2) for x in zip(*parts, strict=True))
        return self.plain.at(level) + lift, self.plain.slope.T[..., None] + slopes

    def rough(self) -> Loadings:
        return self.plain
