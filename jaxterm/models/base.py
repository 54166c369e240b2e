"""A model: a process composed with a measurement. Every estimator is written against it."""

import functools
from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxterm.checks import as_floats, is_traced, require_double_precision
from jaxterm.data.panel import as_maturities
from jaxterm.errors import InputError
from jaxterm.models.linear_form import LinearForm
from jaxterm.models.lower_bound import Lift, LowerBound, priced
from jaxterm.models.measured import Measured
from jaxterm.models.measurement import Measurement
from jaxterm.models.noise import NoiseStructure
from jaxterm.models.observations import Observations
from jaxterm.models.parameters import Parameter, Parameterized, Params
from jaxterm.models.process import Process
from jaxterm.models.series import Macro, SeenSeries, Survey, survey_parameters
from jaxterm.shapes import Array, ByDate, ByMaturity, Path


class Model(Process, Parameterized):
    """A process, the measurement through which it is seen, and the parameters of both.

    A model holds no arrays, only choices, so it is a static argument under `jit`.
    """

    measurement: Measurement = eqx.field(static=True)
    # Pairs of a name and its flattened values, with None for the elements left free.
    fixed: tuple[tuple[str, tuple[float | None, ...]], ...] = eqx.field(static=True)
    surveys: tuple[Survey, ...] = eqx.field(static=True, default=(), kw_only=True)
    # With one, `loadings` and the diffusion's short rate are the shadow ones, which ignore it.
    shadow_bound: LowerBound | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def is_linear_normal(self) -> bool:
        """Whether yields are affine in the factors, with independent normal errors."""
        return self.measurement.is_independent_normal and not self.shadow_bound

    @property
    def series(self) -> tuple[Survey | Macro, ...]:
        """What is measured beside the yields."""
        return self.surveys

    @property
    def priced_factors(self) -> int:
        """How many of the factors, listed first, move the yields."""
        return self.factors

    @property
    def search_size(self) -> int:
        """How many starts a search for modes has by default."""
        return (4 if self.shadow_bound else 32) * self.factors

    @property
    def starts_near_mode(self) -> bool:
        """Whether `start_from_data` is overridden."""
        return type(self).start_from_data is not Model.start_from_data

    def start_from_data(self, params: Params, data: Observations) -> Params:
        """Parameters near a mode, made from random ones."""
        return params

    @property
    def noise(self) -> NoiseStructure:
        """Which maturities share the size of their errors."""
        return self.measurement.noise

    @property
    def errors(self) -> str:
        """The argument `errors`."""
        return getattr(self.measurement, "errors", "independent")

    @property
    def tails(self) -> str:
        """The argument `tails`."""
        return getattr(self.measurement, "tails", "normal")

    @property
    def error_free(self) -> tuple[int, ...]:
        """The positions of the maturities that have no error: none, or one for each factor."""
        return self.measurement.error_free

    @property
    def first_date_given(self) -> bool:
        """Whether the likelihood is conditional on the first date's error-free yields."""
        return self.measurement.first_date_given

    def noise_sd(self, params: Params, maturities: int) -> ByMaturity:
        """The size of the errors at each of this many maturities."""
        return self.measurement.noise_by_maturity(params, maturities)

    def measure(self, params: Params, data: Observations, banded: bool = True) -> Measured:
        """What the yields and any series say about the factors. See `Measurement.given`."""
        if not self.shadow_bound:
            measured = self.measurement.given(self, params, data, banded)
            return SeenSeries.of(self, params, data).beside(measured) if self.series else measured
        lift = Lift.of(self, params, data.maturities)
        exact = functools.partial(self.measured_log_density, params, data, lift=lift)
        errors = self.measurement.normal_errors(self, params, data, banded)
        return LinearForm.of(self, params, data, lift).measured(*errors, exact)

    def straightened(
        self, params: Params, data: Observations, level: Path, lift: Lift | None = None
    ) -> Observations:
        """The data less what any lower bound adds at these factors."""
        if not self.shadow_bound:
            return data
        lift = lift or Lift.of(self, params, data.maturities)
        added = lift.at(level, self.shadow_bound.by_date(params, data.days))
        count = len(data.yields)
        series = {x.name: data.series[x.name] - added[count + i] for i, x in enumerate(self.series)}
        return data._replace(yields=data.yields - added[:count], series=series)

    def measured_log_density(
        self, params: Params, data: Observations, level: Path, lift: Lift | None = None
    ) -> ByDate:
        """`Measurement.log_density`, with any series and any lower bound."""
        data = self.straightened(params, data, level, lift)
        terms = self.measurement.log_density(self, params, data, level)
        return (
            terms + SeenSeries.of(self, params, data).log_density(level) if self.series else terms
        )

    def error_parameters(self, maturities: int) -> tuple[Parameter, ...]:
        """Those of the measurement, of any surveys and of a free lower bound."""
        bound = self.shadow_bound.parameters() if self.shadow_bound else ()
        return (*self.measurement.parameters(maturities), *survey_parameters(self.surveys), *bound)

    def params(self, **values: Any) -> Params:
        """Checked parameter values. Traced values are accepted, and fixed ones may be left out."""
        require_double_precision()
        sizes = (
            np.size(as_floats(values.get(p.name, 0.0), p.name))
            for p in self.measurement.parameters(1)
        )
        parameters = self.all_parameters(max(sizes, default=1), values)
        for name, fixed in self.fixed:
            if name not in values and None not in fixed:
                shape = next(p.shape for p in parameters if p.name == name)
                values[name] = fixed[0] if len(fixed) == 1 else np.array(fixed).reshape(shape)
        for parameter in parameters:
            if parameter.name not in values:
                listed = ", ".join(p.name for p in parameters)
                raise InputError(f"{parameter.name} is missing; this model needs {listed}.")
        return self.assemble({p.name: p.checked(values[p.name]) for p in parameters})

    def yields(
        self, params: Params, state: PyTree, maturities: Any
    ) -> Float[Array, "*batch maturities"]:
        """Zero yields without noise, (..., maturities), for factors `state` of shape (..., K).

        A lower bound that changes by date has its last value.
        """
        state, maturities = self._checked_point(params, state, maturities, "state")
        if self.shadow_bound:
            level, bound = state.reshape(-1, self.factors).T, self.shadow_bound.latest(params)
            rates = priced(self, params, maturities).at(level, bound)
            return rates.T.reshape(*state.shape[:-1], -1)
        intercept, slope = self.loadings(params, maturities)
        return intercept + state @ slope.T

    def _checked_point(
        self, params: Params, state: PyTree, maturities: Any, name: str
    ) -> tuple[Float[Array, "*batch factors"], ByMaturity]:
        """A user's factors, whose argument has this name, and maturities at which to price."""
        require_double_precision()
        state = as_floats(state, name)
        state = state[None] if state.ndim == 0 else state
        if state.shape[-1] != self.factors:
            raise InputError(
                f"{name} has shape {state.shape}; its last axis must hold {self.factors} factors."
            )
        if not is_traced(state) and np.any(state[..., : self.square_root_factors] < 0):
            raise InputError(f"{name} has a square-root factor below 0, where it cannot be.")
        maturities = as_maturities(maturities)
        self.check_maturities(params, maturities)
        return state, jnp.asarray(maturities)

    def all_parameters(
        self, maturities: int, named: Collection[str] = (), means: bool = False
    ) -> tuple[Parameter, ...]:
        """`parameters()` and then the measurement's, for a panel with this many maturities.

        With `means`, levels are stated as `theta`, unless the user has named them otherwise.
        """
        named = {*named, *(name for name, _ in self.fixed)}
        own = self.parameters(named)
        if means and not any(p.role == "level" and p.name in named for p in own):
            own = self.parameters(named | {"theta"})
        parameters = (*own, *self.error_parameters(maturities))
        for name in sorted(named - {p.name for p in parameters}):
            raise InputError(
                f"{name!r} is not a parameter of this model as it is set up; its parameters are "
                f"{', '.join(p.name for p in parameters)}."
            )
        return parameters
