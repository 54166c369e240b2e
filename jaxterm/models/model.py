"""A model as a record of parts. Every estimator is written against it."""

import copy
import functools
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxterm.checks import as_floats, is_traced, require_double_precision
from jaxterm.data.panel import Panel
from jaxterm.errors import InputError
from jaxterm.models.errors.information_form import InformationForm
from jaxterm.models.errors.laws import as_measurement
from jaxterm.models.errors.measurement import Measurement
from jaxterm.models.errors.noise import NoiseStructure
from jaxterm.models.errors.residuals import Equation, Residuals
from jaxterm.models.observables.observable import Observable
from jaxterm.models.observations import Observations
from jaxterm.models.parameters import Parameter, Parameterized, Params
from jaxterm.models.part import traceable
from jaxterm.models.processes.diffusion import Diffusion
from jaxterm.models.processes.process import Measure, Process
from jaxterm.models.volatility.moving import PARAMETERS, VOLATILITIES, Sizes, Volatility
from jaxterm.shapes import ByDate, Flag, Line, Path
from jaxterm.special import small_matrix as sm


class Model(Process, Parameterized):
    """A process, the measurement equations through which it is seen, and the values held fixed.

    It is its own process, because users state one by subclassing a model. The built-in parts hold
    only choices. Any arrays in a user's own, such as a network's weights, are its leaves.
    """

    equations: tuple[Equation, ...]  # the first is that of the yields
    # Pairs of a name and its flattened values, with None for the elements left free.
    fixed: tuple[tuple[str, tuple[float | None, ...]], ...] = eqx.field(static=True)
    volatility_law: Volatility = eqx.field(static=True, default=Volatility(), kw_only=True)
    # Which of `errors` and `volatility` are "auto". Until `settled`, those are the simplest laws.
    undecided: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)

    starts_near_mode: ClassVar[bool] = False  # whether `start_from_data` does anything

    @property
    def observable(self) -> Observable:
        """What the yields measure."""
        return self.equations[0].observable

    @property
    def measurement(self) -> Measurement:
        """The law of the yields' errors."""
        return self.equations[0].law

    @property
    def noise(self) -> NoiseStructure:
        """Which maturities share the size of their errors."""
        return self.measurement.noise

    @property
    def error_free(self) -> tuple[int, ...]:
        """The positions of the maturities that have no error: none, or one for each factor."""
        return self.measurement.error_free

    @property
    def first_date_given(self) -> bool:
        """Whether the likelihood is conditional on the first date's error-free yields."""
        return False

    def series_in(self, panel: Panel) -> tuple[str, ...]:
        """The names of the series that it describes beside a panel's yields."""
        return tuple(name for one in self.equations for name in one.observable.series_in(panel))

    @property
    def curves(self) -> dict[str, Equation]:
        """The equations of the further curves that it describes, by their names."""
        return {one.observable.curve: one for one in self.equations if one.observable.curve}

    def equation_of(self, curve: str | None) -> Equation:
        """That of a further curve; with None, that of the panel's own yields."""
        if curve is None:
            return self.equations[0]
        if not isinstance(curve, str) or curve not in self.curves:
            has = f"only {', '.join(self.curves)}" if self.curves else "no further curve"
            raise InputError(
                f"curve is {curve!r}, but this model describes {has}. Leave it out for the panel's "
                "own yields."
            )
        return self.curves[curve]

    @property
    def is_linear(self) -> bool:
        """Whether all that is observed is affine in the factors."""
        return all(one.observable.is_linear for one in self.equations)

    @property
    def has_normal_errors(self) -> bool:
        """Whether all errors are normal."""
        return all(one.law.is_normal for one in self.equations)

    @property
    def has_independent_errors(self) -> bool:
        """Whether each date's data depend on its own factors alone."""
        return all(one.law.is_independent for one in self.equations)

    @property
    def has_errors_across_gaps(self) -> bool:
        """Whether an error may depend on one that is older than the date before."""
        return any(law.bridges_gaps and not law.is_independent for _, law in self.equations)

    @property
    def is_linear_normal(self) -> bool:
        """Whether each date's data have a normal density that is a quadratic in its factors."""
        return self.is_linear and self.has_normal_errors and self.has_independent_errors

    @property
    def has_plain_yields(self) -> bool:
        """Whether it sees only affine zero yields, in independent normal noise of constant size."""
        (observable, law), *others = self.equations
        is_usual = observable.is_zero_yield and law.has_constant_scale
        return is_usual and self.volatility_law.is_constant and self.is_linear_normal and not others

    @property
    def laws(self) -> dict[str, str]:
        """Its `errors` and `volatility`, with the simplest law for each `"auto"`."""
        return {"errors": self.measurement.errors, "volatility": self.volatility_law.name}

    def with_laws(self, errors: str | None = None, volatility: str | None = None) -> Self:
        """The same model with these laws, or else with those that it has, and with no `"auto"`."""
        (observable, law), *others = self.equations
        law = law if errors is None else as_measurement(None, law.noise, errors, law.tails)
        model, sizes = copy.copy(self), VOLATILITIES[volatility or self.volatility_law.name]
        object.__setattr__(model, "equations", (Equation(observable, law), *others))
        object.__setattr__(model, "volatility_law", sizes)
        object.__setattr__(model, "undecided", ())
        return traceable(model)

    def settled(self, named: object = None) -> Self:
        """With each `"auto"` as the simplest law that has the parameters in `named` and `fixed`.

        `named` may be `Params`, or a prior. Anything else names nothing.
        """
        if not self.undecided:
            return traceable(self)
        given = named.values if isinstance(named, Params) else named
        given = dict(self.fixed) | (dict(given) if isinstance(given, Mapping) else {})
        names = given.keys() - {p.name for p in (*self.parameters(), *self.part_parameters(1))}
        laws = {}
        if "errors" in self.undecided and "persistence" in names:
            value: Any = given["persistence"]
            parts = jax.tree.leaves(value) if isinstance(value, eqx.Module) else [value]
            is_one = all(np.size(part) == 1 for part in parts) or self.noise == "common"
            laws["errors"] = "persistent" if is_one else "persistent_by_group"
        if "volatility" in self.undecided and names & PARAMETERS:
            laws["volatility"] = "moving"
        return self.with_laws(**laws)

    def allows(self, other: "Model") -> bool:
        """Whether `other` is this model, with some law for each `"auto"`."""
        laws = {name: other.laws[name] for name in self.undecided}
        return bool(self.with_laws(**laws) == other.with_laws())

    @property
    def search_size(self) -> int:
        """How many starts a search for modes has by default."""
        return (32 if self.is_linear else 4) * self.factors

    def start_from_data(self, params: Params, data: Observations) -> Params:
        """Parameters near a mode, made from random ones."""
        return params

    def residuals(self, params: Params, data: Observations) -> list[Residuals]:
        """Those of each equation."""
        first, *others = self.equations
        of_yields = first.residuals(self, params, data, self.sizes(params, data).noise)
        return [of_yields, *(one.residuals(self, params, data) for one in others)]

    def sizes(self, params: Params, data: Observations) -> Sizes:
        """What multiplies the shocks of the yields' errors and of the factors on each date."""
        return data.sizes or self.volatility_law.sizes(self, self.equations[0], params, data)

    def measure(self, params: Params, data: Observations, banded: bool = True) -> InformationForm:
        """What all the data say about the factors. See `Residuals.information_form`."""
        forms = (one.information_form(banded) for one in self.residuals(params, data))
        return functools.reduce(InformationForm.plus, forms)

    def measured_log_density(self, params: Params, data: Observations, level: Path) -> ByDate:
        """For each date, log p(its data that have an error | the factors, earlier data)."""
        return sm.total(one.log_density(level) for one in self.residuals(params, data))

    def part_parameters(self, maturities: int) -> tuple[Parameter, ...]:
        """Those of all its parts but the process, for a panel with this many maturities."""
        own = (parameter for one in self.equations for parameter in one.parameters(maturities))
        of_sizes = self.volatility_law.parameters(self, self.measurement)
        return (*own, *of_sizes, *self.bound.parameters())

    def all_parameters(
        self, maturities: int, named: Collection[str] = (), means: bool = False
    ) -> tuple[Parameter, ...]:
        """`parameters()` and then `part_parameters`.

        With `means`, levels are stated as `theta`, unless the user has named them otherwise.
        """
        named = {*named, *(name for name, _ in self.fixed)}
        own = self.parameters(named)
        if means and not any(p.role == "level" and p.name in named for p in own):
            own = self.parameters(named | {"theta"})
        parameters = (*own, *self.part_parameters(maturities))
        names = [p.name for p in parameters]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(
                f"Two parts of this model have a parameter {repeated[0]!r}; rename one."
            )
        if unknown := named - set(names):
            raise InputError(
                f"{min(unknown)!r} is not a parameter of this model as it is set up; its "
                f"parameters are {', '.join(names)}."
            )
        return parameters

    def params(self, **values: Any) -> Params:
        """Checked values of all the parameters. They may be traced, and fixed ones left out."""
        require_double_precision()
        return self.settled(values)._checked_params(values)

    def _checked_params(self, values: dict[str, Any]) -> Params:
        sizes = (
            np.size(as_floats(values.get(p.name, 0.0), p.name))
            for p in self.equations[0].parameters(1)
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
        params = self.assemble({p.name: p.checked(values[p.name]) for p in parameters})
        if not is_traced((self, params)):
            # Under `jit`, JAX would otherwise trace even the arithmetic on concrete values.
            with jax.ensure_compile_time_eval():
                for condition, holds in self._conditions(params):
                    if not holds:
                        raise InputError(f"These parameters are not admissible: {condition}.")
        return params

    def is_admissible(self, params: Params) -> Flag:
        """Whether parameters that are inside their own ranges also fit together."""
        return jnp.array([holds for _, holds in self._conditions(params)]).all()

    def levels(self, params: Params) -> Line:
        """The physical means that are parameters, in one vector: those of the first factors."""
        names = [p.name for p in self.parameters({"theta"}) if p.role == "level"]
        return jnp.concatenate([jnp.ravel(params.values[name]) for name in names])

    def _structure(self, measure: Measure) -> Diffusion:
        values = {p.name: np.full(p.shape, 0.5) for p in self.settled().all_parameters(1)}
        return jax.eval_shape(lambda values: self.diffusion(self.assemble(values), measure), values)

    def _conditions(self, params: Params) -> list[tuple[str, Any]]:
        physical, pricing = self.diffusion(params, "physical"), self.diffusion(params, "pricing")
        stationary = "the physical speeds of mean reversion must be positive"
        return [
            *physical.conditions(self.square_root_factors).items(),
            *pricing.conditions(self.square_root_factors).items(),
            (stationary, (physical.speeds() > 0).all()),
        ]
