"""Further measurements beside the yields: surveys and macro series.

Each is an affine function of the factors plus an independent normal error, on the dates where the
panel's series of its name has a value.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from jaxterm.data.reading.maturities import requested_maturity
from jaxterm.errors import InputError
from jaxterm.models.distributions import LogNormal
from jaxterm.models.gaussian_loadings import gaussian_loadings
from jaxterm.models.measured import Measured
from jaxterm.models.observations import Observations
from jaxterm.models.parameters import Parameter, Params
from jaxterm.models.process import Loadings
from jaxterm.shapes import ByDate, ByFactor, Line, Path, Scalar, Table

# A macro series counts as seen to a tenth of a basis point, which keeps its precision finite.
_MACRO_NOISE = 1e-5


class Survey(eqx.Module):
    """Forecasts of a zero yield, which measure its physical expectation (Kim and Orphanides, 2012).

    Args:
        name: of the series in the panel.
        rate: the maturity of the yield that is forecast; 0 is the short rate.
        horizon: how far ahead. Like the others it is in years, or a label such as `"6M"`.
        span: if it is not 0, the forecast is of the average over this long, from the horizon on.
    """

    name: str = eqx.field(static=True)
    rate: float = eqx.field(static=True)
    horizon: float = eqx.field(static=True)
    span: float = eqx.field(static=True)

    def __init__(self, name: str, rate: object, horizon: object = 0.0, span: object = 0.0) -> None:
        (self.name,) = as_names([name], "A survey's name")
        try:
            self.rate, self.horizon, self.span = map(requested_maturity, (rate, horizon, span))
        except InputError as error:
            raise InputError(f"In the survey {name!r}: {error}") from None
        if not self.horizon + self.span:
            raise InputError(f'The survey {name!r} needs a horizon or a span, as in horizon="1Y".')


@dataclasses.dataclass(frozen=True)
class Macro:
    """A series that is itself one of the factors."""

    name: str
    factor: int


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


def survey_parameters(surveys: Sequence[Survey]) -> tuple[Parameter, ...]:
    """`survey_noise`, if there are any."""
    prior, start = LogNormal(math.log(3e-3), 1.0), LogNormal(math.log(8e-3), 0.2)
    return (Parameter("survey_noise", (len(surveys),), prior, 0.0, start=start),) * bool(surveys)


class SeriesLaw(NamedTuple):
    """values = intercept + slope x + noise times a standard normal, a row for each series."""

    intercept: Line
    slope: Table
    noise: Line

    @classmethod
    def of(cls, model: Any, params: Params) -> "SeriesLaw":
        """That of a model's `series`."""
        states = [one.factor for one in model.series if isinstance(one, Macro)]
        rows = (
            np.zeros(len(states)),
            np.eye(model.factors)[states],
            np.full(len(states), _MACRO_NOISE),
        )
        if not model.surveys:
            return cls(*rows)
        forecasts = (*_forecasts(model, params), params.survey_noise)
        return cls(*map(jnp.concatenate, zip(forecasts, rows, strict=True)))

    def mean(self, level: Table) -> Table:
        """The values without error."""
        return self.intercept[:, None] + self.slope @ level


def _forecasts(model: Any, params: Params) -> tuple[Line, Table]:
    rates, horizons, spans = np.array([(x.rate, x.horizon, x.span) for x in model.surveys]).T
    process = model.diffusion(params, "physical").without_shocks()
    intercept, slope = model.loadings(params, rates)

    def average(weights: ByFactor, span: Scalar) -> tuple[Scalar, ByFactor]:
        constant, lean = gaussian_loadings(process, weights, span[None])
        return constant[0], lean[:, 0]

    if spans.any():
        constant, slope = jax.vmap(average)(slope, jnp.asarray(spans))
        intercept += constant
    return jax.vmap(Loadings.after, (0, -1))(Loadings(intercept, slope), process.moments(horizons))


class SeenSeries(NamedTuple):
    """A model's series in a panel, dates last, with zeros where they are missing."""

    law: SeriesLaw
    values: Table
    seen: Table

    @classmethod
    def of(cls, model: Any, params: Params, data: Observations) -> "SeenSeries":
        """At these parameters."""
        values = jnp.stack([data.series[one.name] for one in model.series])
        return cls(SeriesLaw.of(model, params), jnp.nan_to_num(values), 1.0 - jnp.isnan(values))

    def log_density(self, level: Table) -> Line:
        """For each date, or for each particle if the series are cut to one date."""
        terms = norm.logpdf(self.values, self.law.mean(level), self.law.noise[:, None])
        return jnp.sum(self.seen * terms, axis=0)

    def beside(self, measured: Measured) -> Measured:
        """What they and the yields say together."""
        intercept, slope, noise = self.law
        weighted = slope.T / noise**2

        def date_terms(level: Path) -> ByDate:
            return measured.date_terms(level) + self.log_density(level)

        return measured._replace(
            precision=measured.precision + (weighted[:, None] * slope.T) @ self.seen,
            score=measured.score + weighted @ (self.seen * (self.values - intercept[:, None])),
            date_terms=date_terms,
        )
